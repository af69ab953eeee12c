"""The scalar distributions as arithmetic: log densities, and how far counts reach.

Values and parameters are reals, a truth value being 0 or 1. The parameters lie in their ranges, spelled as in Imp.
"""

import math
from collections.abc import Callable

from funfer.backends.llvm.arithmetic import Real, Truth, absolute, maximum, rarely, sqrt, where
from funfer.backends.numerics.special import LOG_SQRT_TWO_PI, exp, lgamma, log, log1p

_LOG_TWO, _LOG_PI = math.log(2), math.log(math.pi)
_LARGE = 1e5  # of a count


def _only(holds: Truth, log_density: Real) -> Real:
    return where(holds, log_density, -math.inf)


def _times(count: Real, logarithm: Real) -> Real:
    """0 × log 0 is 0."""
    return where(count == 0.0, 0.0, count * logarithm)


def softplus(x: Real) -> Real:
    return maximum(x, 0.0) + log1p(exp(-absolute(x)))


def _poisson(k: Real, rate: Real, log_rate: Real) -> Real:
    """For a large count the terms cancel, so they are taken about the saddle point, as by Loader (2000)."""

    def large() -> list[Real]:
        excess = (rate - k) / k
        log_ratio = where(absolute(excess) < 0.5, log1p(excess), log_rate - log(k))
        return [k * log_ratio - (rate - k) - 0.5 * log(k) - LOG_SQRT_TWO_PI - 1.0 / (12.0 * k)]

    return rarely(k > _LARGE, large, [_times(k, log_rate) - rate - lgamma(k + 1.0)])[0]


def _trials(k: Real, n: Real, log_yes: Real, log_no: Real) -> Real:
    def large() -> list[Real]:
        """Two Poisson counts, given their sum."""
        log_n = log(n)
        yes, no = (_poisson(x, n * exp(log_p), log_n + log_p) for x, log_p in ((k, log_yes), (n - k, log_no)))
        return [yes + no + (0.5 * log_n + LOG_SQRT_TWO_PI + 1.0 / (12.0 * n))]

    ways = where((k == 0.0) | (k == n), 0.0, lgamma(n + 1.0) - lgamma(k + 1.0) - lgamma(n - k + 1.0))
    plain = ways + _times(k, log_yes) + _times(n - k, log_no)
    return _only((k >= 0.0) & (k <= n), rarely((n > _LARGE) & (k != 0.0) & (k != n), large, [plain])[0])


def _gaussian(x: Real, mean: Real, variance: Real) -> Real:
    return -0.5 * ((x - mean) * (x - mean) / variance + log(variance)) - LOG_SQRT_TWO_PI


def _cauchy(x: Real, location: Real, scale: Real) -> Real:
    z = (x - location) / scale
    return -(log1p(z * z) + log(scale) + _LOG_PI)


def _student(x: Real, df: Real, location: Real, scale: Real) -> Real:
    z, half = (x - location) / scale, 0.5 * df
    # For a large df the two log gammas cancel, so their difference is taken from its series.
    ratio = where(df > 1e4, -0.25 / df - 0.5 * _LOG_TWO, lgamma(half + 0.5) - lgamma(half) - 0.5 * log(df))
    return ratio - 0.5 * _LOG_PI - log(scale) - (half + 0.5) * log1p(z * z / df)


def _gamma(x: Real, shape: Real, rate: Real) -> Real:
    return _only(x >= 0.0, shape * log(rate) + _times(shape - 1.0, log(x)) - rate * x - lgamma(shape))


def _inverse_gamma(x: Real, shape: Real, scale: Real) -> Real:
    return _only(x > 0.0, shape * log(scale) - (shape + 1.0) * log(x) - scale / x - lgamma(shape))


def _beta(x: Real, a: Real, b: Real) -> Real:
    kernel = _times(a - 1.0, log(x)) + _times(b - 1.0, log1p(-x))
    return _only((x >= 0.0) & (x <= 1.0), kernel + lgamma(a + b) - lgamma(a) - lgamma(b))


# By family and the name of the last parameter. `Categorical` is given the chosen weight and the total.
LOG_DENSITIES: dict[tuple[str, str], Callable[..., Real]] = {
    ("Bernoulli", "p"): lambda k, p: where(k > 0.0, log(p), log1p(-p)),
    ("Bernoulli", "logit"): lambda k, x: -softplus(where(k > 0.0, -x, x)),
    ("Binomial", "p"): lambda k, n, p: _trials(k, n, log(p), log1p(-p)),
    ("Binomial", "logit"): lambda k, n, x: _trials(k, n, -softplus(-x), -softplus(x)),
    ("Poisson", "rate"): lambda k, rate: _only(k >= 0.0, _poisson(k, rate, log(rate))),
    ("Geometric", "p"): lambda k, p: _only(k >= 0.0, _times(k, log1p(-p)) + log(p)),
    ("DiscreteUniform", "n"): lambda k, n: _only((k >= 0.0) & (k < n), -log(n)),
    ("Categorical", "weights"): lambda _, weight, total: log(weight) - log(total),
    ("Gaussian", "variance"): _gaussian,
    ("LogNormal", "variance"): lambda x, mean, variance: _only(x > 0.0, _gaussian(log(x), mean, variance) - log(x)),
    ("HalfGaussian", "variance"): lambda x, variance: _only(x >= 0.0, _gaussian(x, 0.0, variance) + _LOG_TWO),
    ("Gamma", "rate"): _gamma,
    ("InverseGamma", "scale"): _inverse_gamma,
    ("Exponential", "rate"): lambda x, rate: _only(x >= 0.0, log(rate) - rate * x),
    ("Beta", "b"): _beta,
    ("Uniform", "hi"): lambda x, lo, hi: _only((x >= lo) & (x <= hi), -log(hi - lo)),
    ("StudentT", "scale"): _student,
    ("Cauchy", "scale"): _cauchy,
    ("HalfCauchy", "scale"): lambda x, scale: _only(x >= 0.0, _cauchy(x, 0.0, scale) + _LOG_TWO),
    ("Laplace", "scale"): lambda x, location, scale: -(absolute(x - location) / scale + log(scale) + _LOG_TWO),
}


def count_reach(sds: Real, mean: Real, variance: Real, decay: Real) -> Real:
    """A count beyond which lies no more than beyond that many sds of a Gaussian, if its tail falls as exp(−decay k)."""
    return mean + sds * sqrt(variance) + 0.5 * sds * sds / decay
