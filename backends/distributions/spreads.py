"""The distributions whose last parameter is converted for the engines, in terms of that parameter as it was given.

The square of a standard deviation leaves the range of a real long before the standard deviation does, and a reciprocal
overflows at the smallest reals. An engine that meets such values by chance, as a sampler does, uses these formulas.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from funfer.backends.distributions.record import RandomSource, kept_inside, only_where, times_log
from funfer.backends.distributions.symmetric import LOG_TWO
from funfer.backends.llvm.arithmetic import Real, absolute, sqrt, where
from funfer.backends.numerics import libm
from funfer.backends.numerics.special import LOG_SQRT_TWO_PI, lgamma, log
from funfer.compiler.ir.families import Family


class Formulas(Protocol):
    """The part of a record that running a program forwards needs."""

    def log_density(self, x: Real, /) -> Real: ...
    def draw(self, random: RandomSource) -> Real: ...


@dataclass(frozen=True)
class _Gaussian:
    """With z = (x − mean) / sd, f(x) = exp(−z² / 2) / (sd √(2π))."""

    mean: Real
    sd: Real

    def log_density(self, x: Real) -> Real:
        z = (x - self.mean) / self.sd
        return -0.5 * z * z - log(self.sd) - LOG_SQRT_TWO_PI

    def draw(self, random: RandomSource) -> Real:
        return self.mean + self.sd * random.gaussian()


def _gaussian_by_precision(mean: Real, precision: Real) -> _Gaussian:
    return _Gaussian(mean, 1.0 / sqrt(precision))


@dataclass(frozen=True)
class _LogNormal:
    mean: Real
    sd: Real

    def log_density(self, x: Real) -> Real:
        return only_where(x > 0.0, _Gaussian(self.mean, self.sd).log_density(log(x)) - log(x))

    def draw(self, random: RandomSource) -> Real:
        return kept_inside(libm.exp(_Gaussian(self.mean, self.sd).draw(random)))


@dataclass(frozen=True)
class _HalfGaussian:
    sd: Real

    def log_density(self, x: Real) -> Real:
        return only_where(x >= 0.0, _Gaussian(0.0, self.sd).log_density(x) + LOG_TWO)

    def draw(self, random: RandomSource) -> Real:
        return self.sd * absolute(random.gaussian())


@dataclass(frozen=True)
class _Gamma:
    """f(x) = x^(shape − 1) exp(−x / scale) / (scale^shape Γ(shape))."""

    shape: Real
    scale: Real

    def log_density(self, x: Real) -> Real:
        shape, scale = self.shape, self.scale
        return only_where(x >= 0.0, times_log(shape - 1.0, log(x)) - shape * log(scale) - x / scale - lgamma(shape))

    def draw(self, random: RandomSource) -> Real:
        return kept_inside(self.scale * libm.exp(random.log_gamma(self.shape)))


def without_overflow(log_density: Real, x: Real, family: Family) -> Real:
    """Gives the weight zero where a formula has overflowed, as ∞ − ∞ does with a shape near the largest real.

    A true density is infinite only at an end of the support, and undefined only at a NaN.
    """
    is_inside = absolute(x) >= 0.0
    for end in (family.support.lower, family.support.upper):
        if isinstance(end, float) and math.isfinite(end):
            is_inside &= x != end
    return where(log_density < math.inf, log_density, where(is_inside, -math.inf, log_density))


# By family and the name of the last parameter, for each `Conversion` of `compiler/ir/families.py`.
AS_GIVEN: dict[tuple[str, str], Callable[..., Formulas]] = {
    ("Gaussian", "sd"): _Gaussian,
    ("Gaussian", "precision"): _gaussian_by_precision,
    ("LogNormal", "sd"): _LogNormal,
    ("HalfGaussian", "sd"): _HalfGaussian,
    ("Gamma", "scale"): _Gamma,
}
