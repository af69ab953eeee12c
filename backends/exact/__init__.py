"""Exact inference for reals that are only compared with known values, by cutting each into cells."""
