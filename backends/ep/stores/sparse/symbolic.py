"""The pattern of the factor, for a given order of elimination.

Eliminating a variable joins all its neighbours, so a row need only join its first variable to each of the others. The
entries in row i of the factor are then the columns on the paths to i, in the elimination tree, from those that are
joined to i (Liu, 1990). A column's parent in that tree is its first entry.

A *band* needs no tree. Each of its columns has all the positions up to the last that it reaches.
"""

from collections.abc import Iterator

from funfer.backends.llvm.code import Code
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import REAL, Operand, Value, View
from funfer.runtime.abi.sparse import MOST_PANEL_COLUMNS, NONE

# A smaller panel is quicker a column at a time.
_LEAST_PANEL_COLUMNS, _LEAST_PANEL_ROWS = 3, 32
_WIDEST_BAND = _LEAST_PANEL_ROWS - 1
_BEYOND_ALL = 2**31


def _joining_rows(code: Code, adjacency: View, table: View) -> Iterator[tuple[Value, Value]]:
    """Loops over the first term and the end of each row that is read, if it has several terms."""
    stride = adjacency.stride
    for k in code.range((table.count + stride - 1) // stride):
        first, stop = table.start[k * stride], table.start[k * stride + 1]
        with code.when(stop - first > 1):
            yield first, stop


def count_degrees(code: Code, adjacency: View, table: View) -> None:
    degree, variable = adjacency.degree, table.variable
    for first, stop in _joining_rows(code, adjacency, table):
        for k in code.range(first, stop):
            degree[variable[k]] += 1


def _add_edge(adjacency: View, source: Value, target: Value) -> None:
    edge = adjacency.edges
    adjacency.target[edge], adjacency.next[edge] = target, adjacency.first[source]
    adjacency.first[source], adjacency.edges = edge, edge + 1


def join(is_symmetric: bool, code: Code, adjacency: View, table: View) -> None:
    """Adds an edge from each of a row's positions to its first one, and if it `is_symmetric` one back."""
    position, variable = adjacency.position, table.variable
    for first, stop in _joining_rows(code, adjacency, table):
        lead = code.cell(_BEYOND_ALL)
        for k in code.range(first, stop):
            at = position[variable[k]]
            lead.value = ((at != NONE) & (at < lead.value)).select(at, lead.value)
        for k in code.range(first, stop):
            at = position[variable[k]]
            with code.when(at > lead.value):
                _add_edge(adjacency, at, lead.value)
                if is_symmetric:
                    _add_edge(adjacency, lead.value, at)


def _neighbours(code: Code, adjacency: View, vertex: Value) -> Iterator[Value]:
    edge = code.cell(adjacency.first[vertex])
    with code.repeat(lambda: edge.value != NONE):
        yield adjacency.target[edge.value]
        edge.value = adjacency.next[edge.value]


def _entries(code: Code, pattern: View, adjacency: View) -> Iterator[tuple[Value, Value]]:
    """Loops over the row and the column of each entry of the factor, row by row."""
    parent, visitor = pattern.parent, pattern.visitor
    for i in code.range(pattern.size):
        code.leave_if(is_interrupted(code, every=1024))
        parent[i], visitor[i] = NONE, i
        for lead in _neighbours(code, adjacency, i):
            column = code.cell(lead)
            with code.repeat(lambda: visitor[column.value] != i):  # noqa: B023
                j = column.value
                visitor[j] = i
                yield i, j
                parent[j] = column.value = (parent[j] == NONE).select(i, parent[j])


def count_entries(code: Code, pattern: View, adjacency: View) -> Operand:
    """Fills `start`, which arrives as zeros. Returns 0 as soon as there are too many entries."""
    start, entries, most = pattern.start, code.cell(0), pattern.most_entries
    for _, j in _entries(code, pattern, adjacency):
        start[j + 1] += 1
        entries.value += 1
        code.leave_if(entries.value > most)
    operations = code.cell(0.0)
    for j in code.range(pattern.size):
        count = start[j + 1].to(REAL)
        operations.value += count * count
        start[j + 1] += start[j]
    pattern.operations = operations.value
    return 1


def list_entries(code: Code, pattern: View, adjacency: View) -> None:
    """Fills `index`, with `last` counting each column's entries so far, and then finds the panels."""
    start, index, listed = pattern.start, pattern.index, pattern.last
    for i, j in _entries(code, pattern, adjacency):
        index[start[j] + listed[j]] = i
        listed[j] += 1
    _find_panels(code, pattern)


def extend_band(code: Code, pattern: View, table: View) -> Operand:
    """In the reversed order, makes `last[j]` the most that a row which starts at position j reaches beyond j.

    Returns 0 as soon as that is too far for a band.
    """
    reach, variable, size = pattern.last, table.variable, pattern.size
    for row in code.range(table.count):
        first, stop = table.start[row], table.start[row + 1]
        with code.when(stop - first > 1):
            lowest, highest = code.cell(variable[first]), code.cell(variable[first])
            for k in code.range(first + 1, stop):
                lowest.value, highest.value = _smaller(lowest.value, variable[k]), _larger(highest.value, variable[k])
            code.leave_if(highest.value - lowest.value > _WIDEST_BAND)
            reach[size - highest.value] = _larger(reach[size - highest.value], highest.value - lowest.value)
    return 1


def count_band(code: Code, pattern: View) -> None:
    """Fills `start`. A column reaches as far as its own rows do, or as far as the column before it."""
    start, reach = pattern.start, pattern.last
    count, entries, operations = code.cell(0), code.cell(0), code.cell(0)
    start[0] = 0
    for j in code.range(pattern.size):
        count.value = _larger(reach[j], count.value - 1)
        entries.value += count.value
        operations.value += count.value * count.value
        start[j + 1] = entries.value
    pattern.operations = operations.value.to(REAL)


def list_band(code: Code, pattern: View) -> None:
    """Fills the rest. No column of a band is long enough for a panel."""
    start, index, size = pattern.start, pattern.index, pattern.size
    order, position, last = pattern.order, pattern.position, pattern.last
    position[0] = NONE
    for j in code.range(size):
        order[j], position[size - j], last[j] = size - j, j, j
        first = start[j]
        for k in code.range(start[j + 1] - first):
            index[first + k] = j + 1 + k


def _smaller(a: Value, b: Value) -> Value:
    return (a < b).select(a, b)


def _larger(a: Value, b: Value) -> Value:
    return (a > b).select(a, b)


def _find_panels(code: Code, pattern: View) -> None:
    def count(j: Value) -> Value:
        return code.value(pattern.start[j + 1] - pattern.start[j])

    first = code.cell(0)
    for j in code.range(pattern.size):
        goes_on = code.cell(False)
        with code.when((pattern.parent[j] == j + 1) & (j + 1 - first.value < MOST_PANEL_COLUMNS)):
            goes_on.value = count(j) == count(j + 1) + 1
        with code.when(~goes_on.value):
            is_panel = (j + 1 - first.value >= _LEAST_PANEL_COLUMNS) & (count(first.value) >= _LEAST_PANEL_ROWS)
            for column in code.range(first.value, j + 1):
                pattern.last[column] = is_panel.select(j, column)
            with code.when(is_panel & (count(j) > pattern.widest_below_panel)):
                pattern.widest_below_panel = count(j)
            first.value = j + 1


def widest_separator(code: Code, pattern: View, adjacency: View) -> Value:
    """A rough count of the vertices that must be taken out to halve the graph. They end as a dense block of the factor.

    Each level of a breadth-first search separates those before it from those after, and of two levels in a row the
    smaller will do. So will one vertex for each edge that closes a loop. It uses only the pattern's scratch arrays.
    """
    queue, is_seen = pattern.parent, pattern.visitor
    for vertex in code.range(adjacency.vertices):
        is_seen[vertex] = 0
    head, tail, widest = code.cell(0), code.cell(0), code.cell(0)

    for root in code.range(adjacency.vertices):
        with code.when(is_seen[root] == 0):
            is_seen[root], queue[tail.value] = 1, root
            tail.value += 1
            # Each edge is met from both ends, so the edges of the search's own tree count twice too.
            closing_ends, previous, separator = code.cell(0), code.cell(0), code.cell(0)
            with code.repeat(lambda: head.value < tail.value):
                stop = tail.value
                width = stop - head.value
                separator.value = _larger(separator.value, _smaller(width, previous.value))
                for at in code.range(head.value, stop):
                    for neighbour in _neighbours(code, adjacency, queue[at]):
                        closing_ends.value += 1
                        with code.when(is_seen[neighbour] == 0):
                            is_seen[neighbour], queue[tail.value] = 1, neighbour
                            tail.value += 1
                            closing_ends.value -= 2
                head.value, previous.value = stop, width
            widest.value = _larger(widest.value, _smaller(separator.value, closing_ends.value // 2))
    return widest.value
