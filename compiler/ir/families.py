"""The table of distributions: their parameters, the other ways to spell them, and the values that each may take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, TypeVar

T = TypeVar("T")

# A `vector` is a `real[]`. `weights` is a `real[]` or a `real[K]`, and a `position` in it an `int` or a `K`.
Sort: TypeAlias = Literal["bool", "int", "real", "vector", "matrix", "weights", "position"]

# All ranges hold only finite values. A range applies to each item of an array.
Range: TypeAlias = Literal["finite", "positive", "non-negative", "probability"]


@dataclass(frozen=True)
class Parameter:
    name: str
    sort: Sort
    range: Range


@dataclass(frozen=True)
class Family:
    """A named argument may put one of the `alternatives` in the place of the last parameter."""

    name: str
    parameters: tuple[Parameter, ...]
    yields: Sort
    alternatives: tuple[Parameter, ...] = ()

    def parameter(self, name: str) -> Parameter:
        return next(p for p in self.parameters + self.alternatives if p.name == name)


def _finite(name: str) -> Parameter:
    return Parameter(name, "real", "finite")


def _positive(name: str) -> Parameter:
    return Parameter(name, "real", "positive")


_P = Parameter("p", "real", "probability")
_LOGIT, _MEAN, _LOCATION = _finite("logit"), _finite("mean"), _finite("location")
_VARIANCE, _SD, _SCALE, _SHAPE = _positive("variance"), _positive("sd"), _positive("scale"), _positive("shape")

# The symmetric families whose last two parameters are a location and a spread.
LOCATED = ("Gaussian", "StudentT", "Cauchy", "Laplace")

FAMILIES = {
    family.name: family
    for family in (
        Family("Bernoulli", (_P,), "bool", (_LOGIT,)),
        Family("Binomial", (Parameter("n", "int", "non-negative"), _P), "int", (_LOGIT,)),
        Family("Poisson", (Parameter("rate", "real", "non-negative"),), "int"),
        Family("Geometric", (_P,), "int"),
        Family("DiscreteUniform", (Parameter("n", "int", "positive"),), "int"),
        Family("Categorical", (Parameter("weights", "weights", "non-negative"),), "position"),
        Family("Gaussian", (_MEAN, _VARIANCE), "real", (_SD, _positive("precision"))),
        Family("LogNormal", (_MEAN, _VARIANCE), "real", (_SD,)),
        Family("HalfGaussian", (_VARIANCE,), "real", (_SD,)),
        Family("Gamma", (_SHAPE, _SCALE), "real", (_positive("rate"),)),
        Family("InverseGamma", (_SHAPE, _SCALE), "real"),
        Family("Exponential", (_positive("rate"),), "real"),
        Family("Beta", (_positive("a"), _positive("b")), "real"),
        Family("Uniform", (_finite("lo"), _finite("hi")), "real"),
        Family("StudentT", (_positive("df"), _LOCATION, _SCALE), "real"),
        Family("Cauchy", (_LOCATION, _SCALE), "real"),
        Family("HalfCauchy", (_SCALE,), "real"),
        Family("Laplace", (_LOCATION, _SCALE), "real"),
        Family("Dirichlet", (Parameter("counts", "weights", "positive"),), "weights"),
        Family(
            "MultivariateGaussian",
            (Parameter("mean", "vector", "finite"), Parameter("covariance", "matrix", "finite")),
            "vector",
            (Parameter("precision", "matrix", "finite"),),
        ),
        Family("Wishart", (_positive("df"), Parameter("scale", "matrix", "finite")), "matrix"),
    )
}


def respelled(
    family: str,
    name: str,
    last: T,
    square: Callable[[Any], T] = lambda x: x * x,
    reciprocal: Callable[[Any], T] = lambda x: 1.0 / x,
) -> tuple[str, T]:
    """The last parameter's name and value as the engines take it: a scalar's spread as a variance or a rate."""
    match family, name:
        case _, "sd":
            return "variance", square(last)
        case "Gaussian", "precision":
            return "variance", reciprocal(last)
        case "Gamma", "scale":
            return "rate", reciprocal(last)
    return name, last
