"""One run of EP: the posteriors of the Gaussian, discrete and conjugate variables, and the gates between them."""

from typing import NamedTuple

import numpy as np

from funfer.runtime.abi import Buffer, Total, records
from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.conjugates import Component
from funfer.runtime.abi.nonlinear import NonlinearSite, QuadratureTask
from funfer.runtime.discrete.factor_tables import FactorTables
from funfer.runtime.discrete.fitted import Fitted
from funfer.runtime.discrete.junction_tree import DiscreteStore
from funfer.runtime.ep.gates import GateSites
from funfer.runtime.ep.grouping import Grouping
from funfer.runtime.ep.stores.store import SiteEvidence, Store
from funfer.runtime.library import Library
from funfer.runtime.messages.convergence import monitored_list
from funfer.runtime.native.structs import Ints, Reals

# With more nonlinear sites than this, their cavities are not saved, and quantities are read off the Gaussians alone.
_MOST_SAVED_TASKS = 200_000
_PROBABILITY_VARIANCE = 0.25  # a probability's steps are measured as if its sd were ½
_INDISTINGUISHABLE = 1e-6  # a difference in log mass, or in sds
_LEAST_BELIEF = 1e-290  # a smaller one may have lost digits


class Evidence(NamedTuple):
    log_evidence: float
    sites: SiteEvidence
    are_cavities_proper: bool


def _case_beliefs(discrete: DiscreteStore) -> Reals:
    """The probability of each case of each gate."""
    network = discrete.network
    return network.belief[network.first[len(discrete.numbers)] : network.first[network.given]]


class State(Fitted):
    """`grouping` is `None` for a model without discrete variables. `ruled_out` are factor tables of densities.

    `is_exact` says that the fixed point is the true posterior, and `is_direct` that one sweep reaches the fixed point.
    `monitored` heads the list of the marginals that must converge.
    """

    def __init__(
        self, kernels: Library, binding: Binding, store: Store, grouping: Grouping | None, ruled_out: Ints
    ) -> None:
        super().__init__(kernels, binding)
        self.store = store
        self.gates: GateSites | None = None
        self.monitored = store.monitored[0]
        if grouping:
            self._start_discrete(grouping, ruled_out)
        parts_are_exact = store.is_direct and (not self.discrete or self.discrete.is_exact)
        self.is_exact = parts_are_exact and not self.gates and not binding.nonlinear_sites.count
        self.is_direct = parts_are_exact and (not grouping or grouping.sites.count <= 1)
        store.moments()  # brings its monitored marginals up to date

    def _start_discrete(self, grouping: Grouping, ruled_out: Ints) -> None:
        self.factor_tables = FactorTables(self.binding)
        self.first_sites = grouping.sites.member[grouping.sites.start[:-1]]
        self.last_sites = grouping.sites.member[grouping.sites.start[1:] - 1]
        self.discrete = DiscreteStore(self._kernels, self.factor_tables, grouping.scopes)
        self.discrete.rule_out(ruled_out)
        self.log_mass = self.discrete.propagate(1.0)
        if grouping.sites.count:
            self.gates = GateSites(self._kernels, self.binding, grouping, self.discrete.network, self.store)
            self._counts_without_gates = records(self.binding.components, Component)["posterior"].copy()
        [self.monitored] = monitored_list([self._other_marginals(self.discrete)])
        self.monitored.next = self.store.monitored[0].address

    def weigh_unlikely_cases(self) -> None:
        """Prepares for a fit of one sweep, in which a gate mixes its cases by their beliefs so far.

        Without the gate's own masses, the belief of a case may underflow although that case is likely in the end.
        """
        if not (self.gates and self.discrete):
            return
        if _case_beliefs(self.discrete).min() < _LEAST_BELIEF:
            self.gates.weigh()
            self.log_mass = self.discrete.propagate(1.0)

    def sweep(self, damping: float) -> float:
        """Updates every message once. Returns the fraction of the step that could be taken."""
        taken = self.store.sweep(damping)
        if self.gates:
            self.gates.sweep(damping)
        if self.discrete and (self.gates or not self.discrete.is_exact):
            self.log_mass = self.discrete.propagate(damping)
            self.monitored.mean[:], self.monitored.variance[:] = self._other_marginals(self.discrete)
        self.store.moments()  # brings its monitored marginals up to date
        return taken

    def _other_marginals(self, discrete: DiscreteStore) -> tuple[Reals, Reals]:
        """The means and variances that must converge besides the store's: of components, cases and discrete values."""
        probabilities = np.concatenate((_case_beliefs(discrete), discrete.core_beliefs()))
        means, variances = self.component_moments()
        return (
            np.concatenate((means, probabilities)),
            np.concatenate((variances, np.full(len(probabilities), _PROBABILITY_VARIANCE))),
        )

    def weigh(self) -> Evidence:
        """Adds up the log evidence, as `SiteEvidence` derives it. No sweep may follow."""
        binding = self.binding
        total, are_gates_proper = binding.log_weight, True
        if self.gates and self.discrete:
            by_gate = self.gates.weigh()
            self.log_mass = self.discrete.propagate(0.0)
            total += float(np.nansum(by_gate))
            are_gates_proper = not np.isnan(by_gate).any()
        if binding.components.count:
            conjugates = Total()
            self._kernels["conjugates"](binding, conjugates)
            total += conjugates.value
        self._make_room_for_tasks()
        sites = self.store.weigh()
        total += self.store.log_prior_at_mean() + sites.total + self.log_mass
        return Evidence(float(total), sites, are_gates_proper and not sites.has_improper_cavity)

    def _make_room_for_tasks(self) -> None:
        """Given room, each nonlinear site saves its cavity when it is weighed. Quantities use those."""
        sites = self.binding.nonlinear_sites.count // len(NonlinearSite.fields)
        if 0 < sites <= _MOST_SAVED_TASKS:
            self.binding.tasks = Buffer(count=sites, items=np.empty(sites * len(QuadratureTask.fields), np.int64))

    def has_twins(self) -> bool:
        """Whether the fit seems stuck where components are interchangeable.

        With gates, the sign is that most have two cases of equal mass. Without, it is that two variables are still at
        their prior means.
        """
        if not (self.gates and self.discrete):
            mean, variance = self.store.moments()
            return bool((np.abs(mean) < _INDISTINGUISHABLE * np.sqrt(variance)).sum() > 1)
        network = self.discrete.network
        first_case = network.first[len(self.discrete.numbers) : network.given + 1]
        gates = len(first_case) - 1
        log_masses = network.log_table[first_case[0] : first_case[-1]]
        gate = np.repeat(np.arange(gates), np.diff(first_case))
        rising_in_each_gate = log_masses[np.lexsort((log_masses, gate))]
        is_twin = (np.abs(np.diff(rising_in_each_gate)) < _INDISTINGUISHABLE) & (np.diff(gate) == 0)
        return 2 * len(np.unique(gate[1:][is_twin])) > gates

    def withdraw(self) -> None:
        """Takes the gates' messages out of the binding, so that another run can start."""
        if self.gates:
            records(self.binding.components, Component)["posterior"] = self._counts_without_gates
