"""The distributions on the positive reals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from funfer.backends.distributions.record import (
    Conjugate,
    InSciPy,
    Moments,
    Positive,
    RandomSource,
    Statistics,
    kept_inside,
    only_where,
    over,
    times_log,
)
from funfer.backends.distributions.symmetric import LOG_TWO, Cauchy, Gaussian
from funfer.backends.distributions.tails import (
    LogTails,
    from_one_tail,
    gamma_tails,
    half_student_tails,
    log_complement,
)
from funfer.backends.llvm.arithmetic import Real, absolute, maximum, sqrt, where
from funfer.backends.numerics import libm
from funfer.backends.numerics.special import digamma, exp, expm1, lgamma, log

_ZETA_2, _ZETA_3, _ZETA_4 = math.pi**2 / 6, 1.2020569031595942, math.pi**4 / 90


@dataclass(frozen=True)
class LogNormal(Positive, Conjugate):
    """The exponential of a Gaussian with this mean and variance."""

    family = "LogNormal"
    prior = "inverse"
    typical_size = "exp", "mean"

    mean: Real
    variance: Real

    @property
    def _logarithm(self) -> Gaussian:
        return Gaussian(self.mean, self.variance)

    def log_density(self, x: Real) -> Real:
        return only_where(x > 0.0, self._logarithm.log_density(log(x)) - log(x))

    def log_tails(self, x: Real) -> LogTails:
        return self._logarithm.log_tails(log(maximum(0.0, x)))

    def log_density_gradient(self, x: Real) -> Sequence[Real]:
        by_logarithm, by_mean, by_variance = self._logarithm.log_density_gradient(log(x))
        return (by_logarithm - 1.0) / x, by_mean, by_variance

    def moments(self) -> Moments:
        squared_mean = exp(2.0 * self.mean + self.variance)
        return Moments(exp(self.mean + 0.5 * self.variance), expm1(self.variance) * squared_mean)

    def draw(self, random: RandomSource) -> Real:
        return kept_inside(libm.exp(self._logarithm.draw(random)))

    def in_scipy(self) -> InSciPy:
        return InSciPy("lognorm", (sqrt(self.variance),), 0.0, libm.exp(self.mean))

    def kinks(self) -> Sequence[Real]:
        return ()

    def statistics(self, x: Real) -> Statistics:
        return self._logarithm.statistics(log(x))

    def log_constant(self, x: Real) -> Real:
        return only_where(x > 0.0, self._logarithm.log_constant(log(x)) - log(x))


@dataclass(frozen=True)
class HalfGaussian(Positive, Conjugate):
    """The absolute value of a Gaussian about 0 with this variance."""

    family = "HalfGaussian"
    prior = "inverse"
    typical_size = "sqrt", "variance"

    variance: Real

    def log_density(self, x: Real) -> Real:
        return only_where(x >= 0.0, Gaussian(0.0, self.variance).log_density(x) + LOG_TWO)

    def log_tails(self, x: Real) -> LogTails:
        """X² / (2 variance) is Gamma(½)."""
        return gamma_tails(0.5 * x * absolute(x) / self.variance, 0.5)

    def log_density_gradient(self, x: Real) -> Sequence[Real]:
        by_x, _, by_variance = Gaussian(0.0, self.variance).log_density_gradient(x)
        return by_x, by_variance

    def moments(self) -> Moments:
        return Moments(sqrt(self.variance * (2 / math.pi)), self.variance * (1 - 2 / math.pi))

    def draw(self, random: RandomSource) -> Real:
        return sqrt(self.variance) * absolute(random.gaussian())

    def in_scipy(self) -> InSciPy:
        return InSciPy("halfnorm", (), 0.0, sqrt(self.variance))

    def kinks(self) -> Sequence[Real]:
        return ()

    def statistics(self, x: Real) -> Statistics:
        return Gaussian(0.0, self.variance).statistics(x)

    def log_constant(self, x: Real) -> Real:
        return only_where(x >= 0.0, Gaussian(0.0, self.variance).log_constant(x) + LOG_TWO)


@dataclass(frozen=True)
class HalfCauchy(Positive):
    """The absolute value of a Cauchy about 0 with this scale."""

    family = "HalfCauchy"
    typical_size = "scale"

    scale: Real

    def log_density(self, x: Real) -> Real:
        return only_where(x >= 0.0, Cauchy(0.0, self.scale).log_density(x) + LOG_TWO)

    def log_tails(self, x: Real) -> LogTails:
        return half_student_tails(maximum(0.0, x) / self.scale, 1.0)

    def log_density_gradient(self, x: Real) -> Sequence[Real]:
        by_x, _, by_scale = Cauchy(0.0, self.scale).log_density_gradient(x)
        return by_x, by_scale

    def moments(self) -> Moments:
        return Moments(self.scale, math.inf)

    def draw(self, random: RandomSource) -> Real:
        return self.scale * absolute(random.cauchy())

    def in_scipy(self) -> InSciPy:
        return InSciPy("halfcauchy", (), 0.0, self.scale)

    def kinks(self) -> Sequence[Real]:
        return ()


@dataclass(frozen=True)
class Gamma(Positive, Conjugate):
    """f(x) = rate^shape x^(shape − 1) exp(−rate x) / Γ(shape)."""

    family = "Gamma"
    prior = "gamma"
    typical_size = "/", "shape", "rate"

    shape: Real
    rate: Real

    def log_density(self, x: Real) -> Real:
        shape, rate = self.shape, self.rate
        return only_where(x >= 0.0, shape * log(rate) + times_log(shape - 1.0, log(x)) - rate * x - lgamma(shape))

    def log_tails(self, x: Real) -> LogTails:
        return gamma_tails(self.rate * x, self.shape)

    def log_density_gradient(self, x: Real) -> Sequence[Real]:
        shape, rate = self.shape, self.rate
        return over(shape - 1.0, x) - rate, log(rate) + log(x) - digamma(shape), shape / rate - x

    def moments(self) -> Moments:
        return Moments(self.shape / self.rate, self.shape / (self.rate * self.rate))

    def draw(self, random: RandomSource) -> Real:
        return kept_inside(libm.exp(random.log_gamma(self.shape)) / self.rate)

    def in_scipy(self) -> InSciPy:
        return InSciPy("gamma", (self.shape,), 0.0, 1.0 / self.rate)

    def kinks(self) -> Sequence[Real]:
        return ()

    def statistics(self, x: Real) -> Statistics:
        return Statistics(self.shape, self.rate * x)

    def log_constant(self, x: Real) -> Real:
        shape = self.shape
        return only_where(x >= 0.0, shape * log(self.rate) + times_log(shape - 1.0, log(x)) - lgamma(shape))


@dataclass(frozen=True)
class InverseGamma(Positive, Conjugate):
    """f(x) = scale^shape x^(−shape − 1) exp(−scale / x) / Γ(shape)."""

    family = "InverseGamma"
    prior = "gamma"
    typical_size = "/", "scale", "shape"

    shape: Real
    scale: Real

    def log_density(self, x: Real) -> Real:
        shape, scale = self.shape, self.scale
        return only_where(x > 0.0, shape * log(scale) - (shape + 1.0) * log(x) - scale / x - lgamma(shape))

    def log_tails(self, x: Real) -> LogTails:
        reciprocal = gamma_tails(where(x > 0.0, self.scale / x, math.inf), self.shape)
        return LogTails(below=reciprocal.above, above=reciprocal.below)

    def log_density_gradient(self, x: Real) -> Sequence[Real]:
        shape, scale = self.shape, self.scale
        return (scale / x - shape - 1.0) / x, log(scale) - log(x) - digamma(shape), shape / scale - 1.0 / x

    def moments(self) -> Moments:
        mean = self.scale / (self.shape - 1.0)
        return Moments(mean, where(self.shape > 2.0, mean * mean / (self.shape - 2.0), math.inf))

    def draw(self, random: RandomSource) -> Real:
        return kept_inside(self.scale * libm.exp(-random.log_gamma(self.shape)))

    def in_scipy(self) -> InSciPy:
        return InSciPy("invgamma", (self.shape,), 0.0, self.scale)

    def kinks(self) -> Sequence[Real]:
        return ()

    def statistics(self, x: Real) -> Statistics:
        return Statistics(self.shape, self.scale / x)

    def log_constant(self, x: Real) -> Real:
        shape = self.shape
        return only_where(x > 0.0, shape * log(self.scale) - (shape + 1.0) * log(x) - lgamma(shape))


@dataclass(frozen=True)
class Exponential(Positive, Conjugate):
    """f(x) = rate exp(−rate x)."""

    family = "Exponential"
    prior = "gamma"
    typical_size = "/", 1.0, "rate"

    rate: Real

    def log_density(self, x: Real) -> Real:
        return only_where(x >= 0.0, log(self.rate) - self.rate * x)

    def log_tails(self, x: Real) -> LogTails:
        return from_one_tail(False, -self.rate * maximum(0.0, x))

    def log_density_gradient(self, x: Real) -> Sequence[Real]:
        return -self.rate, 1.0 / self.rate - x

    def moments(self) -> Moments:
        return Moments(1.0 / self.rate, 1.0 / (self.rate * self.rate))

    def draw(self, random: RandomSource) -> Real:
        return random.exponential() / self.rate

    def in_scipy(self) -> InSciPy:
        return InSciPy("expon", (), 0.0, 1.0 / self.rate)

    def kinks(self) -> Sequence[Real]:
        return ()

    def statistics(self, x: Real) -> Statistics:
        return Statistics(1.0, self.rate * x)

    def log_constant(self, x: Real) -> Real:
        return only_where(x >= 0.0, log(self.rate))


@dataclass(frozen=True)
class Weibull(Positive):
    """P(X > x) = exp(−H), with the cumulative hazard H = (x / scale)^shape."""

    family = "Weibull"
    typical_size = "scale"

    shape: Real
    scale: Real

    def log_density(self, x: Real) -> Real:
        """f(x) = (shape / scale) (x / scale)^(shape − 1) exp(−H)."""
        log_ratio = log(x / self.scale)
        log_hazard_rate = log(self.shape / self.scale) + times_log(self.shape - 1.0, log_ratio)
        return only_where((x >= 0.0) & (log_ratio < math.inf), log_hazard_rate - exp(self.shape * log_ratio))

    def log_tails(self, x: Real) -> LogTails:
        log_hazard = self.shape * log(maximum(0.0, x) / self.scale)
        above = -exp(log_hazard)
        # Where H is tiny, 1 − exp(−H) is H, whose logarithm is still known after H has underflowed.
        return LogTails(below=where(log_hazard < -40.0, log_hazard, log_complement(above)), above=above)

    def log_density_gradient(self, x: Real) -> Sequence[Real]:
        log_ratio = log(x / self.scale)
        shortfall = 1.0 - exp(self.shape * log_ratio)  # 1 − H
        by_log_ratio = self.shape * shortfall
        return over(by_log_ratio - 1.0, x), 1.0 / self.shape + log_ratio * shortfall, -by_log_ratio / self.scale

    def moments(self) -> Moments:
        """E Xⁿ = scaleⁿ Γ(1 + n t), with t = 1 / shape."""
        t = 1.0 / self.shape
        mean = self.scale * exp(lgamma(1.0 + t))
        # log(E X² / (E X)²). For a small t the two terms cancel, so it is taken from the series of log Γ(1 + t).
        series = t * t * (_ZETA_2 - t * (2.0 * _ZETA_3 - t * 3.5 * _ZETA_4))
        log_ratio = where(t < 3e-4, series, lgamma(1.0 + 2.0 * t) - 2.0 * lgamma(1.0 + t))
        return Moments(mean, mean * mean * expm1(log_ratio))

    def draw(self, random: RandomSource) -> Real:
        """H is a standard exponential."""
        return kept_inside(self.scale * libm.exp(libm.log(random.exponential()) / self.shape))

    def in_scipy(self) -> InSciPy:
        return InSciPy("weibull_min", (self.shape,), 0.0, self.scale)

    def kinks(self) -> Sequence[Real]:
        return ()


RECORDS = LogNormal, HalfGaussian, HalfCauchy, Gamma, InverseGamma, Exponential, Weibull
