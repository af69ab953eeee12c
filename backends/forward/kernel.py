"""A forward program as native code: a loop over draws of the unknowns, whose body has the shape of the program.

What the data alone decides at the top level is computed once, before that loop. `runtime/abi/forward.py` says what the
kernel reads and writes.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from funfer.backends.binder.batchable import Splitting
from funfer.backends.binder.program import MAX_REPEATS
from funfer.backends.evaluator import known
from funfer.backends.evaluator.heap import HeapArray, fail_if, new_array, push, record
from funfer.backends.evaluator.origins import Origins
from funfer.backends.forward.draws import Draws
from funfer.backends.forward.separation import Separated
from funfer.backends.llvm.code import Code, kernel
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Type, Value, View
from funfer.backends.numerics import primitives
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, parts, read, reads, walk
from funfer.runtime.abi.binding import BindFault
from funfer.runtime.abi.forward import ForwardRun
from funfer.runtime.abi.plan import ForwardProgram, ForwardResult

_TURNS_PER_INTERRUPT_CHECK = 2**12


def forward_program(separated: Separated, splitting: Splitting) -> ForwardProgram | None:
    graph = separated.forward
    if graph is None:
        return None
    origins = Origins(graph)

    def write(code: Code, run: View) -> int:
        _Writer(code, run, graph, origins, splitting).write(list(separated.unknowns.values()))
        return 1

    return ForwardProgram(
        ir=kernel(write, ForwardRun),
        lookups=known.lookups(graph),
        origins=tuple(origins.all),
        unknowns=tuple(separated.unknowns),
        results=tuple(ForwardResult(own.name, own.type, own.axes, own.span) for own in graph.results),
        reported=tuple(result.name for result in separated.whole.results),
        may_lose_runs=any(_may_lose_runs(graph, node) for node in walk(graph.body)),
    )


def _may_lose_runs(graph: Graph, node: Node) -> bool:
    is_check = isinstance(node, Factor) and node.kind in ("require", "draw")
    return is_check and not graph.random.isdisjoint(read(node))


def _machine_type(type: imp.Type) -> Type:
    return INT if type.rank else known.TYPES[type.base]


class _Writer:
    """`_values` has the value of each location whose node has been written. An array is the address of its record."""

    def __init__(self, code: Code, run: View, graph: Graph, origins: Origins, splitting: Splitting) -> None:
        self._code, self._run, self._graph, self._origins = code, run, graph, origins
        self._row_loops = splitting.groups_of_rows
        self._values: dict[imp.Operand, Value] = {}
        self._abandon_if: Callable[[Value], None] | None = None
        run.top = run.heap.address
        words = run.inputs
        for given in graph.inputs:
            for location in given.locations:
                self._values[location] = known.column(code, run, words, location.type)
                words += 1 + location.type.rank
        self._lookups = {lookup: words[k] for k, lookup in enumerate(known.lookups(graph))}
        self._has_rows: Pointer = words + len(self._lookups)

    def write(self, unknowns: Sequence[imp.Location]) -> None:
        code, run = self._code, self._run
        fixed, varying = self._fixed_and_varying(unknowns)
        self._nodes(fixed)
        floor = run.top
        for draw in self._repeats(run.count):
            run.top, run.is_kept[draw] = floor, 0
            self._read_unknowns(unknowns)
            with code.skippable() as self._abandon_if:
                self._nodes(varying)
                for value in self._graph.body.values:
                    self._append(self._get(value), value.type.rank)
                run.is_kept[draw] = 1

    def _fixed_and_varying(self, unknowns: Sequence[imp.Location]) -> tuple[list[Node], list[Node]]:
        fixed: list[Node] = []
        varying: list[Node] = []
        varies: set[imp.Operand] = set(unknowns)
        for node in self._graph.body.nodes:
            if not varies.isdisjoint(node.outputs):
                continue  # it only stands for an unknown
            draws = any(isinstance(part, Factor) and part.kind == "draw" for part in parts(node))
            if draws or not varies.isdisjoint(reads(node)):
                varying.append(node)
                varies.update(node.outputs)
            else:
                fixed.append(node)
        return fixed, varying

    def _repeats(self, count: Value) -> Iterator[Value]:
        for i in self._code.range(count):
            self._code.leave_if(is_interrupted(self._code, _TURNS_PER_INTERRUPT_CHECK))
            self._run.repeats += 1
            yield i

    def _read_unknowns(self, unknowns: Sequence[imp.Location]) -> None:
        """Each is read as a column of data, whose address then moves on to the next draw."""
        words = self._run.unknowns
        for unknown in unknowns:
            items, addresses = words[0], words + 1
            self._values[unknown] = known.column(self._code, self._run, addresses, unknown.type)
            addresses[0] += 8 * items
            words += 2 + unknown.type.rank

    def _append(self, value: Value, rank: int) -> None:
        code, run = self._code, self._run
        for level in range(rank):
            for array in self._arrays(value, level):
                Pointer.at(push(code, run, run.lengths, 1), INT)[0] = array.length
        if not rank:
            Pointer.at(push(code, run, run.values, 1), INT)[0] = value.bits()
            return
        for array in self._arrays(value, rank - 1):
            target, items = Pointer.at(push(code, run, run.values, array.length), INT), array.items
            for i in code.range(array.length):
                target[i] = items[i]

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
        return self._code.value(operand.value, _machine_type(operand.type))

    # Failures

    def _check(self, node: Node, holds: Value, complaint: str, found: Operand = 0, limit: Operand = 0) -> None:
        found = self._code.value(found)
        origin = self._origins.add(node.span, read(node), complaint, found.is_real)
        row = self._origins.row(read(node))
        facts: dict[str, Operand] = {"origin": origin, "found": found.bits(), "limit": limit}
        position = self._values.get(row, -1) if isinstance(row, imp.Location) else -1
        fail_if(self._code, self._run, ~holds, BindFault.CHECK_FAILED, row=position, **facts)

    def _require(self, factor: Factor, holds: Value, complaint: str, found: Operand = 0) -> None:
        """A parameter out of range is an error if the data put it there, and has the weight zero if chance did."""
        if self._graph.random.isdisjoint(factor.inputs):
            self._check(factor, holds, complaint, found)
            return
        assert self._abandon_if
        with self._code.when(~holds):
            self._run.lost_at = self._origins.add(factor.span, ())
            self._abandon_if(self._code.value(True))

    def _require_range(self, factor: Factor, value: Value, type: imp.Type) -> None:
        allowed, what = primitives.RANGES[factor.detail[0]], factor.detail[1]
        if type.rank:
            array = View(HeapArray, value)
            for i in self._code.range(array.length):
                self._require_range(factor, array.items[i].bits(_machine_type(type.item)), type.item)
            return
        what = f"each of {what}" if factor.inputs[0].type.rank else what
        self._require(factor, allowed.holds(value.to(REAL)), f"{what} must be {allowed.words}, but is {{found}}", value)

    # Nodes

    def _nodes(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            if isinstance(node, Gate):
                made = self._branch(node)
            elif isinstance(node, Plate):
                made = self._repeat(node)
            elif node.kind == "require":
                self._require_range(node, self._get(node.inputs[0]), node.inputs[0].type)
                made = []
            else:
                made = [self._factor(node, [self._get(operand) for operand in node.inputs])]
            self._values.update(zip(node.outputs, made, strict=True))

    def _subgraph(self, subgraph: Subgraph) -> list[Value]:
        self._nodes(subgraph.nodes)
        return [self._get(value) for value in subgraph.values]

    def _factor(self, factor: Factor, operands: list[Value]) -> Value:
        code, run, check = self._code, self._run, partial(self._check, factor)
        type = _machine_type(factor.outputs[0].type)
        if (group := self._row_loops.get(factor.outputs[0])) is not None:
            operands = [length * self._has_rows[group] for length in operands]
        match factor.kind:
            case "draw":
                family = factor.detail[0]
                draws = Draws(code, run, lambda holds, words: self._require(factor, holds, f"in `{family}`, {words}"))
                return draws.draw(factor.detail, operands)
            case "unknown":
                value, *positions = operands
                for position in positions:
                    array = View(HeapArray, value)
                    value = array.items[primitives.compute(code, "position", [position, array.length], check)]
                return code.value(value.bits(type))
            case "array":
                array = new_array(code, run, len(operands))
                for at, item in enumerate(operands):
                    array.items[at] = item.bits()
                return array.address
            case "item":
                return code.value(View(HeapArray, operands[0]).items[operands[1]].bits(type))
            case "within":
                x, lower, upper = operands
                is_above = primitives.compute(code, factor.detail[0], [lower, x], check)
                return is_above & primitives.compute(code, factor.detail[1], [x, upper], check)
            case "size" | "label":
                if factor.kind == "label":
                    check(self._lookups[factor.detail] >= 0, "", list(self._lookups).index(factor.detail))
                return code.value(self._lookups[factor.detail])
            case "table":
                return self._table_row(imp.Table.of(factor.detail), operands)
        return known.compute(code, factor.kind, factor.inputs[0].type, operands, check)

    def _table_row(self, table: imp.Table, members: Sequence[Value]) -> Value:
        code, width = self._code, len(table.rows[0])
        row = code.value(0)
        for size, member in reversed(list(zip(table.sizes, members, strict=True))):
            row = row * size + member
        entries = code.constants([probability for each in table.rows for probability in each])
        return record(code, self._run, HeapArray, length=width, items=entries + row * width).address

    def _branch(self, gate: Gate) -> list[Value]:
        cells = [self._code.cell(0, _machine_type(output.type)) for output in gate.outputs]
        for holds in self._code.either(self._get(gate.selector)):
            for cell, value in zip(cells, self._subgraph(gate.then if holds else gate.otherwise), strict=True):
                cell.value = value
        return [cell.value for cell in cells]

    def _repeat(self, plate: Plate) -> list[Value]:
        """A `for` gives an array of each value, a fold its last states, and a scan an array of each state."""
        code, run, count = self._code, self._run, self._get(plate.count)
        if (group := self._row_loops.get(plate.position)) is not None:
            count *= self._has_rows[group]
        self._check(plate, count >= 0, "an array cannot have {found} items", count)
        self._check(plate, count <= MAX_REPEATS, "a loop may repeat {limit} times, not {found}", count, MAX_REPEATS)
        states = [code.cell(self._get(start)) for start in plate.starts]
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
            yielded = self._subgraph(plate.body)
            collect(i, current if states else yielded)
            for state, value in zip(states, yielded, strict=bool(states)):
                state.value = value
            if not keeps_arrays:
                run.top = floor
        last = [state.value for state in states]
        if plate.repetition == "scan":
            collect(count, last)
        return last if plate.repetition == "fold" else [array.address for array in arrays]
