"""Exact inference for reals that are only compared with known values, by cutting each into cells.

Take `x ~ Gaussian(0, 1)` with `observe (x * x < 4.0)`. The program tells apart only x < −2, −2 < x < 2 and x > 2, so x
can be replaced by a discrete variable that picks one of those three *cells*, each weighted by its prior mass. The
junction tree then solves a discrete model. Within a cell, the posterior of x is its prior, truncated.

| Module | Job |
|---|---|
| `fragment` | which programs are accepted, and the sites that the binder writes for them |
| `transforms`, `polynomials` | functions of one draw, and the points at which they take a given value |
| `distributions` | a draw's prior: its masses, densities and quantiles |
| `cells` | the partition of one draw's support |
| `tables` | turns the sites into factor tables over the cells |
| `marginals`, `quadrature` | the distribution of a real result, and its mean and variance |
| `reals` | the driver, which adds all this to the junction tree of `runtime/exact` |
"""
