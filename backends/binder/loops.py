"""The memory of a binder's loops: freeing what each repeat allocated, and keeping what no repeat changes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from funfer.backends.binder.representation import Representations
from funfer.backends.binder.writer import BinderWriter, Staged, machine_type
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import Cell, Value
from funfer.compiler.analysis.loop_invariants import loop_invariants
from funfer.compiler.ir.graph import Graph, Node, Plate


@dataclass(frozen=True)
class _Kept:
    """An invariant node's outputs, once it `is_computed`. They hold until the loop at that `depth` ends."""

    is_computed: Cell
    outputs: list[Cell]
    depth: int


class Loops:
    def __init__(self, out: BinderWriter, graph: Graph, representations: Representations) -> None:
        self._code, self._binding, self._representations = out.code, out.binding, representations
        self._invariants = loop_invariants(graph)
        self._kept: dict[Node, _Kept] = {}
        # For each loop that is being written, outermost first, the address down to which a repeat may free the heap.
        self._floors: list[Cell] = []

    def each_repeat(self, plate: Plate, count: Value, frees_memory: bool) -> Iterator[Value]:
        code = self._code
        for node in self._invariants.get(plate, ()):
            cells = [code.cell(0, machine_type(self._representations.made(output))) for output in node.outputs]
            self._kept[node] = _Kept(code.cell(False), cells, len(self._floors))
        floor = code.cell(self._binding.top)
        self._floors.append(floor)
        for i in code.range(count):
            code.leave_if(is_interrupted(code, every=1024))
            yield i
            if frees_memory:
                self._binding.top = floor.value
        self._floors.pop()

    def keep_only(self, move_down: Callable[[Value], Value]) -> None:
        """Ends a repeat of the innermost loop. `move_down` puts what is kept at an address, and returns its end."""
        floor = self._floors[-1]
        self._binding.top = floor.value = move_down(floor.value)

    def computed(self, node: Node, compute: Callable[[Node], list[Staged]]) -> list[Staged]:
        """The node's outputs. If it is an invariant, its code runs only the first time that it is reached."""
        kept = self._kept.get(node)
        if kept is None:
            return compute(node)
        with self._code.when(~kept.is_computed.value):
            outputs = compute(node)
            for cell, output in zip(kept.outputs, outputs, strict=True):
                cell.value = output.value
            kept.is_computed.value = True
            for floor in self._floors[kept.depth :]:
                floor.value = self._binding.top
        return [Staged(cell.value, output.representation) for cell, output in zip(kept.outputs, outputs, strict=True)]
