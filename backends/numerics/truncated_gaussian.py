"""The moments of a standard Gaussian cut to a set: the EP rule for comparisons.

φ is the Gaussian's density and Φ its distribution function. Every result is good to 1e-12 in relative terms, except
that a log mass may also be off by 1e-30, and the mean and shrinkage are flushed to 0 below about 1e-290. Lanes that a
rare branch is not for enter it with harmless arguments, because subnormals slow every lane of a vector.
"""

import math
from typing import NamedTuple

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
    where,
)
from funfer.backends.numerics.coefficients import EXP2, FAR
from funfer.backends.numerics.special import LOG_SQRT_TWO_PI, exp, expm1, far_gap, log, log1p, near_gap

_DENSITY_VANISHES = 36.7  # φ is 1e-293 here
_FAR_BOUND_VANISHES = 150.0  # a bound where log φ is this much lower than at the other has no effect

# The series for a narrow interval serves up to this half-width, and this product of half-width and centre.
_NARROW_HALF_WIDTH, _NARROW_TILT = 1.0, 3.0
_NARROW_TERMS = 14


class Tilted(NamedTuple):
    log_mass: Real
    mean: Real
    variance: Real
    shrinkage: Real
    """1 − variance."""
    gap: Real
    """mean − lower."""


def _density(t: Real) -> Real:
    """φ(t) to 2e-13, for |t| ≤ 37, without the guards and the last digits that `exp` pays for."""
    exponent = multiply_add(t * t, -0.5 / math.log(2), -0.5 * math.log2(2 * math.pi))
    whole = nearest(exponent)
    return polynomial(EXP2, exponent - whole) * power_of_two(whole)


def above(lower: Real) -> Tilted:
    """x > lower, which may be −∞.

    The mass is Φ(−lower), the mean is φ(lower) / mass, and the shrinkage is mean × (mean − lower).
    """
    right = lower > 0.0
    t = minimum(_DENSITY_VANISHES, absolute(lower))
    top, bottom = near_gap(t)  # their ratio is the gap above t
    hazard = multiply_add(t, bottom, top)  # φ(t) / Φ(−t), times `bottom`
    # The mean is that hazard on the right, and φ(t) / (1 − Φ(−t)) on the left: one division serves both. On the far
    # left `near_gap` is out of its range, but Φ(−t) is then lost beside 1.
    density = where(t >= _DENSITY_VANISHES, 0.0, _density(t))
    inverse = 1.0 / where(right, bottom, multiply_add(-density, bottom, hazard))
    mean = where(right, hazard, density * hazard) * inverse
    gap = where(right, top * inverse, mean + t)
    shrinkage = mean * gap

    def far_right() -> tuple[Real, ...]:
        t = maximum(FAR, lower)
        gap, rest = far_gap(t)
        variance = gap * (rest - gap)
        return t + gap, variance, 1.0 - variance, gap

    mean, variance, shrinkage, gap = rarely(lower > FAR, far_right, (mean, 1.0 - shrinkage, shrinkage, gap))
    # 1 / mass is mean / φ(t) on the right, and 1 + Φ(−t) / (1 − Φ(−t)) on the left.
    logarithm = log1p(where(right, mean - 1.0, density * bottom * inverse))
    log_mass = where(right, -0.5 * lower * lower - LOG_SQRT_TWO_PI, 0.0) - logarithm
    return Tilted(log_mass, mean, variance, shrinkage, where(right, gap, mean - lower))


def between(lower: Real, upper: Real, width: Real) -> Tilted:
    """lower < x < upper, both finite. The width is upper − lower, known more precisely than that difference."""
    centre, half = _centre(lower, upper), 0.5 * width
    wide = (half > _NARROW_HALF_WIDTH) | (absolute(centre * half) > _NARROW_TILT)
    narrow = _narrow(where(wide, 0.0, centre), where(wide, 1.0, half))

    def by_tails() -> Tilted:
        return _wide(where(wide, lower, 0.0), where(wide, upper, 4.0), where(wide, width, 4.0))

    return Tilted(*rarely(wide, by_tails, narrow))


def _centre(lower: Real, upper: Real) -> Real:
    return multiply_add(lower, 0.5, 0.5 * upper)  # the sum may overflow


