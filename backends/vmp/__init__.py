"""Variational message passing, on EP's graph, binder, conjugate statistics and store of discrete variables."""
