"""The setup kernel, which runs a density's graph once on the data.

A known value is itself, and an active one is the number of its slot. An active operation computes nothing. It gives
its output the next slot of its column, and its segment records where the inputs are. `runtime/abi/density.py` says what
goes on each tape.
"""

import math
from collections.abc import Callable, Sequence

from funfer.backends.density import derivatives, matrices, reductions
from funfer.backends.density.cases import Cases
from funfer.backends.density.emitter import MATRIX_OPERATIONS, OF_CASES
from funfer.backends.density.enumeration import MOST_CHOICES, GrowingArray, Odometer, grouped, reach, rows_by
from funfer.backends.density.maps import outputs_of
from funfer.backends.density.rows import RowLoop
from funfer.backends.density.segments import Segment, Segments, is_limit, is_probe
from funfer.backends.evaluator.graphs import Evaluator, machine_type
from funfer.backends.evaluator.heap import HeapArray, fail_if, new_array, new_words, reals
from funfer.backends.evaluator.origins import Origins
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Type, Value, View
from funfer.backends.numerics.array_primitives import log_sum_exp
from funfer.backends.numerics.primitives import require_same_length
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Node, Plate, read
from funfer.compiler.ir.primitives import NOT_SQUARE, WRONG_RIGHT_SIDE
from funfer.runtime.abi.binding import BindFault
from funfer.runtime.abi.density import ROW_BITS, TapeNumbers

_NOT_POSITIVE_DEFINITE = "the matrix must be square, symmetric and positive definite"


@subroutine
def _append(code: Code, run: View, tape: Operand, word: Value) -> None:
    count = run.counts[tape]
    with code.when(count < run.rooms[tape]):
        Pointer.at(run.tapes[tape], INT)[count] = word
    run.counts[tape] = count + 1


