"""Special functions as plain arithmetic, since a call to libm would stop vector code.

Each is within 1e-14 of the truth in relative terms, overflows and underflows where the truth does, and passes NaN on.
The arm of a `where` that is not wanted is given a harmless argument, because subnormals slow every lane of a vector.
"""

import math

from funfer.backends.llvm.arithmetic import (
    Real,
    absolute,
    maximum,
    minimum,
    multiply_add,
    nearest,
    polynomial,
    power_of_two,
    rarely,
    split_exponent,
    where,
)
from funfer.backends.numerics import coefficients as fitted
from funfer.backends.numerics.coefficients import FAR

LOG_SQRT_TWO_PI = 0.5 * math.log(2 * math.pi)

_EXP_UNDERFLOWS, _EXP_OVERFLOWS = -745.2, 710.0
_SMALLEST_NORMAL = 2.0**-1022
_NEGLIGIBLE = 1e-20  # beside 1; its square is far from subnormal


def _at_least_negligible(x: Real) -> Real:
    """A stand-in for x as the argument of a polynomial."""
    return where(absolute(x) < _NEGLIGIBLE, _NEGLIGIBLE, x)


def _reduced(x: Real) -> tuple[Real, Real]:
    """(r, k) with x = r + k log 2, k whole and |r| ≤ ½ log 2."""
    k = nearest(x * (1 / math.log(2)))
    return multiply_add(k, -fitted.LOG_TWO_REST, multiply_add(k, -fitted.LOG_TWO_HEAD, x)), k


def _small_expm1(r: Real) -> Real:
    return multiply_add(r * r, polynomial(fitted.EXP, r), r)


def exp(x: Real) -> Real:
    vanishes = x < _EXP_UNDERFLOWS
    r, k = _reduced(where(vanishes | (absolute(x) < _NEGLIGIBLE), 0.0, minimum(_EXP_OVERFLOWS, x)))
    half = nearest(0.5 * k)  # 2ᵏ itself may be out of range
    return where(vanishes, 0.0, (1.0 + _small_expm1(r)) * power_of_two(half) * power_of_two(k - half))


def expm1(x: Real) -> Real:
    tiny = absolute(x) < _NEGLIGIBLE
    r, k = _reduced(where(tiny, 0.0, maximum(-40.0, minimum(_EXP_OVERFLOWS, x))))
    half = power_of_two(k - 1.0)
    return where(tiny, x, 2.0 * multiply_add(half, _small_expm1(r), half - 0.5))


def _near_one(x: Real) -> tuple[Real, Real]:
    """(f, k) with x = (1 + f) 2ᵏ and √½ < 1 + f ≤ √2."""
    mantissa, k = split_exponent(x)
    high = mantissa > math.sqrt(2)
    return where(high, 0.5 * mantissa, mantissa) - 1.0, where(high, k + 1.0, k)


def _log_from_parts(x: Real, f: Real, k: Real) -> Real:
    """log x, where x = (1 + f) 2ᵏ unless it is zero, negative or not finite."""
    s = f / multiply_add(f, 0.5, 1.0)
    square = s * s
    regular = multiply_add(k, math.log(2), multiply_add(s * square, polynomial(fitted.LOG, square), s))
    return where(x > 0.0, where(x < math.inf, regular, x), where(x == 0.0, -math.inf, math.nan))


def log(x: Real) -> Real:
    subnormal = x < _SMALLEST_NORMAL
    f, k = _near_one(x * where(subnormal, 2.0**54, 1.0))
    return _log_from_parts(x, f, where(subnormal, k - 54.0, k))


def log1p(x: Real) -> Real:
    tiny = absolute(x) < _NEGLIGIBLE
    f, k = _near_one(1.0 + x)
    # The rounding of 1 + x matters only where the logarithm is small, and there x is the fraction itself.
    return where(tiny, x, _log_from_parts(1.0 + x, where((k == 0.0) & (absolute(x) >= _NEGLIGIBLE), x, f), k))


def log_add(a: Real, b: Real) -> Real:
    """log(eᵃ + eᵇ). Where the result is nearer 0 than both arguments, the error is relative to the larger of them."""
    return maximum(a, b) + log1p(exp(where(a == b, 0.0, -absolute(a - b))))


