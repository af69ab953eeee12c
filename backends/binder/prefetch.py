"""Prefetching the random values that later rows will ask for, since waiting for memory is most of a large binding.

In `skill.[m.winner]` the position is read from a column of data, where it is followed by the positions of the rows to
come. So the binder can look ahead in that column, and tell the CPU which skills it will soon want.
"""

from collections.abc import Mapping

from funfer.backends.binder.writer import Staged
from funfer.backends.llvm.values import INT, Pointer, Value
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor

_AHEAD = 16  # positions
_LAST_WORD = 4  # of a form with one term


class Prefetcher:
    """For each value that comes from a column of integers, `_last` has the address of that column's last item.

    For a single one, `_read_at` has its own address.
    """

    def __init__(self) -> None:
        self._last: dict[imp.Operand, Value] = {}
        self._read_at: dict[imp.Operand, Value] = {}

    def column(self, location: imp.Location, addresses: Pointer) -> None:
        """`addresses` are those of its values, and of its offsets at each level."""
        if location.type.rank and location.type.base == imp.INT.base:
            count = addresses.code.value(1)
            for level in range(location.type.rank):
                count = Pointer.at(addresses[1 + level], INT)[count]
            self._last[location] = addresses[0] + 8 * (count - 1)

    def follow(self, factor: Factor, values: Mapping[imp.Operand, Staged]) -> None:
        """Given each factor, before it is bound."""
        if factor.kind not in ("position", "item"):
            return
        (first, second), [output] = factor.inputs, factor.outputs
        if factor.kind == "position":
            if first in self._read_at:
                self._last[output], self._read_at[output] = self._last[first], self._read_at[first]
        elif any(operand not in values or values[operand].is_cased for operand in factor.inputs):
            return
        elif first in self._last:
            self._last[output] = self._last[first]
            if not output.type.rank:
                self._read_at[output] = (values[first].array.items + values[second].value).address
        elif second in self._read_at and values[first].kind != "known":
            self._fetch(values[first], second, values[second].value)

    def _fetch(self, staged: Staged, position: imp.Operand, own: Value) -> None:
        """First the item, which is an address, and later what is there."""

        def later(distance: int) -> Value:
            at, last = self._read_at[position] + 8 * distance, self._last[position]
            return Pointer.at((at < last).select(at, last), INT)[0]

        array, near = staged.array, later(_AHEAD)
        (array.items + later(2 * _AHEAD)).prefetch()
        record = Pointer.at(array.items[((near >= 0) & (near < array.length)).select(near, own)], INT)
        record.prefetch()
        (record + _LAST_WORD).prefetch()  # it may lie across two cache lines
