"""An order of elimination by weighted min-fill.

Two variables are neighbours if they share a table, and eliminating a variable makes all its neighbours each other's.
Its *fill* is the sum, over the pairs that this would newly join, of the product of their sizes. The variable with the
least fill goes next, and of equals the one with the smallest cluster.
"""

from collections.abc import Iterator

from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import Pointer, Value, View
from funfer.runtime.abi.discrete import MOST_CASES

# A cost is fill × `_FILL_UNIT` + the cluster's entries, so that one comparison orders by both.
_FILL_UNIT = 2 * MOST_CASES
_INFINITE_COST = 2**62
_MOST_FILL = _INFINITE_COST // _FILL_UNIT - 1


class _VariableSet:
    """Variable v is bit v mod 64 of word v div 64."""

    def __init__(self, code: Code, words: Pointer, word_count: Value) -> None:
        self._code, self.words, self.word_count = code, words, word_count

    def _bit(self, variable: Value) -> Value:
        return self._code.value(1) << (variable & 63)

    def lacks(self, variable: Value) -> Value:
        return (self.words[variable >> 6] & self._bit(variable)) == 0

    def add(self, variable: Value) -> None:
        self.words[variable >> 6] |= self._bit(variable)

    def remove(self, variable: Value) -> None:
        self.words[variable >> 6] &= ~self._bit(variable)

    def add_common(self, first: "_VariableSet", second: "_VariableSet") -> None:
        for word in self._code.range(self.word_count):
            self.words[word] |= first.words[word] & second.words[word]

    def clear(self) -> None:
        for word in self._code.range(self.word_count):
            self.words[word] = 0

    def __iter__(self) -> Iterator[Value]:
        code = self._code
        rest = code.cell(0)
        for word in code.range(self.word_count):
            rest.value = self.words[word]
            with code.repeat(lambda: rest.value != 0):
                lowest_bit = rest.value & -rest.value
                rest.value ^= lowest_bit
                yield 64 * word + code.intrinsic("ctpop", lowest_bit - 1)


def _neighbours(code: Code, search: View, variable: Value) -> _VariableSet:
    """A variable is its own neighbour."""
    return _VariableSet(code, search.neighbours + variable * search.words, search.words)


def find_order(code: Code, network: View, search: View) -> Value:
    """Returns the entries of all the clusters, or 0 if one would be too large."""
    cost, stale = search.cost, _VariableSet(code, search.stale, search.words)
    for table in code.range(network.given):
        for j in code.range(network.start[table], network.stop[table]):
            for k in code.range(network.start[table], network.stop[table]):
                _neighbours(code, search, network.scope[j]).add(network.scope[k])
    for variable in code.range(1, network.variables):
        _neighbours(code, search, variable).add(variable)
        cost[variable] = _cost(code, network, search, variable)

    entries = code.cell(0)
    for step in code.range(network.variables - 1):
        code.leave_if(is_interrupted(code, every=16))
        best = _cheapest(code, network, search)
        code.leave_if(best == 0)
        search.order[step] = best
        entries.value += _cost(code, network, search, best) % _FILL_UNIT  # which also lists its cluster
        cost[best] = _INFINITE_COST
        _eliminate(code, search, best, stale)
        for variable in stale:
            cost[variable] = _cost(code, network, search, variable)
        stale.clear()
    return entries.value


def _cheapest(code: Code, network: View, search: View) -> Value:
    """The first variable with the least cost, or 0 if every cost is infinite."""
    cost = search.cost
    best, least = code.cell(0), code.cell(_INFINITE_COST)
    for variable in code.range(1, network.variables):
        with code.when(cost[variable] < least.value):
            best.value = variable
            least.value = cost[variable]
    return best.value


@subroutine
def _cost(code: Code, network: View, search: View, variable: Value) -> Value:
    """It also lists the variable's `cluster`, unless that is too large."""
    cluster, sizes = search.cluster, network.sizes
    entries, fill = code.cell(1), code.cell(0)
    search.cluster_count = 0
    for member in _neighbours(code, search, variable):
        entries.value *= sizes[member]
        code.leave_if(entries.value > MOST_CASES, _INFINITE_COST)
        joined = _neighbours(code, search, member)
        for k in code.range(search.cluster_count):
            fill.value += joined.lacks(cluster[k]).select(sizes[member] * sizes[cluster[k]], 0)
        cluster[search.cluster_count] = member
        search.cluster_count += 1
    return (fill.value < _MOST_FILL).select(fill.value, _MOST_FILL) * _FILL_UNIT + entries.value


def _eliminate(code: Code, search: View, variable: Value, stale: _VariableSet) -> None:
    """Joins all the pairs in the listed cluster, and takes its variable out of the graph.

    Only the costs of the cluster's members can change, and those of the common neighbours of a newly joined pair.
    """
    cluster = search.cluster
    for j in code.range(search.cluster_count):
        stale.add(cluster[j])
        of_first = _neighbours(code, search, cluster[j])
        for k in code.range(j):
            with code.when(of_first.lacks(cluster[k])):
                of_second = _neighbours(code, search, cluster[k])
                of_first.add(cluster[k])
                of_second.add(cluster[j])
                stale.add_common(of_first, of_second)
    for j in code.range(search.cluster_count):
        _neighbours(code, search, cluster[j]).remove(variable)
    stale.remove(variable)
