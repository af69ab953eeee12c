"""The code of `sum`, `dot`, `logsumexp`, `choice` and `chosen`, whose rows are arrays of any length."""

from collections.abc import Iterator

from funfer.backends.density.emitter import OF_CASES
from funfer.backends.density.maps import Rows
from funfer.backends.llvm.arithmetic import multiply_add
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import INT, REAL, Pointer, Type, Value
from funfer.backends.numerics.array_primitives import log_sum_exp, weight
from funfer.backends.sampling import variates
from funfer.compiler.ir.graph import Factor, Graph
from funfer.compiler.ir.imp import Operand
from funfer.runtime.abi.density import DENSITY_LANES

_VECTOR = Type(REAL.scalar, DENSITY_LANES)


def active_first(factor: Factor, graph: Graph) -> list[Operand]:
    """The operands that have a column on the segment's tape. Those of `solve` share one."""
    if factor.kind == "solve":
        return [factor.outputs[0]]
    return sorted(factor.inputs, key=lambda operand: operand not in graph.random)


class ReductionWriter:
    def __init__(self, code: Code, rows: Rows, factor: Factor, graph: Graph) -> None:
        self._code, self._rows, self._kind = code, rows, factor.kind
        self._skips_nan = factor.kind == "choice" or factor.detail == OF_CASES
        self._is_bilinear = factor.kind == "dot" and graph.random.issuperset(factor.inputs)
        density, table = rows.density, rows.segment
        self._table, self._values, self._adjoints = table, density.values, density.adjoints
        self._start, self._slots, self._output = table.start, table.slots, table.output

    def _layouts(self) -> Iterator[bool]:
        """Whether it is dense, for each way that it may be laid out."""
        if self._kind in ("dot", "sum", "logsumexp") and not self._is_bilinear:
            yield from self._code.either(self._table.is_dense != 0)
        else:
            yield False

    def _item(self, i: Value) -> Value:
        return self._code.value(self._values[self._slots[i]])

    def _other(self, i: Value) -> Value:
        table = self._table
        return self._code.value(self._values[table.other_slots[i]] if self._is_bilinear else table.known[i])

    def forward(self) -> None:
        for is_dense in self._layouts():
            if is_dense:
                self._dense_forward() if self._kind == "dot" else self._blocks_forward()
                continue
            for row in self._code.range(self._rows.first, self._rows.stop):
                self._values[self._output + row] = self._reduced(self._start[row], self._start[row + 1])

    def _reduced(self, first: Value, stop: Value) -> Value:
        if self._kind == "logsumexp":
            return log_sum_exp(self._code, first, stop, self._item, skips_nan=self._skips_nan)
        if self._kind == "choice":
            return self._choice(first, stop)
        if self._kind == "chosen":
            at = first + 1 + self._item(first).to(INT)
            return self._item(((at > first) & (at < stop)).select(at, first))
        total = self._code.cell(0.0)
        for i in self._code.range(first, stop):
            total.value += self._item(i) * self._other(i) if self._kind == "dot" else self._item(i)
        return total.value

    def _choice(self, first: Value, stop: Value) -> Value:
        """Should rounding leave something over, the last item with any weight takes it."""
        code, log_total = self._code, log_sum_exp(self._code, first, stop, self._item, skips_nan=self._skips_nan)
        left, drawn = code.cell(variates.uniform(self._rows.density)), code.cell(first)
        with code.skippable() as stop_if:
            for i in code.range(first, stop):
                probability = weight(self._item(i), log_total)
                drawn.value = (probability > 0.0).select(i, drawn.value)
                left.value -= probability
                stop_if(left.value < 0.0)
        return (drawn.value - first).to(REAL)

    def backward(self) -> None:
        code, adjoints = self._code, self._adjoints
        for is_dense in self._layouts():
            if is_dense:
                self._dense_backward() if self._kind == "dot" else self._blocks_backward()
                continue
            for row in code.range(self._rows.stop - 1, self._rows.first - 1, -1):
                adjoint, result = adjoints[self._output + row], self._values[self._output + row]
                with code.when(adjoint != 0.0):
                    for i in code.range(self._start[row], self._start[row + 1]):
                        adjoints[self._slots[i]] += adjoint * self._partial(i, result)
                        if self._is_bilinear:
                            adjoints[self._table.other_slots[i]] += adjoint * self._item(i)

    def _partial(self, i: Value, result: Value) -> Value | float:
        if self._kind == "logsumexp":
            return weight(self._item(i), result)
        return self._other(i) if self._kind == "dot" else 1.0

    def _blocks(self) -> Iterator[Value]:
        return self._code.range((self._table.count + (DENSITY_LANES - 1)) // DENSITY_LANES)

    def _gathered(self, slots: Pointer) -> Value:
        vector = self._code.value(0.0, _VECTOR)
        for lane in range(DENSITY_LANES):
            vector = vector.with_lane(lane, self._values[slots[lane]])
        return vector

    def _blocks_forward(self) -> None:
        code, width, items = self._code, self._start[1], self._rows.density.scratch.lanes(DENSITY_LANES)
        for block in self._blocks():
            total = code.cell(0.0, _VECTOR)
            for j in code.range(width):
                items[j] = self._gathered(self._slots + (block * width + j) * DENSITY_LANES)
                total.value += items[j]
            if self._kind == "logsumexp":
                total.value = log_sum_exp(code, code.value(0), width, items.__getitem__, _VECTOR, self._skips_nan)
            (self._values + self._output).lanes(DENSITY_LANES)[block] = total.value

    def _blocks_backward(self) -> None:
        """The adjoints of the padding are 0."""
        code, width = self._code, self._start[1]
        for block in self._blocks():
            adjoint, result = ((x + self._output).lanes(DENSITY_LANES)[block] for x in (self._adjoints, self._values))
            for j in code.range(width):
                slots = self._slots + (block * width + j) * DENSITY_LANES
                passed = adjoint * weight(self._gathered(slots), result) if self._kind == "logsumexp" else adjoint
                for lane in range(DENSITY_LANES):
                    self._adjoints[slots[lane]] += passed.lane(lane)

    def _dense_forward(self) -> None:
        """The matrix of known values times the one active vector."""
        code, width, matrix = self._code, self._start[1], self._table.known.lanes(DENSITY_LANES)
        vector = self._rows.density.scratch
        for j in code.range(width):
            vector[j] = self._item(j)
        for block in self._blocks():
            total = code.cell(0.0, _VECTOR)
            for j in code.range(width):
                total.value = multiply_add(matrix[block * width + j], vector[j], total.value)
            (self._values + self._output).lanes(DENSITY_LANES)[block] = total.value

    def _dense_backward(self) -> None:
        code, width, matrix = self._code, self._start[1], self._table.known.lanes(DENSITY_LANES)
        sums = self._rows.density.scratch.lanes(DENSITY_LANES)
        for j in code.range(width):
            sums[j] = 0.0
        for block in self._blocks():
            adjoint = (self._adjoints + self._output).lanes(DENSITY_LANES)[block]
            for j in code.range(width):
                sums[j] = multiply_add(matrix[block * width + j], adjoint, sums[j])
        for j in code.range(width):
            self._adjoints[self._slots[j]] += sums[j].total()
