"""One model bound to its data for VMP, and the sweep that raises its bound."""

from __future__ import annotations

from typing import TypeAlias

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
from funfer.runtime.vmp.conjugates import Conjugates
from funfer.runtime.vmp.gaussians import Gaussians
from funfer.runtime.vmp.mixtures import blends
from funfer.runtime.vmp.terms import Responsibilities, Terms

Saved: TypeAlias = tuple[Responsibilities, Reals, Reals, Reals]

_SETTLING = 3  # updates in which means and precisions adjust to each other, before any row moves


class Variational(Fitted):
    def __init__(
        self, kernels: Library, plan: Plan, binding: Binding, options: Options, shared: SharedVariables | None
    ) -> None:
        super().__init__(kernels, binding)
        self.shared, self.is_informed = shared, shared is not None and not shared.incoming.is_flat
        self.gaussians, self.conjugates = (
            Gaussians(kernels, plan, binding, options.gaussians != "factorised", shared),
            Conjugates(kernels, binding, threads.allowed(options)),
        )
        self.terms = Terms(binding, self.gaussians, self.conjugates)
        self._blends, self.choices = list(blends(kernels, plan, binding, self.terms, threads.allowed(options))), None
        if "factor_tables" in plan.tables:
            self.factor_tables = FactorTables(binding)
            if shared:
                self.factor_tables.weigh(shared.choices, shared.incoming_logs)
            self.choices = Choices(kernels, self.factor_tables, self.terms)
            self.discrete, self.last_sites = self.choices.discrete, self.choices.numbers
        self.has_choices = bool(self._blends) or bool(self.choices and len(self.choices.numbers))
        self.has_products = bool(self.gaussians.is_factor.any())
        self._statistics, self._log_choices = self.terms.nothing(), 0.0

    def begin(self, rng: np.random.Generator, must_spread: bool) -> None:
        """From the priors, unless they cannot tell a mixture's parts apart."""
        self.gaussians.begin(rng)
        self.conjugates.set(self.conjugates.base)
        self._statistics = responsibilities = self.terms.nothing()
        if self.has_products and not self.has_choices:
            return
        means = self.gaussians.struct.mean.copy()
        self.terms.update(responsibilities)
        spreading = [blend for blend in self._blends if must_spread or (blend.is_symmetric() and not self.is_informed)]
        choices = self.choices if self.choices and len(self.choices.numbers) else None
        is_choosing = choices and not self.is_informed and (must_spread or choices.is_symmetric(self.terms.logs()))
        for blend in self._blends:
            blend.spread(responsibilities, rng) if blend in spreading else blend.update(responsibilities)
        if choices:
            choices.spread(responsibilities, rng) if is_choosing else choices.update(
                self.terms.logs(), responsibilities
            )
        self.gaussians.struct.mean[self.gaussians.is_factor] = means[self.gaussians.is_factor]
        for _ in range(_SETTLING - 1 if self.has_choices else 0):
            self.terms.update(responsibilities)

    def sweep(self) -> None:
        """The continuous variables, and then the choices."""
        self.used_statistics = self._statistics
        self.terms.update(self._statistics)
        self._statistics = responsibilities = self.terms.nothing()
        self._log_choices = sum(blend.update(responsibilities) for blend in self._blends)
        if self.choices:
            self.log_mass = self.choices.update(self.terms.logs(), responsibilities)

    def bound(self) -> float:
        gaussians = self.gaussians.log_weight + self.gaussians.struct.entropy + float(self.terms.logs()[-1])
        return self.binding.log_weight + gaussians + self.conjugates.bound() + self._log_choices + self.log_mass

    def marginals(self) -> tuple[Reals, Reals]:
        """The means and variances that must settle."""
        self.conjugates.publish()
        (mean, variance), blocks = self.component_moments(), self.gaussians.struct
        for places, half_df, scale in self.conjugates.wisharts():
            rows, columns = np.tril_indices(scale.shape[1])
            diagonal = scale.diagonal(0, 1, 2)
            mean[places] = half_df[:, None] * scale[:, rows, columns]
            variance[places] = (
                0.5 * half_df[:, None] * (scale[:, rows, columns] ** 2 + diagonal[:, rows] * diagonal[:, columns])
            )
            mean[places[:, 0] - 1] = variance[places[:, 0] - 1] = half_df
        chances = self.discrete.watched() if self.discrete else np.empty(0)
        return np.concatenate((mean, blocks.mean, chances)), np.concatenate(
            (variance, blocks.variance, np.full(len(chances), 0.25))
        )

    def saved(self) -> Saved:
        blocks = self.gaussians.struct
        return self._statistics, self.conjugates.counts, blocks.mean.copy(), blocks.covariance.copy()

    def restore(self, saved: Saved) -> None:
        """A sweep must follow."""
        blocks = self.gaussians.struct
        self._statistics, counts, blocks.mean[:], blocks.covariance[:] = saved
        self.conjugates.set(counts)
