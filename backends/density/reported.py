"""Results that are computed from discrete unknowns after those have been drawn again, and so from active values."""

from collections.abc import Sequence
from dataclasses import replace

from funfer.backends.density.cases import chosen
from funfer.backends.density.emitter import Emitter, integer
from funfer.compiler.analysis.dependence import NEEDS, dependences, with_body
from funfer.compiler.ir.graph import Factor, Graph, Node, Subgraph, rewritten, walk


def with_chosen_items(graph: Graph) -> Graph:
    """The setup cannot follow a position that is drawn later, so the item is chosen among all those of its array."""
    choices = [node for node in walk(graph.body) if isinstance(node, Factor) and node.kind == "choice"]
    drawn = dependences(graph).descendants(choices, NEEDS) & graph.random

    def changed(node: Node) -> Sequence[Node]:
        if isinstance(node, Factor) and node.kind == "unchecked":
            if node.inputs[0] not in drawn:
                return [replace(node, kind="position")]
            return [replace(node, kind="+", inputs=(node.inputs[0], integer(0)))]
        if not (isinstance(node, Factor) and node.kind == "item" and node.inputs[1] in drawn):
            return [node]
        (array, position), [output], emit = node.inputs, node.outputs, Emitter(node.span)
        emit.copy(chosen(emit, position, emit("length", array), lambda k: emit.item(array, k), output.type), output)
        return emit.nodes

    def subgraph(body: Subgraph) -> Subgraph:
        return Subgraph(tuple(new for node in body.nodes for new in changed(node)), body.values)

    return with_body(graph, rewritten(graph.body, subgraph))
