"""Running exact inference on a model that has been bound to its data."""
