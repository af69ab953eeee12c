"""Moving a continuous draw that only one gate uses into the cases that use it, where it can fuse with each use."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.analysis.signs import RealValues, is_real_draw
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, inner, map_inner, reads, rewritten
from funfer.compiler.ir.imp import Location, Operand
from funfer.compiler.passes.censoring import Bounds


def sink_draws(graph: Graph) -> Graph:
    return with_body(graph, _sunk(RealValues(graph), graph.body))


def _sunk(reals: RealValues, subgraph: Subgraph) -> Subgraph:
    readers: defaultdict[Operand, set[int]] = defaultdict(set)
    for at, node in enumerate(subgraph.nodes):
        for operand in reads(node):
            readers[operand].add(at)
    nodes = dict(enumerate(subgraph.nodes))
    for at, draw in enumerate(subgraph.nodes):
        # A `Uniform` can fail on its parameters, even in the cases that would not draw it.
        if not isinstance(draw, Factor) or not is_real_draw(draw) or draw.detail[0] == "Uniform":
            continue
        if len(readers[draw.outputs[0]]) == 1 and draw.output not in subgraph.values:
            (to,) = readers[draw.outputs[0]]
            gate = nodes[to]
            if isinstance(gate, Gate) and _gains(reals, draw, gate):
                nodes[to] = map_inner(gate, partial(_with_own, reals, draw))
                del nodes[at]
    return Subgraph(tuple([map_inner(node, partial(_sunk, reals)) for node in nodes.values()]), subgraph.values)


def _gains(reals: RealValues, draw: Factor, gate: Gate) -> bool:
    """Plain noise, and a variable that the cases of a random gate share, move only to become a mass."""
    if gate.selector not in reals.graph.random and not reals.is_gaussian_noise(draw):
        return True
    for case in inner(gate):
        users = [node for node in case.nodes if draw.outputs[0] in reads(node)]
        is_nested = len(users) == 1 and draw.output not in case.values
        if is_nested and isinstance(users[0], Gate) and _gains(reals, draw, users[0]):
            return True
        if users and Bounds(reals, case).on(draw):
            return True
    return False


def _with_own(reals: RealValues, draw: Factor, case: Subgraph) -> Subgraph:
    shared = draw.outputs[0]
    if shared not in case.values and not any(shared in reads(node) for node in case.nodes):
        return case
    own = Location(shared.name, shared.type)
    reals.continuous.add(own)

    def swap(operands: tuple[Operand, ...]) -> tuple[Operand, ...]:
        return tuple(own if operand is shared else operand for operand in operands)

    def renamed(node: Node) -> Node:
        if isinstance(node, Factor):
            return replace(node, inputs=swap(node.inputs))
        return replace(node, starts=swap(node.starts)) if isinstance(node, Plate) else node

    case = rewritten(case, lambda inside: Subgraph(tuple(map(renamed, inside.nodes)), swap(inside.values)))
    return Subgraph((replace(draw, output=own), *case.nodes), case.values)
