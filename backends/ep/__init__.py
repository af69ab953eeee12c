"""The kernels of expectation propagation, and how it represents a model's draws."""
