"""Sum-product on the discrete variables, as `layout.discrete.Network` describes it.

Variables are eliminated one by one, the cheapest first. If all can be, the clusters form a junction tree, and one pass
up and one down are exact. Otherwise the tables that are left pass messages among themselves, around their loops.
"""

import math
from collections.abc import Iterator

from funfer.backends.discrete.scopes import project
from funfer.backends.llvm.arithmetic import maximum
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Operand, Pointer, Type, Value, View
from funfer.backends.numerics.special import exp, log

# In the core a message of zero is this logarithm, so that it can be divided out again.
_ZERO = -1e5
_BLOCK, _LANES = 64, 8


class _Lists:
    """For each variable, a linked list of the positions in `scope` where it occurs."""

    def __init__(self, network: View) -> None:
        self.head, self.seen, self.waiting, self.left = (network.lists + k * network.variables for k in range(4))
        self._links = network.lists + 4 * network.variables

    def link(self, position: Value) -> Pointer:
        """The next position, then this one's table."""
        link: Pointer = self._links + 2 * position
        return link


@subroutine
def _enlist(code: Code, network: View, table: Value) -> None:
    lists = _Lists(network)
    network.parent[table] = -1
    for position in code.range(network.start[table], network.stop[table]):
        variable, link = network.scope[position], lists.link(position)
        link[0], link[1], lists.head[variable] = lists.head[variable], table, position


@subroutine
def _eliminate(code: Code, network: View, variable: Value, limit: Value, attempt: Value) -> int:
    """Returns 0 if the variable's cluster would have more than `limit` entries."""
    lists, message, scope = _Lists(network), network.count, network.scope
    stop, size = code.cell(network.start[message]), code.cell(network.sizes[variable])
    lists.seen[variable], at = attempt, code.cell((lists.head + variable).address)
    with code.repeat(lambda: Pointer.at(at.value, scope.item)[0] >= 0):
        holder = Pointer.at(at.value, scope.item)
        link = lists.link(holder[0])
        for is_absorbed in code.either(network.parent[link[1]] >= 0):
            if is_absorbed:
                holder[0] = link[0]
                continue
            for position in code.range(network.start[link[1]], network.stop[link[1]]):
                with code.when(lists.seen[scope[position]] != attempt):
                    size.value *= network.sizes[scope[position]]
                    code.leave_if(size.value > limit)
                    lists.seen[scope[position]], scope[stop.value] = attempt, scope[position]
                    stop.value += 1
            at.value = link.address
    code.leave_if((size.value > limit) | (network.cluster[message] + size.value > network.budget))
    network.child[message], at.value = -1, lists.head[variable]
    with code.repeat(lambda: at.value >= 0):
        at.value, table = lists.link(at.value)[0], lists.link(at.value)[1]
        network.parent[table], network.sibling[table], network.child[message] = message, network.child[message], table
    scope[stop.value], network.stop[message], network.start[message + 1] = variable, stop.value, stop.value + 1
    network.cluster[message + 1] = network.cluster[message] + size.value
    network.first[message + 1] = network.first[message] + size.value // network.sizes[variable]
    network.count = message + 1
    _enlist(code, network, message)
    return 1


def plan(code: Code, network: View) -> Value:
    """Follows the `order`, or scans back and forth with a limit that rises when progress stalls.

    Returns how many variables are left.
    """
    lists, left = _Lists(network), code.cell(network.variables - 1)
    limit, attempt, patience = code.cell(4), code.cell(0), code.cell(64)
    for variable in code.range(network.variables):
        lists.head[variable], lists.seen[variable], lists.left[variable] = -1, 0, variable + 1
    network.count, network.cluster[network.given] = network.given, 0
    for table in code.range(network.given):
        _enlist(code, network, table)
    for k in code.range(network.ordered):
        left.value -= _eliminate(code, network, network.order[k], network.widest, k + 1)
    code.leave_if(network.ordered > 0, left.value)
    with code.repeat(lambda: (left.value > 0) & (patience.value > 0)):
        before = left.value
        for k in code.range(before):
            lists.waiting[k] = lists.left[before - 1 - k]
        left.value = 0
        for k in code.range(before):
            attempt.value += 1
            lists.left[left.value] = lists.waiting[k]
            left.value += 1 - _eliminate(code, network, lists.waiting[k], limit.value, attempt.value)
        with code.when(64 * (before - left.value) < before):
            patience.value -= (limit.value == network.widest).select((before == left.value).select(64, 1), 0)
            raised = limit.value + limit.value // 2
            limit.value = (raised < network.widest).select(raised, network.widest)
    return left.value


def _size(network: View, table: Value) -> Value:
    size: Value = network.first[table + 1] - network.first[table]
    return size


