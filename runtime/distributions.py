"""How to draw a prediction, given its parameters. A quantity's kernel names its law by its place here, from 1."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

NOISES: dict[tuple[str, str], Callable[..., Any]] = {
    ("Bernoulli", "p"): lambda rng, p: rng.random(len(p)) < p,
    ("Bernoulli", "logit"): lambda rng, x: rng.logistic(x) > 0.0,
    ("Binomial", "p"): lambda rng, n, p: rng.binomial(n.astype(np.int64), p),
    ("Binomial", "logit"): lambda rng, n, x: rng.binomial(n.astype(np.int64), 1.0 / (1.0 + np.exp(-x))),
    ("Poisson", "rate"): lambda rng, rate: rng.poisson(np.minimum(rate, 1e18)),
    ("Geometric", "p"): lambda rng, p: rng.geometric(p) - 1,
    ("Gaussian", "variance"): lambda rng, mean, variance: rng.normal(mean, np.sqrt(variance)),
    ("LogNormal", "variance"): lambda rng, mean, variance: rng.lognormal(mean, np.sqrt(variance)),
    ("HalfGaussian", "variance"): lambda rng, variance: abs(rng.normal(0.0, np.sqrt(variance))),
    ("Gamma", "rate"): lambda rng, shape, rate: rng.gamma(shape) / rate,
    ("InverseGamma", "scale"): lambda rng, shape, scale: scale / rng.gamma(shape),
    ("Exponential", "rate"): lambda rng, rate: rng.exponential(1.0 / rate),
    ("Beta", "b"): lambda rng, a, b: rng.beta(a, b),
    ("Uniform", "hi"): lambda rng, lo, hi: rng.uniform(lo, hi),
    ("StudentT", "scale"): lambda rng, df, at, scale: at + scale * rng.standard_t(df),
    ("Cauchy", "scale"): lambda rng, at, scale: at + scale * rng.standard_cauchy(len(at)),
    ("HalfCauchy", "scale"): lambda rng, scale: scale * abs(rng.standard_cauchy(len(scale))),
    ("Laplace", "scale"): lambda rng, at, scale: rng.laplace(at, scale),
}

# What a negative `Nodes.value` asks of a quantity. After its law come that law's parameters, at LAW − 1, LAW − 2, ….
MOMENTS_ONLY, LAW = -1.0, -2.0
