"""EP's rules for sites on one linear form, each written once as arithmetic.

The form, with the site's noise, has the Gaussian cavity N(mean, variance). Z is the integral of the site against it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from funfer.backends.llvm.arithmetic import Real, absolute, sqrt
from funfer.backends.numerics import truncated_gaussian
from funfer.backends.numerics.special import log

LOG_TWO_PI = math.log(2 * math.pi)
# A cavity below this fraction of its marginal's precision is lost in rounding. It is taken as that flat, and centred.
FLATTEST = 1e-13


class Tilt(NamedTuple):
    """log Z, its slope in the mean, and minus its second derivative.

    The tilted distribution has the mean `mean` + slope × variance, and the variance `remaining` × variance, where
    remaining = 1 − curvature × variance. A rule gives that too, since the subtraction loses every digit for a narrow
    site.

    These give the message to any term a x of the form. Let x have the cavity N(m, v), and the rest of the form, noise
    included, the variance r. Then log Z has the slope a × slope and the curvature a² × curvature in m, and the tilted
    Gaussian of x over its cavity has

        precision = a × curvature × gain,    shift = (a × curvature × m + slope) × gain,

    with gain = a / (1 − a² v curvature) = a / (remaining + curvature × r). The second form has no cancellation.
    """

    log_mass: Real
    slope: Real
    curvature: Real
    remaining: Real


def equal(mean: Real, variance: Real, target: Real) -> Tilt:
    """Z = N(target; mean, variance). A link's cavity may have a negative variance, whose sign cancels elsewhere."""
    precision, miss = 1.0 / variance, target - mean
    log_mass = -0.5 * (LOG_TWO_PI + log(absolute(variance)) + miss * miss * precision)
    return Tilt(log_mass, slope=miss * precision, curvature=precision, remaining=0.0)


def exact(mean: Real, variance: Real, target: Real, log_scale: Real) -> Tilt:
    """As `equal`, times a constant for the units in which the observation was written."""
    tilt = equal(mean, variance, target)
    return tilt._replace(log_mass=tilt.log_mass + log_scale)


def above(mean: Real, variance: Real, lower: Real) -> Tilt:
    scale = 1.0 / sqrt(variance)
    return _unscaled(truncated_gaussian.above((lower - mean) * scale), scale)


def between(mean: Real, variance: Real, lower: Real, upper: Real, width: Real) -> Tilt:
    scale = 1.0 / sqrt(variance)
    return _unscaled(truncated_gaussian.between((lower - mean) * scale, (upper - mean) * scale, width * scale), scale)


def outside(mean: Real, variance: Real, lower: Real, upper: Real, width: Real) -> Tilt:
    scale = 1.0 / sqrt(variance)
    return _unscaled(truncated_gaussian.outside((lower - mean) * scale, (upper - mean) * scale, width * scale), scale)


def _unscaled(standard: truncated_gaussian.Tilted, scale: Real) -> Tilt:
    """From the moments of the standardised form, (form − mean) × scale."""
    return Tilt(
        log_mass=standard.log_mass,
        slope=standard.mean * scale,
        curvature=standard.shrinkage * scale * scale,
        remaining=standard.variance,
    )


# By table. A rule's further arguments are the table's parameters after the noise.
RULES: dict[str, Callable[..., Tilt]] = {
    "link": equal,
    "equal": equal,
    "exact": exact,
    "above": above,
    "between": between,
    "outside": outside,
}


def log_site_at_mean(precision: Real, cavity_mean: Real, cavity_variance: Real, mean: Real) -> Real:
    """log (posterior / cavity) at the posterior's mean.

    The evidence is the product of all sites' approximations, integrated. Taking each at the posterior mean, where
    it is log Z plus this, avoids differences of large quadratic forms.
    """
    miss = mean - cavity_mean
    return 0.5 * (log(absolute(precision * cavity_variance)) + miss * miss / cavity_variance)
