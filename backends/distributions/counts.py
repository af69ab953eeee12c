"""The counts that have no greatest value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from funfer.backends.distributions.record import (
    Conjugate,
    Moments,
    RandomSource,
    Statistics,
    Unbounded,
    kept_inside,
    only_where,
    over,
    times_log,
)
from funfer.backends.llvm.arithmetic import Real, absolute, maximum, rarely, sqrt, where
from funfer.backends.numerics import libm
from funfer.backends.numerics.special import LOG_SQRT_TWO_PI, digamma_rise, lgamma, log, log1p

# Beyond this, the terms of a log probability cancel to fewer than ten digits. They are then taken about the saddle
# point, as by Loader (2000), "Fast and accurate computation of binomial probabilities".
LARGE_COUNT = 1e5


def _log_of_ratio(excess: Real, log_ratio: Real) -> Real:
    """log(1 + `excess`), which is `log_ratio` but has more digits than that when it is near 0."""
    return where(absolute(excess) < 0.5, log1p(excess), log_ratio)


def poisson_log_probability(k: Real, rate: Real, log_rate: Real) -> Real:
    """k log rate − rate − log k!, for k ≥ 0."""

    def without_cancellation() -> list[Real]:
        """With Stirling's log k! = k log k − k + ½ log 2πk + 1 / 12k."""
        log_ratio = _log_of_ratio((rate - k) / k, log_rate - log(k))
        return [k * log_ratio - (rate - k) - 0.5 * log(k) - LOG_SQRT_TWO_PI - 1.0 / (12.0 * k)]

    [log_probability] = rarely(k > LARGE_COUNT, without_cancellation, [times_log(k, log_rate) - rate - lgamma(k + 1.0)])
    return log_probability


def _stirling_error(x: Real) -> Real:
    """log x! − (x log x − x + ½ log 2πx)."""
    direct = lgamma(x + 1.0) - (x + 0.5) * log(x) + x - LOG_SQRT_TWO_PI
    return where(x > 300.0, (1.0 / 12.0 - 1.0 / (360.0 * x * x)) / x, direct)


def _bernstein_reach(sds: Real, mean: Real, variance: Real, decay: Real) -> Real:
    """Bernstein's inequality, for a tail that finally falls as exp(−`decay` k).

    It says that P(X > mean + √(2 t variance) + t / decay) ≤ exp(−t). A Gaussian's tail has t = sds² / 2.
    """
    return mean + sds * sqrt(variance) + 0.5 * sds * sds / decay


@dataclass(frozen=True)
class Poisson(Unbounded, Conjugate):
    """P(k) = rateᵏ exp(−rate) / k!."""

    family = "Poisson"
    prior = "gamma"

    rate: Real

    def log_density(self, k: Real) -> Real:
        return only_where(k >= 0.0, poisson_log_probability(k, self.rate, log(self.rate)))

    def log_density_gradient(self, k: Real) -> Sequence[Real]:
        return 0.0, over(k, self.rate) - 1.0

    def moments(self) -> Moments:
        return Moments(self.rate, self.rate)

    def draw(self, random: RandomSource) -> Real:
        return random.poisson(self.rate)

    def mode(self) -> Real:
        return self.rate

    def log_limiting_ratio(self) -> Real:
        return -math.inf

    def reach(self, sds: Real, uncertainty: Real) -> Real:
        """A Gamma rate makes it a negative binomial, whose probabilities finally fall by 1 + rate / uncertainty.

        A known rate has the decay 3 in Bernstein's inequality, so no more than about that is assumed.
        """
        decay = log1p(where(self.rate < 20.0 * uncertainty, self.rate / uncertainty, 20.0))
        return _bernstein_reach(sds, self.rate, self.rate + uncertainty, decay)

    def statistics(self, k: Real) -> Statistics:
        return Statistics(k, self.rate)

    def log_constant(self, k: Real) -> Real:
        return only_where(k >= 0.0, times_log(k, log(self.rate)) - lgamma(k + 1.0))


