"""The distributions on the whole real line, each symmetric about a location."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from funfer.backends.distributions.record import (
    Conjugate,
    Continuous,
    InSciPy,
    Moments,
    RandomSource,
    Statistics,
    kept_inside,
)
from funfer.backends.distributions.tails import LOG_HALF, LogTails, from_one_tail, half_student_tails
from funfer.backends.llvm.arithmetic import Real, absolute, sqrt, where
from funfer.backends.numerics import libm
from funfer.backends.numerics.special import LOG_SQRT_TWO_PI, digamma, lgamma, log, log1p, log_normal_cdf

LOG_TWO, _LOG_PI = math.log(2), math.log(math.pi)


@dataclass(frozen=True)
class Gaussian(Continuous, Conjugate):
    """f(x) = exp(−(x − mean)² / (2 variance)) / √(2π variance)."""

    family = "Gaussian"
    prior = "inverse"

    mean: Real
    variance: Real

    def log_density(self, x: Real) -> Real:
        residual = x - self.mean
        return -0.5 * (residual * residual / self.variance + log(self.variance)) - LOG_SQRT_TWO_PI

    def log_tails(self, x: Real) -> LogTails:
        z = (x - self.mean) / sqrt(self.variance)
        return from_one_tail(z < 0.0, log_normal_cdf(-absolute(z)))

    def log_density_gradient(self, x: Real) -> Sequence[Real]:
        z = (x - self.mean) * (1.0 / self.variance)
        return -z, z, 0.5 * (z * z - 1.0 / self.variance)

    def moments(self) -> Moments:
        return Moments(self.mean, self.variance)

    def draw(self, random: RandomSource) -> Real:
        return self.mean + sqrt(self.variance) * random.gaussian()

    def in_scipy(self) -> InSciPy:
        return InSciPy("norm", (), self.mean, sqrt(self.variance))

    def kinks(self) -> Sequence[Real]:
        return ()

    def statistics(self, x: Real) -> Statistics:
        residual = x - self.mean
        return Statistics(0.5, 0.5 * residual * residual / self.variance)

    def log_constant(self, x: Real) -> Real:
        return -0.5 * log(self.variance) - LOG_SQRT_TWO_PI


@dataclass(frozen=True)
class StudentT(Continuous):
    """With z = (x − location) / scale and ν = df,

    f(x) = Γ((ν + 1)/2) / (Γ(ν/2) √(νπ) scale) × (1 + z²/ν)^(−(ν + 1)/2).
    """

    family = "StudentT"

    df: Real
    location: Real
    scale: Real

    def log_density(self, x: Real) -> Real:
        z, half = (x - self.location) / self.scale, 0.5 * self.df
        # log Γ((ν + 1)/2) − log Γ(ν/2) − ½ log ν. For a large ν the terms cancel, so it is taken from its series.
        direct = lgamma(half + 0.5) - lgamma(half) - 0.5 * log(self.df)
        log_ratio = where(self.df > 1e4, -0.25 / self.df - 0.5 * LOG_TWO, direct)
        return log_ratio - 0.5 * _LOG_PI - log(self.scale) - (half + 0.5) * log1p(z * z / self.df)

    def log_tails(self, x: Real) -> LogTails:
        z = (x - self.location) / self.scale
        return from_one_tail(z < 0.0, LOG_HALF + half_student_tails(z, self.df).above)

    def log_density_gradient(self, x: Real) -> Sequence[Real]:
        z, half = (x - self.location) / self.scale, 0.5 * self.df
        weight = (self.df + 1.0) / (self.df + z * z)
        by_ratio = where(
            self.df > 1e4, 0.25 / (self.df * self.df), 0.5 * (digamma(half + 0.5) - digamma(half) - 1.0 / self.df)
        )
        by_df = by_ratio + 0.5 * (weight * z * z / self.df - log1p(z * z / self.df))
        by_location = weight * z / self.scale
        return -by_location, by_df, by_location, (weight * z * z - 1.0) / self.scale

    def moments(self) -> Moments:
        variance = self.scale * self.scale * self.df / (self.df - 2.0)
        return Moments(self.location, where(self.df > 2.0, variance, math.inf))

    def draw(self, random: RandomSource) -> Real:
        """A Gaussian over the root of an independent Gamma(ν/2, rate ν/2)."""
        z = random.gaussian()
        log_precision = random.log_gamma(0.5 * self.df) - libm.log(0.5 * self.df)
        return self.location + self.scale * z * kept_inside(libm.exp(-0.5 * log_precision))

    def in_scipy(self) -> InSciPy:
        return InSciPy("t", (self.df,), self.location, self.scale)

    def kinks(self) -> Sequence[Real]:
        return ()


@dataclass(frozen=True)
class Cauchy(Continuous):
    """With z = (x − location) / scale, f(x) = 1 / (π scale (1 + z²))."""

    family = "Cauchy"

    location: Real
    scale: Real

    def log_density(self, x: Real) -> Real:
        z = (x - self.location) / self.scale
        return -(log1p(z * z) + log(self.scale) + _LOG_PI)

    def log_tails(self, x: Real) -> LogTails:
        return StudentT(1.0, self.location, self.scale).log_tails(x)

    def log_density_gradient(self, x: Real) -> Sequence[Real]:
        z = (x - self.location) / self.scale
        by_location = 2.0 * z / ((1.0 + z * z) * self.scale)
        return -by_location, by_location, by_location * z - 1.0 / self.scale

    def moments(self) -> Moments:
        return Moments(self.location, math.inf)

    def draw(self, random: RandomSource) -> Real:
        return self.location + self.scale * random.cauchy()

    def in_scipy(self) -> InSciPy:
        return InSciPy("cauchy", (), self.location, self.scale)

    def kinks(self) -> Sequence[Real]:
        return ()


@dataclass(frozen=True)
class Laplace(Continuous, Conjugate):
    """f(x) = exp(−|x − location| / scale) / (2 scale)."""

    family = "Laplace"
    prior = "inverse"

    location: Real
    scale: Real

    def _distance(self, x: Real) -> Real:
        return absolute(x - self.location) / self.scale

    def log_density(self, x: Real) -> Real:
        return -(self._distance(x) + log(self.scale) + LOG_TWO)

    def log_tails(self, x: Real) -> LogTails:
        return from_one_tail(x < self.location, LOG_HALF - self._distance(x))

    def log_density_gradient(self, x: Real) -> Sequence[Real]:
        by_location = where(x < self.location, -1.0, 1.0) / self.scale
        return -by_location, by_location, (self._distance(x) - 1.0) / self.scale

    def moments(self) -> Moments:
        return Moments(self.location, 2.0 * self.scale * self.scale)

    def draw(self, random: RandomSource) -> Real:
        signed_scale = where(random.uniform() < 0.5, self.scale, -self.scale)
        return self.location + signed_scale * random.exponential()

    def in_scipy(self) -> InSciPy:
        return InSciPy("laplace", (), self.location, self.scale)

    def kinks(self) -> Sequence[Real]:
        return (self.location,)

    def statistics(self, x: Real) -> Statistics:
        return Statistics(1.0, self._distance(x))

    def log_constant(self, x: Real) -> Real:
        return -(log(self.scale) + LOG_TWO)


RECORDS = Gaussian, StudentT, Cauchy, Laplace