@subroutine
def _place_child(code: Code, network: View, message: Value, table: Value) -> Value:
    """Cuts the cluster into blocks, and returns their size.

    `positions` then has the place in the table of each entry of the first block, and after those that of each block.
    """
    whole, part = (network.scope + network.start[t] for t in (message, table))
    count, part_count = network.stop[message] - network.start[message] + 1, network.stop[table] - network.start[table]
    inner, block, positions = code.cell(0), code.cell(1), network.positions
    with code.repeat(lambda: (inner.value < count) & (block.value < _BLOCK)):
        block.value *= network.sizes[whole[inner.value]]
        inner.value += 1
    project(code, network.sizes, whole, inner.value, part, part_count, positions)
    project(code, network.sizes, whole + inner.value, count - inner.value, part, part_count, positions + block.value)
    return code.value(block.value)


def _blocks(code: Code, network: View, message: Value, block: Value, own: Pointer) -> Iterator[tuple[Pointer, Pointer]]:
    """Loops over the blocks of `_place_child`, each with its place among the child's `own` entries."""
    cluster, places, stop = network.conditional, network.positions + block, network.cluster[message + 1]
    at, number = code.cell(network.cluster[message]), code.cell(0)
    with code.repeat(lambda: at.value < stop):
        yield cluster + at.value, own + places[number.value]
        at.value, number.value = at.value + block, number.value + 1


def _multiply_in(code: Code, network: View, message: Value, table: Value) -> None:
    block, positions = _place_child(code, network, message, table), network.positions
    for entries, own in _blocks(code, network, message, block, network.log_table + network.first[table]):
        for k in code.range(block):
            entries[k] += own[positions[k]]


def _sum_out(code: Code, network: View, message: Value, table: Value) -> None:
    """Each run of entries that share a case of the child is added up in registers, which memory would make wait."""
    block, positions, run = _place_child(code, network, message, table), network.positions, code.cell(1)
    with code.repeat(lambda: (run.value < block) & (positions[run.value] == 0)):
        run.value += 1
    belief, length = network.belief + network.first[table], run.value
    for case in code.range(_size(network, table)):
        belief[case] = 0.0
    for entries, own in _blocks(code, network, message, block, belief):
        for is_scattered in code.either(length == 1):
            if is_scattered:
                for k in code.range(block):
                    own[positions[k]] += entries[k]
                continue
            at = code.cell(0)
            with code.repeat(lambda: at.value < block):  # noqa: B023
                own[positions[at.value]] += _total(code, entries + at.value, length)
                at.value += length


def _total(code: Code, entries: Pointer, count: Value) -> Value:
    total, rest = code.cell(0.0), count & -_LANES
    with code.when(rest > 0):
        totals = code.cell(0.0, Type(REAL.scalar, _LANES))
        for k in code.range(0, rest, _LANES):
            totals.value += (entries + k).lanes(_LANES)[0]
        total.value = totals.value.total()
    for k in code.range(rest, count):
        total.value += entries[k]
    return total.value


def collect(code: Code, network: View) -> None:
    """Works out each message, and the conditional distribution of its variable. Sets `log_mass` but for the core."""
    total = code.cell(0.0)
    for message in code.range(network.given, network.count):
        cluster, out = network.conditional + network.cluster[message], network.log_table + network.first[message]
        entries, size = network.cluster[message + 1] - network.cluster[message], _size(network, message)
        for entry in code.range(entries):
            cluster[entry] = 0.0
        table = code.cell(network.child[message])
        with code.repeat(lambda: table.value >= 0):  # noqa: B023
            _multiply_in(code, network, message, table.value)
            table.value = network.sibling[table.value]
        largest, values, rest = code.cell(-math.inf), entries // size, size & -_LANES
        for case in code.range(0, rest, _LANES):
            (out + case).lanes(_LANES)[0] = _normalise_lanes(code, cluster + case, values, size)
        for case in code.range(rest, size):
            out[case] = _normalise(code, cluster + case, values, size).bits(REAL)
        for case in code.range(size):
            largest.value = maximum(out[case], largest.value)
        total.value += largest.value
        for case in code.range((largest.value > -math.inf).select(size, 0)):
            out[case] -= largest.value
    for table_number in code.range(network.given):
        with code.when(network.start[table_number] == network.stop[table_number]):
            total.value += network.log_table[network.first[table_number]]
    network.log_mass = total.value


def _normalise_lanes(code: Code, logs: Pointer, count: Value, step: Value) -> Value:
    """As `_normalise`, for several neighbouring cases at once."""
    vector = Type(REAL.scalar, _LANES)
    largest, total = code.cell(-math.inf, vector), code.cell(0.0, vector)
    for k in code.range(count):
        largest.value = maximum((logs + k * step).lanes(_LANES)[0], largest.value)
    for k in code.range(count):
        entries = (logs + k * step).lanes(_LANES)
        entries[0] = exp((entries[0] > -math.inf).select(entries[0] - largest.value, -math.inf))
        total.value += entries[0]
    divisor = code.value(maximum(total.value, 1.0))
    scale = 1.0 / divisor
    for k in code.range(count):
        (logs + k * step).lanes(_LANES)[0] *= scale
    return code.value(largest.value + log(divisor))


