"""Statistics that say how far a sampler's answer can be trusted."""
