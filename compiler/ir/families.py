"""The signature of each family of distributions: its parameters, the values that it gives, and its constraints.

This is all that the compiler knows of a family. Its formulas are in `backends/distributions`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Literal, TypeAlias, TypeVar

T = TypeVar("T")

# A `vector` is a `real[]`. `weights` is a `real[]` or a `real[K]`, and a `position` in it an `int` or a `K`.
Sort: TypeAlias = Literal["bool", "int", "real", "vector", "matrix", "weights", "position"]

# All ranges hold only finite values. A range applies to each item of an array.
Range: TypeAlias = Literal["finite", "positive", "non-negative", "probability"]

# A number, or the name of the parameter that gives it.
Bound: TypeAlias = float | str


@dataclass(frozen=True)
class Parameter:
    name: str
    sort: Sort
    range: Range


@dataclass(frozen=True)
class Support:
    """The bounds of a draw, or of each of its items. A truth value counts as 0 or 1."""

    lower: Bound
    upper: Bound
    excludes_upper: bool = False


REAL_LINE, NON_NEGATIVE, UNIT_INTERVAL = Support(-math.inf, math.inf), Support(0.0, math.inf), Support(0.0, 1.0)


@dataclass(frozen=True)
class Inequality:
    """The constraint `lower` < `upper` on scalar parameters."""

    lower: Bound
    upper: str

    @property
    def words(self) -> str:
        if isinstance(self.lower, str):
            return f"`{self.lower}` must be below `{self.upper}`"
        return f"`{self.upper}` must be above {self.lower:g}"


class ArrayConstraint(Enum):
    """A constraint on array parameters, which each engine checks in its own way."""

    POSITIVE_TOTAL = auto()  # the weights have a finite sum above 0
    NOT_EMPTY = auto()
    SAME_SIZE = auto()  # the matrix has a row for each item of the vector
    ENOUGH_DEGREES = auto()  # `df` is above the matrix's number of rows less 1
    POSITIVE_DEFINITE = auto()


@dataclass(frozen=True)
class Conversion:
    """The engines never see the parameter `given`. They get `taken`, which is its square or its reciprocal."""

    given: str
    taken: str
    function: Literal["square", "reciprocal"]


@dataclass(frozen=True)
class Family:
    """`constraints` are what the parameters must satisfy beyond their ranges.

    A named argument may put one of the `alternatives` in the place of the last parameter. So a family and the name of
    its last parameter together identify a *parameterisation*.

    A family has a `symmetric_spread` if it is symmetric about its last parameter but one, and the last only stretches
    it. That last parameter is then a `scale`, or the square of one, a `variance`. The passes rely on the symmetry as
    much as on the location and the scale, so a skewed family such as Gumbel's must not have one.
    """

    name: str
    parameters: tuple[Parameter, ...]
    yields: Sort
    support: Support
    constraints: tuple[Inequality | ArrayConstraint, ...] = ()
    alternatives: tuple[Parameter, ...] = ()
    conversions: tuple[Conversion, ...] = ()
    symmetric_spread: Literal["scale", "variance"] | None = None

    @property
    def is_scalar(self) -> bool:
        """Whether it takes and gives only single numbers or truth values."""
        sorts = {self.yields, *(parameter.sort for parameter in self.parameters)}
        return sorts <= {"bool", "int", "real"}

    @property
    def is_discrete(self) -> bool:
        return self.yields in ("bool", "int", "position")

    @property
    def is_symmetric(self) -> bool:
        return self.symmetric_spread is not None

    def parameter(self, name: str) -> Parameter:
        return next(parameter for parameter in self.parameters + self.alternatives if parameter.name == name)

    def is_unconstrained(self, name: str) -> bool:
        """Whether this parameter, or each of its items, may be any finite number whatever the others are."""
        parameter = self.parameter(name)
        is_in_inequality = any(name in (c.lower, c.upper) for c in self.constraints if isinstance(c, Inequality))
        return parameter.range == "finite" and parameter.sort != "matrix" and not is_in_inequality

    def bound(self, bound: Bound, arguments: Sequence[T]) -> T | float:
        """Its value at these arguments."""
        if isinstance(bound, str):
            return arguments[self.parameters.index(self.parameter(bound))]
        return bound

    def inequalities(self, arguments: Sequence[T]) -> Iterator[tuple[T | float, T | float, Inequality]]:
        """The lower and the upper side of each, at these arguments."""
        for constraint in self.constraints:
            if isinstance(constraint, Inequality):
                yield self.bound(constraint.lower, arguments), self.bound(constraint.upper, arguments), constraint

    def converted(
        self,
        name: str,
        last: T,
        square: Callable[[Any], T] = lambda x: x * x,
        reciprocal: Callable[[Any], T] = lambda x: 1.0 / x,
    ) -> tuple[str, T]:
        """The last parameter's name and value as the engines take it."""
        functions = {"square": square, "reciprocal": reciprocal}
        for conversion in self.conversions:
            if conversion.given == name:
                return conversion.taken, functions[conversion.function](last)
        return name, last


