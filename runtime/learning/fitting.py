"""A call of `infer` that continues from what was learned, saves it, or takes its rows in batches."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from time import perf_counter
from typing import NoReturn

import numpy as np

from funfer.runtime import data, schema
from funfer.runtime.data import reader, rows
from funfer.runtime.errors import DataError, InferenceError
from funfer.runtime.identity import identity
from funfer.runtime.learning.learned import Learned, load, save
from funfer.runtime.learning.visits import Visitor, visit
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.plan import Split
from funfer.runtime.options import Options
from funfer.runtime.program import Fit, Program, is_distributed
from funfer.runtime.results.report import Report

_DEFAULT_TOLERANCE = Options().tolerance


def infer(
    program: Program, inputs: Mapping[str, object], engine: str, options: Options, past: Learned | None
) -> Report:
    start, place = perf_counter(), "the earlier fit"
    if options.resume is not None:
        past, place = load(options.resume), str(options.resume)
    if past:
        program, engine = _continuing(program, engine, past, place), past.engine
    plan = program.learner(engine).plan
    inputs = {reader.declared(name, [one.name for one in program.inputs]): value for name, value in inputs.items()}
    inputs, absent = _completed(program, plan.split, inputs, past, place) if past else (inputs, frozenset[str]())
    fit = Fit(program, plan.engine, replace(options, save=None, resume=None), past)
    if options.batch_rows or options.scheduler is not None or any(map(is_distributed, inputs.values())):
        report = _in_batches(fit, inputs, absent)
    else:
        read = replace(program.read(inputs, past.members if past else {}), absent=absent)
        _require_unchanged(fit, read)
        report = fit.on(read, perf_counter() - start)
    if options.save is not None:
        assert report.learned
        save(report.learned(), options.save)
    return report


def learn(fit: Fit, read: schema.Data) -> Learned:
    """It fits again, so that a posterior which is never continued pays nothing for this."""
    learner, past = fit.program.learner(fit.engine), fit.past
    message, is_exact, converged = past.message if past else Message(), True, True
    if learner.plan.split.observes(read):
        own = visit(learner, read, fit.options, message)
        message, is_exact = own.heard.times(own.sent), own.is_exact
        converged = own.distance <= (fit.options.tolerance or _DEFAULT_TOLERANCE)
    return _learned(fit, read, message, is_exact, converged)


def _learned(fit: Fit, read: schema.Data, message: Message, is_exact: bool, converged: bool) -> Learned:
    program, past, plan = fit.program, fit.past, fit.program.learner(fit.engine).plan
    groups = {name: group for group in plan.split.groups for name in group.inputs if group.is_observed}
    remembered = {}
    for declared in program.inputs:
        name, columns = declared.name, read.columns[declared.name]
        if name in groups and groups[name].is_measured:
            # Only the lengths in the first row are needed.
            blank = (replace(c, values=np.zeros_like(c.values)) for c in rows.take(columns, slice(1)))
            remembered[name] = data.as_document(declared.type, tuple(blank), read.members)
        elif name not in groups and (name in plan.split.relevant or not _is_table(declared.type)):
            remembered[name] = data.as_document(declared.type, columns, read.members)
    is_exact, converged = is_exact and (not past or past.is_exact), converged and (not past or past.converged)
    source = program.source
    return Learned(
        identity(source.text),
        source.name,
        plan.engine,
        program.given,
        read.members,
        remembered,
        is_exact,
        converged,
        message,
    )


def _is_table(type: schema.Type) -> bool:
    return isinstance(type, schema.Array) and type.index is None and isinstance(type.item, schema.Record | schema.Tuple)


def _continuing(program: Program, engine: str, past: Learned, place: str) -> Program:
    if past.model != identity(program.source.text):
        message = f"this was learned with another model, or another version of it, which was called `{past.name}`"
        raise DataError(message, hint="only comments and empty lines may change; fit all the rows again", place=place)
    if engine not in ("auto", past.engine):
        raise InferenceError(f"this was learned by `{past.engine}`, so `{engine}` cannot continue it", place=place)
    given = tuple(text for text in past.given if text not in program.given)
    return program.asking(given, ()) if given else program


def _completed(
    program: Program, split: Split, inputs: dict[str, object], past: Learned, place: str
) -> tuple[dict[str, object], frozenset[str]]:
    """With what is remembered, and with no rows where none are given: a default's rows have been learned already."""
    observed = [group.inputs for group in split.groups if group.is_observed]
    absent = frozenset(name for names in observed if inputs.keys().isdisjoint(names) for name in names)
    completed = dict(inputs)
    for declared in program.inputs:
        name = declared.name
        if name in inputs or any(name in names and name not in absent for names in observed):
            continue
        if name in past.remembered:
            completed[name] = data.from_document(past.remembered[name], f"`{name}`, as remembered from {place}")
        elif name in absent or not declared.has_default:
            completed[name] = []
    return completed, absent


