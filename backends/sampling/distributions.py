"""The laws of the scalar distributions, by family and last parameter as `densities` spells them."""

import math
from collections.abc import Callable
from typing import Any

from funfer.backends.distributions.densities import LOG_DENSITIES
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import BOOL, INT, REAL, Type, Value, View
from funfer.backends.numerics.special import lgamma, log1p
from funfer.backends.sampling import variates
from funfer.backends.sampling.choices import Law
from funfer.backends.sampling.machine import length, reals
from funfer.backends.sampling.variates import cauchy, exp, exponential, gaussian, log, log_gamma, sqrt, uniform

# A draw that would round to an end of its range, where the density may be infinite, is kept just inside.
_LEAST, _GREATEST, _BELOW_ONE = 1e-300, 1e300, 1.0 - 2.0**-53


def inside(x: Value, greatest: float = _GREATEST) -> Value:
    return (x < _LEAST).select(_LEAST, (x > greatest).select(greatest, x))


def _logistic(x: Value) -> Value:
    return 1.0 / (1.0 + exp(-x))


def _student(code: Code, m: View, df: Value, location: Value, scale: Value) -> Value:
    return location + scale * gaussian(code, m) * inside(exp(-0.5 * (log_gamma(code, m, 0.5 * df) - log(0.5 * df))))


def _laplace(_: Code, m: View, location: Value, scale: Value) -> Value:
    return location + (uniform(m) < 0.5).select(scale, -scale) * exponential(m)


def _position(code: Code, m: View, weights: Value, total: Value) -> Value:
    """Should rounding leave something over, the last value with any weight takes it."""
    left, chosen, items = code.cell(uniform(m) * total), code.cell(0), reals(weights)
    with code.skippable() as skip_if:
        for k in code.range(length(weights)):
            chosen.value = (items[k] > 0.0).select(k, chosen.value)
            left.value -= items[k]
            skip_if(left.value < 0.0)
    return chosen.value


def _position_density(code: Code, _: View, k: Value, weights: Value, total: Value) -> Value:
    code.leave_if((k < 0) | (k >= length(weights)), code.value(-math.inf).bits())
    return log(reals(weights)[k] / total)


def _law(family: str, last: str, type: Type, walk: Any, variate: Callable[..., Value]) -> tuple[tuple[str, str], Law]:
    def log_density(_: Code, __: View, *numbers: Value) -> Any:
        return LOG_DENSITIES[family, last](*(number.to(REAL) for number in numbers))

    return (family, last), Law(f"{family}.{last}", type, variate, log_density, walk)


LAWS = dict(
    [
        _law("Bernoulli", "logit", BOOL, "flip", lambda _, m, x: uniform(m) < _logistic(x)),
        _law("Binomial", "p", INT, "line", variates.binomial),
        _law("Binomial", "logit", INT, "line", lambda c, m, n, x: variates.binomial(c, m, n, _logistic(x))),
        _law("Poisson", "rate", INT, "line", variates.poisson),
        _law("Geometric", "p", INT, "line", lambda _, m, p: (log(uniform(m)) / log1p(-p)).to(INT)),
        _law("DiscreteUniform", "n", INT, "line", variates.below),
        _law("Gaussian", "variance", REAL, "line", lambda c, m, mean, v: mean + sqrt(v) * gaussian(c, m)),
        _law(
            "LogNormal",
            "variance",
            REAL,
            "logarithm",
            lambda c, m, mean, v: inside(exp(mean + sqrt(v) * gaussian(c, m))),
        ),
        _law("HalfGaussian", "variance", REAL, "logarithm", lambda c, m, v: sqrt(v) * abs(gaussian(c, m))),
        _law("Gamma", "rate", REAL, "logarithm", lambda c, m, a, rate: inside(exp(log_gamma(c, m, a)) / rate)),
        _law("InverseGamma", "scale", REAL, "logarithm", lambda c, m, a, b: inside(b * exp(-log_gamma(c, m, a)))),
        _law("Exponential", "rate", REAL, "logarithm", lambda _, m, rate: exponential(m) / rate),
        _law("Beta", "b", REAL, "line", lambda c, m, a, b: inside(variates.beta(c, m, a, b), _BELOW_ONE)),
        _law("Uniform", "hi", REAL, "line", lambda _, m, lo, hi: lo + (hi - lo) * uniform(m)),
        _law("StudentT", "scale", REAL, "line", _student),
        _law("Cauchy", "scale", REAL, "line", lambda c, m, location, scale: location + scale * cauchy(c, m)),
        _law("HalfCauchy", "scale", REAL, "logarithm", lambda c, m, scale: scale * abs(cauchy(c, m))),
        _law("Laplace", "scale", REAL, "line", _laplace),
    ]
)
# The commonest choice takes one logarithm, where the vector formula takes two.
COIN = LAWS["Bernoulli", "p"] = Law(
    "Bernoulli.p", BOOL, lambda _, m, p: uniform(m) < p, lambda _, __, x, p: log(x.select(p, 1.0 - p)), "flip"
)
CATEGORICAL = Law("Categorical", INT, _position, _position_density, None)
GAUSSIAN, EXPONENTIAL = LAWS["Gaussian", "variance"], LAWS["Exponential", "rate"]
LOG_GAMMA = Law("log.Gamma", REAL, log_gamma, lambda _, __, x, shape: shape * x - exp(x) - lgamma(shape), "line")
SEED = Law("seed", INT, lambda _, m: variates.random_word(m), lambda *_: 0.0, None)
