"""Location and scale: noise that is shifted or stretched is noise drawn around another point, or more widely.

For the symmetric families, a + s·D(m, w) is D(a + s·m, |s|·w). The result has the same law, so an observation of it has
the same density. A multiplier must be known not to be zero, where there would be no density at all.
"""

import math
from dataclasses import replace

from funfer.compiler.analysis.dependence import dependences, with_body
from funfer.compiler.analysis.signs import RealValues, is_real_draw
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import LOCATED
from funfer.compiler.ir.graph import Factor, Graph, Node, Plate, Subgraph, parts, reads, rewritten, walk
from funfer.compiler.ir.imp import ONE, ZERO, Location, Operand

_WIDEST_STRETCH = 1e50  # its square, times a variance, stays in range


def absorb_arithmetic(graph: Graph) -> Graph:
    return with_body(graph, rewritten(graph.body, _Absorption(graph).subgraph))


def _compute(nodes: list[Node], at: Node, op: str, *operands: Operand) -> Operand:
    if (op, operands[-1]) in (("+", ZERO), ("-", ZERO), ("*", ONE), ("*", ZERO), ("/", ONE), ("negate", ZERO)):
        return ZERO if (op, operands[-1]) == ("*", ZERO) else operands[0]
    nodes.append(Factor(op, output := Location("", imp.REAL), operands, at.span))
    return output


def _stretched(nodes: list[Node], draw: Factor, size: Operand) -> Operand:
    """The last parameter of a positive multiple of the draw."""
    factor = _compute(nodes, draw, "*", size, size) if draw.detail[0] == "Gaussian" else size
    return _compute(nodes, draw, "*", factor, draw.inputs[-1])


class _Absorption:
    def __init__(self, graph: Graph) -> None:
        self._reals = RealValues(graph)
        factors = [node for node in walk(graph.body) if isinstance(node, Factor)]
        search = dependences(graph)
        self._parameters = search.sources(x for factor in factors if factor.kind == "draw" for x in factor.inputs)
        self._observed = {factor.inputs[0] for factor in factors if factor.kind == "observe"}
        self._compared = search.sources(factor.inputs[0] for factor in factors if factor.kind == "within")

    def subgraph(self, subgraph: Subgraph) -> Subgraph:
        nodes: list[Node] = []
        draws: dict[Operand, Factor] = {}
        absorbed: set[Node] = set()
        for node in subgraph.nodes:
            # A difference that is observed becomes a density as it stands.
            if isinstance(node, Factor) and not (node.kind == "-" and node.output in self._observed):
                for draw in [draws[x] for x in reversed(node.inputs) if x in draws]:
                    if moved := self._moved(nodes, draw, node):
                        absorbed.add(draw)
                        node = replace(draw, output=node.output, inputs=(*draw.inputs[:-2], *moved))
                        break
            nodes.append(node)
            is_located = isinstance(node, Factor) and is_real_draw(node) and node.detail[0] in LOCATED
            if isinstance(node, Factor) and is_located and self._reals.use_counts[node.outputs[0]] == 1:
                draws[node.outputs[0]] = node
        return Subgraph(tuple(node for node in nodes if node not in absorbed), subgraph.values)

    def _moved(self, nodes: list[Node], draw: Factor, use: Factor) -> tuple[Operand, Operand] | None:
        """The location and the spread of the use's output."""
        reals, (location, spread) = self._reals, draw.inputs[-2:]
        other = next((x for x in use.inputs if x is not draw.output), ZERO)
        is_stretch = use.kind == "*" or (use.kind == "/" and use.inputs[0] is draw.output)
        if reals.is_gaussian_noise(draw) and not (is_stretch and other in reals.continuous):
            return None
        if use.output in self._compared and other in reals.maybe_nan:
            return None  # as a parameter it would rule out the runs where it is no number
        moved: tuple[Operand, Operand]
        if other in reals.nonlinear and spread in reals.continuous and use.output in self._parameters:
            return None  # it stays a variable, whose prior would then have too many inputs
        if use.kind in ("+", "-", "negate"):
            operands = [location if x is draw.output else x for x in use.inputs]
            shifted = (other, location) if use.kind == "+" else operands
            moved = _compute(nodes, use, use.kind, *shifted), spread
        elif is_stretch and (size := self._size(other)) and (location == ZERO or other not in reals.continuous):
            if use.kind == "/":
                size = _compute(nodes, use, "/", ONE, size)
            centre = ZERO if location == ZERO else _compute(nodes, use, use.kind, location, other)
            moved = centre, _stretched(nodes, draw, size)
        else:
            return None
        for before, after in zip((location, spread), moved, strict=True):
            if after not in (location, spread, other, ZERO) and reals.continuous.intersection((before, other)):
                reals.continuous.add(after)
        return moved

    def _size(self, multiplier: Operand) -> Operand | None:
        if isinstance(multiplier, imp.Constant):
            size = math.fabs(multiplier.value)
            return imp.Constant(size, imp.REAL) if 1 / _WIDEST_STRETCH < size < _WIDEST_STRETCH else None
        return multiplier if multiplier in self._reals.positive else None


