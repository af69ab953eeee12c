"""Sum-product on a junction tree: one pass up and one pass down.

Let a cluster have the eliminated variable x and the other variables s, and let φ(x, s) be the product of its children.

    `collect` goes up:       m(s) = Σₓ φ(x, s) is the message, and p(x | s) = φ(x, s) / m(s) is kept.
    `distribute` goes down:  p(x, s) = p(x | s) p(s), where p(s) is the belief of the message.

The belief of each child is then a marginal of p(x, s). The way up is in logarithms, since weights can be far too small
for a double. The way down has only probabilities, and needs no division.
"""

import math
from collections.abc import Iterator

from funfer.backends.discrete.scopes import case_count, project
from funfer.backends.discrete.softmax import normalise, normalise_lanes
from funfer.backends.llvm.arithmetic import maximum
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Pointer, Type, Value, View

_LEAST_BLOCK = 64  # entries, unless the whole cluster has fewer
_LANES = 8


def collect(code: Code, network: View) -> None:
    """Works out each message and conditional distribution. Sets `log_mass`, but for the core's part in it.

    Each message is scaled to have a largest entry of 1. The mass is the product of those scales, and of the given
    tables that have no variables.
    """
    log_mass = code.cell(0.0)
    for message in code.range(network.given, network.count):
        cluster, log_message = _cluster(network, message), network.log_table + network.first[message]
        entries, cases = _entry_count(network, message), case_count(network, message)
        for entry in code.range(entries):
            cluster[entry] = 0.0
        for child in _children(code, network, message):
            _multiply_in(code, network, message, child)

        values, vector_end = entries // cases, cases & -_LANES
        for case in code.range(0, vector_end, _LANES):
            (log_message + case).lanes(_LANES)[0] = normalise_lanes(code, _LANES, cluster + case, values, step=cases)
        for case in code.range(vector_end, cases):
            log_message[case] = normalise(code, cluster + case, values, step=cases)
        log_mass.value += _take_out_largest(code, log_message, cases)
    for table in code.range(network.given):
        with code.when(_has_no_variables(network, table)):
            log_mass.value += network.log_table[network.first[table]]
    network.log_mass = log_mass.value


def distribute(code: Code, network: View) -> None:
    """Sets the belief of every table, given those of the core. It leaves each cluster's p(x, s) in `conditional`."""
    for table in code.range(network.count):
        with code.when(_has_no_variables(network, table)):
            network.belief[network.first[table]] = 1.0
    for message in code.range(network.count - 1, network.given - 1, -1):
        cluster, belief = _cluster(network, message), network.belief + network.first[message]
        cases = case_count(network, message)
        for value in code.range(_entry_count(network, message) // cases):
            for case in code.range(cases):
                cluster[value * cases + case] *= belief[case]
        for child in _children(code, network, message):
            _marginalise(code, network, message, child)


def _cluster(network: View, message: Value) -> Pointer:
    entries: Pointer = network.conditional + network.cluster[message]
    return entries


def _entry_count(network: View, message: Value) -> Value:
    count: Value = network.cluster[message + 1] - network.cluster[message]
    return count


def _has_no_variables(network: View, table: Value) -> Value:
    is_empty: Value = network.start[table] == network.stop[table]
    return is_empty


def _children(code: Code, network: View, message: Value) -> Iterator[Value]:
    child = code.cell(network.child[message])
    with code.repeat(lambda: child.value >= 0):
        yield child.value
        child.value = network.sibling[child.value]


def _take_out_largest(code: Code, logs: Pointer, count: Value) -> Value:
    """Subtracts the largest from each, unless it is −∞, and returns it."""
    largest = code.cell(-math.inf)
    for k in code.range(count):
        largest.value = maximum(logs[k], largest.value)
    with code.when(largest.value > -math.inf):
        for k in code.range(count):
            logs[k] -= largest.value
    return largest.value


@subroutine
def _map_to_child(code: Code, network: View, message: Value, child: Value) -> Value:
    """Finds the child's case for each entry of the cluster, without a table as large as the cluster.

    The cluster's first few variables span a *block* of B entries, and B is returned. Entry k of block b then belongs
    to the child's case positions[k] + positions[B + b].
    """
    sizes, positions = network.sizes, network.positions
    scope, child_scope = network.scope + network.start[message], network.scope + network.start[child]
    count = network.stop[message] - network.start[message] + 1  # with the eliminated variable
    child_count = network.stop[child] - network.start[child]
    inner, block_size = code.cell(0), code.cell(1)
    with code.repeat(lambda: (inner.value < count) & (block_size.value < _LEAST_BLOCK)):
        block_size.value *= sizes[scope[inner.value]]
        inner.value += 1
    project(code, sizes, scope, inner.value, child_scope, child_count, positions)
    outer = count - inner.value
    project(code, sizes, scope + inner.value, outer, child_scope, child_count, positions + block_size.value)
    return code.value(block_size.value)


def _blocks(
    code: Code, network: View, message: Value, block_size: Value, of_child: Pointer
) -> Iterator[tuple[Pointer, Pointer]]:
    """Loops over the blocks of `_map_to_child`. Gives each one's entries, and `of_child` moved to its first case."""
    clusters, offsets = network.conditional, network.positions + block_size
    at, stop = code.cell(network.cluster[message]), network.cluster[message + 1]
    number = code.cell(0)
    with code.repeat(lambda: at.value < stop):
        yield clusters + at.value, of_child + offsets[number.value]
        at.value += block_size
        number.value += 1


def _multiply_in(code: Code, network: View, message: Value, child: Value) -> None:
    """Adds the child's logarithms to the cluster's."""
    block_size, positions = _map_to_child(code, network, message, child), network.positions
    for entries, logs in _blocks(code, network, message, block_size, network.log_table + network.first[child]):
        for k in code.range(block_size):
            entries[k] += logs[positions[k]]


def _marginalise(code: Code, network: View, message: Value, child: Value) -> None:
    """Sets the child's belief to the sums of the cluster's probabilities.

    If the child lacks the cluster's first variables, whole runs of entries go to one case. A run is added up in
    registers, since each addition to the same place in memory would wait for the last.
    """
    block_size, positions = _map_to_child(code, network, message, child), network.positions
    run_end = code.cell(1)
    with code.repeat(lambda: (run_end.value < block_size) & (positions[run_end.value] == 0)):
        run_end.value += 1
    run_length = run_end.value

    def add_runs(entries: Pointer, sums: Pointer) -> None:
        at = code.cell(0)
        with code.repeat(lambda: at.value < block_size):
            sums[positions[at.value]] += _sum(code, entries + at.value, run_length)
            at.value += run_length

    belief = network.belief + network.first[child]
    for case in code.range(case_count(network, child)):
        belief[case] = 0.0
    for entries, sums in _blocks(code, network, message, block_size, belief):
        for is_scattered in code.either(run_length == 1):
            if is_scattered:
                for k in code.range(block_size):
                    sums[positions[k]] += entries[k]
            else:
                add_runs(entries, sums)


def _sum(code: Code, entries: Pointer, count: Value) -> Value:
    total, vector_end = code.cell(0.0), count & -_LANES
    with code.when(vector_end > 0):
        totals = code.cell(0.0, Type(REAL.scalar, _LANES))
        for k in code.range(0, vector_end, _LANES):
            totals.value += (entries + k).lanes(_LANES)[0]
        total.value = totals.value.total()
    for k in code.range(vector_end, count):
        total.value += entries[k]
    return total.value
