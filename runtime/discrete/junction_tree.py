"""The store of discrete variables: a junction tree where that is affordable, or else messages around the loops."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi import Groups
from funfer.runtime.abi.discrete import MOST_CASES, FactorNetwork, Ordering, Role
from funfer.runtime.abi.ragged import spans, starts
from funfer.runtime.discrete.factor_tables import FactorTables
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals

# The entries that a junction tree may have beyond a multiple of the given ones, and a cluster's size where it fails.
_BUDGET, _MULTIPLE = 2**25, 16
_NARROW = 512
# A better order is sought for at most this many variables, and not for a tree with few entries.
_MOST_ORDERED, _FEW = 2**14, 4096


class DiscreteStore:
    """Its tables are the listings that are no sites, then one for each gate, over the variables in `gate_scopes`."""

    def __init__(self, kernels: Library, factor_tables: FactorTables, gate_scopes: Groups) -> None:
        self._kernels, self._factor_tables = kernels, factor_tables
        self.numbers = factor_tables.having(Role.WEIGHT, Role.RESULT, Role.FAULT, Role.EDGE, Role.ATOM, Role.DENSITY)
        own = factor_tables.all[self.numbers]
        counts = np.concatenate((own["count"], np.diff(gate_scopes.start)))
        scope = np.concatenate((factor_tables.variables(self.numbers)[0], gate_scopes.member))
        self.network = network = _planned(kernels, factor_tables.sizes, counts, scope)
        count = network.count
        network.log_table, network.belief = np.zeros((2, network.first[count]))
        network.conditional = np.empty(network.cluster[count])
        weights = factor_tables.having(Role.WEIGHT)
        network.log_table[self._places(weights)] = factor_tables.leaves(weights)[0].view(np.float64)
        sizes, has_variables = np.diff(network.first[: count + 1]), network.stop[:count] > network.start[:count]
        network.core = np.flatnonzero((network.parent[:count] < 0) & has_variables)
        network.core_count = len(network.core)
        largest = int(sizes[network.core].max(initial=0))
        clusters = np.diff(network.cluster[network.given : count + 1])
        network.positions, network.work = np.empty(clusters.max(initial=largest) + 1, np.int64), np.empty(4 * largest)
        self.is_exact = not network.core_count
        if network.core_count:
            self._lay_out_core()

    def _lay_out_core(self) -> None:
        network = self.network
        at, _ = spans(network.start[network.core], (network.stop - network.start[:-1])[network.core])
        sizes, variables = network.sizes, np.unique(network.scope[at])
        network.edge, network.node = np.empty(at.max() + 1, np.int64), np.full(network.variables, -1)
        edges, nodes = starts(sizes[network.scope[at]]), starts(sizes[variables])
        network.edge[at], network.node[variables] = edges[:-1], nodes[:-1]
        network.messages, network.marginals = np.zeros(edges[-1]), np.zeros(nodes[-1])

    def _places(self, numbers: Ints) -> Ints:
        first = self.network.first[np.searchsorted(self.numbers, numbers)]
        return spans(first, self._factor_tables.all["size"][numbers])[0]

    def propagate(self, damping: float) -> float:
        """Brings the beliefs up to date with the tables, and returns the logarithm of their total mass."""
        network = self.network
        self._kernels["discrete collect"](network)
        if network.core_count:
            network.damping = damping
            self._kernels["discrete circulate"](network)
        self._kernels["discrete distribute"](network)
        return network.log_mass

    def beliefs(self, numbers: Ints) -> Reals:
        """The probability of each case of those listings, end to end."""
        return self.network.belief[self._places(numbers)]

    def own_beliefs(self, number: int) -> Reals:
        table, first = self.numbers.searchsorted(number), self.network.first
        return self.network.belief[first[table] : first[table + 1]]

    def chances(self, numbers: Ints) -> Reals:
        """For each of those listings, the probability that its leaf is not 0."""
        leaves, owner = self._factor_tables.leaves(numbers)
        return np.bincount(owner, self.beliefs(numbers) * (leaves != 0), len(numbers)).astype(np.float64)

    def rule_out(self, numbers: Ints) -> None:
        """Gives the weight zero to the cases of those listings whose leaf is not 0."""
        self.network.log_table[self._places(numbers)[self._factor_tables.leaves(numbers)[0] != 0]] = -math.inf

    def watched(self) -> Reals:
        """The beliefs that can still move when no gate does."""
        network = self.network
        return network.belief[spans(network.first[network.core], np.diff(network.first)[network.core])[0]]

    @contextmanager
    def hypothetically(self) -> Iterator[Callable[[NDArray[np.bool_]], bool]]:
        """Gives a function that propagates only the tables picked out, and says whether they leave any run."""
        network = self.network
        given, sizes = network.log_table[: network.first[network.given]], np.diff(network.first[: network.given + 1])
        kept = [given, network.belief, *((network.messages, network.marginals) if network.core_count else ())]
        saved = [array.copy() for array in kept]

        def is_possible(picked: NDArray[np.bool_]) -> bool:
            given[:] = np.where(np.repeat(picked, sizes), saved[0], 0.0)
            for messages in kept[2:]:
                messages[:] = 0.0
            return min(self.propagate(1.0) for _ in range(8 if network.core_count else 1)) > -math.inf

        yield is_possible
        for array, copy in zip(kept, saved, strict=True):
            array[:] = copy


def _planned(kernels: Library, sizes: Ints, counts: Ints, scope: Ints) -> FactorNetwork:
    given, variables = len(counts), len(sizes)
    room = len(scope) + variables * (MOST_CASES.bit_length() + 1)
    start, first, cluster = np.empty((3, given + variables + 1), np.int64)
    stop, parent, child, sibling = np.empty((4, given + variables), np.int64)
    network = FactorNetwork(variables=variables, sizes=sizes, given=given, start=start, first=first, cluster=cluster)
    network.stop, network.parent, network.child, network.sibling = stop, parent, child, sibling
    network.scope, network.lists = np.empty(room, np.int64), np.empty(4 * variables + 2 * room, np.int64)
    start[: given + 1], network.scope[: len(scope)] = starts(counts), scope
    stop[:given] = start[1 : given + 1]
    products = np.multiply.reduceat(np.append(sizes[scope], 1), start[:given])
    first[: given + 1] = starts(np.where(counts > 0, products, 1))
    network.budget = _BUDGET + _MULTIPLE * int(first[given])
    network.widest = MOST_CASES
    is_whole = not kernels["discrete plan"](network)
    entries = int(cluster[network.count]) if is_whole else network.budget + 1
    # The search takes about a step for each pair of variables, and an entry costs some tens of steps.
    if variables <= _MOST_ORDERED and entries > _FEW + variables**2 // 16:
        words = -(-variables // 64)
        order, cost, near = np.empty((3, variables), np.int64)
        ordering = Ordering(order=order, words=words, cost=cost, near=near)
        ordering.joined, ordering.stale = np.zeros(variables * words, np.int64), np.zeros(words, np.int64)
        if 0 < kernels["discrete order"](network, ordering) < entries:
            network.order, network.ordered = order, variables - 1
            is_whole = not kernels["discrete plan"](network)
    if not is_whole:
        network.widest, network.ordered = _NARROW, 0
        kernels["discrete plan"](network)
    return network
