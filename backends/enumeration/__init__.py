"""Exact inference for programs that have no factor graph, by enumerating their runs."""
