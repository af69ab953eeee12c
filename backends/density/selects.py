"""Branches on active values, as arithmetic. Both cases are computed, and a case's terms count only where it is taken.

    y = if c then (weigh(t); a) else b         becomes         weigh(select(c, t, 0));  y = select(c, a, b)

A draw in a case has its coordinate and its prior in every run. Where the case is not taken, that prior integrates to 1.
So a branch on a discrete draw is treated in the same way if it holds a continuous one.
"""

from dataclasses import replace

from funfer.backends.density.emitter import Emitter, integer
from funfer.compiler.analysis.dependence import NEEDS, Edge, dependences, with_body
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Subgraph, inner, map_inner, parts, rewritten, walk
from funfer.compiler.ir.imp import INT, ZERO, Operand


def with_selects(graph: Graph) -> Graph:
    cases = [node for node in walk(graph.body) if isinstance(node, Factor) and node.kind == "case"]
    discrete = dependences(graph).descendants(cases, NEEDS - {Edge.ENCLOSES})

    def is_selected(gate: Gate) -> bool:
        has_draws = any(isinstance(part, Factor) and part.kind == "latent" for part in parts(gate))
        return gate.selector in graph.random or (has_draws and gate.selector in discrete)

    def subgraph(body: Subgraph) -> Subgraph:
        nodes: list[Node] = []
        for node in body.nodes:
            nodes += _flattened(node, graph) if isinstance(node, Gate) and is_selected(node) else [node]
        return Subgraph(tuple(nodes), body.values)

    return with_body(graph, rewritten(graph.body, subgraph))


def _flattened(gate: Gate, graph: Graph) -> list[Node]:
    emit = Emitter(gate.span)
    for case, holds in zip(inner(gate), (True, False), strict=True):
        emit.nodes += _masked(case, gate.selector, holds, is_known=gate.selector not in graph.random).nodes
    for output, then, otherwise in zip(gate.outputs, gate.then.values, gate.otherwise.values, strict=True):
        if output.type.rank:
            emit.copy(_selected(emit, gate.selector, then, otherwise), output)
        else:
            emit.nodes.append(Factor("select", output, (gate.selector, then, otherwise), gate.span))
    return emit.nodes


def _masked(case: Subgraph, selector: Operand, holds: bool, is_known: bool) -> Subgraph:
    """If the setup knows the selector, a position or a divisor that the branch guards is made harmless outside it."""

    def only_inside(emit: Emitter, value: Operand, otherwise: Operand) -> Operand:
        return emit("select", selector, *((value, otherwise) if holds else (otherwise, value)))

    nodes: list[Node] = []
    for node in case.nodes:
        emit = Emitter(node.span)
        match node:
            case Factor("weigh", _, (term,)):
                emit.effect("weigh", only_inside(emit, term, ZERO))
            case Factor("position", _, (position, length)) if is_known:
                emit.nodes.append(replace(node, inputs=(only_inside(emit, position, integer(0)), length)))
            case Factor("/" | "%", _, (dividend, divisor)) if is_known and divisor.type == INT:
                emit.nodes.append(replace(node, inputs=(dividend, only_inside(emit, divisor, integer(1)))))
            case _:
                emit.nodes.append(map_inner(node, lambda body: _masked(body, selector, holds, is_known)))
        nodes += emit.nodes
    return Subgraph(tuple(nodes), case.values)


def _selected(emit: Emitter, selector: Operand, then: Operand, otherwise: Operand) -> Operand:
    """Arrays must be of one shape."""
    if not then.type.rank:
        return emit("select", selector, then, otherwise)
    count = emit.common_length(then, otherwise)
    return emit.each(count, lambda i: _selected(emit, selector, emit.item(then, i), emit.item(otherwise, i)))
