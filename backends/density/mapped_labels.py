"""Computing a function of labels where each item is used, so that the user reads the labels themselves.

    means = for i < n: mu[z[i]]                     for i < n: (the checks of mu[z[i]])
    … means[t] …                      becomes       … mu[z[t]] …

The array is still made if it is a result, but without its checks on labels, which then need no cases.
Each `position(k, n)` there becomes `unchecked(k, n)`, which `reported` resolves.
"""

from collections.abc import Sequence, Set
from dataclasses import replace

from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.ir.graph import Factor, Graph, Node, Plate, Subgraph, parts, reads, rewritten, walk, weighs
from funfer.compiler.ir.imp import Operand
from funfer.compiler.ir.renaming import fresh_names, renamed


def with_one_map_inlined(graph: Graph, labels: Set[Operand]) -> Graph:
    """The same graph if no item of such an array is read."""
    picked = {node.inputs[0] for node in walk(graph.body) if isinstance(node, Factor) and node.kind == "item"}
    for node in walk(graph.body):
        if isinstance(node, Plate) and _is_map(node) and any(x in labels and x in picked for x in node.outputs):
            own = fresh_names(node.body)
            if any(x.type.rank and x in labels and x not in own for x in reads(node)):
                return _inlined(graph, node, labels)
    return graph


def _is_map(loop: Plate) -> bool:
    is_pure = not any(weighs(part) or (isinstance(part, Factor) and part.kind == "draw") for part in parts(loop))
    return loop.repetition == "for" and is_pure


def _inlined(graph: Graph, loop: Plate, labels: Set[Operand]) -> Graph:
    def unchecked(body: Subgraph) -> Subgraph:
        nodes: list[Node] = []
        for node in body.nodes:
            if isinstance(node, Factor) and node.kind == "position" and node.inputs[0] in labels:
                nodes.append(replace(node, kind="unchecked"))
            elif not (isinstance(node, Factor) and node.kind == "require" and node.inputs[0] in labels):
                nodes.append(node)
        return Subgraph(tuple(nodes), body.values)

    def changed(node: Node) -> Sequence[Node]:
        if isinstance(node, Plate) and node.position is loop.position:
            checks = Subgraph((replace(loop, outputs=(), body=Subgraph(loop.body.nodes, ())),), ())
            return [*renamed(checks, fresh_names(checks)).nodes, replace(loop, body=rewritten(loop.body, unchecked))]
        if not (isinstance(node, Factor) and node.kind == "item" and node.inputs[0] in loop.outputs):
            return [node]
        copy = renamed(loop.body, fresh_names(loop.body) | {loop.position: node.inputs[1]})
        values[node.outputs[0]] = copy.values[loop.outputs.index(node.inputs[0])]
        return copy.nodes

    def subgraph(body: Subgraph) -> Subgraph:
        return Subgraph(tuple(new for node in body.nodes for new in changed(node)), body.values)

    values: dict[Operand, Operand] = {}
    body = rewritten(graph.body, subgraph)
    for item in values:
        while values[item] in values:  # a map may give its own position, which may be another of its items
            values[item] = values[values[item]]
    return with_body(graph, renamed(body, values))
