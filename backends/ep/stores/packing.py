"""Turning a table's rows into blocks of several lanes.

Rows of about one width form a class, whose blocks are as wide as its widest row. A class's rows are dealt out to its
blocks in turn, so a block's rows come from far apart in the data. Neighbours in the data often share variables, and
rows that are updated together should not.
"""

from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import INT, REAL, Pointer, Value, View
from funfer.runtime.abi import RowMoments
from funfer.runtime.abi.stores import WIDTH_CLASSES

_PADDING = -1  # the row of a lane that has none


def _width_class(width: Value) -> Value:
    """Widths under 16 have a class each, and wider ones share with those of the same four leading bits.

    The top of a double is its exponent and the three bits after its leading one. For 8.0 that is 8 × 1026.
    """
    return (width < 8).select(width, (width.to(REAL).bits() >> 49) - 8 * 1025)


def arrange(lanes: int, code: Code, table: View, packed: View) -> None:
    """Fills in `count`, `start` and `order`, which need room for one partly filled block in every class."""
    start, order = table.start, packed.order
    rows, widest, first_block, blocks, next_block, next_lane = (code.scratch(INT, WIDTH_CLASSES) for _ in range(6))
    for c in code.range(WIDTH_CLASSES):
        rows[c] = widest[c] = next_block[c] = next_lane[c] = 0

    # Count each class's rows.
    for row in code.range(table.count):
        width = start[row + 1] - start[row]
        c = _width_class(width)
        rows[c] += 1
        widest[c] = (width > widest[c]).select(width, widest[c])

    # Lay out its blocks.
    packed.count = packed.start[0] = 0
    for c in code.range(WIDTH_CLASSES):
        first_block[c] = packed.count
        blocks[c] = (rows[c] + (lanes - 1)) // lanes
        for block in code.range(first_block[c], first_block[c] + blocks[c]):
            packed.start[block + 1] = packed.start[block] + widest[c]
            order.lanes(lanes)[block] = _PADDING
        packed.count += blocks[c]

    # Deal out the rows.
    for row in code.range(table.count):
        c = _width_class(start[row + 1] - start[row])
        order[(first_block[c] + next_block[c]) * lanes + next_lane[c]] = row
        is_last_block = next_block[c] + 1 == blocks[c]
        next_block[c] = is_last_block.select(0, next_block[c] + 1)
        next_lane[c] += is_last_block.to(INT)


class _SharedVectors:
    """Appends vectors to an array, reusing an equal one nearby. Sweeps are bound by memory, and most vectors repeat.

    `at[k]` says where vector k is. This writer's numbers and places both begin at `first`.
    """

    def __init__(self, code: Code, vectors: Pointer, at: Pointer, first: Value) -> None:
        self._code, self._vectors, self._at, self._first = code, vectors, at, first
        self._next_place = code.cell(first)

    def put(self, k: Value, vector: Value, *distances: Value | int) -> None:
        """Makes it vector `k`. The vectors that come those distances before it are the ones tried."""
        code = self._code
        place = code.cell(self._next_place.value)
        self._vectors[place.value] = vector
        for distance in distances:
            with code.when(k - self._first >= distance):
                earlier = self._at[k - distance]
                with code.when(~(self._vectors[earlier] != vector).any()):
                    place.value = earlier
        self._at[k] = place.value
        self._next_place.value += (place.value == self._next_place.value).bits()


def pack(parameter_count: int, lanes: int, code: Code, table: View, packed: View, shard: View) -> None:
    """Copies the rows into the shard's blocks.

    A padding row has no terms, a noise of 1, and the other parameters of its block's first row. A padding term is 0
    times variable 0.
    """
    start, variable, coefficient, parameter = table.start, table.variable, table.coefficient, table.parameter
    first_term, first_parameter = packed.start[shard.first], shard.first * parameter_count
    coefficients = _SharedVectors(code, packed.coefficient.lanes(lanes), packed.coefficient_at, first_term)
    parameters = _SharedVectors(code, packed.parameter.lanes(lanes), packed.parameter_at, first_parameter)
    row_starts, row_widths = code.scratch(INT, lanes), code.scratch(INT, lanes)
    staged = code.scratch(REAL, lanes * parameter_count)  # vectors, while they are filled in lane by lane

    def pack_parameters(block: Value) -> None:
        """It also notes where each lane's terms are."""
        order = packed.order + block * lanes
        for lane in code.range(lanes):
            is_row = order[lane] >= 0
            row = is_row.select(order[lane], order[0])
            row_starts[lane] = start[row]
            row_widths[lane] = is_row.select(start[row + 1] - start[row], 0)
            staged[lane] = is_row.select(parameter[row * parameter_count], 1.0)
            for k in range(1, parameter_count):
                staged[k * lanes + lane] = parameter[row * parameter_count + k]
        for k in range(parameter_count):
            parameters.put(block * parameter_count + k, staged.lanes(lanes)[k], parameter_count)

    def pack_terms(block: Value) -> None:
        first = packed.start[block]
        width = packed.start[block + 1] - first
        for j in code.range(width):
            ids = packed.variable + (first + j) * lanes
            for lane in code.range(lanes):
                for is_term in code.either(j < row_widths[lane]):
                    ids[lane] = 2 * variable[row_starts[lane] + j] if is_term else 0
                    staged[lane] = coefficient[row_starts[lane] + j] if is_term else 0.0
            # The likely equals are the term before, and the same term of the block before.
            coefficients.put(first + j, staged.lanes(lanes)[0], 1, width)

    for block in code.range(shard.first, shard.stop):
        pack_parameters(block)
        pack_terms(block)


def unpack(lanes: int, code: Code, packed: View, report: View, unpacked: View) -> None:
    """Puts a report on a packed table into the order of the rows."""
    for at in code.range(packed.count * lanes):
        row = packed.order[at]
        with code.when(row >= 0):
            for field in RowMoments.fields:
                getattr(unpacked, field)[row] = getattr(report, field)[at]
