"""A distribution within bounds: its density is that of the `base`, divided by the base's mass between the bounds.

There is one record for each base's. Its parameters are the bounds, and then the base's own. `compiler/ir/families.py`
describes the three kinds of bounds.
"""

import math
from collections.abc import Iterator, Sequence
from typing import ClassVar

from funfer.backends.distributions.masses import Restricted, log_mass, log_mass_derivative
from funfer.backends.distributions.record import (
    Continuous,
    Count,
    Distribution,
    InSciPy,
    Moments,
    RandomSource,
    Unbounded,
    only_where,
)
from funfer.backends.distributions.tails import LogTails
from funfer.backends.llvm.arithmetic import Real, Truth, absolute, floor, iterate, maximum, minimum, rarely, sqrt, where
from funfer.backends.llvm.values import REAL, Value
from funfer.backends.numerics.special import log
from funfer.compiler.ir.families import FAMILIES

_ATTEMPTS = 16.0
_TINY, _HUGE, _LARGEST_COUNT = 1e-300, 1e300, 2.0**53


def _real(x: Real) -> Real:
    return x.to(REAL) if isinstance(x, Value) else x


def _midpoint(low: Real, high: Real) -> Real:
    """The geometric mean while the ends differ much in size, so that bisection takes at most about 70 steps."""
    near, far = minimum(absolute(low), absolute(high)), maximum(absolute(low), absolute(high))
    geometric = sqrt(maximum(near, _TINY)) * sqrt(far)
    middle = where(far > 4.0 * near, where(high > 0.0, geometric, -geometric), 0.5 * low + 0.5 * high)
    return where((low < 0.0) & (high > 0.0), 0.0, middle)


class _Truncated(Restricted):
    """A whole number among the parameters may come as an integer, which is how the base's `draw` takes it."""

    base_record: ClassVar[type[Distribution]]
    bounds: ClassVar[int] = 2
    _greatest: ClassVar[float]

    def __init__(self, *parameters: Real) -> None:
        self._as_given, self._reals = parameters, [_real(parameter) for parameter in parameters]
        self.lower, self.upper = self._reals[0], self._reals[1] if self.bounds == 2 else math.inf
        self.base = self.base_record(*self._reals[self.bounds :])

    def _holds(self, x: Real) -> Truth:
        return (x >= self.lower) & (x < self.upper if isinstance(self, Count) else x <= self.upper)

    def log_density(self, x: Real) -> Real:
        kept = log_mass(self.base, self.lower, self.upper)
        return only_where(self._holds(x) & (kept != -math.inf), self.base.log_density(x) - kept)

    def log_density_gradient(self, x: Real) -> Sequence[Real]:
        ends, (by_value, *by_parameters) = (self.lower, self.upper), self.base.log_density_gradient(x)
        kept = log_mass(self.base, *ends)
        by_bounds = [-log_mass_derivative(self.base, ends, kept, side) for side in range(self.bounds)]
        places = enumerate(by_parameters, len(ends))
        return by_value, *by_bounds, *(own - log_mass_derivative(self.base, ends, kept, at) for at, own in places)

    def moments(self) -> Moments:
        """They have no closed form, so a prediction is made from draws."""
        return Moments(math.nan, math.nan)

    def draw(self, random: RandomSource) -> Real:
        """A few draws of the base are tried. If none lies within the bounds, the distribution function is inverted."""
        base, share = self.base_record(*self._as_given[self.bounds :]), random.uniform()

        def goes_on(attempts: Real, x: Real) -> Truth:
            return (attempts < _ATTEMPTS) & (where(self._holds(x), 0.0, 1.0) > 0.0)

        def attempt(attempts: Real, _: Real) -> Sequence[Real]:
            drawn = _real(base.draw(random))
            return attempts + 1.0, floor(drawn) if isinstance(self, Count) else drawn

        _, tried = iterate((0.0, math.nan), goes_on, attempt, reads=[share])
        return rarely(goes_on(0.0, tried), lambda: [self._quantile(share)], [tried])[0]

    def _quantile(self, share: Real) -> Real:
        """By bisection, the greatest point below which lies at most that share of the mass."""
        level = log(share) + log_mass(self.base, self.lower, self.upper)

        def middle(low: Real, high: Real) -> Real:
            return maximum(floor(_midpoint(low, high)), low + 1.0) if isinstance(self, Count) else _midpoint(low, high)

        def has_room(low: Real, high: Real) -> Truth:
            return (low < middle(low, high)) & (middle(low, high) < high)

        def halved(low: Real, high: Real) -> Sequence[Real]:
            point = middle(low, high)
            is_below = log_mass(self.base, self.lower, point) <= level
            return where(is_below, point, low), where(is_below, high, point)

        ends = maximum(self.lower, -self._greatest), minimum(self.upper, self._greatest)
        return iterate(ends, has_room, halved, reads=[level])[0]


class _TruncatedReal(_Truncated, Continuous):
    base: Continuous
    _greatest = _HUGE

    def log_tails(self, x: Real) -> LogTails:
        inside, kept = maximum(self.lower, minimum(self.upper, x)), self.base.log_mass(self.lower, self.upper)
        return LogTails(self.base.log_mass(self.lower, inside) - kept, self.base.log_mass(inside, self.upper) - kept)

    def in_scipy(self) -> InSciPy:
        raise TypeError("`exact` draws from the base, and observes the bounds")

    def kinks(self) -> Sequence[Real]:
        return self.base.kinks()


class _TruncatedCount(_Truncated, Count):
    base: Count
    _greatest = _LARGEST_COUNT

    def mode(self) -> Real:
        return maximum(self.lower, minimum(self.upper - 1.0, self.base.mode()))

    def log_limiting_ratio(self) -> Real:
        return self.base.log_limiting_ratio()


class _LeftTruncatedCount(_TruncatedCount, Unbounded):
    base: Unbounded
    bounds = 1

    def reach(self, sds: Real, uncertainty: Real) -> Real:
        """The base's reach rests on the rate at which its tail finally falls, so it holds from any later start too."""
        return self.lower + self.base.reach(sds, uncertainty)


def truncated_records(
    bases: dict[tuple[str, str], type[Distribution]],
) -> Iterator[tuple[tuple[str, str], type[Distribution]]]:
    """Each by its family and the name of its last parameter, as the bases are."""
    for family in FAMILIES.values():
        kind: type[_Truncated] = _TruncatedReal
        if family.is_discrete:
            kind = _LeftTruncatedCount if family.support.upper == math.inf else _TruncatedCount
        for (name, last_name), base in bases.items():
            if name == family.base:
                own = {"family": family.name, "base_record": base, "has_one_peak": getattr(base, "has_one_peak", True)}
                yield (family.name, last_name), type(family.name, (kind,), own)
