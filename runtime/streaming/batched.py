"""A fit whose rows are taken a batch at a time: read them into a store, run EP over the batches, join their results."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple, NoReturn

import numpy as np

from funfer.runtime import schema
from funfer.runtime.abi.ragged import starts
from funfer.runtime.answer import ROUNDED, Answer, Summary
from funfer.runtime.errors import InferenceError
from funfer.runtime.messages.convergence import goal, shortfall
from funfer.runtime.messages.message import Message
from funfer.runtime.native.structs import Ints, Reals
from funfer.runtime.options import Options
from funfer.runtime.program import is_distributed
from funfer.runtime.streaming.batch_ep import BatchEP, FillsIn
from funfer.runtime.streaming.batch_reader import BatchReader
from funfer.runtime.streaming.batch_store import BatchStore
from funfer.runtime.streaming.batch_update import BatchUpdater
from funfer.runtime.streaming.cases import in_each_case, mixed
from funfer.runtime.streaming.checkpoint import Checkpoint
from funfer.runtime.streaming.cluster import ClusterStore, current_client
from funfer.runtime.streaming.resume import Learning


@dataclass(frozen=True)
class BatchedFit:
    """`base` is the data without its observed rows, for which the message in `checkpoint` stands.

    `row_results` are the results that have an item for each row.
    """

    base: schema.Data
    checkpoint: Checkpoint
    row_results: Mapping[str, Summary]
    batches: int
    passes: int
    tolerance: float
    converged: bool
    warnings: tuple[str, ...]
    read_seconds: float
    infer_seconds: float

    def amend(self, answer: Answer) -> None:
        """Makes the answer for the base, given the checkpoint, into the answer for all the rows."""
        answer.summaries = {name: self.row_results.get(name, summary) for name, summary in answer.summaries.items()}
        answer.sweeps = self.passes
        answer.converged = answer.converged and self.converged
        answer.warnings = tuple(dict.fromkeys((*self.warnings, *answer.warnings)))
        count = "1 batch" if self.batches == 1 else f"{self.batches:,} batches"
        answer.note = f"{count}, {answer.note}" if answer.note else count
        if self.row_results:
            answer.sampler = _no_joint_draws


def fit_batches(
    learning: Learning, inputs: Mapping[str, object], absent: frozenset[str], options: Options
) -> BatchedFit:
    """`absent` names the observed inputs that have no new rows."""
    start = perf_counter()
    scheduler = options.scheduler
    if scheduler is None and any(map(is_distributed, inputs.values())):
        scheduler = current_client()
    per_row = [name for group in learning.split.groups if group.is_observed for name in group.results]
    has_row_results = any(learning.program.is_reported(name, options.results) for name in per_row)
    with ExitStack() as stack:
        store = stack.enter_context(BatchStore() if scheduler is None else ClusterStore(scheduler))
        reader = BatchReader(learning.program, store, options.batch_rows, learning.members)
        base = learning.reconciled(reader.read(learning.split, inputs, absent))
        batches = len(store)
        read_end = perf_counter()

        def converge(learning: Learning, options: Options) -> tuple[Checkpoint, list[_Passes]]:
            earlier = learning.earlier(base)
            run = partial(_passes, learning, store, options, has_row_results)
            cases = in_each_case(learning.learner, base, earlier, run)
            # Whether the passes converged is kept out of the checkpoint, since this fit's own warning says more.
            checkpoint = learning.checkpoint(
                base,
                replace(earlier, messages={case: passes.total for case, passes in cases.items()}),
                is_exact=all(passes.answer.exact for passes in cases.values()),
                converged=True,
                is_rounded=any(ROUNDED in passes.answer.warnings for passes in cases.values()),
            )
            return checkpoint, list(cases.values())

        try:
            checkpoint, cases = learning.attempt(partial(converge, options=options))
        except FillsIn:
            checkpoint, cases = learning.attempt(partial(converge, options=replace(options, gaussians="factorised")))
    of_rows = mixed([passes.answer for passes in cases])
    return BatchedFit(
        base,
        checkpoint,
        of_rows.summaries,
        batches,
        passes=of_rows.sweeps or 0,
        tolerance=goal(options),
        converged=of_rows.converged,
        warnings=of_rows.warnings,
        read_seconds=read_end - start,
        infer_seconds=perf_counter() - read_end,
    )


class _Passes(NamedTuple):
    """One case's `total` message, and an `answer` with only the results that have an item for each row."""

    total: Message
    answer: Answer


def _passes(
    learning: Learning, store: BatchStore, options: Options, has_row_results: bool, base: schema.Data, earlier: Message
) -> _Passes:
    with closing(BatchEP(store, BatchUpdater(learning.program, learning.engine, base), options, earlier)) as ep:
        ep.converge()
        row_results = ep.row_results() if has_row_results else {}
    answer = Answer(
        engine=learning.engine,
        exact=ep.is_exact,
        converged=ep.distance <= goal(options),
        sweeps=ep.passes,
        log_evidence=ep.log_evidence,
        summaries={name: _concatenated(parts) for name, parts in row_results.items()},
        warnings=(*shortfall(ep.distance, options), *ep.warnings),
    )
    return _Passes(ep.total, answer)


def _no_joint_draws(*_: object) -> NoReturn:
    message = "a result has an item for each row, and the rows were fitted in batches, so there are no joint draws"
    raise InferenceError(message, hint="leave that result out")


def _concatenated(parts: list[Summary]) -> Summary:
    """One array from its consecutive parts, which have no `quantile`."""
    first = parts[0]
    whole = replace(first, offsets=_concatenated_offsets(parts))
    for moment in ("mean", "variance"):
        if getattr(first, moment) is not None:
            setattr(whole, moment, np.concatenate([getattr(part, moment) for part in parts]))
    in_all_parts = [name for name in first.parameters if all(name in part.parameters for part in parts)]
    whole.parameters = {name: np.concatenate([part.parameters[name] for part in parts]) for name in in_all_parts}
    if first.values is not None:
        values = list(dict.fromkeys(value for part in parts for value in part.values or ()))
        are_labels = first.mean is None
        whole.values = tuple(values if are_labels else sorted(values))
        column_of = {value: column for column, value in enumerate(whole.values)}
        whole.probs = np.concatenate([_widened_probs(part, column_of) for part in parts])
    return whole


def _concatenated_offsets(parts: list[Summary]) -> tuple[Ints, ...]:
    """The outermost level is one array with the rows of all the parts. Inner levels keep their lengths."""
    row_count = sum(int(part.offsets[0][-1]) for part in parts)
    offsets = [np.array([0, row_count])]
    for level in range(1, len(parts[0].offsets)):
        offsets.append(starts(np.concatenate([np.diff(part.offsets[level]) for part in parts])))
    return tuple(offsets)


def _widened_probs(part: Summary, column_of: Mapping[Any, int]) -> Reals:
    """The part's table of probabilities, with zeros for the values that only other parts take."""
    assert part.probs is not None and part.values is not None
    probs = np.zeros((len(part.probs), len(column_of)))
    probs[:, [column_of[value] for value in part.values]] = part.probs
    return probs
