"""A call of `infer` that continues from what was learned, saves it, or takes its rows in batches."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from time import perf_counter

from funfer.runtime import schema
from funfer.runtime.answer import ROUNDED
from funfer.runtime.data import reader
from funfer.runtime.messages.convergence import goal
from funfer.runtime.messages.message import Message
from funfer.runtime.options import Options
from funfer.runtime.program import Fit, Program, is_distributed
from funfer.runtime.results.report import Report
from funfer.runtime.streaming.batch_update import visit
from funfer.runtime.streaming.checkpoint import Checkpoint, load
from funfer.runtime.streaming.resume import completed, continuing, handed_on, taken_over


def infer(
    program: Program, inputs: Mapping[str, object], engine: str, options: Options, past: Checkpoint | None
) -> Report:
    start, place = perf_counter(), "the earlier fit"
    if options.resume is not None:
        past, place = load(options.resume), str(options.resume)
    if past:
        program, engine = continuing(program, engine, past, place), past.engine
    plan = program.learner(engine).plan
    inputs = {reader.declared(name, [one.name for one in program.inputs]): value for name, value in inputs.items()}
    inputs, absent = completed(program, plan.split, inputs, past, place) if past else (inputs, frozenset[str]())
    fit = Fit(program, plan.engine, replace(options, save=None, resume=None), past)
    if options.batch_rows or options.scheduler is not None or any(map(is_distributed, inputs.values())):
        from funfer.runtime.streaming.batched import in_batches

        report = in_batches(fit, inputs, absent, place)
    else:
        read = replace(program.read(inputs, past.members if past else {}), absent=absent)
        report = fit.on(taken_over(fit, read, place), perf_counter() - start)
    if options.save is not None:
        assert report.resumable
        report.resumable.save(options.save)
    return report


def learn(fit: Fit, read: schema.Data) -> Checkpoint:
    """It fits again, so that a posterior which is never continued pays nothing for this."""
    learner, past = fit.learner, fit.past
    message, is_exact, converged, is_rounded = past.message if past else Message(), True, True, False
    if learner.plan.split.observes(read):
        own = visit(learner, read, fit.options, message)
        message, is_exact = own.incoming.times(own.outgoing), own.is_exact
        converged, is_rounded = own.distance <= goal(fit.options), ROUNDED in own.warnings
    return handed_on(fit, read, message, is_exact, converged, is_rounded)
