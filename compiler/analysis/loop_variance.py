"""Which repeats of a model's loops a value differs between.

That is a set of positions: those of the loops around a draw, and those at which its array was read. An array that
differs from item to item holds a number for that axis, which is its rank, until a position takes the number's place:

    means = for k < 3: sample …                each draw: {k}       means: {1}
    for i < n: means.[label.[i]]               the item: {label.[i]}
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import TypeAlias

from funfer.compiler.analysis.dependence import checked_positions
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, inner
from funfer.compiler.ir.imp import Operand

Positions: TypeAlias = frozenset[Operand | int]


class LoopVariance:
    """A value `may_differ` wherever anything that it was computed from does, the data included.

    One of the `unknowns` is `drawn_anew` only wherever every draw that it was computed from is. So the first is a
    union over a value's sources and the second an intersection, and otherwise they follow the same rules.
    """

    def __init__(self, graph: Graph, unknowns: set[Operand]) -> None:
        self._unknowns = unknowns
        self.written_positions = checked_positions(graph)
        self.may_differ: defaultdict[Operand, Positions] = defaultdict(frozenset)
        self.drawn_anew: defaultdict[Operand, Positions] = defaultdict(frozenset)
        self.may_differ.update((x, _axes(x)) for given in graph.inputs for x in given.locations)
        self._visit(graph.body, frozenset())

    def as_written(self, position: Operand) -> Operand:
        """The position before it was checked, which is the same for every array that is read there."""
        return self.written_positions.get(position, position)

    def _visit(self, subgraph: Subgraph, loops: Positions) -> None:
        """`loops` are the positions of the plates around the subgraph."""
        for node in subgraph.nodes:
            loops_inside = loops
            if isinstance(node, Plate):
                loops_inside |= {node.position}
                self.may_differ[node.position] = frozenset([node.position])
                self.may_differ.update((state, loops_inside | _axes(state)) for state in node.states)
            for case in inner(node):
                self._visit(case, loops_inside)
            for k, output in enumerate(node.outputs):
                self.may_differ[output] = self._of_output(node, k, loops, self.may_differ, self._differs_in_any)
                self.drawn_anew[output] = self._of_output(node, k, loops, self.drawn_anew, self._anew_in_all)

    def _of_output(
        self,
        node: Node,
        k: int,
        loops: Positions,
        known: defaultdict[Operand, Positions],
        combined: Callable[[Iterable[Operand]], Positions],
    ) -> Positions:
        """The positions of the node's k-th output, from those `known` of its sources and how they are `combined`."""
        output = node.outputs[k]
        match node:
            case Factor("draw"):
                return loops | _axes(output)
            case Factor("item", _, (array, checked)):
                position = self.as_written(checked)
                of_item = _renamed(known[array], array.type.rank, position)
                # Every repeat reads the same item at a constant position.
                return of_item - {position} if isinstance(position, imp.Constant) else of_item
            case Factor("array"):
                return combined(node.inputs) | {output.type.rank}
            case Factor():
                summed_axes = {axis for x in node.inputs for axis in _axes(x) - _axes(output)}
                return combined(node.inputs) - summed_axes
            case Gate():
                return combined((node.selector, node.then.values[k], node.otherwise.values[k]))
            case Plate():
                start = [node.starts[k]] if node.starts else []
                of_repeat = combined((*start, node.body.values[k]))
                # The plate's position becomes the output's outermost axis. A scalar, from a `fold`, has none.
                return _renamed(of_repeat, node.position, output.type.rank) - {0}

    def _differs_in_any(self, sources: Iterable[Operand]) -> Positions:
        return frozenset().union(*(self.may_differ[x] for x in sources))

    def _anew_in_all(self, sources: Iterable[Operand]) -> Positions:
        each = [self.drawn_anew[x] for x in sources if x in self._unknowns]
        return frozenset.intersection(*each) if each else frozenset()


def _axes(array: Operand) -> Positions:
    return frozenset(range(1, array.type.rank + 1))


def _renamed(positions: Positions, old: Operand | int, new: Operand | int) -> Positions:
    return (positions - {old}) | {new} if old in positions else positions
