"""A fit whose rows are taken a batch at a time, from its inputs to its report."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from time import perf_counter
from typing import NoReturn

import numpy as np

from funfer.runtime.answer import ROUNDED, Summary
from funfer.runtime.errors import InferenceError
from funfer.runtime.messages.convergence import goal, shortfall
from funfer.runtime.messages.message import Message
from funfer.runtime.program import Fit, is_distributed
from funfer.runtime.results.report import Report
from funfer.runtime.streaming.batch_ep import Passes
from funfer.runtime.streaming.batch_reader import Stocking
from funfer.runtime.streaming.batch_store import Shelf
from funfer.runtime.streaming.batch_update import Visitor
from funfer.runtime.streaming.cluster import Cluster, current_client
from funfer.runtime.streaming.resume import handed_on, taken_over


def in_batches(fit: Fit, inputs: Mapping[str, object], absent: frozenset[str], place: str) -> Report:
    program, options, past, start = fit.program, fit.options, fit.past, perf_counter()
    split, scheduler = fit.learner.plan.split, options.scheduler
    if scheduler is None and any(map(is_distributed, inputs.values())):
        scheduler = current_client()
    with ExitStack() as stack:
        shelf = stack.enter_context(Shelf() if scheduler is None else Cluster(scheduler))
        base = Stocking(program, shelf, options.batch_rows, past.members if past else {}).stock(split, inputs, absent)
        base = taken_over(fit, base, place)
        read, visitor, batches = perf_counter(), Visitor(program, fit.engine, base), len(shelf)
        passes = stack.enter_context(closing(Passes(shelf, visitor, options, past.message if past else Message())))
        passes.converge()
        parts = passes.results() if any(group.results for group in split.groups if group.is_observed) else {}
    seconds, converged = perf_counter() - read, passes.distance <= goal(options)

    # The answer is that of the base, once it has heard all the rows. `max_sweeps` was meant for the passes.
    learned = handed_on(fit, base, passes.total, passes.is_exact, True, ROUNDED in passes.warnings)
    last = replace(fit, past=learned, options=replace(options, max_sweeps=None, tolerance=goal(options)))
    successor = replace(fit, past=None)  # an update keeps the user's options
    report = last.on(base, read - start, successor)
    report.infer_seconds += seconds
    answer = report.answer
    answer.summaries = {name: _joined(parts[name]) if name in parts else own for name, own in answer.summaries.items()}
    answer.sweeps, answer.converged = passes.count, answer.converged and converged
    answer.warnings = tuple(dict.fromkeys((*shortfall(passes.distance, options), *passes.warnings, *answer.warnings)))
    answer.note = ", ".join(filter(None, [f"{batches:,} batch{'es' * (batches != 1)}", answer.note]))
    answer.sampler = _no_joint_draws if parts else answer.sampler

    # All that follows from batches that did not agree is told so.
    if not converged:
        doubtful = replace(last, past=replace(learned, converged=False)).on(base, 0.0, successor)
        report.again, report.resumable = doubtful.again, doubtful.resumable
    return report


def _no_joint_draws(*_: object) -> NoReturn:
    message = "a result has an item for each row, and the rows were fitted in batches, so there are no joint draws"
    raise InferenceError(message, hint="leave that result out")


def _joined(parts: list[Summary]) -> Summary:
    """One array from its consecutive parts, which as answers of message passing have no `quantile`."""
    first, offsets = parts[0], [np.array([0, sum(int(part.offsets[0][-1]) for part in parts)])]
    for level in range(1, len(first.offsets)):
        offsets.append(np.cumsum(np.concatenate([[0], *(np.diff(part.offsets[level]) for part in parts)])))
    whole = replace(first, offsets=tuple(offsets))
    for name in ("mean", "variance"):
        if getattr(first, name) is not None:
            setattr(whole, name, np.concatenate([getattr(part, name) for part in parts]))
    names = (name for name in first.parameters if all(name in part.parameters for part in parts))
    whole.parameters = {name: np.concatenate([part.parameters[name] for part in parts]) for name in names}
    if first.values is not None:
        values = list(dict.fromkeys(value for part in parts for value in part.values or ()))
        whole.values = tuple(values if first.mean is None else sorted(values))
        columns, tables = {value: at for at, value in enumerate(whole.values)}, []
        for part in parts:
            assert part.probs is not None and part.values is not None
            tables.append(np.zeros((len(part.probs), len(columns))))
            tables[-1][:, [columns[value] for value in part.values]] = part.probs
        whole.probs = np.concatenate(tables)
    return whole
