"""The distributions on an interval."""

from collections.abc import Sequence
from dataclasses import dataclass

from funfer.backends.distributions.record import (
    Continuous,
    InSciPy,
    Moments,
    RandomSource,
    kept_inside,
    only_where,
    over,
    times_log,
)
from funfer.backends.distributions.tails import LogTails, beta_tails
from funfer.backends.llvm.arithmetic import Real, maximum, minimum
from funfer.backends.numerics.special import digamma_rise, lgamma, log, log1p, softplus

_BELOW_ONE = 1.0 - 2.0**-53


@dataclass(frozen=True)
class Beta(Continuous):
    """f(x) = x^(a − 1) (1 − x)^(b − 1) Γ(a + b) / (Γ(a) Γ(b))."""

    family = "Beta"

    a: Real
    b: Real

    def log_density(self, x: Real) -> Real:
        a, b = self.a, self.b
        powers = times_log(a - 1.0, log(x)) + times_log(b - 1.0, log1p(-x))
        return only_where((x >= 0.0) & (x <= 1.0), powers + lgamma(a + b) - lgamma(a) - lgamma(b))

    def log_density_of_logit(self, u: Real) -> Real:
        """The log density of log(X / (1 − X)) at u. The change of variable raises both powers by 1."""
        a, b = self.a, self.b
        return lgamma(a + b) - lgamma(a) - lgamma(b) - a * softplus(-u) - b * softplus(u)

    def log_tails(self, x: Real) -> LogTails:
        return beta_tails(x, 1.0 - x, self.a, self.b)

    def log_density_gradient(self, x: Real) -> Sequence[Real]:
        a, b = self.a, self.b
        return over(a - 1.0, x) - over(b - 1.0, 1.0 - x), log(x) + digamma_rise(a, b), log1p(-x) + digamma_rise(b, a)

    def moments(self) -> Moments:
        total = self.a + self.b
        return Moments(self.a / total, self.a * self.b / (total * total * (total + 1.0)))

    def draw(self, random: RandomSource) -> Real:
        return kept_inside(random.beta(self.a, self.b), _BELOW_ONE)

    def in_scipy(self) -> InSciPy:
        return InSciPy("beta", (self.a, self.b), 0.0, 1.0)

    def kinks(self) -> Sequence[Real]:
        return ()


@dataclass(frozen=True)
class Uniform(Continuous):
    """f(x) = 1 / (hi − lo)."""

    family = "Uniform"

    lo: Real
    hi: Real

    @property
    def _width(self) -> Real:
        return self.hi - self.lo

    def log_density(self, x: Real) -> Real:
        return only_where((x >= self.lo) & (x <= self.hi), -log(self._width))

    def log_tails(self, x: Real) -> LogTails:
        inside = maximum(self.lo, minimum(self.hi, x))
        return LogTails(below=log((inside - self.lo) / self._width), above=log((self.hi - inside) / self._width))

    def log_density_gradient(self, x: Real) -> Sequence[Real]:
        return 0.0, 1.0 / self._width, -1.0 / self._width

    def moments(self) -> Moments:
        return Moments(0.5 * (self.lo + self.hi), self._width * self._width / 12.0)

    def draw(self, random: RandomSource) -> Real:
        return self.lo + self._width * random.uniform()

    def in_scipy(self) -> InSciPy:
        return InSciPy("uniform", (), self.lo, self._width)

    def kinks(self) -> Sequence[Real]:
        return ()


RECORDS = Beta, Uniform
