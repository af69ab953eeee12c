"""The distributions of single numbers, from which all others are built. Each function also takes arrays."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

_MOST_LISTED = 20_000
_TINY = np.finfo(np.float64).tiny


@dataclass(frozen=True, eq=False)
class ScalarDistribution:
    """Each function takes the parameters after its first argument.

    `formula` is the log density wherever `supports` holds. One of integers has `reach(depth, …)`, the least and the
    greatest of some values that leave out a probability of at most exp(−depth).
    """

    supports: Callable[..., Any]
    formula: Callable[..., Any]
    quantile: Callable[..., Any]
    reach: Callable[..., tuple[float, float]] | None = None

    def log_density(self, x: Any, *parameters: Any) -> Any:
        x, *given = map(np.asarray, (x, *parameters))
        found = self.formula(x, *given)
        # A density can be infinite only at 0 or, for a Beta, at 1. Anything else of the kind is an overflow.
        may_be_infinite = (x == 0) | ((x == 1) & (self is BETA))
        is_sound = (found < np.inf) | may_be_infinite
        return np.where(np.isfinite(x) & self.supports(x, *given) & is_sound, found, -np.inf)

    def can_list(self, *parameters: Any) -> bool:
        if self.reach is None:
            return False
        least, greatest = self.reach(40.0, *parameters)
        return greatest - least < _MOST_LISTED


def _anywhere(x: Any, *_: Any) -> Any:
    return True


def _positive(x: Any, *_: Any) -> Any:
    return x > 0


def _non_negative(x: Any, *_: Any) -> Any:
    return x >= 0


def _gaussian(x: Any, mean: Any, variance: Any) -> Any:
    return -0.5 * ((x - mean) ** 2 / variance + np.log(2 * np.pi * variance))


def _student(x: Any, df: Any, location: Any, scale: Any) -> Any:
    kernel = -(df + 1) / 2 * np.log1p(((x - location) / scale) ** 2 / df)
    return kernel - special.betaln(0.5, df / 2) - np.log(scale * np.sqrt(df))


def _log_choose(n: Any, k: Any) -> Any:
    return -np.log1p(n) - special.betaln(n - k + 1.0, k + 1.0)


def _search(u: Any, cdf: Callable[[Any], Any], greatest: Any) -> Any:
    """The least integer from 0 to `greatest` at which the distribution function reaches `u`, by bisection."""
    above = np.nan_to_num(np.broadcast_to(greatest, np.shape(u))).clip(0, 2**62).astype(np.int64)
    below = np.full_like(above, -1)
    while (is_open := above - below > 1).any():
        middle = (below + above + 1) // 2
        reaches = cdf(middle) >= u
        below, above = np.where(is_open & ~reaches, middle, below), np.where(reaches, middle, above)
    return above


def _poisson_reach(depth: float, rate: Any) -> tuple[Any, Any]:
    """By Bernstein's inequality."""
    spread = np.sqrt(2 * (depth + 1) * rate)
    return np.maximum(0.0, rate - spread), (rate + spread + depth) * (rate > 0)


def _negative_binomial(k: Any, mean: Any, shape: Any) -> Any:
    log_ways = -np.log(k + shape) - special.betaln(shape, k + 1.0)
    return log_ways - shape * np.log1p(mean / shape) + special.xlogy(k, mean / (mean + shape))


def _negative_binomial_reach(depth: float, mean: Any, shape: Any) -> tuple[Any, Any]:
    """By Chernoff's bound P(X ≥ k) ≤ E[zˣ] / zᵏ, at the best of several z between 1 and 1 + shape / mean."""
    fractions = 1.0 / (1.0 + 2.0 ** np.arange(-6.0, 40.0))
    mean, shape = np.asarray(mean)[..., None], np.asarray(shape)[..., None]
    greatest = (depth - shape * np.log1p(-fractions)) / np.log1p(fractions * shape / mean)
    return 0, greatest.min(axis=-1)


def _negative_binomial_quantile(u: Any, mean: Any, shape: Any) -> Any:
    greatest = _negative_binomial_reach(40.0, mean, shape)[1]
    return _search(u, lambda k: special.betaincc(k + 1.0, shape, mean / (mean + shape)), greatest)


def _binomial_quantile(u: Any, n: Any, p: Any) -> Any:
    return _search(u, lambda k: np.where(k >= n, 1.0, special.betaincc(k + 1.0, n - k, p)), n)