def _narrow(centre: Real, half: Real) -> Tilted:
    """A series of positive terms, with no exponential and one division.

    With x = centre + half s, p = centre half and q = half², the density of s on (−1, 1) is exp(−p s − q s²/2) up to a
    factor. Its integral is 2 exp(−q/2) Z₀, where Zₙ = Σₖ uₖ₊ₙ (p²/2)ᵏ / k! and uₖ = 1 / (2k + 1)!! + q uₖ₊₁.
    Derivatives in p give E[s] = −p Z₁ / Z₀ and E[s²] = (Z₁ + p² Z₂) / Z₀.
    """
    tilt = centre * half
    # The small additions keep the products below clear of subnormals.
    p2, q = multiply_add(tilt, tilt, 1e-30), multiply_add(half, half, 1e-30)
    u: list[Real] = []
    for k in reversed(range(_NARROW_TERMS)):
        first = 1 / math.prod(range(1, 2 * k + 2, 2))
        u.insert(0, multiply_add(q, u[0], first) if u else first)
    steps = [p2 * (0.5 / k) for k in range(1, _NARROW_TERMS)]

    def z(n: int) -> Real:
        total = u[-1]
        for k in reversed(range(_NARROW_TERMS - 1 - n)):
            total = multiply_add(total, steps[k], u[k + n])
        return total

    z0 = z(0)
    inverse = 1.0 / z0
    ratio1, ratio2 = z(1) * inverse, z(2) * inverse
    variance = half * half * multiply_add(p2, multiply_add(-ratio1, ratio1, ratio2), ratio1)
    log_mass = log(2.0 * half * z0) - 0.5 * q - 0.5 * centre * centre - LOG_SQRT_TWO_PI
    mean = centre * multiply_add(-q, ratio1, 1.0)
    gap = half * multiply_add(-tilt, ratio1, 1.0)
    return Tilted(log_mass, mean, variance, 1.0 - variance, gap)


def _density_ratio(centre: Real, width: Real) -> tuple[Real, Real]:
    """φ at the bound further from 0 over φ at the nearer, and one less that ratio."""
    drop = absolute(centre) * width
    return exp(where(drop > _FAR_BOUND_VANISHES, -math.inf, -drop)), -expm1(-drop)


def _wide(lower: Real, upper: Real, width: Real) -> Tilted:
    """One tail less another, mirrored so that the one taken away is small: under a fifth of the first.

    That is a mixture with the weights 1 + odds and −odds. With the tails' means a distance d apart, its mean is the
    whole tail's less odds × d, and its variance loses odds × (the variances' difference + (1 + odds) d²).
    """
    centre = _centre(lower, upper)
    mirrored = centre < 0.0
    whole, cut = above(where(mirrored, -upper, lower)), above(where(mirrored, -lower, upper))
    ratio, complement = _density_ratio(centre, width)
    share = ratio * (whole.mean / cut.mean)  # of the masses, each being φ / mean
    scale = 1.0 / (1.0 - share)
    odds = share * scale
    distance = width - whole.gap + cut.gap  # between the two means
    loss = odds * (cut.variance - whole.variance) + odds * distance * scale * distance
    mean = whole.mean * complement * scale
    gap = whole.gap - odds * distance
    return Tilted(
        whole.log_mass + log1p(-share),
        where(mirrored, -mean, mean),
        whole.variance - loss,
        whole.shrinkage + loss,
        where(mirrored, width - gap, gap),
    )


def outside(lower: Real, upper: Real, width: Real) -> Tilted:
    """x < lower or x > upper, with arguments as for `between`.

    It is a mixture of two tails, in which the lighter has `odds` times the mass of the heavier.

    The shrinkage changes sign, so near its zeros its error is relative to the terms that cancel. The errors of the log
    mass near 0 and of the gap are absolute.
    """
    centre = _centre(lower, upper)
    near = minimum(upper, -lower)  # the heavier tail, mirrored if need be, is x > near
    heavy, light = above(near), above(maximum(upper, -lower))
    ratio, complement = _density_ratio(centre, width)
    odds = ratio * (heavy.mean / light.mean)
    weight = 1.0 / (1.0 + odds)
    spread = weight * _centre(heavy.mean, light.mean)  # half the distance between the two means, weighted
    variance = weight * (heavy.variance + odds * light.variance) + 4.0 * odds * spread * spread
    hazard = weight * heavy.mean  # φ(near) / mass
    mean = hazard * complement
    # From E[x²] = 1 + (near φ(near) + far φ(far)) / mass, which is precise where little is cut away.
    slight = hazard * (mean * complement - (width * ratio + near * complement))
    mean = where(centre > 0.0, -mean, mean)
    shrinkage = where(near < 1.0, slight, 1.0 - variance)
    return Tilted(heavy.log_mass + log1p(odds), mean, variance, shrinkage, mean - lower)
