"""The log probability of an interval under each scalar continuous family, as arithmetic.

Parameters are spelled as in `densities`. An interval's mass is a difference of the two smaller tails, so it keeps its
digits far from the centre. The continued fractions are those of DLMF 8.9 and 8.17.22.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

from funfer.backends.llvm.arithmetic import Real, Truth, absolute, maximum, minimum, sqrt, where
from funfer.backends.llvm.values import REAL, Value, type_of
from funfer.backends.numerics.special import exp, expm1, lgamma, log, log1p, log_normal_cdf

# The logarithms of the masses below and above a point.
_Tails: TypeAlias = tuple[Real, Real]
# The numerators and denominators of a continued fraction's terms 2m − 1 and 2m, given m.
_Terms: TypeAlias = Callable[[Real], Sequence[tuple[Real, Real]]]

_LOG_HALF = math.log(0.5)
_SETTLED, _TINY, _HUGE = 1e-15, 1e-150, 1e150
_MOST_ROUNDS = 20_000.0  # a fraction needs about as many as the square root of its shapes


def _complement(log_p: Real) -> Real:
    """log(1 − p)."""
    return where(log_p > _LOG_HALF, log(-expm1(minimum(0.0, log_p))), log1p(-exp(log_p)))


def _from_one(is_below: Truth, log_tail: Real) -> _Tails:
    other = _complement(log_tail)
    return where(is_below, log_tail, other), where(is_below, other, log_tail)


def _nonzero(x: Real) -> Real:
    return where(absolute(x) < _TINY, _TINY, x)


def _fraction(first: Real, terms: _Terms, *arguments: Real) -> Real:
    """first + a₁ / (b₁ + a₂ / (b₂ + …)) by Lentz's method, or NaN if it does not settle. `terms` reads `arguments`."""

    def advance(m: Real, change: Real, value: Real, c: Real, d: Real) -> Sequence[Real]:
        ratio: Real = 1.0
        for a, b in terms(m):
            c, d = _nonzero(b + a / c), 1.0 / _nonzero(b + a * d)
            ratio = ratio * c * d
        is_moving = change > _SETTLED
        return m + 1.0, where(is_moving, absolute(ratio - 1.0), 0.0), where(is_moving, value * ratio, value), c, d

    def goes_on(m: Real, change: Real) -> Truth:
        return (change > _SETTLED) & (m < _MOST_ROUNDS)

    state: Sequence[Real] = 1.0, 1.0, first, first, 0.0
    if traced := [x for x in arguments if isinstance(x, Value)]:
        code = traced[0].code
        cells = [code.cell(start, REAL.like(type_of(*traced))) for start in state]
        with code.repeat(lambda: code.value(goes_on(cells[0].value, cells[1].value)).any()):
            for cell, following in zip(cells, advance(*(cell.value for cell in cells)), strict=True):
                cell.value = following
        state = [cell.value for cell in cells]
    else:
        while goes_on(*state[:2]):
            state = advance(*state)
    return where(state[1] > _SETTLED, math.nan, state[2])


def _gamma(point: Real, shape: Real) -> _Tails:
    """At unit rate."""
    x = maximum(0.0, minimum(_HUGE, point))
    is_below = x < shape + 1.0

    def terms(m: Real) -> Sequence[tuple[Real, Real]]:
        return [
            (where(is_below, factor * x, k * (shape - k)), where(is_below, shape + k, x + 2.0 * k + 1.0 - shape))
            for k, factor in ((2.0 * m - 1.0, 1.0 - shape - m), (2.0 * m, m))
        ]

    fraction = _fraction(where(is_below, shape, x + 1.0 - shape), terms, x, shape)
    log_tail = shape * log(x) - x - lgamma(shape) - log(fraction)
    return _from_one(is_below, where(point == math.inf, -math.inf, log_tail))


