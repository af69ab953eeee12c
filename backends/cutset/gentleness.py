"""Whether a coordinate is *gentle*: whether it meets the data only as a spread or a factor, through smooth functions.

A spread, a correlation and an autoregressive coefficient are gentle. A frequency, a threshold and the place of a bump
are not: each row can give their posterior a peak or a step of its own. Nor is anything in a mixture, whose rows may
be shared out in several ways.
"""

from funfer.compiler.analysis.dependence import dependences
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import Factor, Gate, Graph, Plate, walk

_SMOOTH = {"+", "-", "*", "/", "**", "negate", "exp", "log", "sqrt", "logistic", "dot", "sum", "density", "mass"}
_SCALING = {"*", "/", "sqrt"}  # all that a row may compute from it
_PASSING_ON = {"copy", "array", "item", "length", "require"}


def is_gentle(likelihood: Graph, coordinate: imp.Location) -> bool:
    if coordinate.type != imp.REAL:
        return False

    def is_known(factor: Factor) -> bool:
        """What it computes from random values is EP's concern."""
        return likelihood.random.isdisjoint((*factor.inputs, *factor.outputs))

    nodes, graph = list(walk(likelihood.body)), dependences(likelihood)
    if any(isinstance(node, Factor) and node.kind == "draw" and node.outputs[0].type != imp.REAL for node in nodes):
        return False
    of_coordinate = graph.dependents([coordinate], through=lambda factor: is_known(factor) and factor.kind != "length")
    of_rows = graph.dependents(node.position for node in nodes if isinstance(node, Plate))
    for node in nodes:
        if isinstance(node, Gate) and node.selector in of_coordinate:
            return False
        if isinstance(node, Factor) and is_known(node) and not of_coordinate.isdisjoint(node.inputs):
            allowed = _SMOOTH if of_rows.isdisjoint(node.inputs) else _SCALING
            has_bounds = node.kind == "density" and FAMILIES[node.detail[0]].base
            if has_bounds or node.kind not in allowed | _PASSING_ON:
                return False
    return True
