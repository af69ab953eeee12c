"""NumPy's draws from each scalar distribution, for predictions whose parameters have been drawn from a fit.

The keys are those of `backends/distributions/table.py`. Each function takes a generator and then one array of reals
per parameter.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

_LARGEST_RATE = 1e18  # NumPy refuses a Poisson whose draws might not fit in 64 bits


def _poisson(rng: Any, rate: Any) -> Any:
    return rng.poisson(np.minimum(rate, _LARGEST_RATE))


DRAWS: dict[tuple[str, str], Callable[..., Any]] = {
    ("Bernoulli", "p"): lambda rng, p: rng.random(len(p)) < p,
    ("Bernoulli", "logit"): lambda rng, logit: rng.logistic(logit) > 0.0,
    ("Binomial", "p"): lambda rng, n, p: rng.binomial(n.astype(np.int64), p),
    ("Binomial", "logit"): lambda rng, n, logit: rng.binomial(n.astype(np.int64), 1.0 / (1.0 + np.exp(-logit))),
    ("BetaBinomial", "b"): lambda rng, n, a, b: rng.binomial(n.astype(np.int64), rng.beta(a, b)),
    ("Poisson", "rate"): _poisson,
    ("NegativeBinomial", "shape"): lambda rng, mean, shape: _poisson(rng, mean * (rng.gamma(shape) / shape)),
    ("Geometric", "p"): lambda rng, p: rng.geometric(p) - 1,
    ("DiscreteUniform", "n"): lambda rng, n: rng.integers(n.astype(np.int64)),
    ("Gaussian", "variance"): lambda rng, mean, variance: rng.normal(mean, np.sqrt(variance)),
    ("LogNormal", "variance"): lambda rng, mean, variance: rng.lognormal(mean, np.sqrt(variance)),
    ("HalfGaussian", "variance"): lambda rng, variance: abs(rng.normal(0.0, np.sqrt(variance))),
    ("Gamma", "rate"): lambda rng, shape, rate: rng.gamma(shape) / rate,
    ("InverseGamma", "scale"): lambda rng, shape, scale: scale / rng.gamma(shape),
    ("Exponential", "rate"): lambda rng, rate: rng.exponential(1.0 / rate),
    ("Weibull", "scale"): lambda rng, shape, scale: scale * rng.weibull(shape),
    ("Beta", "b"): lambda rng, a, b: rng.beta(a, b),
    ("Uniform", "hi"): lambda rng, lo, hi: rng.uniform(lo, hi),
    ("StudentT", "scale"): lambda rng, df, location, scale: location + scale * rng.standard_t(df),
    ("Cauchy", "scale"): lambda rng, location, scale: location + scale * rng.standard_cauchy(len(location)),
    ("HalfCauchy", "scale"): lambda rng, scale: scale * abs(rng.standard_cauchy(len(scale))),
    ("Laplace", "scale"): lambda rng, location, scale: rng.laplace(location, scale),
}
