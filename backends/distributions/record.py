"""What the engines need to know of a scalar distribution.

A record is a dataclass whose fields are the parameters, named and ordered as the engines take them (see
`compiler/ir/families.py`). Its methods are formulas in the sense of `llvm/arithmetic.py`: on NumPy floats they compute
a number, and on traced values they write native code. They may assume that the parameters are in range. Values and
parameters are reals, with a truth value as 0 or 1.

Every formula is abstract, so a record that lacks one cannot be made. To add a distribution, subclass the kind that
fits its support:

    Distribution
        Continuous       a real with a density
            Positive     on (0, ∞)
        Binary           a truth value
        Count            an integer from 0
            Unbounded    with no greatest value

and `Conjugate` as well, if its last parameter has a Beta or a Gamma conjugate prior.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Literal, NamedTuple, Protocol, TypeAlias

from funfer.backends.distributions.tails import LogTails, log_mass_between
from funfer.backends.llvm.arithmetic import Real, Truth, where

_SMALLEST, _LARGEST = 1e-300, 1e300

# The name of a parameter, or an operation of Imp on parameters and numbers, such as ("/", "shape", "rate").
SizeFormula: TypeAlias = str | tuple[str, *tuple[str | float, ...]]


class Moments(NamedTuple):
    """The variance is infinite where there is none. Then `mean` is only some central value."""

    mean: Real
    variance: Real


class InSciPy(NamedTuple):
    """The same distribution as `scipy.stats.<name>(*shapes, location, scale)`."""

    name: str
    shapes: tuple[Real, ...]
    location: Real
    scale: Real


class RandomSource(Protocol):
    """The standard variates from which every draw is made. Counts and numbers of trials are integers."""

    def uniform(self) -> Real:
        """Strictly between 0 and 1."""

    def exponential(self) -> Real: ...
    def gaussian(self) -> Real: ...
    def cauchy(self) -> Real: ...
    def beta(self, a: Real, b: Real) -> Real: ...
    def below(self, n: Real) -> Real: ...
    def binomial(self, n: Real, p: Real) -> Real: ...
    def poisson(self, rate: Real) -> Real: ...

    def log_gamma(self, shape: Real) -> Real:
        """The logarithm of a Gamma variate of scale 1, which itself underflows when the shape is small."""


class Distribution(ABC):
    family: ClassVar[str]

    def __init__(self, *parameters: Real) -> None:
        """Each record's dataclass replaces this."""
        raise NotImplementedError

    @abstractmethod
    def log_density(self, x: Real, /) -> Real:
        """Or the log probability. It is −∞ outside the support."""

    @abstractmethod
    def log_density_gradient(self, x: Real, /) -> Sequence[Real]:
        """Inside the support, the derivatives by x and then by each parameter. That by a whole number is 0."""

    @abstractmethod
    def moments(self) -> Moments: ...

    @abstractmethod
    def draw(self, random: RandomSource) -> Real:
        """One variate, for the samplers. A count may be returned as a real, which is then truncated."""


class Continuous(Distribution):
    @abstractmethod
    def log_tails(self, x: Real) -> LogTails:
        """log P(X < x) and log P(X > x), for any x. Each keeps its digits however small it is."""

    @abstractmethod
    def in_scipy(self) -> InSciPy:
        """`exact` takes its quantiles from SciPy."""

    @abstractmethod
    def kinks(self) -> Sequence[Real]:
        """The points inside the support at which the density is not smooth, where quadrature must cut."""

    def log_mass(self, lower: Real, upper: Real) -> Real:
        return log_mass_between(self.log_tails, lower, upper)


class Positive(Continuous):
    """EP represents such a variable as `typical_size` × exp(u), for a Gaussian u.

    Saved posteriors hold messages about u, so a family's `typical_size` must never change.
    """

    typical_size: ClassVar[SizeFormula]


class Binary(Distribution):
    """Its `draw` is a truth value."""


class Count(Distribution):
    """If it `has_one_peak`, P(k + 1) / P(k) must be monotone in k, so that `exact` can bound a tail."""

    has_one_peak: ClassVar[bool] = True

    @abstractmethod
    def mode(self) -> Real:
        """A real whose whole part is a most likely value, or lies just beyond the support."""

    @abstractmethod
    def log_limiting_ratio(self) -> Real:
        """The limit of log P(k + 1) / P(k) as k grows."""


class Unbounded(Count):
    @abstractmethod
    def reach(self, sds: Real, uncertainty: Real) -> Real:
        """A count beyond which lies no more probability than lies beyond that many sds of a Gaussian.

        The binder lists the values up to there. If the last parameter is a conjugate variable, this record holds its
        mean, and `uncertainty` is its variance. Otherwise that is 0.
        """


class Statistics(NamedTuple):
    """The sufficient statistics of one observation. `Conjugate` says what they mean."""

    first: Real
    second: Real


class Conjugate(Distribution):
    """The last parameter θ may be a variable, with the density in it proportional to:

    | `prior` | θ is | The density is proportional to |
    |---|---|---|
    | `beta` | p, for a Beta variable p | p^first (1 − p)^second |
    | `gamma` | s λ, for a Gamma variable λ | λ^first exp(−second λ) |
    | `inverse` | s / λ | the same |

    For `statistics` and `log_constant`, the record holds the known factor s in the place of θ.
    """

    prior: ClassVar[Literal["beta", "gamma", "inverse"]]

    @abstractmethod
    def statistics(self, x: Real, /) -> Statistics: ...

    @abstractmethod
    def log_constant(self, x: Real, /) -> Real:
        """The logarithm of the density's other factor, which is free of the variable. It is −∞ outside the support.

        Taking `second` back out of `log_density` would leave no digits of it, where the units make `second` large.
        """


def only_where(holds: Truth, log_density: Real) -> Real:
    return where(holds, log_density, -math.inf)


def times_log(count: Real, logarithm: Real) -> Real:
    """Their product, with 0 × log 0 = 0."""
    return where(count == 0.0, 0.0, count * logarithm)


def over(count: Real, divisor: Real) -> Real:
    """Their quotient, with 0 / 0 = 0. It is the derivative of `times_log`."""
    return where(count == 0.0, 0.0, count / divisor)


def kept_inside(x: Real, largest: float = _LARGEST) -> Real:
    """A positive draw that would round to an end of its range, where the density may be infinite, stays just inside."""
    return where(x < _SMALLEST, _SMALLEST, where(x > largest, largest, x))
