"""Choosing the shape of a junction tree.

The quick way eliminates whichever variables are cheap as it meets them. If that gives a large tree, weighted min-fill
looks for a better order. If neither tree is affordable, only the variables with small clusters are eliminated, and the
rest are left to loopy belief propagation.
"""

import numpy as np

from funfer.runtime.abi.discrete import MOST_CASES, Elimination, FactorNetwork, MinFill
from funfer.runtime.abi.ragged import starts
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints

# A tree's clusters may have this many entries, and so many more for each entry of the given tables.
_BUDGET = 2**25
_BUDGET_PER_ENTRY = 16
_LARGEST_LOOPY_CLUSTER = 512
# Min-fill is tried on at most this many variables, and not on a tree with few entries.
_MOST_FOR_MIN_FILL = 2**14
_FEW_ENTRIES = 4096


def planned_network(kernels: Library, sizes: Ints, scope_lengths: Ints, scopes: Ints) -> FactorNetwork:
    """A network with its tree, but no entries yet. `scopes` has the given tables' variables, end to end."""
    network = _given_tables(sizes, scope_lengths, scopes)
    variables, positions = network.variables, len(network.scope)
    elimination = Elimination(
        largest_cluster=MOST_CASES, budget=_BUDGET + _BUDGET_PER_ENTRY * int(network.first[network.given])
    )
    elimination.first_occurrence, elimination.last_seen = np.empty((2, variables), np.int64)
    elimination.remaining, elimination.queue = np.empty((2, variables), np.int64)
    elimination.next_occurrence, elimination.table_at = np.empty((2, positions), np.int64)

    def eliminates_all() -> bool:
        return kernels["discrete eliminate"](network, elimination) == 0

    is_complete = eliminates_all()
    entries = int(network.cluster[network.count]) if is_complete else elimination.budget + 1
    # Min-fill takes about a step for each pair of variables, and an entry costs some tens of steps.
    if variables <= _MOST_FOR_MIN_FILL and entries > _FEW_ENTRIES + variables**2 // 16:
        search = _new_search(variables)
        if 0 < kernels["discrete min-fill"](network, search) < entries:
            elimination.order = search.order
            elimination.ordered = variables - 1
            is_complete = eliminates_all()
    if not is_complete:
        elimination.ordered = 0
        elimination.largest_cluster = _LARGEST_LOOPY_CLUSTER
        eliminates_all()
    return network


def _given_tables(sizes: Ints, scope_lengths: Ints, scopes: Ints) -> FactorNetwork:
    """With room for a message from every variable."""
    given, variables = len(scope_lengths), len(sizes)
    network = FactorNetwork(variables=variables, sizes=sizes, given=given)
    network.start, network.first, network.cluster = np.empty((3, given + variables + 1), np.int64)
    network.stop, network.parent, network.child, network.sibling = np.empty((4, given + variables), np.int64)
    # Each variable of a cluster at least doubles its entries, which bounds the length of its scope.
    network.scope = np.empty(len(scopes) + variables * (MOST_CASES.bit_length() + 1), np.int64)

    network.scope[: len(scopes)] = scopes
    network.start[: given + 1] = starts(scope_lengths)
    network.stop[:given] = network.start[1 : given + 1]
    cases = np.multiply.reduceat(np.append(sizes[scopes], 1), network.start[:given])
    network.first[: given + 1] = starts(np.where(scope_lengths > 0, cases, 1))  # `reduceat` has no empty product
    return network


def _new_search(variables: int) -> MinFill:
    words = (variables + 63) // 64
    search = MinFill(words=words, neighbours=np.zeros(variables * words, np.int64), stale=np.zeros(words, np.int64))
    search.order, search.cost, search.cluster = np.empty((3, variables), np.int64)
    return search
