"""Which of a model's outermost draws to cut.

It starts by cutting all that the observations depend on. Then each in turn is given back to EP, unless that would make
EP's task harder. So a regression's coefficients go back, and its noise does not; of two unknowns that multiply each
other, one goes back.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from funfer.backends.cutset.conditioning import can_be_cut, conditioned
from funfer.backends.ep.representation import represent
from funfer.backends.forward.separation import Separator
from funfer.backends.nonlinear.expressions import NonlinearFactor
from funfer.backends.nonlinear.shapes import shape_of
from funfer.backends.refusal import NoRule
from funfer.compiler.analysis.dependence import NEEDS, continuous, dependences
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Graph, Node, walk
from funfer.runtime.abi.plan import Shape

MOST_CUT = 10
_MOST_CANDIDATES = 40


class Difficulty(NamedTuple):
    """What keeps EP from a model, from the worst down. A latent variable is one whose prior is not Gaussian."""

    is_refused: bool
    gated_sites: int  # on continuous values, under a discrete unknown
    latent_variables: int
    sites_of_two_inputs: int
    sites_not_log_concave: int


_REFUSED = Difficulty(True, 0, 0, 0, 0)


def draws_to_cut(graph: Graph, passes: Callable[[Graph], Graph]) -> list[Factor]:
    """`passes` are EP's. It raises `NoRule` if there are too many."""
    cut = _candidates(graph, passes(graph))
    if len(cut) > _MOST_CANDIDATES:
        raise NoRule(
            f"more than {_MOST_CANDIDATES} single unknowns", cut[_MOST_CANDIDATES].span, "put them in an array"
        )

    def difficulty(draws: list[Factor]) -> Difficulty:
        return _difficulty(passes(conditioned(graph, draws)[0]), {draw.outputs[0] for draw in draws})

    present = difficulty(cut)
    for draw in reversed(cut.copy()):
        others = [other for other in cut if other is not draw]
        if any(draw in _needs(graph, other) for other in others):
            continue  # the prior of a cut draw must be known
        if (without := difficulty(others)) <= present:
            cut, present = others, without
    if len(cut) > MOST_CUT:
        raise NoRule(f"more than {MOST_CUT} global unknowns", cut[MOST_CUT].span, "use `--engine nuts`")
    return cut


def _needs(graph: Graph, draw: Factor) -> set[object]:
    return set(dependences(graph).ancestors(draw.inputs, NEEDS))


def _candidates(graph: Graph, rewritten: Graph) -> list[Factor]:
    """A draw that the passes fuse with its observation is no unknown."""
    separator = Separator(rewritten)
    unknowns = {(draw.span, draw.detail[0]) for draw in separator.draws_in(separator.likelihood)}
    candidates: list[Factor] = []
    for node in graph.body.nodes:
        if isinstance(node, Factor) and can_be_cut(node) and (node.span, node.detail[0]) in unknowns:
            draws = (x for x in _needs(graph, node) if isinstance(x, Factor) and x.kind == "draw")
            if all(draw in candidates for draw in draws):
                candidates.append(node)
    return candidates


def _difficulty(graph: Graph, cut: set[imp.Operand]) -> Difficulty:
    likelihood = Separator(graph).likelihood_alone()
    if _pins_a_cut_draw(likelihood, cut):
        return _REFUSED
    try:
        extracted, representations = represent(likelihood)
    except NoRule:
        return _REFUSED
    nodes = list(walk(extracted.graph.body))
    sites = [node for node in nodes if isinstance(node, NonlinearFactor)]
    return Difficulty(
        is_refused=False,
        gated_sites=_gated_sites(likelihood) if representations.has_cases else 0,
        latent_variables=sum(site.kind == "latent" for site in sites),
        sites_of_two_inputs=sum(site.term.inputs > 1 for site in sites),
        sites_not_log_concave=sum(site.term.inputs > 0 and shape_of(site.term) != Shape.LOG_CONCAVE for site in sites),
    )


def _factors(graph: Graph) -> list[Factor]:
    return [node for node in walk(graph.body) if isinstance(node, Factor)]


def _pins_a_cut_draw(graph: Graph, cut: set[imp.Operand]) -> bool:
    """Whether an observation without noise is left with no unknown, so that hardly any value of the cut would do."""
    of_cut = dependences(graph).dependents(cut)
    observed = (factor.inputs[0] for factor in _factors(graph) if factor.kind == "observe")
    return any(x.type == imp.REAL and x in of_cut and x not in graph.random for x in observed)


def _gated_sites(graph: Graph) -> int:
    """The pairs of a discrete and a continuous draw that meet in some observation or draw."""
    reals, draws = continuous(graph), [factor for factor in _factors(graph) if factor.kind == "draw"]

    def reached(draw: Factor) -> set[Node]:
        found = dependences(graph).descendants(draw.outputs, NEEDS)
        return {x for x in found if isinstance(x, Factor) and x.kind in ("draw", "density", "mass", "observe")}

    of_reals = [reached(draw) for draw in draws if draw.output in reals]
    of_choices = [reached(draw) for draw in draws if draw.output not in reals]
    return sum(not one.isdisjoint(other) for one in of_reals for other in of_choices)
