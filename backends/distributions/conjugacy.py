"""The densities whose last parameter may be a Beta or a Gamma variable, and their statistics."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from funfer.backends.llvm.arithmetic import Real, absolute
from funfer.backends.numerics.special import log


class Conjugate(NamedTuple):
    """The last parameter may be a variable of this kind.

    `statistics` takes the density's arguments. For a `beta` it gives the powers of p and of 1 − p. Otherwise the
    parameter is s λ or s / λ for a Gamma variable λ, and it gives n and t in λⁿ exp(−t λ), with s as that argument.
    """

    kind: Literal["beta", "gamma", "inverse"]
    statistics: Callable[..., tuple[Real, Real]]


def _squared_miss(x: Real, mean: Real, variance: Real) -> tuple[Real, Real]:
    return 0.5, 0.5 * (x - mean) * (x - mean) / variance


CONJUGATES = {
    ("Bernoulli", "p"): Conjugate("beta", lambda k, _: (k, 1.0 - k)),
    ("Binomial", "p"): Conjugate("beta", lambda k, n, _: (k, n - k)),
    ("Geometric", "p"): Conjugate("beta", lambda k, _: (1.0, k)),
    ("Poisson", "rate"): Conjugate("gamma", lambda k, rate: (k, rate)),
    ("Exponential", "rate"): Conjugate("gamma", lambda x, rate: (1.0, rate * x)),
    ("Gamma", "rate"): Conjugate("gamma", lambda x, shape, rate: (shape, rate * x)),
    ("InverseGamma", "scale"): Conjugate("gamma", lambda x, shape, scale: (shape, scale / x)),
    ("Gaussian", "variance"): Conjugate("inverse", _squared_miss),
    ("LogNormal", "variance"): Conjugate("inverse", lambda x, mean, variance: _squared_miss(log(x), mean, variance)),
    ("HalfGaussian", "variance"): Conjugate("inverse", lambda x, variance: _squared_miss(x, 0.0, variance)),
    ("Laplace", "scale"): Conjugate("inverse", lambda x, location, scale: (1.0, absolute(x - location) / scale)),
}
