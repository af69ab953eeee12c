"""A stable merge sort of positions by their keys."""

from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, Pointer, Value
from funfer.backends.numerics.factorisations import Steps

_GREATEST = 2**63 - 1
ROOM_PER_ITEM = 4  # a key and a position, before a pass and after it


def sort_key(x: Value) -> Value:
    """An integer that orders as the number does. The two zeros are equal, and NaN comes first."""
    if not x.is_real:
        return x
    magnitude = abs(x).bits()
    return (x != x).select(-_GREATEST, (x < 0.0).select(-magnitude, magnitude))


def argsort(code: Code, positions: Pointer, room: Pointer, steps: Steps, count: Value) -> None:
    """Replaces the keys that are in `positions` by their positions, in the keys' rising order."""
    source, target = code.cell(room.address), code.cell((room + 2 * count).address)
    for i in code.range(count):
        room[2 * i], room[2 * i + 1] = positions[i], i
    passes = code.cell(0)
    with code.repeat(lambda: code.value(1) << passes.value < count):
        passes.value += 1
    for number in steps(passes.value):
        _merge_runs(code, Pointer.at(source.value, INT), Pointer.at(target.value, INT), count, code.value(1) << number)
        source.value, target.value = target.value, source.value
    for i in code.range(count):
        positions[i] = Pointer.at(source.value, INT)[2 * i + 1]


@subroutine
def _merge_runs(code: Code, source: Pointer, target: Pointer, count: Value, width: Value) -> None:
    """Merges each two neighbouring sorted runs of that width."""

    def clipped(end: Value) -> Value:
        return (end < count).select(end, count)

    for pair in code.range((count + 2 * width - 1) // (2 * width)):
        start = 2 * width * pair
        middle, stop = clipped(start + width), clipped(start + 2 * width)
        left, right = code.cell(start), code.cell(middle)
        for k in code.range(start, stop):
            has_left, has_right = left.value < middle, right.value < stop
            # A run that is used up is read at `start`, which is inside the array, and what is read there is not used.
            left_key = source[2 * has_left.select(left.value, start)]
            right_key = source[2 * has_right.select(right.value, start)]
            takes_left = has_left & (~has_right | (left_key <= right_key))
            taken = takes_left.select(left.value, right.value)
            target[2 * k], target[2 * k + 1] = source[2 * taken], source[2 * taken + 1]
            left.value += takes_left.to(INT)
            right.value += (~takes_left).to(INT)