def _require_unchanged(fit: Fit, read: schema.Data) -> None:
    fixed = fit.program.learner(fit.engine).plan.split.fixed
    for declared in fit.program.inputs:
        if fit.past and declared.name in fixed:
            now = data.as_document(declared.type, read.columns[declared.name], read.members)
            if not _extends(now, fit.past.remembered.get(declared.name)):
                obstacle = fixed[declared.name]
                message = f"`{declared.name}` cannot change once rows have been learned: {obstacle.reason}"
                raise InferenceError(message, obstacle.span, "leave it out, or fit all the rows again")


def _extends(new: object, old: object) -> bool:
    """Whether they are equal but for the entries of new members."""
    if isinstance(new, dict) and isinstance(old, dict):
        return all(key in new and _extends(new[key], part) for key, part in old.items())
    if isinstance(new, list) and isinstance(old, list):
        return len(new) == len(old) and all(map(_extends, new, old))
    return new == old


def _in_batches(fit: Fit, inputs: Mapping[str, object], absent: frozenset[str]) -> Report:
    from funfer.runtime.learning.cluster import Cluster, current_client
    from funfer.runtime.learning.passes import Passes, joined
    from funfer.runtime.learning.shelf import Shelf
    from funfer.runtime.learning.stocking import Stocking

    program, options, past, start = fit.program, fit.options, fit.past, perf_counter()
    split, scheduler = program.learner(fit.engine).plan.split, options.scheduler
    if scheduler is None and any(map(is_distributed, inputs.values())):
        scheduler = current_client()
    with ExitStack() as stack:
        shelf = stack.enter_context(closing(Shelf() if scheduler is None else Cluster(scheduler)))
        base = Stocking(program, shelf, options.batch_rows, past.members if past else {}).stock(split, inputs, absent)
        _require_unchanged(fit, base)
        read, visitor, batches = perf_counter(), Visitor(program, fit.engine, base), len(shelf)
        passes = stack.enter_context(closing(Passes(shelf, visitor, options, past.message if past else Message())))
        passes.converge()
        parts = passes.results() if any(group.results for group in split.groups if group.is_observed) else {}
    seconds, converged = perf_counter() - read, passes.distance <= (options.tolerance or _DEFAULT_TOLERANCE)
    learned = _learned(fit, base, passes.total, passes.is_exact, True)
    report = replace(
        fit, past=learned, options=replace(options, max_sweeps=None, tolerance=options.tolerance or _DEFAULT_TOLERANCE)
    ).on(base, read - start)
    report.infer_seconds += seconds
    answer = report.answer
    answer.summaries = {name: joined(parts[name]) if name in parts else own for name, own in answer.summaries.items()}
    answer.sweeps, answer.warnings = passes.count, tuple(dict.fromkeys((*passes.warnings, *answer.warnings)))
    answer.note = ", ".join(filter(None, [f"{batches:,} batch{'es' * (batches != 1)}", answer.note]))
    answer.sampler = _no_joint_draws if parts else answer.sampler
    if not converged:
        report.learned = lambda: replace(learned, converged=False)
        answer.converged = False
        if math.isfinite(passes.distance):
            far = f"the means and sds may still be {passes.distance:.2g} sds from their fixed point"
            answer.warnings = (far, *answer.warnings)
    return report


def _no_joint_draws(*_: object) -> NoReturn:
    message = "a result has an item for each row, and the rows were fitted in batches, so there are no joint draws"
    raise InferenceError(message, hint="leave that result out")
