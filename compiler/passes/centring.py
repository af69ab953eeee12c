"""Centring a hierarchy that was written in its non-centred form.

Where a zero-mean Gaussian z, or each in an array, is used only as τ·z with one positive random τ, τ·z itself is drawn:

    z ~ Gaussian(0, 1)                         τ ~ HalfCauchy(5)
    τ ~ HalfCauchy(5)          becomes         z ~ Gaussian(0, τ·τ)
    θ = τ * z                                  θ = z + 0

Message passing has a good rule for a Gaussian whose scale is unknown, and a poor one for a product of two unknowns.
An engine that follows gradients wants the opposite, and should leave this pass out.
"""

from dataclasses import replace
from typing import NamedTuple

from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.analysis.signs import RealValues, is_real_draw
from funfer.compiler.ir.graph import Factor, Graph, Node, Plate, Subgraph, parts, reads, rewritten, walk
from funfer.compiler.ir.imp import ZERO, Location, Operand
from funfer.compiler.passes.location_scale import stretched_spread


class _Product(NamedTuple):
    """`multiplier * noise`, where the noise is z or an item of it."""

    multiplier: Operand
    noise: Operand


def centre_hierarchies(graph: Graph) -> Graph:
    reals = RealValues(graph)
    for node in graph.body.nodes:
        if len(node.outputs) == 1 and _zero_mean_draw(reals, node):
            # Centring another hierarchy may have rewritten this node, but has kept its output.
            maker = next(other for other in reals.graph.body.nodes if other.outputs == node.outputs)
            if centred := _centred(reals, maker):
                reals = RealValues(with_body(reals.graph, centred))
    return reals.graph


def _zero_mean_draw(reals: RealValues, node: Node) -> Factor | None:
    """The Gaussian draw, of mean 0 and known variance, that is the node's output or each of its items."""
    if isinstance(node, Plate):
        item = node.body.values[0]
        maker = next((inside for inside in node.body.nodes if inside.outputs == (item,)), None)
        return _zero_mean_draw(reals, maker) if maker and not node.states and reals.use_counts[item] == 1 else None
    if isinstance(node, Factor) and is_real_draw(node) and node.inputs[0] == ZERO and reals.is_gaussian_noise(node):
        return node
    return None


def _products(reals: RealValues, z: Location) -> dict[Node, _Product]:
    """The products of z or its items, or nothing if anything else uses z.

    A result counts as a use: τ·z and τ are far from jointly Gaussian, so their quotient would be a poor z.
    """
    products: dict[Node, _Product] = {}
    z_and_items: set[Operand] = {z}
    uses_seen = 0
    for node in walk(reals.graph.body):
        if isinstance(node, Factor) and z_and_items.intersection(node.inputs):
            uses_seen += 1
            if node.kind == "item":
                z_and_items.update(node.outputs)
            elif node.kind == "*":
                left, right = node.inputs
                products[node] = _Product(right, left) if left in z_and_items else _Product(left, right)
            elif node.kind != "length":
                return {}
    return products if uses_seen == sum(reals.use_counts[x] for x in z_and_items) else {}


def _centred(reals: RealValues, maker: Node) -> Subgraph | None:
    """The graph's body with the hierarchy of this node's output centred, if it can be."""
    draw = _zero_mean_draw(reals, maker)
    products = _products(reals, maker.outputs[0])
    multipliers = {product.multiplier for product in products.values()}
    if not draw or len(multipliers) != 1:
        return None
    (tau,) = multipliers
    if tau not in reals.continuous or tau not in reals.positive:
        return None
    reordered = _moved_after(reals.graph.body, maker, tau)
    if reordered is None:
        return None

    def centre(subgraph: Subgraph) -> Subgraph:
        nodes: list[Node] = []
        for node in subgraph.nodes:
            if node is draw:
                node = replace(draw, inputs=(ZERO, stretched_spread(nodes, draw, tau)))
            elif node in products:
                node = Factor("+", node.outputs[0], (products[node].noise, ZERO), node.span)
            nodes.append(node)
        return Subgraph(tuple(nodes), subgraph.values)

    return rewritten(reordered, centre)


def _moved_after(body: Subgraph, maker: Node, tau: Operand) -> Subgraph | None:
    """The body with τ made before z, which `maker` makes, or `None` if z cannot wait for it."""
    z_at = body.nodes.index(maker)
    tau_at = next((at for at, node in enumerate(body.nodes) if tau in node.outputs), None)
    if tau_at is None:
        return None  # it is made inside a gate or a plate
    if tau_at <= z_at:
        return body
    passed = body.nodes[z_at + 1 : tau_at + 1]
    if any(maker.outputs[0] in reads(node) for node in passed):
        return None
    # An observation beside the draws would wait too, and may be what rules out an error on the way.
    if any(isinstance(node, Factor) and node.kind == "observe" for node in parts(maker)):
        return None
    return Subgraph((*body.nodes[:z_at], *passed, maker, *body.nodes[tau_at + 1 :]), body.values)
