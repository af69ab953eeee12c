"""The models that EP can run but is not the engine for."""

from collections.abc import Hashable, Iterator

from funfer.compiler import imp
from funfer.compiler.analysis import continuous
from funfer.compiler.graph import Factor, Gate, Graph, Plate, Subgraph, inner, read, walk
from funfer.compiler.imp import Operand


def better_engine(graph: Graph) -> tuple[str, str] | None:
    """That engine, and why."""
    if is_symmetric(graph):
        return "vmp", "ep would average over the ways of labelling this model's components or factors"
    nodes = list(walk(graph.body))
    factors = [node for node in nodes if isinstance(node, Factor)]
    is_plain = not any(isinstance(node, Plate) for node in nodes) and not any(map(_weighs_by_density, factors))
    is_skewed = any(f.kind == "draw" and f.outputs[0].type == imp.REAL and f.detail[0] != "Gaussian" for f in factors)
    if is_plain and is_skewed and any(factor.kind == "within" for factor in factors):
        return "reference", "this model is small, and asks about the tails of distributions that ep takes as Gaussian"
    return None


def _weighs_by_density(factor: Factor) -> bool:
    return factor.kind == "density" or (factor.kind == "observe" and factor.inputs[0].type == imp.REAL)


def is_symmetric(graph: Graph) -> bool:
    """Whether a loop multiplies two unknowns, or chooses at random between them."""
    varying, nodes = continuous(graph), list(walk(graph.body))
    checked: dict[Operand | None, Operand] = {
        n.output: n.inputs[0] for n in nodes if isinstance(n, Factor) and n.kind == "position"
    }

    def unknowns(case: Subgraph) -> Iterator[Hashable]:
        inside = list(walk(case))
        own: set[Operand] = {output for node in inside for output in node.outputs}
        for node in inside:
            is_item = isinstance(node, Factor) and node.kind == "item"
            position = checked.get(node.inputs[1]) if isinstance(node, Factor) and is_item else None
            if not (isinstance(node, Factor) and node.kind in ("length", "require")):
                yield from ((x, position) for x in read(node) if x in varying and x not in own)
        yield from ((x, None) for x in case.values if x in varying and x not in own)

    plates = [node for node in nodes if isinstance(node, Plate)]
    for plate, node in [(outer, inside) for outer in plates for inside in walk(outer.body)]:
        match node:
            case Factor("item", _, (array, position)) if array in varying and position in graph.random:
                return True
            case Factor("*" | "dot", _, (left, right)) if left is not right and varying.issuperset((left, right)):
                return True
            case Gate(selector=selector) if selector in graph.random:
                own = {(n.output, None) for n in walk(plate.body) if isinstance(n, Factor) and n.kind == "draw"}
                first, second = (set(unknowns(case)) - own for case in inner(node))
                if first - second and second - first:
                    return True
    return False
