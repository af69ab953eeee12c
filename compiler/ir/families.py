"""The signature of each family of distributions: its parameters, the values that it gives, and its constraints.

This is all that the compiler knows of a family. Its formulas are in `backends/distributions`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, Literal, TypeAlias, TypeVar

T = TypeVar("T")

# A `vector` is a `real[]`. `weights` is a `real[]` or a `real[K]`, and a `position` in it an `int` or a `K`.
# `counts` has an `int` for each weight.
Sort: TypeAlias = Literal["bool", "int", "real", "vector", "matrix", "weights", "position", "counts"]

# Only the `extended` reals include the infinities. A range applies to each item of an array.
Range: TypeAlias = Literal["extended", "finite", "positive", "non-negative", "probability"]
ANY_SIGN = ("extended", "finite")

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

    A truncated family names its `base`.
    """

    name: str
    parameters: tuple[Parameter, ...]
    yields: Sort
    support: Support
    constraints: tuple[Inequality | ArrayConstraint, ...] = ()
    alternatives: tuple[Parameter, ...] = ()
    conversions: tuple[Conversion, ...] = ()
    symmetric_spread: Literal["scale", "variance"] | None = None
    base: str = ""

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
        return parameter.range in ANY_SIGN and parameter.sort != "matrix" and not is_in_inequality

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


_P, _TRIALS = Parameter("p", "real", "probability"), Parameter("n", "int", "non-negative")
_LOGIT, _MEAN, _LOCATION = _finite("logit"), _finite("mean"), _finite("location")
_VARIANCE, _SD, _SCALE, _SHAPE = _positive("variance"), _positive("sd"), _positive("scale"), _positive("shape")
_SD_TO_VARIANCE = Conversion("sd", "variance", "square")

_DISCRETE = (
    Family("Bernoulli", (_P,), "bool", UNIT_INTERVAL, alternatives=(_LOGIT,)),
    Family("Binomial", (_TRIALS, _P), "int", Support(0.0, "n"), alternatives=(_LOGIT,)),
    Family("BetaBinomial", (_TRIALS, _positive("a"), _positive("b")), "int", Support(0.0, "n")),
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

# `factor w` observes that a draw of this is true. It is a measure, whose only mass is exp(w) at `true`.
WEIGHT = Family("factor", (Parameter("log_weight", "real", "extended"),), "bool", UNIT_INTERVAL)

# It is true if a standard logistic draw lies in the stretch of that `width` below `end`. It is only ever weighed by.
LOGISTIC_STRETCH = Family("LogisticStretch", (_finite("end"), _positive("width")), "bool", UNIT_INTERVAL)


def truncated_name(base: str, has_upper: bool) -> str:
    is_one_sided = not has_upper and NAMED[base].is_discrete and NAMED[base].support.upper == math.inf
    return f"{'Left' * is_one_sided}Truncated{base}"


def _truncated(base: Family, has_upper: bool) -> Family:
    """The bounds lie within the base's support, and come before its parameters, which are as the engines take them.

    A real has `lower` and `upper`, which may be infinite. A count has `lower` and, unless it is unbounded, `upper + 1`.
    """
    name = truncated_name(base.name, has_upper)
    bounds = Parameter("lower", "real", "extended"), Parameter("upper", "real", "extended")
    if base.is_discrete:
        bounds = Parameter("lower", "int", "non-negative"), Parameter("upper + 1", "int", "finite")
    given = {conversion.given for conversion in base.conversions}
    last, *alternatives = (one for one in (base.parameters[-1], *base.alternatives) if one.name not in given)
    own, others = (*base.parameters[:-1], last), tuple(alternatives)
    if name != truncated_name(base.name, has_upper=True):
        support = Support("lower", math.inf)
        return Family(name, (bounds[0], *own), base.yields, support, base.constraints, others, base=base.name)
    support = Support("lower", bounds[1].name, excludes_upper=base.is_discrete)
    constraints = Inequality("lower", bounds[1].name), *base.constraints
    return Family(name, (*bounds, *own), base.yields, support, constraints, others, base=base.name)


# Those that a model can name and the engines know.
NAMED = {family.name: family for family in (*_DISCRETE, *_CONTINUOUS, *_MULTIVARIATE)}

# A truncated `Uniform` is a `Uniform`.
_TRUNCATED = [
    _truncated(base, has_upper)
    for base in NAMED.values()
    for has_upper in (True, False)
    if base.is_scalar and base.yields != "bool" and base.name != "Uniform"
]

FAMILIES = NAMED | {family.name: family for family in (WEIGHT, LOGISTIC_STRETCH, *_TRUNCATED)}

_LOGITS = Parameter("logits", "weights", "extended")

# The front end spells these out in terms of the others, so no engine meets them.
_DERIVED = (
    replace(NAMED["Categorical"], alternatives=(_LOGITS,)),
    Family(
        "Multinomial", (_TRIALS, *NAMED["Categorical"].parameters), "counts", Support(0.0, "n"), alternatives=(_LOGITS,)
    ),
    Family("OrderedLogistic", (_finite("x"), Parameter("cuts", "vector", "finite")), "int", NON_NEGATIVE),
    Family("LKJ", (Parameter("size", "int", "positive"), _SHAPE), "matrix", Support(-1.0, 1.0)),
    Family("InverseWishart", NAMED["Wishart"].parameters, "matrix", REAL_LINE),
)

# All that a model can name.
WRITTEN = NAMED | {family.name: family for family in _DERIVED}
