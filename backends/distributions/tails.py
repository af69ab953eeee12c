"""Tail probabilities as logarithms: the incomplete gamma and beta functions, and the mass of an interval.

Each function computes the smaller tail directly and the other as its complement, so both keep their digits far from
the centre. The continued fractions are those of DLMF 8.9 and 8.17.22.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from funfer.backends.llvm.arithmetic import Real, Truth, absolute, maximum, minimum, where
from funfer.backends.llvm.values import REAL, Value, type_of
from funfer.backends.numerics.special import exp, expm1, lgamma, log, log1p

LOG_HALF = math.log(0.5)
_SETTLED, _TINY, _HUGE = 1e-15, 1e-150, 1e150
_MOST_ROUNDS = 20_000.0  # a fraction needs about as many as the square root of its shapes


class LogTails(NamedTuple):
    """The logarithms of the probabilities on either side of a point."""

    below: Real
    above: Real


def log_complement(log_p: Real) -> Real:
    """log(1 − p)."""
    return where(log_p > LOG_HALF, log(-expm1(minimum(0.0, log_p))), log1p(-exp(log_p)))


def from_one_tail(is_below: Truth, log_tail: Real) -> LogTails:
    other = log_complement(log_tail)
    return LogTails(below=where(is_below, log_tail, other), above=where(is_below, other, log_tail))


def log_mass_between(log_tails: Callable[[Real], LogTails], lower: Real, upper: Real) -> Real:
    """The mass is a difference of two tails, which are taken on the side where they are smaller.

    An end that is an infinite float, rather than a traced value, costs nothing.
    """
    if not isinstance(lower, Value) and lower == -math.inf:
        return log_tails(upper).below
    if not isinstance(upper, Value) and upper == math.inf:
        return log_tails(lower).above
    at_lower, at_upper = log_tails(lower), log_tails(upper)
    is_left = at_upper.below < at_lower.above
    whole = where(is_left, at_upper.below, at_lower.above)
    removed = where(is_left, at_lower.below, at_upper.above)
    is_empty = (lower >= upper) | (whole == -math.inf)
    return where(is_empty, -math.inf, whole + log_complement(removed - whole))


def gamma_tails(point: Real, shape: Real) -> LogTails:
    """Of a Gamma with rate 1. With a the shape, the smaller tail is xᵃ e⁻ˣ / (Γ(a) F) for a continued fraction F.

    below a + 1:  F = a − a x / (a + 1 + x / (a + 2 − (a + 1) x / (a + 3 + 2 x / …)))
    above:        F = x + 1 − a + 1 (a − 1) / (x + 3 − a + 2 (a − 2) / (x + 5 − a + …))
    """
    x = maximum(0.0, minimum(_HUGE, point))
    is_below = x < shape + 1.0

    def term(k: Real, multiple_of_x: Real) -> _Term:
        numerator = where(is_below, multiple_of_x * x, k * (shape - k))
        return _Term(numerator, denominator=where(is_below, shape + k, x + 2.0 * k + 1.0 - shape))

    def terms(m: Real) -> Sequence[_Term]:
        return term(2.0 * m - 1.0, 1.0 - shape - m), term(2.0 * m, m)

    fraction = _continued_fraction(where(is_below, shape, x + 1.0 - shape), terms, x, shape)
    log_tail = shape * log(x) - x - lgamma(shape) - log(fraction)
    return from_one_tail(is_below, where(point == math.inf, -math.inf, log_tail))


def beta_tails(point: Real, complement: Real, first: Real, second: Real) -> LogTails:
    """Of Beta(`first`, `second`). `complement` is 1 − `point`, with digits of its own.

    Below the centre the tail is xᵃ (1 − x)ᵇ / (a B(a, b) F), with F = 1 + d₁ / (1 + d₂ / (1 + …)) and

        d₂ₘ₋₁ = −(a + m − 1) (a + b + m − 1) x / ((a + 2m − 2) (a + 2m − 1))
        d₂ₘ = m (b − m) x / ((a + 2m − 1) (a + 2m)).

    Above it, x and 1 − x change places, and so do a and b.
    """
    is_below = point * (second + 1.0) < complement * (first + 1.0)
    x = maximum(0.0, where(is_below, point, complement))
    a, b = where(is_below, first, second), where(is_below, second, first)

    def terms(m: Real) -> Sequence[_Term]:
        k = a + 2.0 * m - 1.0
        odd = -(a + m - 1.0) * (a + b + m - 1.0) * x / ((k - 1.0) * k)
        even = m * (b - m) * x / (k * (k + 1.0))
        return _Term(odd, 1.0), _Term(even, 1.0)

    log_front = a * log(x) + b * log1p(-x) + lgamma(a + b) - lgamma(a + 1.0) - lgamma(b)
    return from_one_tail(is_below, log_front - log(_continued_fraction(1.0, terms, x, a, b)))


def half_student_tails(z: Real, df: Real) -> LogTails:
    """Of |T| for a standard Student T, since T² / (df + T²) is Beta(½, df / 2)."""
    odds = z * z / df
    return beta_tails(where(odds == math.inf, 1.0, odds / (1.0 + odds)), 1.0 / (1.0 + odds), 0.5, 0.5 * df)


class _Term(NamedTuple):
    numerator: Real
    denominator: Real


# Given m, the terms 2m − 1 and 2m of a continued fraction.
_Terms: TypeAlias = Callable[[Real], Sequence[_Term]]


class _Lentz(NamedTuple):
    """The state of Lentz's method before its `round`-th pair of terms.

    If the convergents are Aⱼ / Bⱼ, then `c` is Aⱼ / Aⱼ₋₁ and `d` is Bⱼ₋₁ / Bⱼ, and a term multiplies the value by c d.
    """

    round: Real
    change: Real
    value: Real
    c: Real
    d: Real

    @property
    def goes_on(self) -> Truth:
        return (self.change > _SETTLED) & (self.round < _MOST_ROUNDS)

    def advanced(self, terms: _Terms) -> "_Lentz":
        """A lane that has settled keeps its value while the others go on."""
        c, d = self.c, self.d
        ratio: Real = 1.0
        for numerator, denominator in terms(self.round):
            c = _nonzero(denominator + numerator / c)
            d = 1.0 / _nonzero(denominator + numerator * d)
            ratio = ratio * c * d
        is_moving = self.change > _SETTLED
        change = where(is_moving, absolute(ratio - 1.0), 0.0)
        return _Lentz(self.round + 1.0, change, where(is_moving, self.value * ratio, self.value), c, d)


def _nonzero(x: Real) -> Real:
    return where(absolute(x) < _TINY, _TINY, x)


def _continued_fraction(first: Real, terms: _Terms, *arguments: Real) -> Real:
    """first + a₁ / (b₁ + a₂ / (b₂ + …)), or NaN if it does not settle. `arguments` are all that `terms` reads."""
    state = _Lentz(round=1.0, change=1.0, value=first, c=first, d=0.0)
    if traced := [x for x in arguments if isinstance(x, Value)]:
        state = _run_natively(state, terms, traced)
    else:
        while state.goes_on:
            state = state.advanced(terms)
    return where(state.change > _SETTLED, math.nan, state.value)


def _run_natively(start: _Lentz, terms: _Terms, traced: Sequence[Value]) -> _Lentz:
    code = traced[0].code
    cells = [code.cell(number, REAL.like(type_of(*traced))) for number in start]

    def state() -> _Lentz:
        return _Lentz(*(cell.value for cell in cells))

    with code.repeat(lambda: code.value(state().goes_on).any()):
        for cell, following in zip(cells, state().advanced(terms), strict=True):
            cell.value = following
    return state()
