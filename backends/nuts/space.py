"""Arithmetic on vectors that have a number for each coordinate of a density."""

from collections.abc import Iterator

from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import REAL, Cell, Operand, Pointer, Type, Value, View
from funfer.runtime.abi.density import DENSITY_LANES


def wide(array: Pointer) -> Pointer:
    return array.lanes(DENSITY_LANES)


class Space:
    """`owner` has the fields `density` and `evaluate`. Vectors are passed as `wide` pointers."""

    def __init__(self, code: Code, owner: View) -> None:
        self._code, self._density, self._evaluate = code, owner.density, owner.evaluate
        self.size: Value = self._density.size
        self.length: Value = (self.size + (DENSITY_LANES - 1)) // DENSITY_LANES
        self.point, self.gradient = wide(self._density.position), wide(self._density.gradient)

    def chunks(self) -> Iterator[Value]:
        return self._code.range(self.length)

    def row(self, table: Pointer, number: Operand) -> Pointer:
        return wide(table) + self.length * number

    def new_sum(self) -> Cell:
        return self._code.cell(0.0, Type(REAL.scalar, DENSITY_LANES))

    def copy(self, target: Pointer, source: Pointer) -> None:
        for i in self.chunks():
            target[i] = source[i]

    def add(self, target: Pointer, factor: Value, source: Pointer) -> None:
        for i in self.chunks():
            target[i] += factor * source[i]

    def dot(self, first: Pointer, second: Pointer) -> Value:
        total = self.new_sum()
        for i in self.chunks():
            total.value += first[i] * second[i]
        return total.value.total()

    def log_density(self) -> Value:
        """At `point`. It also sets `gradient`."""
        self._code.call(self._evaluate, self._density)
        wide(self._density.gradient + self.size)[0] = 0.0
        height: Value = self._density.log_density
        return height