@subroutine
def _normalise(code: Code, logs: Pointer, count: Operand, step: Operand) -> Value:
    """Turns logarithms into probabilities, and returns the bits of the logarithm of their sum."""
    largest, total = code.cell(-math.inf), code.cell(0.0)
    for k in code.range(count):
        largest.value = maximum(logs[k * step], largest.value)
    for k in code.range(count):
        gap, weight = logs[k * step] - largest.value, code.cell(0.0)
        with code.when(gap > -math.inf):
            weight.value = 1.0
            with code.when(gap < 0.0):
                weight.value = exp(gap)
        logs[k * step] = weight.value
        total.value += weight.value
    code.leave_if(total.value <= 1.0, largest.value.bits())
    for k in code.range(count):
        logs[k * step] *= 1.0 / total.value
    return (largest.value + log(total.value)).bits()


def distribute(code: Code, network: View) -> None:
    """The belief of every table, from those of the core. It uses up what `collect` left."""
    for table_number in code.range(network.count):
        with code.when(network.start[table_number] == network.stop[table_number]):
            network.belief[network.first[table_number]] = 1.0
    for message in code.range(network.count - 1, network.given - 1, -1):
        cluster, outside = network.conditional + network.cluster[message], network.belief + network.first[message]
        entries, size = network.cluster[message + 1] - network.cluster[message], _size(network, message)
        for value in code.range(entries // size):
            for case in code.range(size):
                cluster[value * size + case] *= outside[case]
        table = code.cell(network.child[message])
        with code.repeat(lambda: table.value >= 0):  # noqa: B023
            _sum_out(code, network, message, table.value)
            table.value = network.sibling[table.value]


def circulate(code: Code, network: View) -> None:
    """Updates the core's messages forward and back, then sets its beliefs and adds Bethe's estimate to `log_mass`."""
    count = network.core_count
    for step in code.range(3 * count):
        turn, k = step // count, step % count
        table = network.core[(turn == 1).select(count - 1 - k, k)]
        log_mass = _pass_through(code, network, table, (turn == 2).select(0.0, network.damping)).bits(REAL)
        network.log_mass += (turn == 2).select(log_mass, 0.0)
    for variable in code.range(network.variables):
        with code.when(network.node[variable] >= 0):
            network.log_mass += _log_sum(code, network, variable)


def _log_sum(code: Code, network: View, variable: Value) -> Value:
    for value in code.range(network.sizes[variable]):
        network.work[value] = network.marginals[network.node[variable] + value]
    return _normalise(code, network.work, network.sizes[variable], 1).bits(REAL)


def _cavity(code: Code, network: View, position: Value, cavity: Pointer) -> Value:
    """Writes the cavity with its largest value at 0, and returns that value."""
    variable, largest = network.scope[position], code.cell(-math.inf)
    for value in code.range(network.sizes[variable]):
        outgoing = network.messages[network.edge[position] + value]
        cavity[value] = network.marginals[network.node[variable] + value] - outgoing
        largest.value = maximum(cavity[value], largest.value)
    for value in code.range(network.sizes[variable]):
        cavity[value] = (cavity[value] - largest.value > 0.5 * _ZERO).select(cavity[value] - largest.value, -math.inf)
    return largest.value


@subroutine
def _pass_through(code: Code, network: View, table: Value, damping: Value) -> Value:
    size, start, stop = _size(network, table), network.start[table], network.stop[table]
    cavity, fresh, mass, joint = (network.work + k * size for k in range(4))
    belief, positions, log_mass = network.belief + network.first[table], network.positions, code.cell(0.0)

    def place(position: Value) -> None:
        project(code, network.sizes, network.scope + start, stop - start, network.scope + position, 1, positions)

    for case in code.range(size):
        joint[case] = network.log_table[network.first[table] + case]
    for position in code.range(start, stop):
        log_mass.value -= _log_sum(code, network, network.scope[position]) - _cavity(code, network, position, cavity)
        place(position)
        for case in code.range(size):
            joint[case] += cavity[positions[case]]
    for case in code.range(size):
        belief[case] = joint[case]
    log_mass.value += _normalise(code, belief, size, 1).bits(REAL)
    for position in code.range(start, ((damping > 0.0) & (log_mass.value > -math.inf)).select(stop, 0)):
        variable, largest = network.scope[position], code.cell(-math.inf)
        values, outgoing = network.sizes[variable], network.messages + network.edge[position]
        _cavity(code, network, position, cavity)
        place(position)
        for value in code.range(values):
            fresh[value], mass[value] = -math.inf, 0.0
        for case in code.range(size):
            fresh[positions[case]] = maximum(joint[case], fresh[positions[case]])
        for case in code.range(size):
            mass[positions[case]] += (joint[case] > -math.inf).select(exp(joint[case] - fresh[positions[case]]), 0.0)
        for value in code.range(values):
            fresh[value] += log(mass[value]) - cavity[value]  # NaN where the cavity is zero
            largest.value = maximum(fresh[value], largest.value)
        for value in code.range(values):
            with code.when(cavity[value] > -math.inf):
                target = fresh[value] - largest.value
                change = (target > _ZERO).select(damping * (target - outgoing[value]), _ZERO - outgoing[value])
                outgoing[value] += change
                network.marginals[network.node[variable] + value] += change
    return log_mass.value.bits()
