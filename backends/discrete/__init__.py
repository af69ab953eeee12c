"""Kernels for sum-product on the discrete variables of a `runtime.abi.discrete.FactorNetwork`.

`elimination` builds the junction tree, in an order that `min_fill` may improve, and `junction_tree` passes messages up
and down it. If the whole tree would be too large, `loopy` passes messages among the tables that are left out of it.
"""
