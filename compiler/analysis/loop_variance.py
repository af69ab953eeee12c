"""Which repeats of a model's loops a value differs between.

That is a set of positions: those of the loops around a draw, and those at which its array was read. An array that
differs from item to item holds a number for that axis, which is its rank, until a position takes the number's place.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import TypeAlias

from funfer.compiler.analysis.dependence import checked_positions
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, inner
from funfer.compiler.ir.imp import Operand

Positions: TypeAlias = frozenset[Operand | int]


class Repeats:
    """A value `may_differ` wherever anything that it was computed from does, the data included.

    One of the `unknowns` is `drawn_anew` only wherever every draw that it was computed from is.
    """

    def __init__(self, graph: Graph, unknowns: set[Operand]) -> None:
        self._unknowns = unknowns
        self.checked = checked_positions(graph)
        self.may_differ: defaultdict[Operand, Positions] = defaultdict(frozenset)
        self.drawn_anew: defaultdict[Operand, Positions] = defaultdict(frozenset)
        self.may_differ.update((x, _axes(x)) for given in graph.inputs for x in given.locations)
        self._visit(graph.body, frozenset())

    def _visit(self, subgraph: Subgraph, around: Positions) -> None:
        for node in subgraph.nodes:
            inside = around
            if isinstance(node, Plate):
                inside |= {node.position}
                self.may_differ[node.position] = frozenset([node.position])
                self.may_differ.update((state, inside | _axes(state)) for state in node.states)
            for case in inner(node):
                self._visit(case, inside)
            for k, output in enumerate(node.outputs):
                self.may_differ[output] = self._made(node, k, around, self.may_differ, self._in_any)
                self.drawn_anew[output] = self._made(node, k, around, self.drawn_anew, self._in_all)

    def _made(
        self,
        node: Node,
        k: int,
        around: Positions,
        known: defaultdict[Operand, Positions],
        combined: Callable[[Iterable[Operand]], Positions],
    ) -> Positions:
        output = node.outputs[k]
        match node:
            case Factor("draw"):
                return around | _axes(output)
            case Factor("item", _, (array, position)):
                at = self.checked.get(position, position)
                read = _renamed(known[array], array.type.rank, at)
                return read - {at} if isinstance(at, imp.Constant) else read
            case Factor("array"):
                return combined(node.inputs) | {output.type.rank}
            case Factor():
                return combined(node.inputs) - {axis for x in node.inputs for axis in _axes(x) - _axes(output)}
            case Gate():
                return combined((node.selector, node.then.values[k], node.otherwise.values[k]))
            case Plate():
                each = combined((*node.starts[k : k + 1], node.body.values[k]))
                return _renamed(each, node.position, output.type.rank) - {0}

    def _in_any(self, sources: Iterable[Operand]) -> Positions:
        return frozenset().union(*(self.may_differ[x] for x in sources))

    def _in_all(self, sources: Iterable[Operand]) -> Positions:
        each = [self.drawn_anew[x] for x in sources if x in self._unknowns]
        return frozenset.intersection(*each) if each else frozenset()


def _axes(array: Operand) -> Positions:
    return frozenset(range(1, array.type.rank + 1))


def _renamed(positions: Positions, old: Operand | int, new: Operand | int) -> Positions:
    return positions - {old} | {new} if old in positions else positions
