"""A model's log density on some data. `backends/density` writes its kernels, and explains the words."""
