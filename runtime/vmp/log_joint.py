"""The factors of the log joint that tie VMP's groups together, and the updates of the continuous variables.

Factor f is described by a `Statistic` and by the quadratic terms that name it. Its logarithm is

    log f = log_scale + Σ count × t − ½ Σ precision × λ × r².

The first sum is over two of the conjugate variables' sufficient statistics t. The second is over its quadratic terms:
r is a residual in the Gaussian variables, and λ is 1, a Gamma variable, or one of a Wishart's weights. In the last two
cases −λ is itself a sufficient statistic, that of the term's `component`.

Discrete choices switch factors on and off. They are updated from each E log f, and the continuous variables from the
expected number of times that each factor holds.

Arrays over factors or components have one more item at the end, which the index −1 reads. For factors it stands for
the quadratic terms that always hold. For components it is a place for what belongs to none.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi import records
from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.conjugates import Statistic
from funfer.runtime.native.structs import Ints, Reals
from funfer.runtime.vmp.conjugates import ConjugatePosterior
from funfer.runtime.vmp.gaussians import GaussianPosterior

Mask: TypeAlias = NDArray[np.bool_] | bool


@dataclass
class ExpectedStatistics:
    """All that the continuous variables need to know of the discrete choices.

    A quadratic term of a mixture's part stands for many rows, with values yᵢ and responsibilities wᵢ. It needs only
    their total weight, weighted mean ȳ and scatter, since Σ wᵢ (r − yᵢ)² = (Σ wᵢ) (r − ȳ)² + Σ wᵢ (yᵢ − ȳ)².
    """

    weights: Reals  # for each factor, the expected number of times that it holds
    data_mean: Reals  # ȳ for each quadratic term; 0 outside mixtures
    data_scatter: Reals  # Σ wᵢ (yᵢ − ȳ)² for each quadratic term; 0 outside mixtures
    counts: Reals  # for each component, what the mixtures add to it directly


class _Increments(NamedTuple):
    """Each factor adds its `amount` to its `component`."""

    component: Ints
    amount: Reals


class LogJoint:
    def __init__(self, binding: Binding, gaussians: GaussianPosterior, conjugates: ConjugatePosterior) -> None:
        self.gaussians, self.conjugates = gaussians, conjugates
        factors = records(binding.statistics, Statistic)
        self.factor_count = len(factors)
        self._log_scale = factors["log_scale"].copy()
        self._increments = (
            _Increments(factors["component"].copy(), factors["count"].copy()),
            _Increments(factors["other"].copy(), factors["other_count"].copy()),
        )
        self._offset = gaussians.offset.copy()  # as bound, before any mixture's ȳ is taken off

    def empty_statistics(self) -> ExpectedStatistics:
        """With every factor that depends on a choice switched off."""
        return ExpectedStatistics(
            weights=np.append(np.zeros(self.factor_count), 1.0),
            data_mean=np.zeros(len(self._offset)),
            data_scatter=np.zeros(len(self._offset)),
            counts=np.zeros(len(self.conjugates.expected)),
        )

    def expected_precisions(self) -> Reals:
        """precision × E λ, for each quadratic term."""
        component = self.gaussians.component
        return self.gaussians.precision * np.where(component < 0, 1.0, -self.conjugates.expected[component])

    def residual_moments(self) -> tuple[Reals, Reals]:
        """E r and Var r, for each quadratic term."""
        blocks = self.gaussians.blocks
        return blocks.form_mean + self._offset, blocks.form_variance

    def expected_log_constants(self) -> Reals:
        """E log f without the quadratic terms, for each factor."""
        expected = self.conjugates.expected
        return np.asarray(self._log_scale + sum(count * expected[component] for component, count in self._increments))

    def expected_logs(self) -> Reals:
        """E log f for each factor, and last that of the quadratic terms that always hold."""
        mean, variance = self.residual_moments()
        by_term = self.expected_precisions() * (mean * mean + variance)
        places = self.factor_count + 1
        by_factor = np.bincount(self.gaussians.factor % places, by_term, places)
        return np.asarray(np.append(self.expected_log_constants(), 0.0) - 0.5 * by_factor)

    def update_continuous(self, statistics: ExpectedStatistics) -> None:
        """Sets the Gaussian blocks to their best, and then the conjugate variables."""
        gaussians = self.gaussians
        np.subtract(self._offset, statistics.data_mean, out=gaussians.offset)
        gaussians.update(statistics.weights[gaussians.factor] * self.expected_precisions())

        counts = np.empty_like(statistics.counts)
        np.add(statistics.counts[:-1], self.conjugates.fixed_counts, out=counts[:-1])
        counts[-1] = 0.0
        self.add_counts(counts, statistics)
        self.conjugates.set(counts[:-1])

    def add_counts(
        self, counts: Reals, statistics: ExpectedStatistics, terms: Mask = True, factors: Mask = True
    ) -> None:
        """Adds to each component its coefficient in the expected log joint, from these quadratic terms and factors.

        That is ½ precision × E Σ wᵢ (r − yᵢ)² from a term, and its weight times its count from a factor.
        """
        gaussians = self.gaussians
        mean, variance = self.residual_moments()
        mean_square = (mean - statistics.data_mean) ** 2 + variance
        sum_of_squares = statistics.weights[gaussians.factor] * mean_square + statistics.data_scatter
        np.add.at(counts, gaussians.component, 0.5 * gaussians.precision * sum_of_squares * terms)
        for component, count in self._increments:
            np.add.at(counts, component, count * statistics.weights[:-1] * factors)
