"""The mean and the variance of each scalar distribution, which are infinite where there is none."""

import math
from collections.abc import Callable

from funfer.backends.llvm.arithmetic import Real, sqrt, where
from funfer.backends.numerics.special import exp, expm1


def logistic(x: Real) -> Real:
    return 1.0 / (1.0 + exp(-x))


def _trials(n: Real, yes: Real, no: Real) -> tuple[Real, Real]:
    return n * yes, n * yes * no


def _log_normal(mean: Real, variance: Real) -> tuple[Real, Real]:
    return exp(mean + 0.5 * variance), expm1(variance) * exp(2.0 * mean + variance)


def _inverse_gamma(shape: Real, scale: Real) -> tuple[Real, Real]:
    mean = scale / (shape - 1.0)
    return mean, where(shape > 2.0, mean * mean / (shape - 2.0), math.inf)


MOMENTS: dict[tuple[str, str], Callable[..., tuple[Real, Real]]] = {
    ("Bernoulli", "p"): lambda p: _trials(1.0, p, 1.0 - p),
    ("Bernoulli", "logit"): lambda x: _trials(1.0, logistic(x), logistic(-x)),
    ("Binomial", "p"): lambda n, p: _trials(n, p, 1.0 - p),
    ("Binomial", "logit"): lambda n, x: _trials(n, logistic(x), logistic(-x)),
    ("Poisson", "rate"): lambda rate: (rate, rate),
    ("Geometric", "p"): lambda p: ((1.0 - p) / p, (1.0 - p) / (p * p)),
    ("Gaussian", "variance"): lambda mean, variance: (mean, variance),
    ("LogNormal", "variance"): _log_normal,
    ("HalfGaussian", "variance"): lambda variance: (sqrt(variance * (2 / math.pi)), variance * (1 - 2 / math.pi)),
    ("Gamma", "rate"): lambda shape, rate: (shape / rate, shape / (rate * rate)),
    ("InverseGamma", "scale"): _inverse_gamma,
    ("Exponential", "rate"): lambda rate: (1.0 / rate, 1.0 / (rate * rate)),
    ("Beta", "b"): lambda a, b: (a / (a + b), a * b / ((a + b) * (a + b) * (a + b + 1.0))),
    ("Uniform", "hi"): lambda lo, hi: (0.5 * (lo + hi), (hi - lo) * (hi - lo) / 12.0),
    ("StudentT", "scale"): lambda df, at, scale: (at, where(df > 2.0, scale * scale * df / (df - 2.0), math.inf)),
    ("Cauchy", "scale"): lambda at, _: (at, math.inf),
    ("HalfCauchy", "scale"): lambda scale: (scale, math.inf),
    ("Laplace", "scale"): lambda at, scale: (at, 2.0 * scale * scale),
}
