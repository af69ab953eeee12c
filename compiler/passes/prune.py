"""Removing what changes no result, weight or error: unused computations, and unused draws, which sum to 1.

    x ~ Gaussian(0, 1)
    y ~ Gaussian(x, 1)         becomes         x ~ Gaussian(0, 1)
    z = exp y                                  result x
    result x

What stays is *live*: the results, the nodes that have an effect, and all that those need.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

from funfer.compiler.analysis.dependence import NEEDS, Vertex, dependences, with_body
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES, ArrayConstraint
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, rewritten, walk
from funfer.compiler.ir.imp import Location, Operand
from funfer.compiler.passes import checks

T = TypeVar("T")

_INT_ZERO = imp.Constant(0, imp.INT)


def prune(graph: Graph) -> Graph:
    live = _live(graph)
    unused = {node for node in walk(graph.body) if node not in live and _needs_items(node)}
    if unused:
        graph = with_body(graph, rewritten(graph.body, partial(_with_checks_for, unused)))
        live = _live(graph)
    return with_body(graph, live_part(graph.body, graph.body.values, live))


def effects(graph: Graph) -> list[Node]:
    """The nodes that weigh a run, or can fail."""
    nodes = list(walk(graph.body))
    counts: set[Operand] = {output for node in nodes if _is_never_negative(node) for output in node.outputs}
    return [node for node in nodes if _has_effect(node, counts)]


def _live(graph: Graph) -> set[Vertex]:
    return dependences(graph).ancestors([*graph.body.values, *effects(graph)], NEEDS)


def _needs_items(node: Node) -> bool:
    if not isinstance(node, Factor) or node.kind != "draw":
        return False
    return ArrayConstraint.NOT_EMPTY in FAMILIES[node.detail[0]].constraints


def _with_checks_for(unused: set[Node], subgraph: Subgraph) -> Subgraph:
    """Puts before each of those draws the check that it has some counts, which is all that must stay of it."""
    nodes: list[Node] = []
    for node in subgraph.nodes:
        if isinstance(node, Factor) and node in unused:
            nodes += checks.of_constraints(node)
        nodes.append(node)
    return Subgraph(tuple(nodes), subgraph.values)


def _is_never_negative(node: Node) -> bool:
    if not isinstance(node, Factor):
        return False
    return node.kind in ("length", "size", "same_length") or (node.kind == "max" and _INT_ZERO in node.inputs)


def _has_effect(node: Node, counts: set[Operand]) -> bool:
    """Whether the node itself weighs a run, or can fail. The `counts` are known not to be negative."""
    if isinstance(node, Plate):
        # A negative count is an error.
        return node.count.value < 0 if isinstance(node.count, imp.Constant) else node.count not in counts
    if not isinstance(node, Factor):
        return False
    if node.kind == "draw":
        # A draw can fail on its family's constraints, which no `require` checks.
        return any(constraint != ArrayConstraint.NOT_EMPTY for constraint in FAMILIES[node.detail[0]].constraints)
    return node.output is None or imp.can_fail(node.kind, node.inputs)


def live_part(subgraph: Subgraph, values: tuple[Operand, ...], live: set[Vertex]) -> Subgraph:
    """The subgraph's live nodes, yielding these values."""
    return Subgraph(tuple([_without_dead_outputs(node, live) for node in subgraph.nodes if node in live]), values)


def _without_dead_outputs(node: Node, live: set[Vertex]) -> Node:
    if isinstance(node, Factor):
        return node

    def where_live(items: Sequence[T], locations: Sequence[Location]) -> tuple[T, ...]:
        return tuple(item for item, location in zip(items, locations, strict=True) if location in live)

    if isinstance(node, Gate):
        then = live_part(node.then, where_live(node.then.values, node.outputs), live)
        otherwise = live_part(node.otherwise, where_live(node.otherwise.values, node.outputs), live)
        if then == node.then and otherwise == node.otherwise:
            return node
        return replace(node, outputs=where_live(node.outputs, node.outputs), then=then, otherwise=otherwise)
    # A chain's state may be needed by the next repeat even if its output is not, and then both stay.
    carried = node.states or node.outputs
    body = live_part(node.body, where_live(node.body.values, carried), live)
    if body == node.body:
        return node
    states, starts = where_live(node.states, node.states), where_live(node.starts, node.states)
    return replace(node, outputs=where_live(node.outputs, carried), states=states, starts=starts, body=body)