def _finite(name: str) -> Parameter:
    return Parameter(name, "real", "finite")


def _positive(name: str) -> Parameter:
    return Parameter(name, "real", "positive")


def _non_negative(name: str) -> Parameter:
    return Parameter(name, "real", "non-negative")


_P = Parameter("p", "real", "probability")
_LOGIT, _MEAN, _LOCATION = _finite("logit"), _finite("mean"), _finite("location")
_VARIANCE, _SD, _SCALE, _SHAPE = _positive("variance"), _positive("sd"), _positive("scale"), _positive("shape")
_SD_TO_VARIANCE = Conversion("sd", "variance", "square")

_DISCRETE = (
    Family("Bernoulli", (_P,), "bool", UNIT_INTERVAL, alternatives=(_LOGIT,)),
    Family("Binomial", (Parameter("n", "int", "non-negative"), _P), "int", Support(0.0, "n"), alternatives=(_LOGIT,)),
    Family("Poisson", (_non_negative("rate"),), "int", NON_NEGATIVE),
    Family("NegativeBinomial", (_non_negative("mean"), _SHAPE), "int", NON_NEGATIVE),
    Family("Geometric", (_P,), "int", NON_NEGATIVE, constraints=(Inequality(0.0, "p"),)),
    Family("DiscreteUniform", (Parameter("n", "int", "positive"),), "int", Support(0.0, "n", excludes_upper=True)),
    Family(
        "Categorical",
        (Parameter("weights", "weights", "non-negative"),),
        "position",
        NON_NEGATIVE,
        constraints=(ArrayConstraint.POSITIVE_TOTAL,),
    ),
)

_CONTINUOUS = (
    Family(
        "Gaussian",
        (_MEAN, _VARIANCE),
        "real",
        REAL_LINE,
        alternatives=(_SD, _positive("precision")),
        conversions=(_SD_TO_VARIANCE, Conversion("precision", "variance", "reciprocal")),
        symmetric_spread="variance",
    ),
    Family("LogNormal", (_MEAN, _VARIANCE), "real", NON_NEGATIVE, alternatives=(_SD,), conversions=(_SD_TO_VARIANCE,)),
    Family("HalfGaussian", (_VARIANCE,), "real", NON_NEGATIVE, alternatives=(_SD,), conversions=(_SD_TO_VARIANCE,)),
    Family(
        "Gamma",
        (_SHAPE, _SCALE),
        "real",
        NON_NEGATIVE,
        alternatives=(_positive("rate"),),
        conversions=(Conversion("scale", "rate", "reciprocal"),),
    ),
    Family("InverseGamma", (_SHAPE, _SCALE), "real", NON_NEGATIVE),
    Family("Exponential", (_positive("rate"),), "real", NON_NEGATIVE),
    Family("Weibull", (_SHAPE, _SCALE), "real", NON_NEGATIVE),
    Family("Beta", (_positive("a"), _positive("b")), "real", UNIT_INTERVAL),
    Family(
        "Uniform", (_finite("lo"), _finite("hi")), "real", Support("lo", "hi"), constraints=(Inequality("lo", "hi"),)
    ),
    Family("StudentT", (_positive("df"), _LOCATION, _SCALE), "real", REAL_LINE, symmetric_spread="scale"),
    Family("Cauchy", (_LOCATION, _SCALE), "real", REAL_LINE, symmetric_spread="scale"),
    Family("HalfCauchy", (_SCALE,), "real", NON_NEGATIVE),
    Family("Laplace", (_LOCATION, _SCALE), "real", REAL_LINE, symmetric_spread="scale"),
)

_MULTIVARIATE = (
    Family(
        "Dirichlet",
        (Parameter("counts", "weights", "positive"),),
        "weights",
        UNIT_INTERVAL,
        constraints=(ArrayConstraint.NOT_EMPTY,),
    ),
    Family(
        "MultivariateGaussian",
        (Parameter("mean", "vector", "finite"), Parameter("covariance", "matrix", "finite")),
        "vector",
        REAL_LINE,
        constraints=(ArrayConstraint.SAME_SIZE, ArrayConstraint.POSITIVE_DEFINITE),
        alternatives=(Parameter("precision", "matrix", "finite"),),
    ),
    Family(
        "Wishart",
        (_positive("df"), Parameter("scale", "matrix", "finite")),
        "matrix",
        REAL_LINE,
        constraints=(ArrayConstraint.ENOUGH_DEGREES, ArrayConstraint.POSITIVE_DEFINITE),
    ),
)

FAMILIES = {family.name: family for family in (*_DISCRETE, *_CONTINUOUS, *_MULTIVARIATE)}
