"""One run of EP: the stores of Gaussian, discrete and conjugate variables, and the gates between them."""

import math

import numpy as np

from funfer.runtime.frames import Ints, Reals
from funfer.runtime.messages.discrete import Discrete
from funfer.runtime.messages.factorised import Factorised
from funfer.runtime.messages.gates import Gating
from funfer.runtime.messages.grouping import Grouping
from funfer.runtime.messages.joint import Joint
from funfer.runtime.messages.layout import Binding, Component, records
from funfer.runtime.messages.library import Library
from funfer.runtime.messages.listings import Listings
from funfer.runtime.messages.store import Weights, new_report


class State:
    """`grouping` is `None` for a model without discrete variables. `ruled_out` are listings of densities."""

    def __init__(
        self, kernels: Library, binding: Binding, is_joint: bool, grouping: Grouping | None, ruled_out: Ints
    ) -> None:
        self._kernels, self.binding, self.grouping = kernels, binding, grouping
        self.store = (Joint if is_joint else Factorised)(kernels, binding)
        self.discrete: Discrete | None = None
        self.gating: Gating | None = None
        self.log_mass = 0.0
        if grouping:
            self.listings = Listings(binding)
            self.discrete = Discrete(kernels, self.listings, grouping.scopes)
            self.discrete.rule_out(ruled_out)
            self.log_mass = self.discrete.propagate(1.0)
        if grouping and self.discrete and grouping.sites.count:
            self.gating = Gating(kernels, binding, grouping, self.discrete.network, self.store)
            self._counts = records(binding.components, Component)["posterior"].copy()
        self.is_exact = self.store.is_direct and not self.gating and (not self.discrete or self.discrete.is_exact)

    @property
    def is_direct(self) -> bool:
        """Whether one sweep reaches the fixed point."""
        gates = self.grouping.sites.count if self.grouping else 0
        return self.store.is_direct and gates <= 1 and (not self.discrete or self.discrete.is_exact)

    def sweep(self, damping: float) -> None:
        self.store.sweep(damping)
        if self.gating:
            self.gating.sweep(damping)
        if self.discrete and (self.gating or not self.discrete.is_exact):
            self.log_mass = self.discrete.propagate(damping)

    def watched(self) -> tuple[Reals, Reals]:
        """The means and variances that must all settle. A probability counts as if its sd were ½."""
        mean, variance = self.store.watched()
        if not self.discrete:
            return mean, variance
        network = self.discrete.network
        gates = network.belief[network.first[len(self.discrete.numbers)] : network.first[network.given]]
        chances = np.concatenate((gates, self.discrete.watched()))
        means, variances = component_moments(self.binding)
        return np.concatenate((mean, means, chances)), np.concatenate(
            (variance, variances, np.full(len(chances), 0.25))
        )

    def weigh(self) -> tuple[float, Weights, bool]:
        """The log evidence, the Gaussian sites' part in it, and whether every cavity was proper."""
        binding, total, is_proper = self.binding, self.binding.log_weight, True
        if self.gating and self.discrete:
            self.gating.sweep(0.0)
            self.log_mass = self.discrete.propagate(0.0)
            total += float(np.nansum(self.gating.frame.log_weight))
            is_proper = not np.isnan(self.gating.frame.log_weight).any()
        if binding.components.count:
            self._kernels["conjugates"](binding, report := new_report(1))
            total += report.log_weight[0]
        weights, mean, prior = self.store.weigh(), self.store.moments()[0], binding.prior[1 : binding.variables]
        priors = np.where(prior < math.inf, np.log(2 * np.pi * prior) + mean * mean / prior, 0.0)
        total += float((weights.variables - 0.5 * priors).sum()) + weights.total + self.log_mass
        return float(total), weights, is_proper and not weights.improper

    def withdraw(self) -> None:
        """Takes the gates' messages out of the binding, so that another run can start."""
        if self.gating:
            records(self.binding.components, Component)["posterior"] = self._counts


def component_moments(binding: Binding) -> tuple[Reals, Reals]:
    """The mean and variance of each Dirichlet component. Both components of a Gamma have the variable's."""
    components = records(binding.components, Component)
    counts, first, is_gamma = components["posterior"], components["first"], components["width"] == 0
    total = np.bincount(first, counts)[first]
    rate = counts[first + is_gamma]
    mean = np.where(is_gamma, counts[first] / rate, counts / total)
    return mean, mean * np.where(is_gamma, 1.0 / rate, (total - counts) / total / (total + 1.0))