class SetupWriter(Evaluator):
    def __init__(
        self, code: Code, run: View, segments: Segments, origins: Origins, loops: dict[Factor, RowLoop]
    ) -> None:
        super().__init__(code, run, segments.graph)
        self._segments, self._origins, self._row_loops = segments, origins, loops
        self._tapes = TapeNumbers(len(segments.all), len(segments.stages), len(self._graph.results))
        self._numbers = {segment: number for number, segment in enumerate(segments.all)}
        self._stage_of = {segment: number for number, stage in enumerate(segments.stages) for segment in stage}
        outputs = (output for segment in segments.all for output in outputs_of(segment, self._graph))
        # For each `Cases` around the node at hand, its choices, and the way to give up its path.
        self._paths: list[tuple[Odometer, Callable[[Value], None]]] = []
        self._columns = {output: column for column, output in enumerate(outputs, 1)}

    def write(self) -> None:
        self._probe = self._slots(imp.ZERO)  # it must be the first constant
        self._nodes(self._graph.body.nodes)
        for number, result in enumerate(self._graph.body.values):
            tape, slots, rank = self._tapes.of_output(number), self._slots(result), result.type.rank
            for level in range(rank):
                for array in self._arrays(slots, level):
                    self._append(tape, array.length)
            if not rank:
                self._append(tape + 1, slots)
                continue
            for array in self._arrays(slots, rank - 1):
                for i in self._code.range(array.length):
                    self._append(tape + 1, array.items[i])

    def _append(self, tape: int, word: Operand) -> None:
        _append(self._code, self._run, tape, self._code.value(word).bits())

    # Known values and slots

    def _is_active(self, operand: imp.Operand) -> bool:
        return operand in self._graph.random

    def _machine_type(self, location: imp.Location) -> Type:
        return INT if self._is_active(location) else machine_type(location.type)

    def _copied(self, source: imp.Operand, target: imp.Location) -> Value:
        return self._slots(source) if self._is_active(target) else self._get(source)

    def _slots(self, operand: imp.Operand) -> Value:
        return self._get(operand) if self._is_active(operand) else self._constants(self._get(operand), operand.type)

    def _constants(self, value: Value, type: imp.Type) -> Value:
        """The same value or array, with a new slot for each number."""
        if not type.rank:
            slot: Value = self._run.counts[TapeNumbers.CONSTANTS]
            self._append(TapeNumbers.CONSTANTS, value.to(REAL))
            self._spend(1)
            return slot
        source = View(HeapArray, value)
        array = new_array(self._code, self._run, source.length)
        for i in self._code.range(source.length):
            array.items[i] = self._constants(source.items[i].bits(machine_type(type.item)), type.item)
        return array.address

    def _slot(self, output: imp.Location, row: Value) -> Value:
        return row + (self._columns[output] << ROW_BITS)

    def _words_on(self, tape: int) -> Value:
        count: Value = self._run.counts[tape]
        return count

    # Failures

    def _check(self, node: Node, holds: Value, complaint: str, found: Operand = 0, limit: Operand = 0) -> None:
        found = self._code.value(found)
        origin, row = self._origins.add(node.span, read(node), complaint, found.is_real), self._origins.row(read(node))
        facts: dict[str, Operand] = {"origin": origin, "found": found.bits(), "limit": limit}
        position = self._values.get(row, -1) if isinstance(row, imp.Location) else -1
        fail_if(self._code, self._run, ~holds, BindFault.CHECK_FAILED, row=position, **facts)

    def _require(self, factor: Factor, holds: Value, complaint: str, found: Operand = 0) -> None:
        self._check(factor, holds, complaint, found)

    # Nodes

    def _nodes(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            super()._nodes([node])
            for segment in self._segments.ending_at.get(node, ()):
                self._end_row(segment)

    def _end_row(self, segment: Segment) -> None:
        number = self._numbers[segment]
        tape = self._tapes.of_segment(number)
        if segment.kind == "map":
            for operand in segment.inputs:
                self._append(tape, self._get(operand) if self._is_active(operand) else self._get(operand).to(REAL))
            self._run.counts[tape + 1] += 1  # a map has no items, so this counts its rows
        if loop := self._row_loops.get(segment.factors[-1]):
            self._append(tape + 2, self._get(loop.position))
        if segment.is_serial:
            self._append(self._tapes.of_stage(self._stage_of[segment]), number)
        self._spend(len(segment.inputs) + 1)

    def _spend(self, words: Operand) -> None:
        self._run.words_left -= words
        fail_if(self._code, self._run, self._run.words_left < 0, BindFault.BUFFER_FULL)

    def _repeat(self, plate: Plate) -> list[Value]:
        if not isinstance(plate, Cases):
            return super()._repeat(plate)
        code, odometer = self._code, Odometer(self._code)
        arrays = [GrowingArray(code, self._run) for _ in plate.outputs]
        with code.repeat(lambda: odometer.has_more.value):
            self._spend(1)
            with code.skippable() as give_up_if:
                self._paths.append((odometer, give_up_if))
                for array, value in zip(arrays, self._subgraph(plate.body, plate.outputs), strict=True):
                    array.append(value)
                self._paths.pop()
            odometer.advance()
        return [array.array.address for array in arrays]

    def _case(self, count: Value) -> Value:
        odometer, give_up_if = self._paths[-1]
        fail_if(self._code, self._run, odometer.made.value >= MOST_CHOICES, BindFault.BUFFER_FULL)
        give_up_if(count <= 0)
        return odometer.choose(count)

    def _effect(self, factor: Factor, operands: list[Value]) -> None:
        if factor.kind == "order":
            for side in factor.inputs:
                self._append(TapeNumbers.ORDERS, self._slots(side))
        elif factor.kind == "possible":
            if not self._is_active(factor.inputs[0]):
                _, give_up_if = self._paths[-1]
                give_up_if(operands[0] == -math.inf)
        elif factor not in self._segments.owner:
            super()._effect(factor, operands)

    def _factor(self, factor: Factor, operands: list[Value]) -> Value:
        code, [output] = self._code, factor.outputs
        if is_probe(factor):
            return self._probe
        if is_limit(factor):
            return self._constants(code.value(-math.inf if factor.detail[1] == "lower" else math.inf), imp.REAL)
        if segment := self._segments.owner.get(factor):
            tape = self._tapes.of_segment(self._numbers[segment])
            if segment.kind == "solve":
                return self._active_solution(factor, tape)
            if segment.kind in MATRIX_OPERATIONS:
                return self._active_matrix(factor, tape)
            if segment.kind != "map":
                return self._active_reduction(factor, tape)
            return self._slot(output, self._words_on(tape + 1)) if output in segment.stored else code.value(0)
        if factor.kind in matrices.FORWARD:
            return self._known_matrix(factor)
        if factor.kind == "case":
            return self._case(operands[0])
        if factor.kind == "cut":
            return code.value(self._run.cut)
        if factor.kind == "reach":
            return reach(code, factor.detail, operands)
        if factor.kind == "rows_by":
            return rows_by(code, self._run, *operands)
        if factor.kind == "group":
            return grouped(code, self._run, operands, self._spend)
        if factor.kind == "logsumexp" and factor.detail == OF_CASES:
            items, count = reals(operands[0]), View(HeapArray, operands[0]).length
            return log_sum_exp(code, code.value(0), count, items.__getitem__, skips_nan=True)
        if factor.kind in derivatives.OWN_OPERATIONS:
            numbers = [operand.to(REAL) for operand in operands]
            value = operands[0].select(*operands[1:]) if factor.kind == "select" else derivatives.value(factor, numbers)
            return code.value(value)
        return super()._factor(factor, operands)

    def _active_reduction(self, factor: Factor, tape: int) -> Value:
        inputs = reductions.active_first(factor, self._graph)
        arrays = [View(HeapArray, self._slots(inputs[0])), *(View(HeapArray, self._get(x)) for x in inputs[1:])]
        self._spend(len(arrays) * arrays[0].length)
        if factor.kind == "dot":
            lengths = (View(HeapArray, self._get(operand)).length for operand in factor.inputs)
            require_same_length(*lengths, lambda *arguments: self._check(factor, *arguments))  # type: ignore[call-arg]
        slot = self._slot(factor.outputs[0], self._words_on(tape))
        self._append(tape, arrays[0].length)
        for i in self._code.range(arrays[0].length):
            for array in arrays:
                self._append(tape + 1, array.items[i])
        return slot

    def _rows_of_square(self, factor: Factor) -> View:
        rows = View(HeapArray, self._get(factor.inputs[0]))
        for i in self._code.range(rows.length):
            self._check(factor, View(HeapArray, rows.items[i]).length == rows.length, _NOT_POSITIVE_DEFINITE)
        return rows

    def _active_matrix(self, factor: Factor, tape: int) -> Value:
        code, rows = self._code, self._rows_of_square(factor)
        self._append(tape, rows.length * rows.length)
        self._spend(rows.length * rows.length)
        made = new_array(code, self._run, rows.length)
        for i in code.range(rows.length):
            row = new_array(code, self._run, rows.length)
            made.items[i] = row.address
            for j in code.range(rows.length):
                row.items[j] = self._slot(factor.outputs[0], self._words_on(tape + 1))
                self._append(tape + 1, View(HeapArray, rows.items[i]).items[j])
        return made.address

    def _active_solution(self, factor: Factor, tape: int) -> Value:
        """The row is laid out as `matrices.SolveWriter` says."""
        code = self._code
        rows, right_side = (View(HeapArray, self._slots(operand)) for operand in factor.inputs)
        n = rows.length
        self._check(factor, right_side.length == n, WRONG_RIGHT_SIDE, n, right_side.length)
        self._append(tape, n * (n + 2))
        self._spend(n * (n + 2))
        for row in self._arrays(rows.address, 1):
            self._check(factor, row.length == n, NOT_SQUARE, n, row.length)
            for j in code.range(n):
                self._append(tape + 1, row.items[j])
        for j in code.range(n):
            self._append(tape + 1, right_side.items[j])
        made = new_array(code, self._run, n)
        for j in code.range(n):
            made.items[j] = self._slot(factor.outputs[0], self._words_on(tape + 1))
            self._append(tape + 1, right_side.items[j])
        return made.address

    def _known_matrix(self, factor: Factor) -> Value:
        code, rows = self._code, self._rows_of_square(factor)
        n = rows.length
        source, target = (new_words(code, self._run, n * n).of(REAL) for _ in range(2))
        made = new_array(code, self._run, n)
        for i in code.range(n):
            for j in code.range(n):
                source[i * n + j] = reals(rows.items[i])[j]
            row = View(HeapArray, new_array(code, self._run, 0).address)
            row.length, row.items = n, target + i * n
            made.items[i] = row.address
        self._check(factor, matrices.FORWARD[factor.kind](code, source, target, n) != 0, _NOT_POSITIVE_DEFINITE)
        return made.address
