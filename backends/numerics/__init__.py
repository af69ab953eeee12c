"""Special functions, moments of truncated Gaussians, and small linear algebra, all as traceable arithmetic."""
