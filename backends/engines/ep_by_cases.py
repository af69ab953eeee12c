"""A plan of `ep` in which the discrete draws that the rows share are inputs, so that each case can be learned apart.

`runtime/streaming/cases.py` runs it. The choices are the single, outermost discrete draws behind the model's own
observations, so they depend neither on its results nor on its conditions.
"""

from dataclasses import replace

from funfer.backends.binder.meanings import places_of_values
from funfer.backends.cutset.conditioning import can_be_cut, conditioned
from funfer.backends.engines.catalogue import LIBRARY
from funfer.backends.engines.cutset import counting_plan
from funfer.backends.engines.held_draws import after_passes_keeping_held_draws
from funfer.backends.engines.message_passing import plan
from funfer.backends.engines.once import once_per_program
from funfer.backends.ep.representation import represent
from funfer.backends.forward.closed_forms import separated
from funfer.backends.forward.separation import Separator
from funfer.compiler.analysis.dependence import NEEDS, dependences
from funfer.compiler.analysis.mixtures import is_symmetric
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import Factor
from funfer.compiler.pipeline import Stages
from funfer.runtime.abi.plan import Choices, Plan
from funfer.runtime.ep.driver import Driver
from funfer.runtime.errors import InferenceError


@once_per_program
def stored_plan(stages: Stages) -> Plan:
    draws = _shared_choices(stages)
    if not draws:
        raise InferenceError("the rows share no single discrete draw")
    plain, cuts = conditioned(stages.graph_after(()), draws.values())
    chosen = [cut.coordinate.locations[0] for cut in cuts]
    varying = plain.random | dependences(plain).descendants(chosen, NEEDS)
    for cut in cuts:
        if cut.count in varying:
            raise InferenceError("this draw has a random number of values", cut.draw.span)

    graph = after_passes_keeping_held_draws(stages, plain, "ep")
    separator = Separator(graph)
    if len(cuts) == 1 and not separator.draws_in(separator.likelihood):
        raise InferenceError("with no other unknown, `vmp` is exact and needs only one fit")
    represented = separated(graph, represent, stages.placement, is_variational=False)
    if is_symmetric(represented.separated.fitted):
        raise InferenceError("`ep` would average over the labellings of a mixture's components")
    inner, counts = plan(stages, represented, plain, chosen), counting_plan(plain, cuts)
    if inner.split.obstacle:
        raise inner.split.obstacle.error()

    assert counts
    input_of = {cut.draw: cut.coordinate.declaration.name for cut in cuts}
    choices = Choices({place: input_of[draws[place]] for place in sorted(draws)}, counts, cuts[0].draw.span)
    return replace(inner, split=replace(inner.split, choices=choices))


def prepare(stages: Stages) -> Driver:
    return Driver(stored_plan(stages), LIBRARY)


def _shared_choices(stages: Stages) -> dict[str, Factor]:
    """By their places. A draw that the passes fuse with its observation is no unknown."""
    outermost = (node for node in stages.graph_after(()).body.nodes if isinstance(node, Factor) and can_be_cut(node))
    discrete = [draw for draw in outermost if FAMILIES[draw.detail[0]].is_discrete]
    if not discrete:
        return {}
    separator, places = Separator(stages.graph_for("ep")), places_of_values(stages)
    unknowns = {(draw.span, draw.detail[0]) for draw in separator.draws_in(separator.likelihood)}
    return {
        places[draw.outputs[0]]: draw
        for draw in discrete
        if draw.outputs[0] in places and (draw.span, draw.detail[0]) in unknowns
    }
