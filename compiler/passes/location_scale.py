"""Location and scale: noise that is shifted or stretched is noise drawn around another point, or more widely.

For the symmetric families, a + s·D(m, w) is D(a + s·m, |s|·w), where a Gaussian's variance is multiplied by s².

    e ~ Laplace(0, 1)
    t = 2 * e                  becomes         y ~ Laplace(m, 2)
    y = m + t

The result has the same distribution, so an observation of it has the same density, and can then fuse with the draw.
The draw must have no other use. A multiplier must be known not to be zero, where there would be no density at all.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from funfer.compiler.analysis.dependence import continuous, dependences, with_body
from funfer.compiler.analysis.signs import RealValues, is_real_draw
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import Factor, Graph, Node, Subgraph, rewritten, walk
from funfer.compiler.ir.imp import ONE, ZERO, Location, Operand

_WIDEST_STRETCH = 1e50  # its square, times a variance, stays in range
# An operation, and the last operand with which it gives its first.
_IDENTITIES = (("+", ZERO), ("-", ZERO), ("*", ONE), ("/", ONE), ("negate", ZERO))


class _Placement(NamedTuple):
    """The last two parameters of a symmetric family."""

    location: Operand
    spread: Operand


def absorb_arithmetic(graph: Graph, takes_noise: bool = False) -> Graph:
    """Message passing follows Gaussian noise of known variance itself. For other engines this `takes_noise` too."""
    if not continuous(graph):
        return graph
    return with_body(graph, rewritten(graph.body, _Absorption(graph, takes_noise).subgraph))


def stretched_spread(nodes: list[Node], draw: Factor, size: Operand) -> Operand:
    """The last parameter of a positive multiple of the draw. The factors that compute it are added to `nodes`."""
    multiplier = (
        _compute(nodes, draw, "*", size, size) if FAMILIES[draw.detail[0]].symmetric_spread == "variance" else size
    )
    return _compute(nodes, draw, "*", multiplier, draw.inputs[-1])


def _compute(nodes: list[Node], at: Node, op: str, *operands: Operand) -> Operand:
    """Adds a factor with the place of `at`, unless the result is plain without one."""
    if op == "*" and operands[-1] == ZERO:
        return ZERO
    if (op, operands[-1]) in _IDENTITIES:
        return operands[0]
    output = Location("", imp.REAL)
    nodes.append(Factor(op, output, operands, at.span))
    return output


class _Absorption:
    def __init__(self, graph: Graph, takes_noise: bool) -> None:
        self._reals, self._takes_noise = RealValues(graph), takes_noise
        search = dependences(graph)
        factors = [node for node in walk(graph.body) if isinstance(node, Factor)]
        self._observed = {factor.inputs[0] for factor in factors if factor.kind == "observe"}
        # What flows into a draw's parameter, and what flows into a comparison.
        self._in_parameters = search.sources(x for factor in factors if factor.kind == "draw" for x in factor.inputs)
        self._in_comparisons = search.sources(factor.inputs[0] for factor in factors if factor.kind == "within")

    def subgraph(self, subgraph: Subgraph) -> Subgraph:
        nodes: list[Node] = []
        movable: dict[Operand, Factor] = {}
        absorbed: set[Node] = set()
        for node in subgraph.nodes:
            # A difference that is observed becomes a density as it stands.
            if isinstance(node, Factor) and not (node.kind == "-" and node.output in self._observed):
                for draw in [movable[x] for x in reversed(node.inputs) if x in movable]:
                    if placement := self._placement(nodes, draw, node):
                        absorbed.add(draw)
                        node = replace(draw, output=node.output, inputs=(*draw.inputs[:-2], *placement))
                        break
            nodes.append(node)
            if isinstance(node, Factor) and self._is_movable(node):
                movable[node.outputs[0]] = node
        return Subgraph(tuple(node for node in nodes if node not in absorbed), subgraph.values)

    def _is_movable(self, factor: Factor) -> bool:
        is_located = is_real_draw(factor) and FAMILIES[factor.detail[0]].is_symmetric
        return is_located and self._reals.use_counts[factor.outputs[0]] == 1

    def _placement(self, nodes: list[Node], draw: Factor, use: Factor) -> _Placement | None:
        """That of the use's output, if the draw is to take in this use. What computes it is added to `nodes`."""
        before = _Placement(*draw.inputs[-2:])
        if self._takes_noise and is_real_draw(use):
            return _nested(nodes, draw, use)
        other = next((x for x in use.inputs if x is not draw.output), ZERO)
        is_stretch = use.kind == "*" or (use.kind == "/" and use.inputs[0] is draw.output)
        if not self._is_worth_absorbing(draw, use, other, is_stretch):
            return None
        if use.kind in ("+", "-", "negate"):
            after = _shifted(nodes, draw, use, other)
        elif is_stretch and (size := self._stretch_size(before.location, other)):
            after = _stretched(nodes, draw, use, other, size)
        else:
            return None
        for old, new in zip(before, after, strict=True):
            is_computed = new not in (*before, other, ZERO)
            if is_computed and self._reals.continuous.intersection((old, other)):
                self._reals.continuous.add(new)
        return after

    def _is_worth_absorbing(self, draw: Factor, use: Factor, other: Operand, is_stretch: bool) -> bool:
        reals = self._reals
        if self._takes_noise:
            return not (use.output in self._in_comparisons and other in reals.maybe_nan)
        if reals.is_gaussian_noise(draw) and not (is_stretch and other in reals.continuous):
            return False  # the engines follow linear functions of such noise by themselves
        if use.output in self._in_comparisons and other in reals.maybe_nan:
            return False  # as a parameter it would rule out the runs where it is no number
        # Here the output stays a variable, whose prior would then have too many inputs.
        has_random_spread = draw.inputs[-1] in reals.continuous
        return not (other in reals.nonlinear and has_random_spread and use.output in self._in_parameters)

    def _stretch_size(self, location: Operand, multiplier: Operand) -> Operand | None:
        """|multiplier|, if it is known not to be zero and leaves the location linear."""
        if isinstance(multiplier, imp.Constant):
            size = math.fabs(multiplier.value)
            return imp.Constant(size, imp.REAL) if 1 / _WIDEST_STRETCH < size < _WIDEST_STRETCH else None
        keeps_location_linear = location == ZERO or multiplier not in self._reals.continuous
        return multiplier if keeps_location_linear and multiplier in self._reals.positive else None


