"""The kernels of EP's stores of Gaussian variables, which `runtime.ep.stores` calls."""
