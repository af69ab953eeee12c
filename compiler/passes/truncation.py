"""A truncated draw as a draw of its base, for the engines that have closed rules for observed bounds.

                                        x ~ D
x ~ Truncated(D, a, b)     becomes      observe (a <= x <= b)
                                        factor (-log P(a <= D <= b))
"""

from dataclasses import replace

from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES, WEIGHT
from funfer.compiler.ir.graph import Factor, Graph, Node, Subgraph, rewritten
from funfer.compiler.ir.imp import Location


def is_truncated_real(node: Node) -> bool:
    """Whether it is such a draw."""
    family = FAMILIES[node.detail[0]] if isinstance(node, Factor) and node.kind == "draw" else None
    return bool(family and family.base and not family.is_discrete)


def untruncated(draw: Factor) -> list[Factor]:
    (lower, upper, *parameters), span = draw.inputs, draw.span
    base = (FAMILIES[draw.detail[0]].base, *draw.detail[3:])
    holds, log_mass, log_weight = Location("", imp.BOOL), Location("", imp.REAL), Location("", imp.REAL)
    return [
        replace(draw, inputs=tuple(parameters), detail=base),
        Factor("within", holds, (draw.outputs[0], lower, upper), span, ("<=", "<=")),
        Factor("observe", None, (holds,), span),
        Factor("log_mass", log_mass, draw.inputs, span, base),
        Factor("negate", log_weight, (log_mass,), span),
        Factor("density", None, (imp.TRUE, log_weight), span, (WEIGHT.name, WEIGHT.parameters[0].name)),
    ]


def observe_bounds(graph: Graph) -> Graph:
    def rewrite(subgraph: Subgraph) -> Subgraph:
        nodes: list[Node] = []
        for node in subgraph.nodes:
            nodes += untruncated(node) if isinstance(node, Factor) and is_truncated_real(node) else [node]
        return Subgraph(tuple(nodes), subgraph.values)

    return with_body(graph, rewritten(graph.body, rewrite))
