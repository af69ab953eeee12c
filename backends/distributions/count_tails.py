"""The tails of each count: log P(X < k) and log P(X ≥ k), for a whole or infinite k.

With these, `log_mass_between` gives the probability from one whole number up to, but not including, another.
"""

import math
from collections.abc import Sequence

from funfer.backends.distributions.counts import Geometric, NegativeBinomial, Poisson
from funfer.backends.distributions.record import Count
from funfer.backends.distributions.tails import LogTails, beta_tails, from_one_tail, gamma_tails, log_mass_between
from funfer.backends.distributions.trials import BetaBinomial, Binomial, BinomialLogit, DiscreteUniform
from funfer.backends.llvm.arithmetic import Real, iterate, maximum, minimum, where
from funfer.backends.numerics.special import log, log1p, log_add, logistic


def log_count_mass(count: Count, first: Real, stop: Real) -> Real:
    """log P(`first` ≤ X < `stop`)."""
    if isinstance(count, BetaBinomial):
        return _by_summing(count, maximum(first, 0.0), minimum(stop, count.n + 1.0))
    return log_mass_between(lambda k: _log_tails(count, k), first, stop)


def _by_summing(count: BetaBinomial, first: Real, stop: Real) -> Real:
    def add_term(k: Real, total: Real) -> Sequence[Real]:
        return k + 1.0, log_add(total, count.log_density(k))

    _, total = iterate((first, -math.inf), lambda k, _: k < stop, add_term, reads=(stop, count.a, count.b))
    return total


def _log_tails(count: Count, k: Real) -> LogTails:
    greatest = count.n if isinstance(count, Binomial | BinomialLogit) else math.inf
    is_before, is_after = k <= 0.0, (k > greatest) | (k == math.inf)
    inside = _inside(count, where(is_before | is_after, 1.0, k))
    below = where(is_before, -math.inf, where(is_after, 0.0, inside.below))
    return LogTails(below, above=where(is_before, 0.0, where(is_after, -math.inf, inside.above)))


def _inside(count: Count, k: Real) -> LogTails:
    """For k ≥ 1. At least k events have happened by some time if the k-th has, whose time is a Gamma or a Beta."""
    match count:
        case Poisson(rate):
            of_time = gamma_tails(rate, k)
        case Binomial(n, p):
            of_time = beta_tails(p, 1.0 - p, k, maximum(n - k + 1.0, 1.0))
        case BinomialLogit(n, logit):
            of_time = beta_tails(logistic(logit), logistic(-logit), k, maximum(n - k + 1.0, 1.0))
        case NegativeBinomial(mean, shape):
            of_time = beta_tails(mean / (mean + shape), shape / (mean + shape), k, shape)
        case Geometric(p):
            return from_one_tail(False, k * log1p(-p))
        case DiscreteUniform(n):
            return LogTails(below=log(minimum(k, n) / n), above=log(maximum(n - k, 0.0) / n))
        case _:
            raise TypeError(f"`{count.family}` has no tails")
    return LogTails(below=of_time.above, above=of_time.below)
