"""Turning a table's rows into blocks of several lanes.

Rows of about one width form a class, whose blocks are as wide as its widest row. A block's rows are taken from far
apart in the class, since neighbours in the data often share variables, and rows updated together should not.
"""

from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import INT, REAL, Pointer, Value, View
from funfer.runtime.abi import RowMoments

_CLASSES = 8 * 32


def _class(width: Value) -> Value:
    """Widths under 16 have a class each, and wider ones share with those of the same four leading bits."""
    return (width < 8).select(width, (width.to(REAL).bits() >> 49) - 8 * 1025)


def arrange(lanes: int, code: Code, table: View, packed: View) -> None:
    """Fills in `count`, `start` and `order`, which need room for 256 blocks beyond what the rows would fill."""
    start, order = table.start, packed.order
    rows, widest, first, blocks, block, lane = (code.scratch(INT, _CLASSES) for _ in range(6))
    for c in code.range(_CLASSES):
        rows[c] = widest[c] = block[c] = lane[c] = 0
    for row in code.range(table.count):
        width = start[row + 1] - start[row]
        c = _class(width)
        rows[c] += 1
        widest[c] = (width > widest[c]).select(width, widest[c])
    packed.count = packed.start[0] = 0
    for c in code.range(_CLASSES):
        first[c], blocks[c] = packed.count, (rows[c] + (lanes - 1)) // lanes
        for b in code.range(first[c], first[c] + blocks[c]):
            packed.start[b + 1] = packed.start[b] + widest[c]
            order.lanes(lanes)[b] = -1
        packed.count += blocks[c]
    for row in code.range(table.count):
        c = _class(start[row + 1] - start[row])
        order[(first[c] + block[c]) * lanes + lane[c]] = row
        wraps = block[c] + 1 == blocks[c]
        block[c], lane[c] = wraps.select(0, block[c] + 1), lane[c] + wraps.to(INT)


class _Vectors:
    """Appends vectors to an array, reusing an equal one nearby. Sweeps are bound by memory, and most vectors repeat."""

    def __init__(self, code: Code, vectors: Pointer, at: Pointer, first: Value) -> None:
        self._code, self._vectors, self._at, self._count = code, vectors, at, code.cell(first)
        self._first = first

    def put(self, k: Value, vector: Value, *distances: Value | int) -> None:
        """Makes it vector `k`. Those that many places before are the ones tried."""
        found = self._code.cell(self._count.value)
        self._vectors[found.value] = vector
        for distance in distances:
            with (
                self._code.when(k - self._first >= distance),
                self._code.when(~(self._vectors[self._at[k - distance]] != vector).any()),
            ):
                found.value = self._at[k - distance]
        self._at[k] = found.value
        self._count.value += (found.value == self._count.value).bits()


def pack(parameters: int, lanes: int, code: Code, table: View, packed: View, shard: View) -> None:
    """A padding row has no terms, a noise of 1, and the other parameters of its block's first row."""
    start, variable, coefficient, parameter = table.start, table.variable, table.coefficient, table.parameter
    coefficients = _Vectors(code, packed.coefficient.lanes(lanes), packed.coefficient_at, packed.start[shard.first])
    values = _Vectors(code, packed.parameter.lanes(lanes), packed.parameter_at, shard.first * parameters)
    firsts, counts, vector = code.scratch(INT, lanes), code.scratch(INT, lanes), code.scratch(REAL, lanes * parameters)
    for block in code.range(shard.first, shard.stop):
        order, at = packed.order + block * lanes, packed.start[block]
        for lane in code.range(lanes):
            is_row = order[lane] >= 0
            row = is_row.select(order[lane], order[0])
            firsts[lane], counts[lane] = start[row], is_row.select(start[row + 1] - start[row], 0)
            vector[lane] = is_row.select(parameter[row * parameters], 1.0)
            for k in range(1, parameters):
                vector[k * lanes + lane] = parameter[row * parameters + k]
        for k in range(parameters):
            values.put(block * parameters + k, vector.lanes(lanes)[k], parameters)
        width = packed.start[block + 1] - at
        for j in code.range(width):
            variables = packed.variable + (at + j) * lanes
            for lane in code.range(lanes):
                for is_term in code.either(j < counts[lane]):
                    variables[lane] = 2 * variable[firsts[lane] + j] if is_term else 0
                    vector[lane] = coefficient[firsts[lane] + j] if is_term else 0.0
            coefficients.put(at + j, vector.lanes(lanes)[0], 1, width)


def unpack(lanes: int, code: Code, packed: View, report: View, unpacked: View) -> None:
    """Puts a report on a packed table into the order of the rows."""
    for at in code.range(packed.count * lanes):
        row = packed.order[at]
        with code.when(row >= 0):
            for field in RowMoments.fields:
                getattr(unpacked, field)[row] = getattr(report, field)[at]
