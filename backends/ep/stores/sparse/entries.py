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
    start, index = pattern.start, pattern.index
    positions, count = index + start[j], start[j + 1] - start[j]
    panel = code.cell(NONE)
    for a in code.range(count):
        target = positions[a]
        end = start[target + 1]
        with code.when(pattern.last[target] != panel.value):
            panel.value, at = pattern.last[target], code.cell(start[target])
            for b in code.range(a + 1, count):
                with code.when(index[at.value] != positions[b]):
                    at.value = search(code, index, at.value, end, positions[b])
                from_end[b] = end - at.value
                at.value += 1
        yield a, target, end


def difference(value: Value, subtracted: Value) -> Value:
    """It is exactly 0 when only rounding is left of it."""
    left = value - subtracted
    return (abs(left) > _CANCELLED * abs(value)).select(left, 0.0)
