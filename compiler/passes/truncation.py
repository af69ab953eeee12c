"""A truncated draw as a draw of its base, for the engines that have closed rules for observed bounds.

                                        x ~ D
x ~ Truncated(D, a, b)     becomes      observe (a <= x <= b)
                                        factor (-log P(a <= D <= b))
"""

from collections.abc import Callable
from dataclasses import replace

from funfer.compiler.analysis.dependence import continuous, with_body
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES, WEIGHT
from funfer.compiler.ir.graph import ABOVE_ALL, BELOW_ALL, Factor, Graph, Node, Subgraph, rewritten
from funfer.compiler.ir.imp import Location, Operand
from funfer.compiler.passes.checks import of_constraints


def is_truncated_real(node: Node) -> bool:
    """Whether it is such a draw."""
    family = FAMILIES[node.detail[0]] if isinstance(node, Factor) and node.kind == "draw" else None
    return bool(family and family.base and not family.is_discrete)


def _bounds_observed(draw: Factor, is_continuous: Callable[[Operand], bool]) -> list[Factor]:
    """An interval's ends may not be continuous, so such a bound is observed through the draw's distance from it."""
    [x], (lower, upper, *_) = draw.outputs, draw.inputs
    factors: list[Factor] = []

    def observe_within(*inputs: Operand) -> None:
        factors.append(Factor("within", holds := Location("", imp.BOOL), inputs, draw.span, ("<=", "<=")))
        factors.append(Factor("observe", None, (holds,), draw.span))

    def observe_order(lesser: Operand, greater: Operand) -> None:
        factors.append(Factor("-", gap := Location("", imp.REAL), (greater, lesser), draw.span))
        observe_within(gap, imp.ZERO, ABOVE_ALL)

    if is_continuous(lower):
        observe_order(lower, x)
        lower = BELOW_ALL
    if is_continuous(upper):
        observe_order(x, upper)
        upper = ABOVE_ALL
    if (lower, upper) != (BELOW_ALL, ABOVE_ALL):
        observe_within(x, lower, upper)
    return factors


def untruncated(draw: Factor, is_continuous: Callable[[Operand], bool]) -> list[Factor]:
    (lower, upper, *parameters), span = draw.inputs, draw.span
    base = (FAMILIES[draw.detail[0]].base, *draw.detail[3:])
    log_mass, log_weight = Location("", imp.REAL), Location("", imp.REAL)
    return [
        *(() if is_continuous(lower) or is_continuous(upper) else of_constraints(draw)),
        replace(draw, inputs=tuple(parameters), detail=base),
        *_bounds_observed(draw, is_continuous),
        Factor("log_mass", log_mass, draw.inputs, span, base),
        Factor("negate", log_weight, (log_mass,), span),
        Factor("density", None, (imp.TRUE, log_weight), span, (WEIGHT.name, WEIGHT.parameters[0].name)),
    ]


def observe_bounds(graph: Graph) -> Graph:
    is_continuous = continuous(graph).__contains__

    def rewrite(subgraph: Subgraph) -> Subgraph:
        nodes: list[Node] = []
        for node in subgraph.nodes:
            nodes += (
                untruncated(node, is_continuous) if isinstance(node, Factor) and is_truncated_real(node) else [node]
            )
        return Subgraph(tuple(nodes), subgraph.values)

    return with_body(graph, rewritten(graph.body, rewrite))
