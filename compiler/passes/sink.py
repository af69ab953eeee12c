"""Moving a continuous draw that only one gate uses into the cases that use it, where it can fuse with each use.

    t ~ Exponential(r)                         gate is_censored:
    gate is_censored:          becomes             t₁ ~ Exponential(r);  observe t₁ > limit
        observe t > limit                        | t₂ ~ Exponential(r);  observe t₂ = time
      | observe t = time

Only one case runs, so the draw still happens at most once, and a case that does not use it would sum it to 1.
"""

from collections import defaultdict
from dataclasses import replace
from functools import partial

from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.analysis.signs import RealValues, is_real_draw
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, inner, map_inner, reads, rewritten
from funfer.compiler.ir.imp import Location, Operand
from funfer.compiler.passes.censoring import Bounds


def sink_draws(graph: Graph) -> Graph:
    return with_body(graph, _sunk(RealValues(graph), graph.body))


def _sunk(reals: RealValues, subgraph: Subgraph) -> Subgraph:
    """Outer subgraphs come first, so that a draw can sink through several gates."""
    places_of_readers: defaultdict[Operand, set[int]] = defaultdict(set)
    for at, node in enumerate(subgraph.nodes):
        for operand in reads(node):
            places_of_readers[operand].add(at)
    nodes = list(subgraph.nodes)
    moved: set[Node] = set()
    for draw in subgraph.nodes:
        # A draw with constraints can fail on its parameters, even in the cases that would not draw it.
        if not isinstance(draw, Factor) or not is_real_draw(draw) or FAMILIES[draw.detail[0]].constraints:
            continue
        places = places_of_readers[draw.outputs[0]]
        if len(places) == 1 and draw.output not in subgraph.values:
            (at,) = places
            gate = nodes[at]
            if isinstance(gate, Gate) and _is_worth_sinking(reals, draw, gate):
                nodes[at] = map_inner(gate, partial(_with_own_draw, reals, draw))
                moved.add(draw)
    kept = [map_inner(node, partial(_sunk, reals)) for node in nodes if node not in moved]
    return Subgraph(tuple(kept), subgraph.values)


def _is_worth_sinking(reals: RealValues, draw: Factor, gate: Gate) -> bool:
    """Gaussian noise, and a variable that the cases of a random gate share, move only to become a mass."""
    if gate.selector not in reals.graph.random and not reals.is_gaussian_noise(draw):
        return True
    for case in inner(gate):
        readers = [node for node in case.nodes if draw.outputs[0] in reads(node)]
        has_one_use = len(readers) == 1 and draw.output not in case.values
        if has_one_use and isinstance(readers[0], Gate) and _is_worth_sinking(reals, draw, readers[0]):
            return True
        if readers and Bounds(reals, case).on(draw):
            return True
    return False


def _with_own_draw(reals: RealValues, draw: Factor, case: Subgraph) -> Subgraph:
    """The case, starting with a copy of the draw if it uses it. Each location may be assigned only once."""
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