@dataclass(frozen=True)
class NegativeBinomial(Unbounded):
    """A Poisson whose rate is a Gamma with this mean and shape.

    With r = shape and p = r / (r + mean), P(k) = Γ(k + r) / (Γ(r) k!) pʳ (1 − p)ᵏ.
    """

    family = "NegativeBinomial"

    mean: Real
    shape: Real

    def log_density(self, k: Real) -> Real:
        r = self.shape
        log_ways = lgamma(k + r) - lgamma(r) - lgamma(k + 1.0)
        direct = where(k == 0.0, 0.0, log_ways) - r * log1p(self.mean / r) + times_log(k, self.log_limiting_ratio())
        is_large = (k > 0.0) & (k + r > LARGE_COUNT)
        [log_probability] = rarely(is_large, lambda: [self._without_cancellation(k)], [direct])
        return only_where(k >= 0.0, log_probability)

    def _without_cancellation(self, k: Real) -> Real:
        """With n = k + r, P(k) is r / n times the binomial term C(n, r) pʳ (1 − p)ᵏ. By Stirling's formula that is

        (n p / r)ʳ (n (1 − p) / k)ᵏ √(n / (2π r k)) exp(δ(n) − δ(r) − δ(k)),

        where δ is Stirling's error. Both bases are near 1 when k is near the mean.
        """
        r, n = self.shape, k + self.shape
        half_sum = 0.5 * r + 0.5 * self.mean  # the sum itself may overflow
        excess = 0.5 * (k - self.mean) / half_sum
        log_first_base = _log_of_ratio(excess, log(0.5 * n / half_sum))
        log_second_base = _log_of_ratio(-excess * r / k, log_first_base + log(self.mean / k))
        errors = _stirling_error(n) - _stirling_error(r) - _stirling_error(k)
        return r * log_first_base + k * log_second_base + 0.5 * (log(r / n) - log(k)) - LOG_SQRT_TWO_PI + errors

    def log_density_gradient(self, k: Real) -> Sequence[Real]:
        r, excess = self.shape, (k - self.mean) / (self.shape + self.mean)
        by_shape = digamma_rise(r, k) - log1p(self.mean / r) - excess
        return 0.0, (over(k, self.mean) - 1.0) * (r / (r + self.mean)), by_shape

    def moments(self) -> Moments:
        return Moments(self.mean, self.mean + self.mean * self.mean / self.shape)

    def draw(self, random: RandomSource) -> Real:
        multiple = libm.exp(random.log_gamma(self.shape) - libm.log(self.shape))
        return random.poisson(kept_inside(self.mean * multiple))

    def mode(self) -> Real:
        return maximum(self.mean * (1.0 - 1.0 / self.shape), 0.0)

    def log_limiting_ratio(self) -> Real:
        """log(1 − p)."""
        return -log1p(self.shape / self.mean)

    def reach(self, sds: Real, uncertainty: Real) -> Real:
        """The final decay, −log(1 − p), is at least p. That smaller value also holds near the Poisson limit."""
        return _bernstein_reach(sds, *self.moments(), decay=self.shape / (self.shape + self.mean))


@dataclass(frozen=True)
class Geometric(Unbounded, Conjugate):
    """The number of failures before the first success: P(k) = p (1 − p)ᵏ."""

    family = "Geometric"
    prior = "beta"

    p: Real

    def log_density(self, k: Real) -> Real:
        return only_where(k >= 0.0, times_log(k, log1p(-self.p)) + log(self.p))

    def log_density_gradient(self, k: Real) -> Sequence[Real]:
        return 0.0, 1.0 / self.p - over(k, 1.0 - self.p)

    def moments(self) -> Moments:
        return Moments((1.0 - self.p) / self.p, (1.0 - self.p) / (self.p * self.p))

    def draw(self, random: RandomSource) -> Real:
        return libm.log(random.uniform()) / log1p(-self.p)

    def mode(self) -> Real:
        return 0.0

    def log_limiting_ratio(self) -> Real:
        return log1p(-self.p)

    def reach(self, sds: Real, uncertainty: Real) -> Real:
        """An uncertain p is taken that many sds below its mean, in a way that keeps it above 0."""
        low_p = self.p * self.p / (self.p + sds * sqrt(uncertainty))
        return _bernstein_reach(sds, 0.0, 0.0, decay=-log1p(-low_p))

    def statistics(self, k: Real) -> Statistics:
        return Statistics(1.0, k)

    def log_constant(self, k: Real) -> Real:
        return only_where(k >= 0.0, 0.0)


RECORDS = Poisson, NegativeBinomial, Geometric
