"""The kernels of the No-U-Turn sampler. They are the same for every model, whose density they call by its address."""
