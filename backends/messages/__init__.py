"""Message passing: from a factor graph to native kernels."""
