"""Finding the entries of a sparse factor."""

from collections.abc import Iterator

from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import Pointer, Value, View
from funfer.runtime.abi.sparse import NONE

_CANCELLED = 2.0**-46  # a difference below this fraction of its terms is rounding


def column(code: Code, pattern: View, j: Value) -> Iterator[tuple[Value, Value]]:
    """Loops over the place and the position of each of a column's entries."""
    index = pattern.index
    for at in code.range(pattern.start[j], pattern.start[j + 1]):
        yield at, index[at]


@subroutine
def search(code: Code, index: Pointer, first: Value, stop: Value, wanted: Value) -> Value:
    """The place of a position among rising ones, or `NONE`. It takes one step if they are consecutive."""
    code.leave_if(first >= stop, NONE)
    latest, earliest = first + (wanted - index[first]), stop - 1 - (index[stop - 1] - wanted)
    low, high = (
        code.cell((earliest > first).select(earliest, first)),
        code.cell((latest < stop).select(latest, stop - 1)),
    )
    code.leave_if(low.value > high.value, NONE)
    with code.repeat(lambda: low.value < high.value):
        middle = (low.value + high.value) >> 1
        is_before = index[middle] < wanted
        low.value, high.value = is_before.select(middle + 1, low.value), is_before.select(high.value, middle)
    return (index[low.value] == wanted).select(low.value, NONE)


def entry(code: Code, pattern: View, i: Value, j: Value) -> Value:
    """The place of the entry for two different positions, or `NONE`."""
    earlier, later = (i < j).select(i, j), (i < j).select(j, i)
    first, stop = pattern.start[earlier], pattern.start[earlier + 1]
    at = code.cell(first + (later - earlier - 1))  # where a band has it
    with code.skippable() as is_found_if:
        with code.when((at.value >= first) & (at.value < stop)):
            is_found_if(pattern.index[at.value] == later)
        at.value = search(code, pattern.index, first, stop, later)
    return at.value


def columns_below(code: Code, gaussian: View, j: Value) -> Iterator[tuple[Value, Value, Value]]:
    """Loops over j's entries, giving the number a of each, its position, and the end of that position's own column.

    The entry that joins it to j's b-th position, for b > a, is then `from_end[b]` before that end. Those distances are
    the same for all the columns of a panel.
    """
    pattern, from_end = gaussian.pattern, gaussian.from_end
    count, recorded_at = pattern.start[j + 1] - pattern.start[j], code.cell(0)
    with code.when(pattern.has_distances != 0):
        recorded_at.value = pattern.first_distance[j]
    for a, target, is_new_panel in _targets(code, pattern, j):
        with code.when(is_new_panel):
            for is_recorded in code.either(pattern.has_distances != 0):
                if is_recorded:
                    recorded = pattern.distances + recorded_at.value
                    for k in code.range(count - a - 1):
                        from_end[a + 1 + k] = recorded[k]
                    recorded_at.value += count - a - 1
                else:
                    _search_distances(code, pattern, j, a, from_end + (a + 1))
        yield a, target, pattern.start[target + 1]


def _targets(code: Code, pattern: View, j: Value) -> Iterator[tuple[Value, Value, Value]]:
    """Loops over the number and the position of j's entries, and whether each is the first in its panel."""
    positions, panel = pattern.index + pattern.start[j], code.cell(NONE)
    for a in code.range(pattern.start[j + 1] - pattern.start[j]):
        target = positions[a]
        is_new_panel = pattern.last[target] != panel.value
        panel.value = pattern.last[target]
        yield a, target, is_new_panel


def _search_distances(code: Code, pattern: View, j: Value, a: Value, distances: Pointer) -> None:
    """Of j's positions after the a-th, from the end of the a-th one's column."""
    start, index = pattern.start, pattern.index
    target, later = index[start[j] + a], index + (start[j] + a + 1)
    at, end = code.cell(start[target]), start[target + 1]
    for k in code.range(start[j + 1] - start[j] - a - 1):
        with code.when(index[at.value] != later[k]):
            at.value = search(code, index, at.value, end, later[k])
        distances[k] = end - at.value
        at.value += 1


def record_distances(code: Code, pattern: View) -> Value:
    """Returns how many there are. It writes them only if the pattern `has_distances`, and so has room for them."""
    total = code.cell(0)
    for j in code.range(pattern.size):
        pattern.first_distance[j] = total.value
        with code.when(pattern.last[j] == j):
            for a, _, is_new_panel in _targets(code, pattern, j):
                with code.when(is_new_panel):
                    with code.when(pattern.has_distances != 0):
                        _search_distances(code, pattern, j, a, pattern.distances + total.value)
                    total.value += pattern.start[j + 1] - pattern.start[j] - a - 1
    return total.value


def difference(value: Value, subtracted: Value) -> Value:
    """It is exactly 0 when only rounding is left of it."""
    left = value - subtracted
    return (abs(left) > _CANCELLED * abs(value)).select(left, 0.0)