def _beta_binomial(k: Any, n: Any, a: Any, b: Any) -> Any:
    return _log_choose(n, k) + special.betaln(k + a, n - k + b) - special.betaln(a, b)


def _beta_binomial_quantile(u: Any, n: Any, a: Any, b: Any) -> Any:
    """The number of values at which the running total of the probabilities is still below `u`."""
    total, count = np.zeros(np.shape(u)), np.zeros(np.shape(u), np.int64)
    for k in range(int(np.max(n))):
        total = total + np.exp(_beta_binomial(k, n, a, b))
        count += (total < u) & (k < n)
    return count


GAUSSIAN = ScalarDistribution(
    _anywhere, _gaussian, lambda u, mean, variance: mean + np.sqrt(variance) * special.ndtri(u)
)
LOG_NORMAL = ScalarDistribution(
    _positive,
    lambda x, mean, variance: _gaussian(np.log(x), mean, variance) - np.log(x),
    lambda u, mean, variance: np.exp(GAUSSIAN.quantile(u, mean, variance)),
)
HALF_GAUSSIAN = ScalarDistribution(
    _non_negative,
    lambda x, variance: math.log(2) + _gaussian(x, 0.0, variance),
    lambda u, variance: -np.sqrt(variance) * special.ndtri((1 - u) / 2),
)
GAMMA = ScalarDistribution(
    _non_negative,
    lambda x, shape, rate: special.xlogy(shape - 1, x) - rate * x + shape * np.log(rate) - special.gammaln(shape),
    lambda u, shape, rate: np.maximum(special.gammaincinv(shape, u) / rate, _TINY),
)
INVERSE_GAMMA = ScalarDistribution(
    _positive,
    lambda x, shape, scale: GAMMA.formula(1 / x, shape, scale) - 2 * np.log(x),
    lambda u, shape, scale: 1 / GAMMA.quantile(1 - u, shape, scale),
)
EXPONENTIAL = ScalarDistribution(
    _non_negative, lambda x, rate: np.log(rate) - rate * x, lambda u, rate: -np.log1p(-u) / rate
)
WEIBULL = ScalarDistribution(
    _non_negative,
    lambda x, shape, scale: np.log(shape / scale) + special.xlogy(shape - 1, x / scale) - (x / scale) ** shape,
    lambda u, shape, scale: np.maximum(scale * (-np.log1p(-u)) ** (1 / shape), _TINY),
)
BETA = ScalarDistribution(
    lambda x, a, b: (x >= 0) & (x <= 1),
    lambda x, a, b: special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b),
    lambda u, a, b: special.betaincinv(a, b, u),
)
UNIFORM = ScalarDistribution(
    lambda x, lo, hi: (x >= lo) & (x <= hi), lambda x, lo, hi: -np.log(hi - lo), lambda u, lo, hi: lo + u * (hi - lo)
)
STUDENT_T = ScalarDistribution(
    _anywhere, _student, lambda u, df, location, scale: location + scale * special.stdtrit(df, u)
)
CAUCHY = ScalarDistribution(
    _anywhere,
    lambda x, location, scale: _student(x, 1.0, location, scale),
    lambda u, location, scale: location + scale * np.tan(np.pi * (u - 0.5)),
)
HALF_CAUCHY = ScalarDistribution(
    _non_negative,
    lambda x, scale: math.log(2) + _student(x, 1.0, 0.0, scale),
    lambda u, scale: scale * np.tan(np.pi * u / 2),
)
LAPLACE = ScalarDistribution(
    _anywhere,
    lambda x, location, scale: -np.abs(x - location) / scale - np.log(2 * scale),
    lambda u, location, scale: location + scale * np.where(u < 0.5, np.log(2 * u), -np.log(2 - 2 * u)),
)

