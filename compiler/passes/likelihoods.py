"""Fusing a draw with the observation of its value.

`observe (v = sample D)` becomes the one factor `density(v; D)`, if nothing else uses the draw. When the draw is chosen
by a gate, the observation moves into each case first.
"""

from dataclasses import replace

from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Subgraph, inner, may_fail, parts, rewritten, uses
from funfer.compiler.ir.imp import Location, Operand
from funfer.runtime.errors import Span

_OBSERVED = {imp.BOOL: imp.TRUE, imp.INT: imp.Constant(0, imp.INT), imp.REAL: imp.ZERO}


def fuse_likelihoods(graph: Graph) -> Graph:
    return with_body(graph, rewritten(graph.body, _Likelihoods(graph).subgraph))


class _Likelihoods:
    def __init__(self, graph: Graph) -> None:
        self._uses = uses(graph.body)

    def subgraph(self, subgraph: Subgraph) -> Subgraph:
        makers, absorbed = self._makers(subgraph), set()
        nodes = list(subgraph.nodes)
        for at, node in enumerate(nodes):
            if isinstance(node, Factor) and node.kind == "observe":
                comparison = makers.get(node.inputs[0])
                for drawn, value in _readings(node.inputs[0], comparison):
                    likelihood = self._likelihood(makers.get(drawn), value, node.span)
                    if likelihood and _can_move(makers[drawn], subgraph.nodes, at):
                        nodes[at] = likelihood
                        absorbed |= {comparison, makers[drawn]}
                        break
        return Subgraph(tuple(node for node in nodes if node not in absorbed), subgraph.values)

    def _makers(self, subgraph: Subgraph) -> dict[Operand, Node]:
        """The nodes whose one output is used once."""
        alone = (node for node in subgraph.nodes if len(node.outputs) == 1)
        return {node.outputs[0]: node for node in alone if self._uses[node.outputs[0]] == 1}

    def _likelihood(self, maker: Node | None, value: Operand, span: Span) -> Node | None:
        """The node that observes the maker's output to be that value, if the output is a draw in some case."""
        if isinstance(maker, Factor) and maker.kind == "draw":
            return Factor("density", None, (value, *maker.inputs), span, maker.detail)
        if not isinstance(maker, Gate):
            return None
        cases, is_fused = [], False
        for case in inner(maker):
            below = self._makers(case).get(case.values[0])
            likelihood = self._likelihood(below, value, span)
            if below and likelihood and _can_move(below, case.nodes, len(case.nodes)):
                nodes, is_fused = (*(node for node in case.nodes if node is not below), likelihood), True
            else:
                miss = Location("", imp.REAL if value.type == imp.REAL else imp.BOOL)
                compare = Factor("-" if value.type == imp.REAL else "=", miss, (case.values[0], value), span)
                nodes = (*case.nodes, compare, Factor("observe", None, (miss,), span))
            cases.append(Subgraph(nodes, ()))
        return replace(maker, outputs=(), then=cases[0], otherwise=cases[1]) if is_fused else None


def _can_move(maker: Node, nodes: tuple[Node, ...], to: int) -> bool:
    """An observation inside a gate may not move past an error that it guards against."""
    observes = any(isinstance(node, Factor) and node.kind in ("observe", "density") for node in parts(maker))
    return not observes or not any(map(may_fail, nodes[nodes.index(maker) + 1 : to]))


def _readings(observed: Operand, comparison: Node | None) -> list[tuple[Operand, Operand]]:
    """Each (x, v) such that the observation says x = v."""
    match comparison:
        case Factor("=" | "-", _, (left, right)) if left.type != imp.REAL or comparison.kind == "-":
            return [(right, left), (left, right)]
        case Factor("not", _, (negated,)):
            return [(negated, imp.FALSE)]
    return [(observed, _OBSERVED[observed.type])]
