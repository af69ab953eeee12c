"""The store of discrete variables: a junction tree where that is affordable, or else messages around the loops."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi import Groups
from funfer.runtime.abi.discrete import Role
from funfer.runtime.abi.ragged import spans, starts
from funfer.runtime.discrete.factor_tables import FactorTables
from funfer.runtime.discrete.planning import planned_network
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals

_ROUNDS_TO_FIND_A_ZERO = 8  # of loopy propagation


class DiscreteStore:
    """The network's given tables are the factor tables in `numbers`, and then one for each of the `gate_scopes`.

    Of the first kind, only the tables of weights have any weight. The others are there to receive beliefs. The
    entries of the second kind are for the engine to fill in.
    """

    def __init__(self, kernels: Library, factor_tables: FactorTables, gate_scopes: Groups) -> None:
        self._kernels, self._factor_tables = kernels, factor_tables
        self.numbers = factor_tables.having(Role.WEIGHT, Role.RESULT, Role.FAULT, Role.EDGE, Role.ATOM, Role.DENSITY)
        variables, _ = factor_tables.variables(self.numbers)
        scope_lengths = np.concatenate((factor_tables.all["count"][self.numbers], np.diff(gate_scopes.start)))
        scopes = np.concatenate((variables, gate_scopes.member))
        self.network = planned_network(kernels, factor_tables.sizes, scope_lengths, scopes)
        self._find_core()
        self._allocate_entries()
        self.is_exact = not self.network.core_count
        if not self.is_exact:
            self._lay_out_core()

        weights = factor_tables.having(Role.WEIGHT)
        log_weights, _ = factor_tables.leaves(weights)
        self.network.log_table[self._entries(weights)] = log_weights.view(np.float64)

    def _find_core(self) -> None:
        network, count = self.network, self.network.count
        has_variables = network.stop[:count] > network.start[:count]
        network.core = np.flatnonzero((network.parent[:count] < 0) & has_variables)
        network.core_count = len(network.core)

    def _allocate_entries(self) -> None:
        network, count = self.network, self.network.count
        network.log_table, network.belief = np.zeros((2, network.first[count]))
        network.conditional = np.empty(network.cluster[count])
        cluster_sizes = np.diff(network.cluster[network.given : count + 1])
        largest_in_core = self._core_sizes().max(initial=0)
        network.positions = np.empty(cluster_sizes.max(initial=largest_in_core) + 1, np.int64)
        if network.core_count:
            network.cavity, network.joint, network.peak, network.mass = np.empty((4, largest_in_core))

    def _core_sizes(self) -> Ints:
        network = self.network
        return network.first[network.core + 1] - network.first[network.core]

    def _lay_out_core(self) -> None:
        """Makes room for the loopy messages, which start flat."""
        network, core = self.network, self.network.core
        positions, _ = spans(network.start[core], network.stop[core] - network.start[core])
        message_starts = starts(network.sizes[network.scope[positions]])
        network.edge = np.empty(positions.max() + 1, np.int64)
        network.edge[positions] = message_starts[:-1]
        network.messages = np.zeros(message_starts[-1])

        variables = np.unique(network.scope[positions])
        marginal_starts = starts(network.sizes[variables])
        network.node = np.full(network.variables, -1)
        network.node[variables] = marginal_starts[:-1]
        network.marginals = np.zeros(marginal_starts[-1])
        network.zeros = np.zeros(marginal_starts[-1], np.int64)

    def _entries(self, numbers: Ints) -> Ints:
        """Where the cases of those factor tables are in `log_table` and `belief`."""
        first = self.network.first[np.searchsorted(self.numbers, numbers)]
        entries, _ = spans(first, self._factor_tables.all["size"][numbers])
        return entries

    def propagate(self, damping: float) -> float:
        """Brings the beliefs up to date with the tables, and returns the logarithm of their total mass.

        With a core, this is one round of loopy propagation, and the mass is Bethe's estimate.
        """
        network = self.network
        self._kernels["discrete collect"](network)
        if network.core_count:
            network.damping = damping
            self._kernels["discrete loopy"](network)
        self._kernels["discrete distribute"](network)
        return network.log_mass

    def beliefs(self, numbers: Ints) -> Reals:
        """The probability of each case of those factor tables, end to end."""
        return self.network.belief[self._entries(numbers)]

    def beliefs_of(self, number: int) -> Reals:
        """The same for one table, without a copy."""
        table, first = self.numbers.searchsorted(number), self.network.first
        return self.network.belief[first[table] : first[table + 1]]

    def probabilities(self, numbers: Ints) -> Reals:
        """For each of those factor tables, the probability that its leaf is not 0."""
        leaves, owner = self._factor_tables.leaves(numbers)
        return np.bincount(owner, self.beliefs(numbers) * (leaves != 0), len(numbers)).astype(np.float64)

    def rule_out(self, numbers: Ints) -> None:
        """Gives the weight zero to the cases of those factor tables whose leaf is not 0."""
        leaves, _ = self._factor_tables.leaves(numbers)
        self.network.log_table[self._entries(numbers)[leaves != 0]] = -math.inf

    def core_beliefs(self) -> Reals:
        """The beliefs of the core, which can still move when no given table does."""
        entries, _ = spans(self.network.first[self.network.core], self._core_sizes())
        return self.network.belief[entries]

    @contextmanager
    def hypothetically(self) -> Iterator[Callable[[NDArray[np.bool_]], bool]]:
        """Gives a function that propagates only some of the given tables, and says whether they leave any mass.

        The tables, beliefs and loopy messages are put back afterwards.
        """
        network = self.network
        log_table = network.log_table[: network.first[network.given]]
        table_sizes = np.diff(network.first[: network.given + 1])
        loopy_state = [] if self.is_exact else [network.messages, network.marginals, network.zeros]
        rounds = 1 if self.is_exact else _ROUNDS_TO_FIND_A_ZERO
        true_log_table = log_table.copy()
        copies = [(array, array.copy()) for array in (network.belief, *loopy_state)]

        def is_possible(is_included: NDArray[np.bool_]) -> bool:
            log_table[:] = np.where(np.repeat(is_included, table_sizes), true_log_table, 0.0)
            for array in loopy_state:
                array[:] = 0
            return min(self.propagate(1.0) for _ in range(rounds)) > -math.inf

        yield is_possible
        log_table[:] = true_log_table
        for array, copy in copies:
            array[:] = copy
