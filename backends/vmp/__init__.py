"""The kernels of variational message passing, and the analysis of which models it accepts.

VMP shares EP's graph, binder and junction tree. `runtime.vmp` states the bound, and calls these kernels to raise it.
"""