BINOMIAL = ScalarDistribution(
    lambda k, n, p: (k >= 0) & (k <= n),
    lambda k, n, p: _log_choose(n, k) + special.xlogy(k, p) + special.xlog1py(n - k, -p),
    _binomial_quantile,
    lambda depth, n, p: (0, n),
)
BINOMIAL_LOGIT = ScalarDistribution(
    BINOMIAL.supports,
    lambda k, n, logit: _log_choose(n, k) + k * special.log_expit(logit) + (n - k) * special.log_expit(-logit),
    lambda u, n, logit: _binomial_quantile(u, n, special.expit(logit)),
    BINOMIAL.reach,
)
BETA_BINOMIAL = ScalarDistribution(
    lambda k, n, a, b: (k >= 0) & (k <= n), _beta_binomial, _beta_binomial_quantile, lambda depth, n, a, b: (0, n)
)
POISSON = ScalarDistribution(
    _non_negative,
    lambda k, rate: special.xlogy(k, rate) - rate - special.gammaln(k + 1.0),
    lambda u, rate: _search(u, lambda k: special.gammaincc(k + 1.0, rate), _poisson_reach(40.0, rate)[1]),
    _poisson_reach,
)
NEGATIVE_BINOMIAL = ScalarDistribution(
    _non_negative, _negative_binomial, _negative_binomial_quantile, _negative_binomial_reach
)
GEOMETRIC = ScalarDistribution(
    _non_negative,
    lambda k, p: np.log(p) + special.xlog1py(k, -p),
    lambda u, p: np.floor(np.log1p(-u) / np.log1p(-p)).clip(0, 2**62).astype(np.int64),
    lambda depth, p: (0, -depth / np.log1p(-p)),
)
DISCRETE_UNIFORM = ScalarDistribution(
    lambda k, n: (k >= 0) & (k < n),
    lambda k, n: -np.log(n),
    lambda u, n: np.minimum(np.floor(u * n).astype(np.int64), n - 1),
    lambda depth, n: (0, n - 1),
)

# By family and the name of the last parameter. A `Bernoulli` is no draw of a number, but a choice between two runs.
BY_PARAMETERISATION = {
    ("Binomial", "p"): BINOMIAL,
    ("Binomial", "logit"): BINOMIAL_LOGIT,
    ("BetaBinomial", "b"): BETA_BINOMIAL,
    ("Poisson", "rate"): POISSON,
    ("NegativeBinomial", "shape"): NEGATIVE_BINOMIAL,
    ("Geometric", "p"): GEOMETRIC,
    ("DiscreteUniform", "n"): DISCRETE_UNIFORM,
    ("Gaussian", "variance"): GAUSSIAN,
    ("LogNormal", "variance"): LOG_NORMAL,
    ("HalfGaussian", "variance"): HALF_GAUSSIAN,
    ("Gamma", "rate"): GAMMA,
    ("InverseGamma", "scale"): INVERSE_GAMMA,
    ("Exponential", "rate"): EXPONENTIAL,
    ("Weibull", "scale"): WEIBULL,
    ("Beta", "b"): BETA,
    ("Uniform", "hi"): UNIFORM,
    ("StudentT", "scale"): STUDENT_T,
    ("Cauchy", "scale"): CAUCHY,
    ("HalfCauchy", "scale"): HALF_CAUCHY,
    ("Laplace", "scale"): LAPLACE,
}


def _gaussian_by_sd(x: Any, mean: Any, sd: Any) -> Any:
    return _gaussian((x - mean) / sd, 0.0, 1.0) - np.log(sd)


# These keep a standard deviation or a scale as it is, since its square or its reciprocal may be out of range.
BY_SPREAD = {
    ("Gaussian", "sd"): ScalarDistribution(
        _anywhere, _gaussian_by_sd, lambda u, mean, sd: mean + sd * special.ndtri(u)
    ),
    ("LogNormal", "sd"): ScalarDistribution(
        _positive,
        lambda x, mean, sd: _gaussian_by_sd(np.log(x), mean, sd) - np.log(x),
        lambda u, mean, sd: np.exp(mean + sd * special.ndtri(u)),
    ),
    ("HalfGaussian", "sd"): ScalarDistribution(
        _non_negative,
        lambda x, sd: math.log(2) + _gaussian_by_sd(x, 0.0, sd),
        lambda u, sd: sd * HALF_GAUSSIAN.quantile(u, 1.0),
    ),
    ("Gamma", "scale"): ScalarDistribution(
        _non_negative,
        lambda x, shape, scale: (
            special.xlogy(shape - 1, x) - x / scale - shape * np.log(scale) - special.gammaln(shape)
        ),
        lambda u, shape, scale: np.maximum(special.gammaincinv(shape, u) * scale, _TINY),
    ),
}
