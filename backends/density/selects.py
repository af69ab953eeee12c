"""Branches on active values, as arithmetic. Both cases are computed, and a case's terms count only where it is taken.

    y = if c then (weigh(t); a) else b         becomes         weigh(select(c, t, 0));  y = select(c, a, b)

A draw in a case has its coordinate and its prior in every run. Where the case is not taken, that prior integrates to 1.
So a branch on a discrete draw is treated in the same way if it holds a continuous one.
"""

from funfer.backends.density.emitter import Emitter
from funfer.compiler.analysis.dependence import NEEDS, Edge, dependences, with_body
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Subgraph, inner, map_inner, parts, rewritten, walk
from funfer.compiler.ir.imp import ZERO, Operand


def with_selects(graph: Graph) -> Graph:
    cases = [node for node in walk(graph.body) if isinstance(node, Factor) and node.kind == "case"]
    discrete = dependences(graph).descendants(cases, NEEDS - {Edge.ENCLOSES})

    def is_selected(gate: Gate) -> bool:
        has_draws = any(isinstance(part, Factor) and part.kind == "latent" for part in parts(gate))
        return gate.selector in graph.random or (has_draws and gate.selector in discrete)

    def subgraph(body: Subgraph) -> Subgraph:
        nodes: list[Node] = []
        for node in body.nodes:
            nodes += _flattened(node) if isinstance(node, Gate) and is_selected(node) else [node]
        return Subgraph(tuple(nodes), body.values)

    return with_body(graph, rewritten(graph.body, subgraph))


def _flattened(gate: Gate) -> list[Node]:
    emit = Emitter(gate.span)
    for case, holds in zip(inner(gate), (True, False), strict=True):
        emit.nodes += _masked(case, gate.selector, holds).nodes
    for output, then, otherwise in zip(gate.outputs, gate.then.values, gate.otherwise.values, strict=True):
        if output.type.rank:
            emit.copy(_selected(emit, gate.selector, then, otherwise), output)
        else:
            emit.nodes.append(Factor("select", output, (gate.selector, then, otherwise), gate.span))
    return emit.nodes


def _masked(case: Subgraph, selector: Operand, holds: bool) -> Subgraph:
    nodes: list[Node] = []
    for node in case.nodes:
        if isinstance(node, Factor) and node.kind == "weigh":
            emit = Emitter(node.span)
            sides = (node.inputs[0], ZERO) if holds else (ZERO, node.inputs[0])
            emit.effect("weigh", emit("select", selector, *sides))
            nodes += emit.nodes
        else:
            nodes.append(map_inner(node, lambda body: _masked(body, selector, holds)))
    return Subgraph(tuple(nodes), case.values)


def _selected(emit: Emitter, selector: Operand, then: Operand, otherwise: Operand) -> Operand:
    """Arrays must be of one shape."""
    if not then.type.rank:
        return emit("select", selector, then, otherwise)
    count = emit.common_length(then, otherwise)
    return emit.each(count, lambda i: _selected(emit, selector, emit.item(then, i), emit.item(otherwise, i)))
