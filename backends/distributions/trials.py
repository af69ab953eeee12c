"""The discrete distributions with finitely many values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from funfer.backends.distributions.counts import LARGE_COUNT, poisson_log_probability
from funfer.backends.distributions.record import (
    Binary,
    Conjugate,
    Count,
    Moments,
    RandomSource,
    Statistics,
    only_where,
    over,
    times_log,
)
from funfer.backends.distributions.tails import LOG_HALF
from funfer.backends.llvm.arithmetic import Real, absolute, rarely, where
from funfer.backends.numerics import libm
from funfer.backends.numerics.special import (
    LOG_SQRT_TWO_PI,
    digamma_rise,
    exp,
    expm1,
    lgamma,
    lgamma_rise,
    log,
    log1p,
    logistic,
    softplus,
)
from funfer.compiler.ir.families import LOGISTIC_STRETCH, WEIGHT


def _log_probability(k: Real, n: Real, log_success: Real, log_failure: Real) -> Real:
    """Of k successes in n trials: log C(n, k) + k log p + (n − k) log(1 − p)."""

    def without_cancellation() -> list[Real]:
        """Successes and failures are Poisson counts of rates n p and n (1 − p), given that their sum is n."""
        log_n = log(n)
        successes = poisson_log_probability(k, n * exp(log_success), log_n + log_success)
        failures = poisson_log_probability(n - k, n * exp(log_failure), log_n + log_failure)
        minus_log_probability_of_sum = 0.5 * log_n + LOG_SQRT_TWO_PI + 1.0 / (12.0 * n)  # by Stirling's series
        return [successes + failures + minus_log_probability_of_sum]

    log_ways = where((k == 0.0) | (k == n), 0.0, lgamma(n + 1.0) - lgamma(k + 1.0) - lgamma(n - k + 1.0))
    direct = log_ways + times_log(k, log_success) + times_log(n - k, log_failure)
    [log_probability] = rarely((n > LARGE_COUNT) & (k != 0.0) & (k != n), without_cancellation, [direct])
    return only_where((k >= 0.0) & (k <= n), log_probability)


def _moments(n: Real, success: Real, failure: Real) -> Moments:
    return Moments(n * success, n * success * failure)


@dataclass(frozen=True)
class Bernoulli(Binary, Conjugate):
    family = "Bernoulli"
    prior = "beta"

    p: Real

    def log_density(self, k: Real) -> Real:
        return where(k > 0.0, log(self.p), log1p(-self.p))

    def log_density_gradient(self, k: Real) -> Sequence[Real]:
        return 0.0, 1.0 / where(k > 0.0, self.p, self.p - 1.0)

    def moments(self) -> Moments:
        return _moments(1.0, self.p, 1.0 - self.p)

    def draw(self, random: RandomSource) -> Real:
        return random.uniform() < self.p

    def statistics(self, k: Real) -> Statistics:
        return Statistics(k, 1.0 - k)

    def log_constant(self, k: Real) -> Real:
        return 0.0


@dataclass(frozen=True)
class BernoulliLogit(Binary):
    """p = logistic(logit)."""

    family = "Bernoulli"

    logit: Real

    def log_density(self, k: Real) -> Real:
        return -softplus(where(k > 0.0, -self.logit, self.logit))

    def log_density_gradient(self, k: Real) -> Sequence[Real]:
        against = where(k > 0.0, -self.logit, self.logit)
        small = exp(-absolute(against))  # which the density has computed too
        miss = where(against < 0.0, small, 1.0) / (1.0 + small)
        return 0.0, where(k > 0.0, miss, -miss)

    def moments(self) -> Moments:
        return _moments(1.0, logistic(self.logit), logistic(-self.logit))

    def draw(self, random: RandomSource) -> Real:
        return random.uniform() < libm.logistic(self.logit)


@dataclass(frozen=True)
class Binomial(Count, Conjugate):
    family = "Binomial"
    prior = "beta"

    n: Real
    p: Real

    def log_density(self, k: Real) -> Real:
        return _log_probability(k, self.n, log(self.p), log1p(-self.p))

    def log_density_gradient(self, k: Real) -> Sequence[Real]:
        return 0.0, 0.0, over(k, self.p) - over(self.n - k, 1.0 - self.p)

    def moments(self) -> Moments:
        return _moments(self.n, self.p, 1.0 - self.p)

    def draw(self, random: RandomSource) -> Real:
        return random.binomial(self.n, self.p)

    def mode(self) -> Real:
        return (self.n + 1.0) * self.p

    def log_limiting_ratio(self) -> Real:
        return -math.inf

    def statistics(self, k: Real) -> Statistics:
        return Statistics(k, self.n - k)

    def log_constant(self, k: Real) -> Real:
        """log C(n, k), from the probability at p = ½, which is C(n, k) / 2ⁿ."""
        return _log_probability(k, self.n, LOG_HALF, LOG_HALF) - self.n * LOG_HALF


@dataclass(frozen=True)
class BinomialLogit(Count):
    """p = logistic(logit)."""

    family = "Binomial"

    n: Real
    logit: Real

    def log_density(self, k: Real) -> Real:
        return _log_probability(k, self.n, -softplus(-self.logit), -softplus(self.logit))

    def log_density_gradient(self, k: Real) -> Sequence[Real]:
        return 0.0, 0.0, k * logistic(-self.logit) - (self.n - k) * logistic(self.logit)

    def moments(self) -> Moments:
        return _moments(self.n, logistic(self.logit), logistic(-self.logit))

    def draw(self, random: RandomSource) -> Real:
        return random.binomial(self.n, libm.logistic(self.logit))

    def mode(self) -> Real:
        return (self.n + 1.0) * logistic(self.logit)

    def log_limiting_ratio(self) -> Real:
        return -math.inf


@dataclass(frozen=True)
class BetaBinomial(Count):
    """A Binomial whose p is Beta(a, b): P(k) = C(n, k) a⁽ᵏ⁾ b⁽ⁿ⁻ᵏ⁾ / (a + b)⁽ⁿ⁾, with rising factorials."""

    family = "BetaBinomial"
    has_one_peak = False

    n: Real
    a: Real
    b: Real

    def log_density(self, k: Real) -> Real:
        n, a, b = self.n, self.a, self.b
        log_ways = lgamma_rise(n - k + 1.0, k) - lgamma(k + 1.0)
        log_rises = lgamma_rise(a, k) + lgamma_rise(b, n - k) - lgamma_rise(a + b, n)
        return only_where((k >= 0.0) & (k <= n), log_ways + log_rises)

    def log_density_gradient(self, k: Real) -> Sequence[Real]:
        by_total = digamma_rise(self.a + self.b, self.n)
        return 0.0, 0.0, digamma_rise(self.a, k) - by_total, digamma_rise(self.b, self.n - k) - by_total

    def moments(self) -> Moments:
        total = self.a + self.b
        mean, binomial_variance = _moments(self.n, self.a / total, self.b / total)
        return Moments(mean, binomial_variance * (total + self.n) / (total + 1.0))

    def draw(self, random: RandomSource) -> Real:
        return random.binomial(self.n, random.beta(self.a, self.b))

    def mode(self) -> Real:
        inside = (self.n + 1.0) * (self.a - 1.0) / (self.a + self.b - 2.0)
        return where((self.a > 1.0) & (self.b > 1.0), inside, where(self.a > self.b, self.n, 0.0))

    def log_limiting_ratio(self) -> Real:
        return -math.inf


@dataclass(frozen=True)
class DiscreteUniform(Count):
    """Each of 0 to n − 1 has the probability 1 / n."""

    family = "DiscreteUniform"

    n: Real

    def log_density(self, k: Real) -> Real:
        return only_where((k >= 0.0) & (k < self.n), -log(self.n))

    def log_density_gradient(self, k: Real) -> Sequence[Real]:
        return 0.0, 0.0

    def moments(self) -> Moments:
        return Moments(0.5 * (self.n - 1.0), (self.n * self.n - 1.0) / 12.0)

    def draw(self, random: RandomSource) -> Real:
        return random.below(self.n)

    def mode(self) -> Real:
        return 0.0

    def log_limiting_ratio(self) -> Real:
        return -math.inf


@dataclass(frozen=True)
class Weight(Binary):
    """What `factor` observes: a mass of exp(`log_weight`) at `true`. It is never drawn."""

    family = WEIGHT.name

    log_weight: Real

    def log_density(self, k: Real) -> Real:
        return only_where(k > 0.0, self.log_weight)

    def log_density_gradient(self, k: Real) -> Sequence[Real]:
        return 0.0, 1.0

    def moments(self) -> Moments:
        return Moments(1.0, 0.0)

    def draw(self, random: RandomSource) -> Real:
        raise TypeError("the weight of `factor` was not fused with its observation")


@dataclass(frozen=True)
class LogisticStretch(Binary):
    """p = σ(end) − σ(end − width) = σ(end) σ(width − end) (1 − exp(−width)), where σ is the logistic function."""

    family = LOGISTIC_STRETCH.name

    end: Real
    width: Real

    def _log_p(self) -> Real:
        return log(-expm1(-self.width)) - softplus(-self.end) - softplus(self.end - self.width)

    def log_density(self, k: Real) -> Real:
        return only_where(k > 0.0, self._log_p())

    def log_density_gradient(self, k: Real) -> Sequence[Real]:
        below = logistic(self.end - self.width)
        return 0.0, logistic(-self.end) - below, below + 1.0 / expm1(self.width)

    def moments(self) -> Moments:
        return _moments(1.0, exp(self._log_p()), -expm1(self._log_p()))

    def draw(self, random: RandomSource) -> Real:
        return random.uniform() < exp(self._log_p())


RECORDS = Bernoulli, BernoulliLogit, Binomial, BinomialLogit, BetaBinomial, DiscreteUniform, Weight, LogisticStretch
