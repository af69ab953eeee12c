"""From Fun source to a factor graph. Nothing here knows an engine."""
