"""Kernels for sum-product on discrete variables, by a junction tree or by loopy belief propagation."""
