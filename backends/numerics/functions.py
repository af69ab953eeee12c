"""Fun's less common functions of reals, each with its derivatives, for scalar and vector code alike."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from funfer.backends.llvm.arithmetic import Real, absolute, maximum, minimum, polynomial, rarely, sqrt, where
from funfer.backends.llvm.values import Value
from funfer.backends.numerics import special
from funfer.backends.numerics.special import LOG_SQRT_TWO_PI, exp, expm1, log, log1p, log_normal_cdf

_ARCTANGENT_SERIES = tuple((-1) ** k / (2 * k + 1) for k in range(12))


class Function(NamedTuple):
    """`partials` takes the arguments too. A function `may_turn` unless it is monotone in each of them."""

    value: Callable[..., Real]
    partials: Callable[..., Sequence[Real]]
    may_turn: bool = False


def _tan(x: Value) -> Value:
    return x.code.intrinsic("sin", x) / x.code.intrinsic("cos", x)


def _tanh(x: Real) -> Real:
    less_one = expm1(-2.0 * absolute(x))
    return where(x == 0.0, x, where(x < 0.0, less_one, -less_one) / (2.0 + less_one))


def _tanh_slope(x: Real) -> Real:
    """1 − tanh² x, without its cancellation."""
    small = exp(-2.0 * absolute(x))
    return 4.0 * small / ((1.0 + small) * (1.0 + small))


def _small_arctangent(t: Real) -> Real:
    """For 0 ≤ t ≤ 1. Halving the angle twice brings t below 0.2, where twelve terms of the series suffice."""
    half = t / (1.0 + sqrt(1.0 + t * t))
    quarter = half / (1.0 + sqrt(1.0 + half * half))
    return where(t == 1.0, math.pi / 4, 4.0 * quarter * polynomial(_ARCTANGENT_SERIES, quarter * quarter))


def _is_negative(x: Value) -> Value:
    """It is true of −0.0 too."""
    return (x < 0.0) | (1.0 / x < 0.0)


def _atan2(y: Value, x: Value) -> Real:
    """The angle is found in the first octant, and then reflected. Zeros and infinities are as in C."""
    up, across = abs(y), abs(x)
    ratio = where(up == across, where(up == 0.0, 0.0, 1.0), minimum(up, across) / maximum(up, across))
    in_octant = _small_arctangent(ratio)
    in_quadrant = where(up > across, math.pi / 2 - in_octant, in_octant)
    in_half = where(_is_negative(x), math.pi - in_quadrant, in_quadrant)
    return where((x == x) & (y == y), where(_is_negative(y), -in_half, in_half), math.nan)


def _round(x: Value) -> Value:
    """A half goes to the even neighbour."""
    return x.code.intrinsic("rint", x)


def _angle_from_whole(x: Value) -> Value:
    """π x, less a multiple of π."""
    return math.pi * (x - _round(x))


def _lgamma(x: Value) -> Real:
    """log |Γ(x)|. Below 0 it uses Γ(x) Γ(1 − x) = π / sin(π x)."""
    direct = special.lgamma(where(x < 0.0, 1.0 - x, x))

    def reflected() -> list[Real]:
        return [math.log(math.pi) - log(abs(x.code.intrinsic("sin", _angle_from_whole(x)))) - direct]

    return rarely(x < 0.0, reflected, [direct])[0]


def _digamma(x: Value) -> Real:
    direct = special.digamma(where(x < 0.0, 1.0 - x, x))
    return rarely(x < 0.0, lambda: [direct - math.pi / _tan(_angle_from_whole(x))], [direct])[0]


FUNCTIONS = {
    "tan": Function(_tan, lambda x: [1.0 + _tan(x) * _tan(x)], may_turn=True),
    "tanh": Function(_tanh, lambda x: [_tanh_slope(x)]),
    "atan2": Function(_atan2, lambda y, x: [x / (x * x + y * y), -y / (x * x + y * y)], may_turn=True),
    "log10": Function(lambda x: x.code.intrinsic("log10", x), lambda x: [1.0 / (math.log(10) * x)]),
    "log1p": Function(log1p, lambda x: [1.0 / (1.0 + x)]),
    "expm1": Function(expm1, lambda x: [exp(x)]),
    "lgamma": Function(_lgamma, lambda x: [_digamma(x)], may_turn=True),
    "round": Function(_round, lambda _: [0.0]),
    "gaussianCdf": Function(lambda x: exp(log_normal_cdf(x)), lambda x: [exp(-0.5 * x * x - LOG_SQRT_TWO_PI)]),
}
# All but the step.
SMOOTH_FUNCTIONS = tuple(name for name in FUNCTIONS if name != "round")
