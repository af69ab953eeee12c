"""The places that a binder's faults and sites refer to, traced back to the data."""

from dataclasses import dataclass

from funfer.compiler.ir.graph import Factor, Graph, walk
from funfer.compiler.ir.imp import Operand
from funfer.runtime.abi.plan import Origin
from funfer.runtime.errors import Span


@dataclass(frozen=True)
class _Cell:
    """A leaf of an input, and the row taken from it, if one has been."""

    input: str
    column: str
    row: Operand | None = None


class Origins:
    def __init__(self, graph: Graph) -> None:
        self.all: list[Origin] = []
        self._from_data = graph.from_data
        self._cells: dict[Operand, _Cell] = {
            location: _Cell(given.declaration.name, location.name)
            for given in graph.inputs
            for location in given.locations
        }
        for node in walk(graph.body):
            if isinstance(node, Factor) and node.output:
                cell = self._cell(node.inputs[:1] if node.kind == "item" else node.inputs)
                if cell and node.kind == "item" and cell.row is None:
                    cell = _Cell(cell.input, cell.column, node.inputs[1])
                if cell and node.kind not in ("length", "array"):
                    self._cells[node.output] = cell

    def _cell(self, operands: tuple[Operand, ...]) -> _Cell | None:
        cells = [self._cells[operand] for operand in operands if operand in self._cells]
        return min(cells, key=lambda cell: cell.row is None, default=None)

    def add(
        self, span: Span, operands: tuple[Operand, ...], complaint: str = "", real: bool = False, is_base: bool = False
    ) -> int:
        cell, from_data = self._cell(operands), bool(self._from_data.intersection(operands))
        input, column = (cell.input, cell.column) if cell else (None, None)
        self.all.append(Origin(span, complaint, real, from_data, input, column, is_base))
        return len(self.all) - 1

    def row(self, operands: tuple[Operand, ...]) -> Operand | None:
        """The position of the row of data that the operands came from."""
        cell = self._cell(operands)
        return cell.row if cell else None
