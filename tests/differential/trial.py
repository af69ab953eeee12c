"""Running a family's programs through every semantics, pass and engine."""

import os
from collections import Counter
from dataclasses import replace
from functools import cache, partial

from hypothesis import HealthCheck, Phase, assume, given, note, seed, settings

from funfer import engines
from funfer.backends import reference
from funfer.compiler import frontend, pipeline
from funfer.compiler.analysis import anf_check
from funfer.compiler.analysis.graph_check import Malformed, check_graph, check_imp
from funfer.compiler.drawing.dot import to_dot
from funfer.compiler.drawing.figure import sketch
from funfer.runtime import data
from funfer.runtime.options import Options

from .agreement import (
    CHAINS,
    Disagreement,
    Failure,
    is_fault,
    is_refusal,
    outcome,
    require_near,
    require_same,
    require_sound,
)
from .families import FAMILIES

# How many programs a run shares among the families.
QUICK = 84
LONG = int(os.environ.get("FUNFER_PROGRAMS", 280))
SEED = int(os.environ.get("FUNFER_SEED", 0))

_SEMANTICS, _YARDSTICK = Options(samples=2**12), Options(samples=2**16)
_NUTS_SAMPLES = 2**13
_ENGINE = Options(tolerance=1e-9)


def try_family(name, programs, shrink=True):
    """Checks the family's share of that many programs, and counts what became of them.

    The samplers compile native code for each program, so a quick run drops one once it has agreed on an answer.
    """
    family, counts, passed = FAMILIES[name], Counter(), {}
    count = -(-programs * family.share // sum(other.share for other in FAMILIES.values()))

    @seed(SEED)
    @settings(
        max_examples=count,
        phases=[Phase.generate, *[Phase.shrink] * shrink],
        database=None,
        deadline=None,
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    @given(family.programs)
    def holds(program):
        nonlocal family
        is_searching = counts["programs"] == len(passed)
        assume(not is_searching or _is_novel(program, passed))
        note(str(program))
        counts["programs"] += 1
        needs_all = programs > QUICK or not is_searching
        samplers = tuple(sampler for sampler in family.samplers if needs_all or not counts[f"{sampler} agreed"])
        try:
            counts.update(try_program(program, replace(family, samplers=samplers)))
        except Disagreement as disagreement:
            # Compiling for an engine takes most of the time, so shrinking leaves out those that are not blamed.
            blamed = partial(filter, str(disagreement).startswith)
            family = replace(family, engines=tuple(blamed(family.engines)), samplers=tuple(blamed(family.samplers)))
            raise
        passed[str(program)] = program

    holds()
    return counts


def _is_novel(program, passed):
    """Hypothesis follows each program with slight variations of it, which would use up the run."""
    last = next(reversed(passed), "")
    repeated = sum(len(line) for line in program.text.splitlines() if line in last)
    return str(program) not in passed and repeated < 0.75 * len(program.text)


def try_program(program, family):
    """Raises `Disagreement`, or yields the names of the events to count."""
    stages = pipeline.Stages(frontend.to_anf(frontend.source_from_text(program.text, "generated.fun")))
    inputs = data.read([given.declaration for given in stages.anf.inputs], stages.anf.indexes, program.inputs)
    meaning = outcome(reference.run_fun, stages.anf, inputs, _SEMANTICS)
    if is_refusal(meaning) or not (isinstance(meaning, Failure) or meaning.converged):
        yield "reference refused"
        return
    yield meaning.kind if isinstance(meaning, Failure) else "answered"
    for what, found in _translations(stages, inputs):
        require_same(what, meaning, found)
    is_sampled = not isinstance(meaning, Failure) and meaning.effective_samples
    yardstick = cache(lambda: reference.run_fun(stages.anf, inputs, _YARDSTICK) if is_sampled else meaning)
    for engine in dict.fromkeys((*family.engines, *family.optional)):
        found = outcome(_infer, engine, stages, inputs, _ENGINE)
        if is_refusal(found):
            yield f"{engine} refused"
        elif engine in family.exact or isinstance(found, Failure) or found.exact or is_fault(meaning):
            require_same(engine, yardstick(), found)
            yield f"{engine} agreed"
        else:
            yield f"{engine} {_try_approximation(engine, yardstick(), found, family)}"
    for sampler in family.samplers:
        samples = _NUTS_SAMPLES if sampler == "nuts" else family.samples
        found = outcome(_infer, sampler, stages, inputs, Options(samples=samples, threads=1))
        yield f"{sampler} {_try_sampler(sampler, yardstick(), found, family.inner_sd)}"


def _try_approximation(engine, meaning, found, family):
    if not isinstance(meaning, Failure):
        require_sound(engine, meaning, found)
    try:
        require_near(engine, meaning, found, family.accuracy)
    except Disagreement:
        if not family.may_miss:
            raise
        return "missed"
    return "came near"


def _try_sampler(sampler, meaning, found, inner_sd):
    """A sampler cannot know that observations are impossible, and a chain need not visit the runs that have a fault."""
    if is_refusal(found):
        return "refused"
    if not isinstance(found, Failure) and not found.converged and not isinstance(meaning, Failure):
        return "warned"
    if sampler in CHAINS and is_fault(meaning) and not isinstance(found, Failure):
        return "missed a fault"
    require_same(sampler, meaning, found, inner_sd)
    return "failed alike" if isinstance(meaning, Failure) else "agreed"


def _prefixes(lists):
    """Each pass of each engine's list, with those before it. What several lists start with comes once."""
    return dict.fromkeys(passes[:end] for passes in lists.values() for end in range(1, len(passes) + 1))


def _checked(check, form, stage):
    try:
        check(form)
    except (Malformed, anf_check.MalformedProgram) as fault:
        raise Disagreement(f"{stage} broke an invariant: {fault}") from fault
    return form


def _translations(stages, inputs):
    for passes in _prefixes(pipeline.ANF_PASSES):
        stage = f"pass {len(passes)} on ANF, {passes[-1].name}"
        program = _checked(anf_check.check, stages.anf_after(passes), stage)
        yield stage, outcome(reference.run_fun, program, inputs, _SEMANTICS)
    if isinstance(outcome(lambda: stages.imp), Failure):
        return
    check_imp(stages.imp)
    yield "Imp (Theorem 2)", outcome(reference.run_imp, stages.imp, inputs, _SEMANTICS)
    graph = stages.graph_after(())
    check_graph(graph)
    to_dot(sketch(graph))
    yield "the graph (Theorem 3)", outcome(reference.run_graph, graph, inputs, _SEMANTICS)
    for passes in _prefixes(pipeline.GRAPH_PASSES):
        stage = f"pass {len(passes)}, {passes[-1].name}"
        graph = _checked(check_graph, stages.graph_after(passes), stage)
        yield stage, outcome(reference.run_graph, graph, inputs, _SEMANTICS)


def _infer(engine, stages, inputs, options):
    [named] = (candidate for candidate in engines.ENGINES if candidate.name == engine)
    return named.prepare(stages).run(inputs, options)
