"""The discrete variables of a bound model, as `ep`, `vmp` and `exact` all hold them."""
