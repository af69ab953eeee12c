"""Fusing the draw of a vector or a matrix with the loop that observes it item by item, into one density."""

from collections import Counter
from collections.abc import Container

from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.ir.graph import Factor, Graph, Node, Plate, Subgraph, read, rewritten, uses
from funfer.compiler.ir.imp import Location, Operand

# What `observe (a = b)` on two arrays does for each position. For two matrices a loop over the rows' items follows.
_OBSERVING_ITEMS = ["position", "item", "position", "item", "-", "observe"]
_OBSERVING_ROWS = ["position", "item", "position", "item", "length", "length", "same_length"]


def fuse_vectors(graph: Graph, families: Container[str]) -> Graph:
    use_counts = uses(graph.body)
    return with_body(graph, rewritten(graph.body, lambda body: _fused(body, use_counts, families)))


def _observed_arrays(node: Node) -> tuple[Operand, Operand] | None:
    """The two arrays, if the node is a loop that observes their items to be equal."""
    if not isinstance(node, Plate):
        return None
    steps = [step for step in node.body.nodes if isinstance(step, Factor)]
    kinds, picks = [step.kind for step in steps], [step for step in steps if step.kind == "item"]
    if kinds == _OBSERVING_ROWS and len(node.body.nodes) == len(steps) + 1:
        if _observed_arrays(node.body.nodes[-1]) != tuple(pick.output for pick in picks):
            return None
    elif kinds != _OBSERVING_ITEMS:
        return None
    left, right = (pick.inputs[0] for pick in picks)
    return left, right


def _fused(subgraph: Subgraph, use_counts: Counter[Operand], families: Container[str]) -> Subgraph:
    makers = {output: node for node in subgraph.nodes if isinstance(node, Factor) for output in node.outputs}
    nodes = list(subgraph.nodes)
    for plate in subgraph.nodes:
        arrays = _observed_arrays(plate)
        count = makers.get(plate.count) if isinstance(plate, Plate) and isinstance(plate.count, Location) else None
        if arrays is None or count is None or count.kind != "same_length":
            continue
        for value, drawn in (arrays, arrays[::-1]):
            draw = makers.get(drawn) if isinstance(drawn, Location) else None
            # Its two uses are the loop and the `length` that the count comes from.
            if draw and draw.kind == "draw" and draw.detail[0] in families and use_counts[drawn] == 2:
                nodes[nodes.index(plate)] = Factor("density", None, (value, *draw.inputs), plate.span, draw.detail)
                nodes = [node for node in nodes if node not in (draw, count) and read(node) != (drawn,)]
                break
    return Subgraph(tuple(nodes), subgraph.values)
