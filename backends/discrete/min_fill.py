"""An order of elimination by weighted min-fill, as `layout.discrete.Ordering` describes it.

Eliminating a variable joins all its neighbours. Its *fill* is the sum, over the pairs not yet joined, of the product of
their sizes. The variable with the least fill goes next, and of equals the one with the smallest cluster.
"""

from collections.abc import Iterator

from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import Pointer, Value, View
from funfer.runtime.abi.discrete import MOST_CASES

_NEVER = 2**62
_MOST_FILL = _NEVER // (2 * MOST_CASES) - 1


def _members(code: Code, bits: Pointer, words: Value) -> Iterator[Value]:
    for word in code.range(words):
        rest = code.cell(bits[word])
        with code.repeat(lambda: rest.value != 0):  # noqa: B023
            lowest = rest.value & -rest.value
            rest.value ^= lowest
            yield 64 * word + code.intrinsic("ctpop", lowest - 1)


def _bit(code: Code, member: Value) -> Value:
    return code.value(1) << (member & 63)


def _neighbours(ordering: View, variable: Value) -> Pointer:
    """A variable is its own neighbour."""
    bits: Pointer = ordering.joined + variable * ordering.words
    return bits


def _are_apart(code: Code, ordering: View, a: Value, b: Value) -> Value:
    return (_neighbours(ordering, a)[b >> 6] & _bit(code, b)) == 0


@subroutine
def _cost(code: Code, network: View, ordering: View, variable: Value) -> Value:
    """Lists the variable's cluster in `near`, unless it is too large."""
    near, sizes, size, fill = ordering.near, network.sizes, code.cell(1), code.cell(0)
    ordering.near_count = 0
    for member in _members(code, _neighbours(ordering, variable), ordering.words):
        size.value *= sizes[member]
        code.leave_if(size.value > MOST_CASES, _NEVER)
        for k in code.range(ordering.near_count):
            fill.value += _are_apart(code, ordering, member, near[k]).select(sizes[member] * sizes[near[k]], 0)
        near[ordering.near_count] = member
        ordering.near_count += 1
    return (fill.value < _MOST_FILL).select(fill.value, _MOST_FILL) * (2 * MOST_CASES) + size.value


def _join_neighbours(code: Code, ordering: View, variable: Value) -> None:
    """Takes the variable out of the graph, and marks those whose cost may change as `stale`."""
    near, stale = ordering.near, ordering.stale
    for j in code.range(ordering.near_count):
        own = _neighbours(ordering, near[j])
        stale[near[j] >> 6] |= _bit(code, near[j])
        for k in code.range(j):
            with code.when(_are_apart(code, ordering, near[j], near[k])):
                other = _neighbours(ordering, near[k])
                own[near[k] >> 6] |= _bit(code, near[k])
                other[near[j] >> 6] |= _bit(code, near[j])
                for word in code.range(ordering.words):
                    stale[word] |= own[word] & other[word]
    for j in code.range(ordering.near_count):
        _neighbours(ordering, near[j])[variable >> 6] &= ~_bit(code, variable)
    stale[variable >> 6] &= ~_bit(code, variable)


def min_fill(code: Code, network: View, ordering: View) -> Value:
    """Returns the entries of all the clusters, or 0 if one is too large."""
    cost, scope, entries = ordering.cost, network.scope, code.cell(0)
    for table in code.range(network.given):
        for j in code.range(network.start[table], network.stop[table]):
            for k in code.range(network.start[table], network.stop[table]):
                _neighbours(ordering, scope[j])[scope[k] >> 6] |= _bit(code, scope[k])
    for variable in code.range(1, network.variables):
        _neighbours(ordering, variable)[variable >> 6] |= _bit(code, variable)
        cost[variable] = _cost(code, network, ordering, variable)
    for step in code.range(network.variables - 1):
        best, least = code.cell(0), code.cell(_NEVER)
        for variable in code.range(1, network.variables):
            with code.when(cost[variable] < least.value):
                best.value, least.value = variable, cost[variable]
        code.leave_if(least.value == _NEVER)
        entries.value += _cost(code, network, ordering, best.value) % (2 * MOST_CASES)
        ordering.order[step], cost[best.value] = best.value, _NEVER
        _join_neighbours(code, ordering, best.value)
        for variable in _members(code, ordering.stale, ordering.words):
            cost[variable] = _cost(code, network, ordering, variable)
        for word in code.range(ordering.words):
            ordering.stale[word] = 0
    return entries.value
