"""A graph's log density as two kernels, with what the runtime must know to lay out their memory."""

import math
from functools import partial

from funfer.backends.density.atoms import with_atoms_first
from funfer.backends.density.emitter import MATRIX_OPERATIONS, TERMS
from funfer.backends.density.hoisting import hoisted
from funfer.backends.density.labels import beside_their_rows
from funfer.backends.density.maps import MapWriter, Rows, can_be_centred, draws_of, outputs_of
from funfer.backends.density.matrices import MatrixWriter, SolveWriter
from funfer.backends.density.plateaus import with_plateaus_as_bounds
from funfer.backends.density.reductions import ReductionWriter, active_first
from funfer.backends.density.reported import with_chosen_items
from funfer.backends.density.rows import RowLoop, row_loops
from funfer.backends.density.segments import Segment, Segments, has_limits
from funfer.backends.density.selects import with_selects
from funfer.backends.density.setup import SetupWriter
from funfer.backends.density.solving import solved
from funfer.backends.density.summing import summed_out
from funfer.backends.density.terms import with_terms
from funfer.backends.evaluator import known
from funfer.backends.evaluator.origins import Origins
from funfer.backends.llvm.code import Code, kernel
from funfer.backends.llvm.values import INT, Pointer, Value, View
from funfer.compiler.ir.graph import Factor, Graph, walk
from funfer.compiler.passes.prune import prune
from funfer.runtime.abi.density import (
    DENSITY_LANES,
    Density,
    DensityProgram,
    DrawSpec,
    Map,
    OutputSpec,
    Reduction,
    SegmentSpec,
    Setup,
    StageSpec,
    TermSpec,
)

_STEP_WORDS = 4
_OBSERVATIONS = beside_their_rows, with_plateaus_as_bounds, prune, solved, prune, with_atoms_first
# What is drawn again is active, so a result may branch on it.
_DISCRETE_UNKNOWNS = summed_out, with_selects, with_chosen_items


def computing_graph(graph: Graph) -> Graph:
    """The graph with only arithmetic, coordinates and terms left."""
    for rewrite in (*_OBSERVATIONS, with_terms, with_selects, *_DISCRETE_UNKNOWNS, hoisted, prune):
        graph = rewrite(graph)
    return graph


def density_program(graph: Graph) -> DensityProgram:
    """Its outputs are the graph's results. It raises `NoRule` for a model that has no density with a gradient."""
    graph = computing_graph(graph)
    segments, origins, loops = Segments(graph), Origins(graph), row_loops(graph)

    def write_setup(code: Code, run: View) -> int:
        SetupWriter(code, run, segments, origins, loops).write()
        return 1

    numbers = {segment: number for number, segment in enumerate(segments.all)}
    return DensityProgram(
        setup=kernel(write_setup, Setup),
        gradient=kernel(partial(_write_gradient, segments), Density),
        inputs=tuple(given.declaration.name for given in graph.inputs),
        lookups=known.lookups(graph),
        cut_count=next((x.span for x in walk(graph.body) if isinstance(x, Factor) and x.kind == "cut"), None),
        origins=tuple(origins.all),
        segments=tuple(_described(segment, graph, loops) for segment in segments.all),
        stages=tuple(StageSpec(tuple(numbers[one] for one in stage), stage[0].is_serial) for stage in segments.stages),
        outputs=tuple(OutputSpec(result.name, len(result.axes)) for result in graph.results),
    )


def _described(segment: Segment, graph: Graph, loops: dict[Factor, RowLoop]) -> SegmentSpec:
    outputs = outputs_of(segment, graph)
    inputs = segment.inputs if segment.kind == "map" else active_first(segment.factors[0], graph)

    def described(draw: Factor) -> DrawSpec:
        [value] = draw.outputs
        scale = outputs.index(draw) if can_be_centred(draw, graph) else None
        limits = tuple(list(inputs).index(limit) for limit in draw.inputs[2:]) if has_limits(draw) else ()
        return DrawSpec(value.name, draw.span, outputs.index(value), scale, limits)

    return SegmentSpec(
        kind=segment.kind,
        is_active=tuple(operand in graph.random for operand in inputs),
        outputs=len(outputs),
        is_sink=segment.is_sink,
        is_reporting=segment.is_reporting,
        draws=tuple(map(described, draws_of(segment))),
        terms=tuple(
            TermSpec(term.span, outputs.index(term), term.kind == "prior", loops[term].tables if term in loops else ())
            for term in segment.factors
            if term.kind in TERMS
        ),
    )


def _write_gradient(segments: Segments, code: Code, density: View) -> None:
    forwards, backwards = (_routines(code, segments, is_backward) for is_backward in (False, True))
    for array, count in ((density.adjoints, density.adjoint_count), (density.gradient, density.size)):
        for chunk in code.range((count + (DENSITY_LANES - 1)) // DENSITY_LANES):
            array.lanes(DENSITY_LANES)[chunk] = 0.0
    density.log_density = density.adjoints[density.probe] = 0.0

    def run(routines: Pointer, number: Value) -> None:
        step = density.steps + _STEP_WORDS * number
        code.call(routines[step[0]], density, step[1], step[2], step[3])

    for number in code.range(density.forward_steps):
        run(forwards, number)
    for number in code.range(density.step_count - 1, -1, -1):
        run(backwards, number)
    # A draw that has rounded to an end of its support may have an infinite density there, which would trap a sampler.
    total = code.value(density.log_density)
    density.log_density = (total < math.inf).select(total, -math.inf)
    with code.when(density.is_reporting != 0):
        density.near_cut += density.adjoints[density.probe]
        density.reports += 1
        for number in code.range(density.step_count, density.reporting_steps):
            run(forwards, number)


def _routines(code: Code, segments: Segments, is_backward: bool) -> Pointer:
    """The address of each segment's code. A sink only runs backwards, and what reports only forwards."""
    factors = (node for node in walk(segments.graph.body) if isinstance(node, Factor))
    kinds = {factor.kind for factor in factors if factor.output in segments.graph.random}
    is_guarded = not kinds.isdisjoint(("select", "logsumexp", "min", "max"))
    addresses = code.scratch(INT, len(segments.all) + 1)
    for number, segment in enumerate(segments.all):
        if not segment.is_reporting if is_backward else not segment.is_sink:
            name = f"{'backward' if is_backward else 'forward'}.{number}"
            body = partial(_write_segment, segment, segments.graph, is_guarded, is_backward)
            addresses[number] = code.function(name, body, _STEP_WORDS)
    return addresses


def _write_segment(
    segment: Segment,
    graph: Graph,
    is_guarded: bool,
    is_backward: bool,
    code: Code,
    density: Value,
    table: Value,
    first: Value,
    stop: Value,
) -> None:
    rows = Rows(View(Density, density), View(Map if segment.kind == "map" else Reduction, table), first, stop)
    writer: MapWriter | MatrixWriter | SolveWriter | ReductionWriter
    if segment.kind == "map":
        writer = MapWriter(code, rows, segment, graph, is_guarded)
    elif segment.kind == "solve":
        writer = SolveWriter(code, rows)
    elif segment.kind in MATRIX_OPERATIONS:
        writer = MatrixWriter(code, rows, segment.kind)
    else:
        writer = ReductionWriter(code, rows, segment.factors[0], graph)
    if is_backward:
        writer.backward()
    else:
        writer.forward()
