"""Building a junction tree by variable elimination. This looks only at the tables' scopes, never at their entries.

To eliminate a variable, all the tables that have it and are not yet absorbed become the children of a new table, the
message. Its scope is the union of theirs, without that variable.
"""

from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, Cell, Pointer, Value, View

_FIRST_LIMIT = 4  # on a cluster's entries
_STALLED = 64  # a scan has stalled if it eliminates fewer than one variable in so many
_MOST_STALLS = 64  # at the highest limit


def build_tree(code: Code, network: View, elimination: View) -> Value:
    """Eliminates all the variables that it can afford to, and returns how many are left."""
    for variable in code.range(network.variables):
        elimination.first_occurrence[variable] = -1
        elimination.last_seen[variable] = 0
        elimination.remaining[variable] = variable + 1
    network.count = network.given
    network.cluster[network.given] = 0
    for table in code.range(network.given):
        _list_occurrences(code, network, elimination, table)

    left = code.cell(network.variables - 1)
    for k in code.range(elimination.ordered):
        left.value -= _eliminate(code, network, elimination, elimination.order[k], elimination.largest_cluster, k + 1)
    with code.when(elimination.ordered == 0):
        _eliminate_cheapest_first(code, network, elimination, left)
    return left.value


def _eliminate_cheapest_first(code: Code, network: View, elimination: View, left: Cell) -> None:
    """Scans the variables, and eliminates each whose cluster is within a limit. The limit rises when a scan stalls.

    This needs no priority queue, so it serves millions of variables. Scans alternate in direction, so that a chain is
    consumed in one scan from whichever end is cheap.
    """
    remaining, queue, highest_limit = elimination.remaining, elimination.queue, elimination.largest_cluster
    limit, attempt, stalls = code.cell(_FIRST_LIMIT), code.cell(0), code.cell(0)
    with code.repeat(lambda: (left.value > 0) & (stalls.value < _MOST_STALLS)):
        tried = left.value
        for k in code.range(tried):
            queue[k] = remaining[tried - 1 - k]
        left.value = 0
        for k in code.range(tried):
            attempt.value += 1
            with code.when(_eliminate(code, network, elimination, queue[k], limit.value, attempt.value) == 0):
                remaining[left.value] = queue[k]
                left.value += 1

        eliminated = tried - left.value
        with code.when(_STALLED * eliminated < tried):
            with code.when(limit.value == highest_limit):
                stalls.value = (eliminated == 0).select(_MOST_STALLS, stalls.value + 1)
            raised = limit.value + limit.value // 2
            limit.value = (raised < highest_limit).select(raised, highest_limit)


@subroutine
def _list_occurrences(code: Code, network: View, elimination: View, table: Value) -> None:
    """Enters a new table, which has no parent yet, at the head of each of its variables' lists."""
    network.parent[table] = -1
    for position in code.range(network.start[table], network.stop[table]):
        variable = network.scope[position]
        elimination.table_at[position] = table
        elimination.next_occurrence[position] = elimination.first_occurrence[variable]
        elimination.first_occurrence[variable] = position


@subroutine
def _eliminate(code: Code, network: View, elimination: View, variable: Value, limit: Value, attempt: Value) -> int:
    """Returns 1, or 0 if the cluster would have more than `limit` entries or go over the budget.

    `attempt` must differ from that of every earlier call.
    """
    message = network.count
    stop, entries = _gather_scope(code, network, elimination, variable, limit, attempt)
    code.leave_if((entries > limit) | (network.cluster[message] + entries > elimination.budget))

    network.child[message] = -1
    position = code.cell(elimination.first_occurrence[variable])
    with code.repeat(lambda: position.value >= 0):
        table = elimination.table_at[position.value]
        network.parent[table] = message
        network.sibling[table] = network.child[message]
        network.child[message] = table
        position.value = elimination.next_occurrence[position.value]

    network.stop[message] = stop
    network.scope[stop] = variable
    network.start[message + 1] = stop + 1
    network.cluster[message + 1] = network.cluster[message] + entries
    network.first[message + 1] = network.first[message] + entries // network.sizes[variable]
    network.count = message + 1
    _list_occurrences(code, network, elimination, message)
    return 1


def _gather_scope(
    code: Code, network: View, elimination: View, variable: Value, limit: Value, attempt: Value
) -> tuple[Value, Value]:
    """Writes the variable's neighbours as the scope of the next table. Returns its end, and the cluster's entries.

    On its way it unlinks the absorbed tables from the variable's list. Past the `limit`, the caller returns 0 at once.
    """
    scope, last_seen = network.scope, elimination.last_seen
    stop = code.cell(network.start[network.count])
    entries = code.cell(network.sizes[variable])
    last_seen[variable] = attempt

    # The address of the link that leads to the present occurrence.
    link_address = code.cell((elimination.first_occurrence + variable).address)
    with code.repeat(lambda: Pointer.at(link_address.value, INT)[0] >= 0):
        link = Pointer.at(link_address.value, INT)
        table, next_link = elimination.table_at[link[0]], elimination.next_occurrence + link[0]
        for is_absorbed in code.either(network.parent[table] >= 0):
            if is_absorbed:
                link[0] = next_link[0]
            else:
                for position in code.range(network.start[table], network.stop[table]):
                    neighbour = scope[position]
                    with code.when(last_seen[neighbour] != attempt):
                        entries.value *= network.sizes[neighbour]
                        code.leave_if(entries.value > limit)
                        last_seen[neighbour] = attempt
                        scope[stop.value] = neighbour
                        stop.value += 1
                link_address.value = next_link.address
    return stop.value, entries.value