def centre_hierarchies(graph: Graph) -> Graph:
    """Where a zero-mean Gaussian z, or each in an array, is used only as τ·z with one positive τ, draws τ·z itself."""
    reals, body = RealValues(graph), graph.body
    for node in graph.body.nodes:
        if len(node.outputs) == 1 and _standard(reals, node):
            maker = next(other for other in body.nodes if other.outputs == node.outputs)
            if centred := _centred(reals, body, maker):
                body, reals = centred, RealValues(with_body(graph, centred))
    return reals.graph


def _standard(reals: RealValues, node: Node) -> Factor | None:
    """The plain zero-mean draw that is the node's output, or each of its items."""
    if isinstance(node, Plate):
        value = node.body.values[0]
        maker = next((below for below in node.body.nodes if below.outputs == (value,)), None)
        return _standard(reals, maker) if maker and not node.states and reals.use_counts[value] == 1 else None
    is_standard = (
        isinstance(node, Factor) and is_real_draw(node) and node.inputs[0] == ZERO and reals.is_gaussian_noise(node)
    )
    return node if isinstance(node, Factor) and is_standard else None


def _products(reals: RealValues, body: Subgraph, z: Location) -> dict[Node, tuple[Operand, Operand]] | None:
    """The multiplier and the item in each product, if nothing else uses z.

    A result counts as a use: τ·z and τ are far from jointly Gaussian, so their quotient would be a poor z.
    """
    products: dict[Node, tuple[Operand, Operand]] = {}
    held: set[Operand] = {z}
    uses = 0
    for node in walk(body):
        if isinstance(node, Factor) and held.intersection(node.inputs):
            uses += 1
            if node.kind == "item":
                held.update(node.outputs)
            elif node.kind == "*":
                left, right = node.inputs
                products[node] = (right, left) if left in held else (left, right)
            elif node.kind != "length":
                return None
    return products if uses == sum(reals.use_counts[x] for x in held) else None


def _centred(reals: RealValues, body: Subgraph, maker: Node) -> Subgraph | None:
    z, draw = maker.outputs[0], _standard(reals, maker)
    products = _products(reals, body, z)
    multipliers = {multiplier for multiplier, _ in (products or {}).values()}
    if not draw or not products or len(multipliers) != 1 or not multipliers <= reals.continuous & reals.positive:
        return None
    (tau,) = multipliers
    start, known = body.nodes.index(maker), next((at for at, n in enumerate(body.nodes) if tau in n.outputs), None)
    if known is None or any(z in reads(node) for node in body.nodes[start : known + 1]):
        return None
    # The draws wait for τ, and so would anything that is observed beside them.
    if known > start and any(isinstance(n, Factor) and n.kind == "observe" for n in parts(maker)):
        return None

    def rewrite(subgraph: Subgraph) -> Subgraph:
        nodes: list[Node] = []
        for node in subgraph.nodes:
            if node is draw:
                node = replace(draw, inputs=(ZERO, _stretched(nodes, draw, tau)))
            elif node in products:
                node = Factor("+", node.outputs[0], (products[node][1], ZERO), node.span)
            nodes.append(node)
        return Subgraph(tuple(nodes), subgraph.values)

    end = max(start, known) + 1
    nodes = [*body.nodes[:start], *body.nodes[start + 1 : end], maker, *body.nodes[end:]]
    return rewritten(Subgraph(tuple(nodes), body.values), rewrite)