def _nested(nodes: list[Node], draw: Factor, use: Factor) -> _Placement | None:
    """A Gaussian around a Gaussian is one Gaussian, with the sum of their variances."""
    if not (draw.detail[0] == use.detail[0] == "Gaussian" and use.inputs[0] is draw.output):
        return None
    return _Placement(draw.inputs[0], _compute(nodes, use, "+", draw.inputs[1], use.inputs[1]))


def _shifted(nodes: list[Node], draw: Factor, use: Factor, other: Operand) -> _Placement:
    """±D(m, w) ± a is D(±m ± a, w), by the family's symmetry."""
    location, spread = draw.inputs[-2:]
    operands = [other, location] if use.kind == "+" else [location if x is draw.output else x for x in use.inputs]
    return _Placement(_compute(nodes, use, use.kind, *operands), spread)


def _stretched(nodes: list[Node], draw: Factor, use: Factor, other: Operand, size: Operand) -> _Placement:
    """D(m, w)·s is D(m·s, w·|s|), and likewise for a quotient. `other` is s, and `size` is |s|."""
    location = draw.inputs[-2]
    if use.kind == "/":
        size = _compute(nodes, use, "/", ONE, size)
    if location != ZERO:
        location = _compute(nodes, use, use.kind, location, other)
    return _Placement(location, stretched_spread(nodes, draw, size))