def softplus(x: Real) -> Real:
    """log(1 + eˣ)."""
    return maximum(x, 0.0) + log1p(exp(-absolute(x)))


def logistic(x: Real) -> Real:
    return 1.0 / (1.0 + exp(-x))


def _inverse_square(x: Real) -> Real:
    """The argument of the fits named FAR."""
    inverse = 1.0 / maximum(FAR, minimum(1 / _NEGLIGIBLE, x))
    return inverse * inverse


def near_gap(t: Real) -> tuple[Real, Real]:
    """The numerator and denominator of gap(t) = E[x − t | x > t] for a standard Gaussian x, from 0 to `FAR`.

    Both stay positive beyond that, where their ratio slowly loses its accuracy.
    """
    return polynomial(fitted.GAP_TOP, t), polynomial(fitted.GAP_BOTTOM, t)


def far_gap(t: Real) -> tuple[Real, Real]:
    """gap(t) = 1 / (t + rest) and rest = 2 / (t + 3 / (t + …)), from `FAR` on."""
    u = _inverse_square(t)
    rest = polynomial(fitted.GAP_FAR_TOP, u) / polynomial(fitted.GAP_FAR_BOTTOM, u) / t
    return 1.0 / (t + rest), rest


def _gap(t: Real) -> Real:
    """gap(t) for t ≥ 0, as a term to add to t."""
    top, bottom = near_gap(_at_least_negligible(minimum(FAR, t)))
    return rarely(t > FAR, lambda: far_gap(maximum(FAR, minimum(1 / _NEGLIGIBLE, t)))[:1], [top / bottom])[0]


def _bell(t: Real) -> Real:
    """exp(−t² / 2), for 0 ≤ t < 64. t is split, since t² would be rounded."""
    head = nearest(t * 2.0**20) * 2.0**-20
    rest = _at_least_negligible(-0.5 * (t - head) * (t + head))
    return exp(-0.5 * head * head) * polynomial((1.0, 1.0, 1 / 2, 1 / 6), rest)


def log_normal_cdf(x: Real) -> Real:
    t, left = _at_least_negligible(absolute(x)), x < 0.0
    hazard = t + _gap(t)  # φ(t) / Φ(−t)
    tail = _bell(where(left, 0.0, minimum(40.0, t))) / (math.sqrt(2 * math.pi) * hazard)
    logarithm = log1p(where(left, hazard - 1.0, -tail))
    return where(left, -0.5 * t * t - LOG_SQRT_TWO_PI - logarithm, logarithm)


def _shifted(x: Real) -> Real:
    """The t for which 1 + t is x, or is x + 1 below 1, where the gamma functions take one step of their recurrence."""
    return where(x < 1.0, x, minimum(FAR, x) - 1.0)


def _ratio(top: tuple[float, ...], bottom: tuple[float, ...], t: Real) -> Real:
    t = _at_least_negligible(t)
    return polynomial(top, t) / polynomial(bottom, t)


def lgamma(x: Real) -> Real:
    """log Γ(x), for x ≥ 0."""
    t, logarithm = _shifted(x), log(x)
    near = t * (t - 1.0) * _ratio(fitted.LGAMMA_TOP, fitted.LGAMMA_BOTTOM, t) - where(x < 1.0, logarithm, 0.0)
    series = polynomial(fitted.LGAMMA_FAR, _inverse_square(x)) / maximum(FAR, minimum(1 / _NEGLIGIBLE, x))
    return where(x < FAR, near, multiply_add(x - 0.5, logarithm - 1.0, series + (LOG_SQRT_TWO_PI - 0.5)))


def digamma(x: Real) -> Real:
    """ψ(x), the derivative of log Γ, for x ≥ 0."""
    t, u, inverse = _shifted(x), _inverse_square(x), 1.0 / minimum(1 / _NEGLIGIBLE, absolute(x))
    from_root = t - (fitted.DIGAMMA_ROOT_HEAD - 1.0) - fitted.DIGAMMA_ROOT_REST
    near = from_root * _ratio(fitted.DIGAMMA_TOP, fitted.DIGAMMA_BOTTOM, t) - where(x < 1.0, inverse, 0.0)
    far = log(x) - multiply_add(u, polynomial(fitted.DIGAMMA_FAR, u), 0.5 * inverse)
    return where((x >= 0.0) & (x < FAR), near, far)
