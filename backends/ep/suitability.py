"""The models that EP can run but is not the engine for."""

from funfer.compiler.analysis.dependence import continuous
from funfer.compiler.analysis.mixtures import selections
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Graph, Plate, walk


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
    """Whether a loop multiplies two unknowns, or its repeats choose at random between the same ones."""
    unknowns = continuous(graph)
    repeated = [node for plate in walk(graph.body) if isinstance(plate, Plate) for node in walk(plate.body)]
    products = [set(node.inputs) for node in repeated if isinstance(node, Factor) and node.kind in ("*", "dot")]
    return any(len(sides & unknowns) == 2 for sides in products) or any(pick.is_shared for pick in selections(graph))
