"""Native code that runs a factor graph on plain values: a gate is a branch, and a plate is a loop.

A subclass says what a draw, an observation and a failed check do.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial

from funfer.backends.evaluator import known
from funfer.backends.evaluator.heap import HeapArray, HeapMemory, new_array, record
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Type, Value, View
from funfer.backends.numerics import primitives
from funfer.backends.numerics.array_primitives import ArrayPrimitives
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph
from funfer.compiler.ir.primitives import ON_WHOLE_ARRAYS

MAX_REPEATS = 2**31 - 2
_TURNS_PER_INTERRUPT_CHECK = 2**12


def machine_type(type: imp.Type) -> Type:
    return INT if type.rank else known.TYPES[type.base]


class Evaluator(ABC):
    """`_values` has the value of each location whose node has been written. An array is the address of its record.

    `run` has the `inputs`, the heap and the fault of a `Binding`.
    """

    def __init__(self, code: Code, run: View, graph: Graph) -> None:
        self._code, self._run, self._graph = code, run, graph
        self._values: dict[imp.Operand, Value] = {}
        run.top = run.heap.address
        words = run.inputs
        for given in graph.inputs:
            for location in given.locations:
                self._values[location] = known.column(code, run, words, location.type)
                words += 1 + location.type.rank
        self._lookups = {lookup: words[k] for k, lookup in enumerate(known.lookups(graph))}
        self._has_rows: Pointer = words + len(self._lookups)

    @abstractmethod
    def _check(self, node: Node, holds: Value, complaint: str, found: Operand = 0, limit: Operand = 0) -> None:
        """It is an error unless this holds."""

    @abstractmethod
    def _require(self, factor: Factor, holds: Value, complaint: str, found: Operand = 0) -> None:
        """A parameter is out of its range unless this holds."""

    def _arrays(self, value: Value, depth: int) -> Iterator[View]:
        """Loops over the arrays that lie so deep in this one."""
        array = View(HeapArray, value)
        if not depth:
            yield array
            return
        for i in self._code.range(array.length):
            yield from self._arrays(array.items[i], depth - 1)

    def _get(self, operand: imp.Operand) -> Value:
        if isinstance(operand, imp.Location):
            return self._values[operand]
        if operand.type.rank:
            return new_array(self._code, self._run, 0).address
        return self._code.value(operand.value, machine_type(operand.type))

    def _machine_type(self, location: imp.Location) -> Type:
        return machine_type(location.type)

    def _copied(self, source: imp.Operand, target: imp.Location) -> Value:
        """The source's value, as the target holds it or its items."""
        return self._get(source)

    def _require_range(self, factor: Factor, value: Value, type: imp.Type) -> None:
        allowed, what = primitives.RANGES[factor.detail[0]], factor.detail[1]
        if type.rank:
            array = View(HeapArray, value)
            for i in self._code.range(array.length):
                self._require_range(factor, array.items[i].bits(machine_type(type.item)), type.item)
            return
        what = f"each of {what}" if factor.inputs[0].type.rank else what
        self._require(factor, allowed.holds(value.to(REAL)), f"{what} must be {allowed.words}, but is {{found}}", value)

    def _nodes(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            if isinstance(node, Gate):
                made = self._branch(node)
            elif isinstance(node, Plate):
                made = self._repeat(node)
            elif node.output is None:
                self._effect(node, [self._get(operand) for operand in node.inputs])
                made = []
            else:
                made = [self._factor(node, [self._get(operand) for operand in node.inputs])]
            self._values.update(zip(node.outputs, made, strict=True))

    def _subgraph(self, subgraph: Subgraph, targets: Sequence[imp.Location]) -> list[Value]:
        self._nodes(subgraph.nodes)
        return [self._copied(value, target) for value, target in zip(subgraph.values, targets, strict=True)]

    def _effect(self, factor: Factor, operands: list[Value]) -> None:
        """Of a factor without an output."""
        if factor.kind != "require":
            raise ValueError(f"`{factor.kind}` cannot be evaluated")
        self._require_range(factor, operands[0], factor.inputs[0].type)

    def _factor(self, factor: Factor, operands: list[Value]) -> Value:
        code, run, check = self._code, self._run, partial(self._check, factor)
        type = self._machine_type(factor.outputs[0])
        match factor.kind:
            case "array":
                array = new_array(code, run, len(operands))
                for at, item in enumerate(factor.inputs):
                    array.items[at] = self._copied(item, factor.outputs[0]).bits()
                return array.address
            case "item":
                return code.value(View(HeapArray, operands[0]).items[operands[1]].bits(type))
            case "within":
                x, lower, upper = operands
                is_above = primitives.compute(code, factor.detail[0], [lower, x], check)
                return is_above & primitives.compute(code, factor.detail[1], [x, upper], check)
            case "size" | "label":
                return known.looked_up(factor, self._lookups, check)
            case "table":
                return self._table_row(imp.Table.of(factor.detail), operands)
            case op if op in ON_WHOLE_ARRAYS:
                first = factor.inputs[0]
                on_arrays = ArrayPrimitives(code, HeapMemory(code, run), check, first not in self._graph.random)
                return on_arrays.compute(op, operands, first.type.base == "real")
        return known.compute(code, factor.kind, factor.inputs[0].type, operands, check, factor.detail)

    def _table_row(self, table: imp.Table, members: Sequence[Value]) -> Value:
        code, width = self._code, len(table.rows[0])
        row = code.value(0)
        for size, member in reversed(list(zip(table.sizes, members, strict=True))):
            row = row * size + member
        entries = code.constants([probability for each in table.rows for probability in each])
        return record(code, self._run, HeapArray, length=width, items=entries + row * width).address

    def _branch(self, gate: Gate) -> list[Value]:
        cells = [self._code.cell(0, self._machine_type(output)) for output in gate.outputs]
        for holds in self._code.either(self._get(gate.selector)):
            for cell, value in zip(
                cells, self._subgraph(gate.then if holds else gate.otherwise, gate.outputs), strict=True
            ):
                cell.value = value
        return [cell.value for cell in cells]

    def _repeat(self, plate: Plate) -> list[Value]:
        """A `for` gives an array of each value, a fold its last states, and a scan an array of each state."""
        code, run, count = self._code, self._run, self._count(plate)
        states = [code.cell(self._copied(*pair)) for pair in zip(plate.starts, plate.states, strict=True)]
        length = count + int(plate.repetition == "scan")
        arrays = [] if plate.repetition == "fold" else [new_array(code, run, length) for _ in plate.outputs]
        items = [array.items for array in arrays]

        def collect(position: Value, values: Sequence[Value]) -> None:
            for target, value in zip(items, values, strict=bool(items)):
                target[position] = value.bits()

        keeps_arrays = any(value.type.rank for value in plate.body.values)
        floor = run.top
        for i in self._repeats(count):
            current = [state.value for state in states]
            self._values.update(zip((plate.position, *plate.states), (i, *current), strict=True))
            yielded = self._subgraph(plate.body, plate.states or plate.outputs)
            collect(i, current if states else yielded)
            for state, value in zip(states, yielded, strict=bool(states)):
                state.value = value
            if not keeps_arrays:
                run.top = floor
        last = [state.value for state in states]
        if plate.repetition == "scan":
            collect(count, last)
        return last if plate.repetition == "fold" else [array.address for array in arrays]

    def _count(self, plate: Plate) -> Value:
        count = self._get(plate.count)
        self._check(plate, count >= 0, "an array cannot have {found} items", count)
        self._check(plate, count <= MAX_REPEATS, "a loop may repeat {limit} times, not {found}", count, MAX_REPEATS)
        return count

    def _repeats(self, count: Value) -> Iterator[Value]:
        for i in self._code.range(count):
            self._code.leave_if(is_interrupted(self._code, _TURNS_PER_INTERRUPT_CHECK))
            yield i
