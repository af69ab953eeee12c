"""The indexes that a model's rows read as a whole, so that a new member changes what the earlier rows meant.

    let average = Array.sum level / real (Array.length level)
    for r in rows do observe (r.y = sample (Gaussian(level.[r.shop] - average, 1.0)))

An update cannot go back to those rows, so with a new shop it is no longer one fit of them all. A shared draw's prior
may depend on the whole index: priors are bound afresh in each update.
"""

from collections.abc import Collection

from funfer.compiler.analysis.dependence import dependences
from funfer.compiler.ir.graph import DRAWS, Factor, Gate, Graph, Node, Plate, Subgraph, parts, read, walk, weighs
from funfer.compiler.ir.imp import Operand
from funfer.runtime import schema

_Axes = tuple[str | None, ...]
# These only check or find a place, which is the same among more members.
_OF_PLACES = ("position", "same_length", "length")


def indexes_read_whole(graph: Graph, in_rows: Collection[Node]) -> tuple[str, ...]:
    growth = _Growth(graph)
    nodes = [node for node in walk(graph.body) if node in in_rows]
    observing = [node for node in nodes if any(map(weighs, parts(node)))]
    gates = [node for node in nodes if isinstance(node, Gate)]

    def passes_on(factor: Factor) -> bool:
        is_shared_draw = factor.kind in DRAWS and factor not in in_rows
        return factor.kind not in _OF_PLACES and not is_shared_draw

    behind = dependences(graph).sources([x for node in observing for x in read(node)], through=passes_on)
    selectors = [gate.selector for gate in gates if not behind.isdisjoint(gate.outputs)]
    behind |= dependences(graph).sources(selectors, through=passes_on)
    return tuple(sorted({index for value, index in (growth.counts | growth.totals).items() if value in behind}))


class _Growth:
    """The values that change when an index gains a member, each with that index's name.

    `counts` follow its size, and `totals` combine an item of every member.
    """

    def __init__(self, graph: Graph) -> None:
        self.counts: dict[Operand, str] = {}
        self.totals: dict[Operand, str] = {}
        self._axes: dict[Operand, _Axes] = {}
        for given in graph.inputs:
            for location, leaf in zip(given.locations, schema.leaves(given.declaration.type), strict=True):
                self._axes[location] = tuple(axis.name if axis else None for axis in leaf.axes)
        self._follow(graph.body)

    def _axes_of(self, *arrays: Operand) -> _Axes:
        """Of the first of these that has an axis over an index."""
        return next((self._axes[array] for array in arrays if any(self._axes.get(array, ()))), ())

    def _follow(self, subgraph: Subgraph) -> None:
        for node in subgraph.nodes:
            if isinstance(node, Plate):
                self._loop(node)
            elif isinstance(node, Gate):
                self._follow(node.then)
                self._follow(node.otherwise)
                for output, *values in zip(node.outputs, node.then.values, node.otherwise.values, strict=True):
                    self._axes[output] = self._axes_of(*values)
            elif node.output:
                self._factor(node, node.output)

    def _factor(self, factor: Factor, output: Operand) -> None:
        axes = self._axes_of(*factor.inputs)
        outermost = axes[0] if axes else None
        counted = next((self.counts[x] for x in factor.inputs if x in self.counts), None)
        match factor.kind:
            case "size":
                self.counts[output] = factor.detail[0]
            case "length" if outermost:
                self.counts[output] = outermost
            case "same_length" | "+" | "-" | "max" if counted:
                self.counts[output] = counted
            case "position" if factor.inputs[0] in self.counts:  # counted from the end, as the latest day is
                self.counts[output] = self.counts[factor.inputs[0]]
            case "sum" | "dot" | "logsumexp" | "argsort" if outermost:
                self.totals[output] = outermost
            case "item":
                self._axes[output] = axes[1:]
            case "array":
                self._axes[output] = (None, *axes)
            case "draw" if output.type.rank:
                self._axes[output] = axes

    def _loop(self, loop: Plate) -> None:
        index = self.counts.get(loop.count)
        self._axes |= {state: self._axes_of(start) for state, start in zip(loop.states, loop.starts, strict=True)}
        self._follow(loop.body)
        for output, value in zip(loop.outputs, loop.body.values, strict=True):
            is_collected = output.type.rank > value.type.rank
            self._axes[output] = (index, *self._axes_of(value)) if is_collected else self._axes_of(value)
            if index and not is_collected:
                self.totals[output] = index
