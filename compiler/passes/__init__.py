"""Rewrites that keep a program's meaning. `compiler/pipeline.py` says which of them each engine runs."""
