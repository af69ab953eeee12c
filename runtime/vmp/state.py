"""One model bound to its data for VMP: the approximation q, the sweep that improves it, and the bound."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.plan import Plan
from funfer.runtime.discrete.factor_tables import FactorTables
from funfer.runtime.discrete.fitted import Fitted
from funfer.runtime.library import Library
from funfer.runtime.messages.shared_variables import SharedVariables
from funfer.runtime.native import threads
from funfer.runtime.native.structs import Reals
from funfer.runtime.options import Options
from funfer.runtime.vmp.choices import Choices
from funfer.runtime.vmp.conjugates import ConjugatePosterior
from funfer.runtime.vmp.gaussians import GaussianPosterior
from funfer.runtime.vmp.log_joint import ExpectedStatistics, LogJoint
from funfer.runtime.vmp.mixtures import bound_mixtures

# A probability's movement is measured against the largest variance that an event can have.
EVENT_VARIANCE = 0.25
# After a start, means and precisions adjust to each other this many times more before any choice is updated.
_SETTLING_UPDATES = 2


class Snapshot(NamedTuple):
    """All that the next sweep reads."""

    statistics: ExpectedStatistics
    counts: Reals
    mean: Reals
    covariance: Reals


class VariationalState(Fitted):
    """It `is_informed` if an incoming message says anything, in which case earlier rows have broken the symmetries."""

    used_statistics: ExpectedStatistics  # those from which the last sweep updated the continuous variables

    def __init__(
        self, kernels: Library, plan: Plan, binding: Binding, options: Options, shared: SharedVariables | None
    ) -> None:
        super().__init__(kernels, binding)
        self.shared = shared
        self.is_informed = shared is not None and not shared.incoming.is_flat
        self.gaussians = GaussianPosterior(kernels, plan, binding, options.gaussians != "factorised", shared)
        self.conjugates = ConjugatePosterior(kernels, binding, threads.allowed(options))
        self.log_joint = LogJoint(binding, self.gaussians, self.conjugates)
        self.mixtures = bound_mixtures(kernels, plan, binding, self.log_joint, threads.allowed(options))
        self.choices: Choices | None = None
        if "factor_tables" in plan.tables:
            self.factor_tables = FactorTables(binding)
            if shared:
                self.factor_tables.add_weights(shared.choices, shared.incoming_logs)
            self.choices = Choices(kernels, self.factor_tables, self.log_joint)
            self.discrete = self.choices.store
            self.first_sites = self.last_sites = self.choices.tables
        self.has_choices = bool(self.mixtures) or bool(self.choices and len(self.choices.tables))
        self.has_products = bool(self.gaussians.is_in_product.any())
        self._statistics = self.log_joint.empty_statistics()
        self._mixture_log_mass = 0.0

    def begin(self, rng: np.random.Generator, must_break_symmetry: bool) -> None:
        """Starts from the priors. Where those cannot tell a mixture's parts apart, the data is clustered instead."""
        self.gaussians.begin(rng)
        self.conjugates.set(self.conjugates.fixed_counts)
        self._statistics = statistics = self.log_joint.empty_statistics()
        if self.has_products and not self.has_choices:
            return
        # With every choice switched off, this update finds the priors. But it would lose the products' random start.
        mean, is_in_product = self.gaussians.blocks.mean, self.gaussians.is_in_product
        random_start = mean[is_in_product]
        self.log_joint.update_continuous(statistics)
        self._begin_choices(statistics, rng, must_break_symmetry)
        mean[is_in_product] = random_start
        if self.has_choices:
            for _ in range(_SETTLING_UPDATES):
                self.log_joint.update_continuous(statistics)

    def _begin_choices(self, statistics: ExpectedStatistics, rng: np.random.Generator, must_break: bool) -> None:
        for mixture in self.mixtures:
            if must_break or (not self.is_informed and mixture.is_symmetric()):
                mixture.break_symmetry(statistics, rng)
            else:
                mixture.update(statistics)
        if self.choices and len(self.choices.tables):
            expected_logs = self.log_joint.expected_logs()
            if not self.is_informed and (must_break or self.choices.is_symmetric(expected_logs)):
                self.choices.break_symmetry(statistics, rng)
            else:
                self.choices.update(expected_logs, statistics)

    def sweep(self) -> None:
        """Updates the Gaussian blocks, the conjugate variables, the mixtures and the other choices, in that order."""
        self.used_statistics = self._statistics
        self.log_joint.update_continuous(self.used_statistics)
        self._statistics = self.log_joint.empty_statistics()
        self._mixture_log_mass = sum(mixture.update(self._statistics) for mixture in self.mixtures)
        if self.choices:
            self.log_mass = self.choices.update(self.log_joint.expected_logs(), self._statistics)

    def bound(self) -> float:
        """The lower bound on the log evidence, just after a sweep. Its terms are:

        - the constant that the binder found;
        - for the Gaussian variables, their entropy and the expectation of the quadratic terms that always hold;
        - for the conjugate variables, E log (prior × fixed factors / q);
        - for the mixtures' rows, and for the other discrete variables, log Z. A choice whose q is exp(ℓ) / Z has the
          entropy log Z − E ℓ, so log Z covers both its entropy and the factors that it switches on.
        """
        unconditional_terms = float(self.log_joint.expected_logs()[-1])
        gaussians = self.gaussians.log_constant + self.gaussians.blocks.entropy + unconditional_terms
        return self.binding.log_weight + gaussians + self.conjugates.bound() + self._mixture_log_mass + self.log_mass

    def conjugate_moments(self) -> tuple[Reals, Reals]:
        """A mean and a variance for each component. A Wishart's first has half its degrees of freedom for both."""
        self.conjugates.publish()
        mean, variance = self.component_moments()
        for wisharts in self.conjugates.wisharts():
            mean[wisharts.triangle], variance[wisharts.triangle] = wisharts.moments()
            mean[wisharts.first] = variance[wisharts.first] = wisharts.half_df
        return mean, variance

    def monitored_moments(self) -> tuple[Reals, Reals]:
        """The means and variances that must settle before the fit has converged."""
        conjugate_mean, conjugate_variance = self.conjugate_moments()
        blocks = self.gaussians.blocks
        probabilities = self.discrete.core_beliefs() if self.discrete else np.empty(0)
        return (
            np.concatenate((conjugate_mean, blocks.mean, probabilities)),
            np.concatenate((conjugate_variance, blocks.variance, np.full(len(probabilities), EVENT_VARIANCE))),
        )

    def snapshot(self) -> Snapshot:
        blocks = self.gaussians.blocks
        return Snapshot(self._statistics, self.conjugates.counts, blocks.mean.copy(), blocks.covariance.copy())

    def restore(self, snapshot: Snapshot) -> None:
        """A sweep must follow, before the bound or the marginals are read."""
        self._statistics = snapshot.statistics
        self.gaussians.blocks.mean[:] = snapshot.mean
        self.gaussians.blocks.covariance[:] = snapshot.covariance
        self.conjugates.set(snapshot.counts)
