"""Moving what is added to an observed count to the other side, so that the draw can fuse with its observation.

    k ~ DiscreteUniform(n)                     k ~ DiscreteUniform(n)
    observe (s = 1 + k)          becomes       observe (k = s − 1)

The draw and each sum on the way must have no other use.
"""

from collections import Counter
from itertools import pairwise

from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Graph, Node, Subgraph, rewritten, uses
from funfer.compiler.ir.imp import Location, Operand


def isolate_counts(graph: Graph) -> Graph:
    use_counts = uses(graph.body)
    return with_body(graph, rewritten(graph.body, lambda body: _isolated(body, use_counts)))


def _isolated(subgraph: Subgraph, use_counts: Counter[Operand]) -> Subgraph:
    factors = [node for node in subgraph.nodes if isinstance(node, Factor)]
    makers: dict[Operand, Factor] = {x: factor for factor in factors for x in factor.outputs if use_counts[x] == 1}

    def path_to_draw(value: Operand) -> list[Factor]:
        """The factors from the one that makes the value down to a draw, or none."""
        maker = makers.get(value)
        if maker is None or value.type != imp.INT or maker.kind not in ("draw", "+", "-"):
            return []
        if maker.kind == "draw":
            return [maker]
        return next(([maker, *path] for path in map(path_to_draw, reversed(maker.inputs)) if path), [])

    replacements: dict[Node, list[Node]] = {}
    for factor in factors:
        comparison = makers.get(factor.inputs[0]) if factor.kind == "observe" else None
        if comparison is None or comparison.kind != "=":
            continue
        paths = [path for path in map(path_to_draw, comparison.inputs) if path]
        if paths and min(map(len, paths)) > 1:
            replacements |= {step: [] for step in paths[-1][:-1]}
            replacements[comparison] = _undone(comparison, paths[-1])
    return Subgraph(tuple(new for node in subgraph.nodes for new in replacements.get(node, [node])), subgraph.values)


def _undone(comparison: Factor, path: list[Factor]) -> list[Node]:
    nodes: list[Node] = []
    [value] = (side for side in comparison.inputs if side is not path[0].output)
    for step, below in pairwise(path):
        left, right = step.inputs
        if left is below.output:
            kind, inputs = "-" if step.kind == "+" else "+", (value, right)
        else:
            kind, inputs = "-", (value, left) if step.kind == "+" else (left, value)
        value = Location("", imp.INT)
        nodes.append(Factor(kind, value, inputs, step.span))
    return [*nodes, Factor("=", comparison.output, (value, path[-1].outputs[0]), comparison.span)]
