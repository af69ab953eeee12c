"""Removing what changes no result, weight or error: unused computations, and unused draws, which sum to 1."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from funfer.compiler.analysis.dependence import analyse, reachable
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, copies, inner, read, walk
from funfer.compiler.ir.imp import Location, Operand

T = TypeVar("T")

_NONE = imp.Constant(0, imp.INT)


def prune(graph: Graph) -> Graph:
    needs: defaultdict[Operand | Node, list[Operand | Node]] = defaultdict(list)
    roots: list[Operand | Node] = list(graph.body.values)
    counts: set[Operand] = set()
    for node in walk(graph.body):
        if _is_a_count(node):
            counts.update(node.outputs)
        needs[node] += node.inputs if isinstance(node, Factor) else read(node)[:1]
        for output in node.outputs:
            needs[output].append(node)
        for source, target in copies(node):
            needs[target].append(source)
        for case in inner(node):
            for below in case.nodes:
                needs[below].append(node)
        if _has_effect(node, counts):
            roots.append(node)
    live = reachable(roots, needs)
    return analyse(graph.inputs, _keep(graph.body, graph.body.values, live), graph.results)


def _is_a_count(node: Node) -> bool:
    """Whether the node's output is never negative."""
    if not isinstance(node, Factor):
        return False
    return node.kind in ("length", "size", "same_length") or (node.kind == "max" and _NONE in node.inputs)


def _has_effect(node: Node, counts: set[Operand]) -> bool:
    if isinstance(node, Plate):
        # A negative count is an error.
        return node.count.value < 0 if isinstance(node.count, imp.Constant) else node.count not in counts
    if not isinstance(node, Factor):
        return False
    if node.kind == "draw":
        # These can fail on their parameters taken together, which no `require` checks.
        return node.detail[0] in ("Uniform", "Geometric", "Categorical", "MultivariateGaussian", "Wishart")
    return node.output is None or imp.can_fail(node.kind, node.inputs)


def _keep(subgraph: Subgraph, values: tuple[Operand, ...], live: set[Operand | Node]) -> Subgraph:
    def beside(locations: Sequence[Location], parallel: Sequence[T]) -> tuple[T, ...]:
        return tuple(item for location, item in zip(locations, parallel, strict=True) if location in live)

    nodes: list[Node] = []
    for node in subgraph.nodes:
        if node not in live:
            continue
        if isinstance(node, Factor):
            nodes.append(node)
        elif isinstance(node, Gate):
            then, otherwise = (_keep(case, beside(node.outputs, case.values), live) for case in inner(node))
            nodes.append(Gate(beside(node.outputs, node.outputs), node.selector, then, otherwise, node.span))
        else:
            kept = node.states or node.outputs
            body = _keep(node.body, beside(kept, node.body.values), live)
            states, starts = beside(node.states, node.states), beside(node.states, node.starts)
            nodes.append(replace(node, outputs=beside(kept, node.outputs), states=states, starts=starts, body=body))
    return Subgraph(tuple(nodes), values)
