"""One run of EP: the stores of Gaussian, discrete and conjugate variables, and the gates between them."""

import numpy as np

from funfer.runtime.abi import Buffer, new_row_moments, records
from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.conjugates import Component
from funfer.runtime.abi.nonlinear import NonlinearSite, QuadratureTask
from funfer.runtime.discrete.factor_tables import FactorTables
from funfer.runtime.discrete.fitted import Fitted
from funfer.runtime.discrete.junction_tree import DiscreteStore
from funfer.runtime.ep.gates import Gating
from funfer.runtime.ep.grouping import Grouping
from funfer.runtime.ep.stores.dense import Joint
from funfer.runtime.ep.stores.factorised import Factorised
from funfer.runtime.ep.stores.store import Weights
from funfer.runtime.library import Library
from funfer.runtime.messages.convergence import tracks
from funfer.runtime.native.structs import Ints, Reals

# With more curves than this, results are read off the Gaussians alone.
_MOST_REMEMBERED = 200_000


class State(Fitted):
    """`grouping` is `None` for a model without discrete variables. `ruled_out` are listings of densities."""

    def __init__(
        self, kernels: Library, binding: Binding, store: Joint | Factorised, grouping: Grouping | None, ruled_out: Ints
    ) -> None:
        super().__init__(kernels, binding)
        self.store = store
        self.gating: Gating | None = None
        if grouping:
            self.factor_tables, self.last_sites = (
                FactorTables(binding),
                grouping.sites.member[grouping.sites.start[1:] - 1],
            )
            self.discrete = DiscreteStore(kernels, self.factor_tables, grouping.scopes)
            self.discrete.rule_out(ruled_out)
            self.log_mass = self.discrete.propagate(1.0)
        if grouping and self.discrete and grouping.sites.count:
            self.gating = Gating(kernels, binding, grouping, self.discrete.network, self.store)
            self._counts = records(binding.components, Component)["posterior"].copy()
        is_closed = store.is_direct and (not self.discrete or self.discrete.is_exact)
        self.is_exact = is_closed and not self.gating and not binding.nonlinear_sites.count
        # Whether one sweep reaches the fixed point.
        self.is_direct = is_closed and (not grouping or grouping.sites.count <= 1)
        self.track = store.tracks[0]
        if self.discrete:
            [self.track] = tracks([self._unsettled(self.discrete)])
            self.track.next = store.tracks[0].address
        store.moments()

    def sweep(self, damping: float) -> float:
        """Returns the share of the step that could be taken."""
        share = self.store.sweep(damping)
        if self.gating:
            self.gating.sweep(damping)
        if self.discrete and (self.gating or not self.discrete.is_exact):
            self.log_mass = self.discrete.propagate(damping)
            self.track.mean[:], self.track.variance[:] = self._unsettled(self.discrete)
        if isinstance(self.store, Factorised):
            self.store.moments()
        return share

    def _unsettled(self, discrete: DiscreteStore) -> tuple[Reals, Reals]:
        """The other means and variances that must settle. A probability counts as if its sd were ½."""
        network = discrete.network
        gates = network.belief[network.first[len(discrete.numbers)] : network.first[network.given]]
        chances, (means, variances) = np.concatenate((gates, discrete.watched())), self.component_moments()
        return np.concatenate((means, chances)), np.concatenate((variances, np.full(len(chances), 0.25)))

    def weigh(self) -> tuple[float, Weights, bool]:
        """The log evidence, the Gaussian sites' part in it, and whether every cavity was proper."""
        binding, total, is_proper = self.binding, self.binding.log_weight, True
        if self.gating and self.discrete:
            self.gating.sweep(0.0)
            self.log_mass = self.discrete.propagate(0.0)
            total += float(np.nansum(self.gating.struct.log_weight))
            is_proper = not np.isnan(self.gating.struct.log_weight).any()
        if binding.components.count:
            self._kernels["conjugates"](binding, report := new_row_moments(1))
            total += report.log_weight[0]
        if 0 < (sites := binding.nonlinear_sites.count // len(NonlinearSite.fields)) <= _MOST_REMEMBERED:
            binding.tasks = Buffer(count=sites, items=np.empty(sites * len(QuadratureTask.fields), np.int64))
        weights, variables = self.store.weigh(), self.store.tracks[0]
        self._kernels["priors"](binding, variables)
        total += variables.size + weights.total + self.log_mass
        return float(total), weights, is_proper and not weights.improper

    def has_twins(self) -> bool:
        """Whether two cases of most gates are equally likely, or two variables are still at their prior means."""
        if not (self.gating and self.discrete):
            mean, variance = self.store.moments()
            return bool((np.abs(mean) < 1e-6 * np.sqrt(variance)).sum() > 1)
        network = self.discrete.network
        first = network.first[len(self.discrete.numbers) : network.given + 1]
        logs = network.log_table[first[0] : first[-1]]
        gate = np.repeat(np.arange(len(first) - 1), np.diff(first))
        is_twin = (np.abs(np.diff(logs[np.lexsort((logs, gate))])) < 1e-6) & (np.diff(gate) == 0)
        return 2 * len(np.unique(gate[1:][is_twin])) > len(first) - 1

    def withdraw(self) -> None:
        """Takes the gates' messages out of the binding, so that another run can start."""
        if self.gating:
            records(self.binding.components, Component)["posterior"] = self._counts
