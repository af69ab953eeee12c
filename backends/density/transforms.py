"""A draw x as a function of its unconstrained coordinate u. The log density gains the log Jacobian, log |dx / du|.

A draw from the whole *line* has a location m and a scale s. With the centring c, from 0 to 1, it is

    x = (1 − c) m + s^(1 − c) u.

So c = 1 is the centred form, which suits a draw that the data pins down, and c = 0 the non-centred one, which suits a
draw that its prior decides (Gorinova, Moore and Hoffman, 2020).

A *bounded* draw is lower + eᵘ, upper − eᵘ, or between two bounds lower + (upper − lower) logistic(u).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from funfer.backends.llvm.arithmetic import Real, absolute, maximum, minimum, where
from funfer.backends.llvm.values import Value
from funfer.backends.numerics.special import exp, log, log1p

# Under this share of its location, a draw's scale is lost to rounding: x − m is 0, and the prior no longer holds u in.
# That would be a false peak of endless width, so the density is 0 there.
_LEAST_RELATIVE_SCALE = 2.0**-46


class Pulled(NamedTuple):
    """The log Jacobian, and the derivatives of the whole log density by the coordinate and by each input."""

    log_jacobian: Real
    by_coordinate: Real
    by_inputs: Sequence[Real]


class Transform(Protocol):
    def value(self, u: Value) -> Real: ...
    def coordinate(self, x: Value) -> Real: ...

    def pulled(self, u: Value, adjoint: Value) -> Pulled:
        """`adjoint` is the derivative of the rest of the density by x."""


class Line:
    """`centring` is `None` where it is always 0."""

    def __init__(self, location: Value, scale: Value, centring: Value | None) -> None:
        self._scale, self._share = scale, 1.0 if centring is None else 1.0 - centring
        self._offset, self._log_stretch = self._share * location, self._share * log(scale)
        self._stretch = scale if centring is None else exp(self._log_stretch)
        self._is_lost = scale < _LEAST_RELATIVE_SCALE * absolute(location)

    def value(self, u: Value) -> Real:
        return self._offset + self._stretch * u

    def coordinate(self, x: Value) -> Real:
        return (x - self._offset) / self._stretch

    def pulled(self, u: Value, adjoint: Value) -> Pulled:
        by_coordinate = adjoint * self._stretch
        by_scale = self._share * (by_coordinate * u + 1.0) * (1.0 / self._scale)
        log_jacobian = where(self._is_lost, -math.inf, self._log_stretch)
        return Pulled(log_jacobian, by_coordinate, (self._share * adjoint, by_scale))


class Bounded:
    """The inputs are the ends of the support, and then any limits. The tighter of each two is the bound."""

    def __init__(self, inputs: Sequence[Value]) -> None:
        self._inputs = inputs
        self._lower, self._upper = maximum(inputs[0], inputs[-2]), minimum(inputs[1], inputs[-1])
        self._has_lower, self._has_upper = self._lower > -math.inf, self._upper < math.inf

    def _by_case(self, both: Real, lower: Real, upper: Real, neither: Real) -> Real:
        return where(self._has_lower, where(self._has_upper, both, lower), where(self._has_upper, upper, neither))

    def _shares(self, u: Value) -> tuple[Real, Real]:
        """logistic(u) and logistic(−u)."""
        small = exp(-absolute(u))
        larger = 1.0 / (1.0 + small)
        return where(u < 0.0, small * larger, larger), where(u < 0.0, larger, small * larger)

    def value(self, u: Value) -> Real:
        (below, above), width = self._shares(u), self._upper - self._lower
        between = where(u < 0.0, self._lower + width * below, self._upper - width * above)
        return self._by_case(between, self._lower + exp(u), self._upper - exp(u), u)

    def coordinate(self, x: Value) -> Real:
        from_lower, from_upper = log(x - self._lower), log(self._upper - x)
        return self._by_case(from_lower - from_upper, from_lower, from_upper, x)

    def pulled(self, u: Value, adjoint: Value) -> Pulled:
        (below, above), width = self._shares(u), self._upper - self._lower
        log_jacobian = self._by_case(log(width) - absolute(u) - 2.0 * log1p(exp(-absolute(u))), u, u, 0.0)
        between = adjoint * width * below * above + (above - below)
        by_coordinate = self._by_case(between, adjoint * exp(u) + 1.0, 1.0 - adjoint * exp(u), adjoint)
        by_lower = self._by_case(adjoint * above - 1.0 / width, adjoint, 0.0, 0.0)
        by_upper = self._by_case(adjoint * below + 1.0 / width, 0.0, adjoint, 0.0)
        if len(self._inputs) == 2:
            return Pulled(log_jacobian, by_coordinate, (by_lower, by_upper))
        is_own_lower, is_own_upper = self._inputs[0] > self._inputs[2], self._inputs[1] < self._inputs[3]
        by_support = where(is_own_lower, by_lower, 0.0), where(is_own_upper, by_upper, 0.0)
        by_limits = where(is_own_lower, 0.0, by_lower), where(is_own_upper, 0.0, by_upper)
        return Pulled(log_jacobian, by_coordinate, (*by_support, *by_limits))
