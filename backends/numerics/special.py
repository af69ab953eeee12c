"""Special functions as plain arithmetic, since a call to libm would stop vector code.

Each is within 1e-14 of the truth in relative terms, overflows and underflows where the truth does, and passes NaN on.
The arm of a `where` that is not wanted is given a harmless argument, because subnormals slow every lane of a vector.
`coefficients` says what each fitted polynomial approximates, and on what range.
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
    """(r, k) with x = r + k log 2, k whole and |r| ≤ ½ log 2. log 2 is taken in two parts, so r keeps its digits."""
    k = nearest(x * (1 / math.log(2)))
    roughly = multiply_add(k, -fitted.LOG_TWO_HEAD, x)
    return multiply_add(k, -fitted.LOG_TWO_REST, roughly), k


def _small_expm1(r: Real) -> Real:
    """eʳ − 1 = r + r² P(r), for |r| ≤ ½ log 2."""
    return multiply_add(r * r, polynomial(fitted.EXP, r), r)


def exp(x: Real) -> Real:
    """eˣ = 2ᵏ eʳ."""
    vanishes = x < _EXP_UNDERFLOWS
    r, k = _reduced(where(vanishes | (absolute(x) < _NEGLIGIBLE), 0.0, minimum(_EXP_OVERFLOWS, x)))
    half_k = nearest(0.5 * k)  # 2ᵏ itself may be out of range
    return where(vanishes, 0.0, (1.0 + _small_expm1(r)) * power_of_two(half_k) * power_of_two(k - half_k))


def expm1(x: Real) -> Real:
    """eˣ − 1 = 2 (h (eʳ − 1) + h − ½), with h = 2ᵏ⁻¹, which is in range when 2ᵏ is not. Below −40 it rounds to −1."""
    is_tiny = absolute(x) < _NEGLIGIBLE
    r, k = _reduced(where(is_tiny, 0.0, maximum(-40.0, minimum(_EXP_OVERFLOWS, x))))
    h = power_of_two(k - 1.0)
    return where(is_tiny, x, 2.0 * multiply_add(h, _small_expm1(r), h - 0.5))


def _near_one(x: Real) -> tuple[Real, Real]:
    """(f, k) with x = (1 + f) 2ᵏ and √½ < 1 + f ≤ √2."""
    mantissa, k = split_exponent(x)
    high = mantissa > math.sqrt(2)
    return where(high, 0.5 * mantissa, mantissa) - 1.0, where(high, k + 1.0, k)


def _log_from_parts(x: Real, f: Real, k: Real) -> Real:
    """log x, where x = (1 + f) 2ᵏ unless it is zero, negative or not finite.

    With s = f / (1 + f / 2), log(1 + f) = 2 atanh(s / 2) = s + s³ P(s²).
    """
    s = f / multiply_add(f, 0.5, 1.0)
    s_squared = s * s
    log_mantissa = multiply_add(s * s_squared, polynomial(fitted.LOG, s_squared), s)
    regular = multiply_add(k, math.log(2), log_mantissa)
    return where(x > 0.0, where(x < math.inf, regular, x), where(x == 0.0, -math.inf, math.nan))


def log(x: Real) -> Real:
    # The bits of a subnormal do not give its exponent, so it is first scaled up.
    is_subnormal = x < _SMALLEST_NORMAL
    f, k = _near_one(x * where(is_subnormal, 2.0**54, 1.0))
    return _log_from_parts(x, f, where(is_subnormal, k - 54.0, k))


def log1p(x: Real) -> Real:
    is_tiny = absolute(x) < _NEGLIGIBLE
    f, k = _near_one(1.0 + x)
    # The rounding of 1 + x matters only where the logarithm is small, and there x is the fraction itself.
    fraction = where((k == 0.0) & (absolute(x) >= _NEGLIGIBLE), x, f)
    return where(is_tiny, x, _log_from_parts(1.0 + x, fraction, k))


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

    def far() -> list[Real]:
        gap, _ = far_gap(maximum(FAR, minimum(1 / _NEGLIGIBLE, t)))
        return [gap]

    numerator, denominator = near_gap(_at_least_negligible(minimum(FAR, t)))
    [gap] = rarely(t > FAR, far, [numerator / denominator])
    return gap


def _exp_minus_half_square(t: Real) -> Real:
    """exp(−t² / 2), for 0 ≤ t < 64, without the error that rounding t² would bring.

    The head h of t has at most 26 bits, so h² is exact. The rest of the exponent, −(t − h)(t + h) / 2, is so small that
    four terms of the series give its exponential.
    """
    head = nearest(t * 2.0**20) * 2.0**-20
    rest = _at_least_negligible(-0.5 * (t - head) * (t + head))
    return exp(-0.5 * head * head) * polynomial((1.0, 1.0, 1 / 2, 1 / 6), rest)


def log_normal_cdf(x: Real) -> Real:
    """log Φ(x). With t = |x|, the hazard φ(t) / Φ(−t) is t + gap(t).

    So it is log φ(t) − log hazard for x < 0, and otherwise log(1 − φ(t) / hazard). One `log1p` serves both.
    """
    t = _at_least_negligible(absolute(x))
    is_left = x < 0.0
    hazard = t + _gap(t)
    upper_tail = _exp_minus_half_square(where(is_left, 0.0, minimum(40.0, t))) / (math.sqrt(2 * math.pi) * hazard)
    logarithm = log1p(where(is_left, hazard - 1.0, -upper_tail))
    return where(is_left, -0.5 * t * t - LOG_SQRT_TWO_PI - logarithm, logarithm)


def _shifted(x: Real) -> Real:
    """The t for which 1 + t is x, or is x + 1 below 1, where the gamma functions take one step of their recurrence."""
    return where(x < 1.0, x, minimum(FAR, x) - 1.0)


def _rational(numerator: tuple[float, ...], denominator: tuple[float, ...], t: Real) -> Real:
    t = _at_least_negligible(t)
    return polynomial(numerator, t) / polynomial(denominator, t)


def lgamma(x: Real) -> Real:
    """log Γ(x), for x ≥ 0.

    Below `FAR`, log Γ(1 + t) = t (t − 1) R(t), which is accurate at both its roots, and log Γ(x) = log Γ(1 + x) − log x
    covers x < 1. From there on it is Stirling's (x − ½)(log x − 1) + log √(2π) − ½ + P(1 / x²) / x.
    """
    t = _shifted(x)
    log_x = log(x)
    at_one_plus_t = t * (t - 1.0) * _rational(fitted.LGAMMA_TOP, fitted.LGAMMA_BOTTOM, t)
    near = at_one_plus_t - where(x < 1.0, log_x, 0.0)
    series = polynomial(fitted.LGAMMA_FAR, _inverse_square(x)) / maximum(FAR, minimum(1 / _NEGLIGIBLE, x))
    return where(x < FAR, near, multiply_add(x - 0.5, log_x - 1.0, series + (LOG_SQRT_TWO_PI - 0.5)))


def digamma(x: Real) -> Real:
    """ψ(x), the derivative of log Γ, for x ≥ 0.

    Below `FAR`, ψ(1 + t) = (1 + t − root) R(t), which is accurate at the root, and ψ(x) = ψ(1 + x) − 1 / x covers
    x < 1. From there on it is log x − 1 / (2 x) − u P(u), with u = 1 / x².
    """
    t = _shifted(x)
    u = _inverse_square(x)
    inverse = 1.0 / minimum(1 / _NEGLIGIBLE, absolute(x))
    from_root = t - (fitted.DIGAMMA_ROOT_HEAD - 1.0) - fitted.DIGAMMA_ROOT_REST
    at_one_plus_t = from_root * _rational(fitted.DIGAMMA_TOP, fitted.DIGAMMA_BOTTOM, t)
    near = at_one_plus_t - where(x < 1.0, inverse, 0.0)
    far = log(x) - multiply_add(u, polynomial(fitted.DIGAMMA_FAR, u), 0.5 * inverse)
    return where((x >= 0.0) & (x < FAR), near, far)


def lgamma_rise(x: Real, step: Real) -> Real:
    """log Γ(x + step) − log Γ(x). For a large x the two would cancel, so it is taken from Stirling's series."""
    end = x + step
    series = (x - 0.5) * log1p(step / x) + step * (log(end) - 1.0) - step / (12.0 * x * end)
    return where(x > 1e4, series, lgamma(end) - lgamma(x))


def digamma_rise(x: Real, step: Real) -> Real:
    """ψ(x + step) − ψ(x). For a large x the two would cancel, so it is taken from ψ's series, term by term."""
    end = x + step
    series = log1p(step / x) + step / (x * end) * (0.5 + (1.0 / x + 1.0 / end) / 12.0)
    return where(x > 1e4, series, digamma(end) - digamma(x))
