"""Funfer: a compiler for the probabilistic language Fun."""