def _beta(point: Real, rest: Real, first: Real, second: Real) -> _Tails:
    """`rest` is 1 − `point`, with its own digits."""
    is_below = point * (second + 1.0) < rest * (first + 1.0)
    x = maximum(0.0, where(is_below, point, rest))
    a, b = where(is_below, first, second), where(is_below, second, first)

    def terms(m: Real) -> Sequence[tuple[Real, Real]]:
        k = a + 2.0 * m - 1.0
        odd = -(a + m - 1.0) * (a + b + m - 1.0) * x / ((k - 1.0) * k)
        return (odd, 1.0), (m * (b - m) * x / (k * (k + 1.0)), 1.0)

    front = a * log(x) + b * log1p(-x) + lgamma(a + b) - lgamma(a + 1.0) - lgamma(b)
    return _from_one(is_below, front - log(_fraction(1.0, terms, x, a, b)))


def _half_student(z: Real, df: Real) -> _Tails:
    odds = z * z / df
    return _beta(where(odds == math.inf, 1.0, odds / (1.0 + odds)), 1.0 / (1.0 + odds), 0.5, 0.5 * df)


def _student(z: Real, df: Real) -> _Tails:
    return _from_one(z < 0.0, _LOG_HALF + _half_student(z, df)[1])


def _gaussian(x: Real, mean: Real, variance: Real) -> _Tails:
    z = (x - mean) / sqrt(variance)
    return _from_one(z < 0.0, log_normal_cdf(-absolute(z)))


def _uniform(x: Real, lo: Real, hi: Real) -> _Tails:
    inside = maximum(lo, minimum(hi, x))
    return log((inside - lo) / (hi - lo)), log((hi - inside) / (hi - lo))


def _inverse_gamma(x: Real, shape: Real, scale: Real) -> _Tails:
    above, below = _gamma(where(x > 0.0, scale / x, math.inf), shape)
    return below, above


def _is(bound: Real, infinity: float) -> bool:
    return not isinstance(bound, Value) and bound == infinity


def _interval(tails: Callable[..., _Tails]) -> Callable[..., Real]:
    def log_mass(lower: Real, upper: Real, *parameters: Real) -> Real:
        if _is(lower, -math.inf):
            return tails(upper, *parameters)[0]
        if _is(upper, math.inf):
            return tails(lower, *parameters)[1]
        (below_lower, above_lower), (below_upper, above_upper) = tails(lower, *parameters), tails(upper, *parameters)
        is_left = below_upper < above_lower
        whole, cut = where(is_left, below_upper, above_lower), where(is_left, below_lower, above_upper)
        return where((lower >= upper) | (whole == -math.inf), -math.inf, whole + _complement(cut - whole))

    return log_mass


_TAILS: dict[str, Callable[..., _Tails]] = {
    "Gaussian": _gaussian,
    "LogNormal": lambda x, mean, variance: _gaussian(log(maximum(0.0, x)), mean, variance),
    "HalfGaussian": lambda x, variance: _gamma(0.5 * x * absolute(x) / variance, 0.5),
    "Gamma": lambda x, shape, rate: _gamma(rate * x, shape),
    "InverseGamma": _inverse_gamma,
    "Exponential": lambda x, rate: _from_one(False, -rate * maximum(0.0, x)),
    "Beta": lambda x, a, b: _beta(x, 1.0 - x, a, b),
    "Uniform": _uniform,
    "StudentT": lambda x, df, location, scale: _student((x - location) / scale, df),
    "Cauchy": lambda x, location, scale: _student((x - location) / scale, 1.0),
    "HalfCauchy": lambda x, scale: _half_student(maximum(0.0, x) / scale, 1.0),
    "Laplace": lambda x, location, scale: _from_one(x < location, _LOG_HALF - absolute(x - location) / scale),
}

# By family. Each takes (lower, upper, parameters…). An end that is an infinite float, not a traced one, costs nothing.
LOG_MASSES = {family: _interval(tails) for family, tails in _TAILS.items()}
