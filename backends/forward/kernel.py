"""A forward program as native code: a loop over draws of the unknowns, whose body has the shape of the program.

What the data alone decides at the top level is computed once, before that loop. `runtime/abi/forward.py` says what the
kernel reads and writes.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

from funfer.backends.evaluator import known
from funfer.backends.evaluator.graphs import Evaluator, machine_type
from funfer.backends.evaluator.heap import HeapArray, fail_if, push
from funfer.backends.evaluator.origins import Origins
from funfer.backends.forward.draws import Draws
from funfer.backends.forward.separation import Separated
from funfer.backends.llvm.code import Code, kernel
from funfer.backends.llvm.values import INT, Operand, Pointer, Value, View
from funfer.backends.numerics import primitives
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Graph, Node, Plate, parts, read, reads, walk
from funfer.runtime.abi.binding import BindFault
from funfer.runtime.abi.forward import ForwardRun
from funfer.runtime.abi.plan import ForwardProgram, ForwardResult

RowLoops = Mapping[imp.Location, int]


def forward_program(separated: Separated, row_loops: RowLoops) -> ForwardProgram | None:
    """`row_loops` are the `groups_of_rows` of a model whose rows may be absent."""
    graph = separated.forward
    if graph is None:
        return None
    origins = Origins(graph)

    def write(code: Code, run: View) -> int:
        _Writer(code, run, graph, origins, row_loops).write(list(separated.unknowns.values()))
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


class _Writer(Evaluator):
    def __init__(self, code: Code, run: View, graph: Graph, origins: Origins, row_loops: RowLoops) -> None:
        super().__init__(code, run, graph)
        self._origins, self._row_loops = origins, row_loops
        self._abandon_if: Callable[[Value], None] | None = None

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

    # Nodes

    def _repeats(self, count: Value) -> Iterator[Value]:
        for i in super()._repeats(count):
            self._run.repeats += 1
            yield i

    def _count(self, plate: Plate) -> Value:
        count, group = super()._count(plate), self._row_loops.get(plate.position)
        return count if group is None else count * self._has_rows[group]

    def _factor(self, factor: Factor, operands: list[Value]) -> Value:
        code, run, check = self._code, self._run, partial(self._check, factor)
        type = machine_type(factor.outputs[0].type)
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
        return super()._factor(factor, operands)
