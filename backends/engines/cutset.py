"""Numerical integration over a few global unknowns, with a plan of `ep` for the rest at each of their values."""

from dataclasses import replace

from funfer.backends.binder import program
from funfer.backends.binder.batchable import Splitting
from funfer.backends.cutset.conditioning import Cut, conditioned
from funfer.backends.cutset.gentleness import is_gentle
from funfer.backends.cutset.selection import draws_to_cut
from funfer.backends.engines.catalogue import LIBRARY
from funfer.backends.engines.once import once_per_program
from funfer.backends.ep.representation import represent
from funfer.backends.forward.closed_forms import separated
from funfer.backends.forward.kernel import forward_program
from funfer.backends.forward.separation import Separated, Separator
from funfer.backends.refusal import NoRule
from funfer.compiler.analysis.dependence import NEEDS, Dependences, analyse, dependences
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Graph, Subgraph
from funfer.compiler.passes.prune import live_part
from funfer.compiler.pipeline import PRUNE, Stages, after_passes
from funfer.runtime import schema
from funfer.runtime.abi.cutset import Coordinate, CutsetPlan
from funfer.runtime.abi.plan import Plan
from funfer.runtime.cutset.driver import CutsetDriver


@once_per_program
def stored_plan(stages: Stages) -> CutsetPlan:
    try:
        return _plan(stages)
    except NoRule as refusal:
        raise refusal.of("cutset") from None


def prepare(stages: Stages) -> CutsetDriver:
    return CutsetDriver(stored_plan(stages), LIBRARY)


def _plan(stages: Stages) -> CutsetPlan:
    whole = stages.graph_after((PRUNE,))
    plain, cuts = conditioned(whole, draws_to_cut(whole, lambda graph: after_passes(graph, "ep")))
    graph = after_passes(plain, "ep")

    # A result that the cut draws alone decide is no use at a few of their values. It is computed from many.
    # Discrete draws alone are fitted at every value, so their results stay in the fits, and are exact.
    is_sampled = any(cut.count is None for cut in cuts)
    of_cut = dependences(graph).descendants((cut.coordinate.locations[0] for cut in cuts if is_sampled), NEEDS)
    leaving = {at for at, value in enumerate(graph.body.values) if value in of_cut and value not in graph.random}
    parts, extracted, representations, computes_results = separated(graph, represent, stages.placement, False, leaving)
    splitting = Splitting(extracted.graph, representations, parts.whole if parts.forward else None)
    inner = program.plan(extracted, representations, splitting, "ep")
    forward = forward_program(_with_cut_unknowns(parts, cuts), splitting.groups_of_rows)
    likelihood = Separator(graph).likelihood_alone()
    return CutsetPlan(
        inner=replace(inner, forward=forward, computes_results=computes_results),
        coordinates=tuple(
            Coordinate(
                input=cut.coordinate.declaration.name,
                name=cut.draw.outputs[0].name,
                span=cut.draw.span,
                is_discrete=cut.count is not None,
                is_gentle=is_gentle(likelihood, cut.coordinate.locations[0]),
            )
            for cut in cuts
        ),
        counts=counting_plan(plain, [cut for cut in cuts if cut.count is not None]),
    )


def _with_cut_unknowns(parts: Separated, cuts: list[Cut]) -> Separated:
    """The forward program takes each coordinate as an unknown. An unread input keeps its place in the data."""
    if parts.forward is None:
        return parts
    forward = parts.forward
    coordinates = {cut.coordinate.declaration.name: cut.coordinate.locations[0] for cut in cuts}
    stand_ins = tuple(Factor("latent", cut.coordinate.locations[0], (), cut.draw.span) for cut in cuts)
    inputs = tuple(
        replace(given, locations=(imp.Location("", given.locations[0].type),))
        if given.declaration.name in coordinates
        else given
        for given in forward.inputs
    )
    body = Subgraph(stand_ins + forward.body.nodes, forward.body.values)
    return replace(parts, forward=analyse(inputs, body, forward.results), unknowns=parts.unknowns | coordinates)


def counting_plan(graph: Graph, discrete: list[Cut]) -> Plan | None:
    """Its results are the numbers of values of these draws."""
    if not discrete:
        return None
    counts = tuple(cut.count for cut in discrete if cut.count is not None)
    live = Dependences(graph.body).ancestors(counts, NEEDS)
    results = tuple(
        imp.Result(cut.coordinate.declaration.name, schema.Scalar("int"), (), cut.draw.span) for cut in discrete
    )
    extracted, representations = represent(analyse(graph.inputs, live_part(graph.body, counts, live), results))
    return program.plan(extracted, representations, Splitting(extracted.graph, representations), "ep")
