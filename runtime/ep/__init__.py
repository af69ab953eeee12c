"""Running expectation propagation on a model that has been bound to its data."""
