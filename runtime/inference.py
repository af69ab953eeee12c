"""The path from data to a report, which loaded models, generated modules and the commands share.

A plain call reads the data and runs one engine. A call that saves, resumes, updates or takes its rows in batches also
needs `streaming`, which is imported only then, so that a generated module starts quickly.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING

from funfer.runtime import data, schema
from funfer.runtime.answer import ROUNDED, Answer
from funfer.runtime.errors import InferenceError
from funfer.runtime.files import write_whole
from funfer.runtime.ladder.climb import climb
from funfer.runtime.native import blas
from funfer.runtime.options import Options
from funfer.runtime.program import Learner, Program, is_distributed, run_engine
from funfer.runtime.results.report import Report

if TYPE_CHECKING:
    from funfer.runtime.streaming.batched import BatchedFit
    from funfer.runtime.streaming.checkpoint import Checkpoint

_DEFAULTS = Options()


def answer(program: Program, inputs: Mapping[str, object], engine: str, options: Options | None) -> Report:
    """One call of `infer` from Python, on a program that was loaded for `engine`."""
    options = checked(options)
    if options.given or options.prob:
        program = program.asking(tuple(options.given), tuple(options.prob))
    return infer(program, inputs, options.engine or engine, options)


def checked(options: Options | None) -> Options:
    if options is not None and not isinstance(options, Options):
        raise TypeError(f"options must be a funfer.Options, not a {type(options).__name__}")
    return options or _DEFAULTS


def infer(
    program: Program, inputs: Mapping[str, object], engine: str, options: Options, past: Checkpoint | None = None
) -> Report:
    """Fits the program to these inputs, and to the earlier rows that `past` or `options.resume` stands for.

    It does not write `options.save`. The caller does, with `Report.commit`, once nothing else can fail.
    """
    if not options.files:
        data.refuse_paths(program.inputs, inputs)
    if options.results:
        program.reporting(tuple(options.results))  # a wrong name is refused before any rows are read
    is_batched = (
        options.batch_rows is not None or options.scheduler is not None or any(map(is_distributed, inputs.values()))
    )
    if is_batched or past is not None or options.resume is not None or options.save is not None:
        return _as_asked(_infer_streaming(program, inputs, engine, options, past, is_batched), program, options)
    # The data comes first: its faults are quick to find, and hold whichever engine is chosen.
    start = perf_counter()
    columns = program.read(inputs)
    return Fit(program, engine, options).on(columns, perf_counter() - start)


def fitted(program: Program, engine: str, columns: schema.Data, options: Options) -> Answer:
    """The answer of the named engine, or of `auto`, to all the rows at once."""
    if engine == "auto":
        return climb(program, columns, options)
    return run_engine(program, engine, lambda runner: runner.run(columns, options))


def _as_asked(report: Report, program: Program, options: Options) -> Report:
    """Without the results that `options` leaves out. A fit that continues from other rows may have needed them."""
    summaries = report.answer.summaries
    report.answer.summaries = {
        name: summary for name, summary in summaries.items() if program.is_reported(name, options.results)
    }
    return report


def _infer_streaming(
    program: Program,
    inputs: Mapping[str, object],
    engine: str,
    options: Options,
    past: Checkpoint | None,
    is_batched: bool,
) -> Report:
    from funfer.runtime.streaming.resume import start_learning

    start = perf_counter()
    learning = start_learning(program, engine, past, options)
    inputs, absent = learning.completed_inputs(inputs)
    # With no earlier rows the engine may still be `auto`, so saving does not change the answer.
    fit = Fit(learning.program, learning.engine, replace(options, save=None, resume=None), learning.past)
    if is_batched:
        from funfer.runtime.streaming.batched import fit_batches

        report = _report_of_batches(fit, fit_batches(learning, inputs, absent, fit.options))
    else:
        columns = replace(learning.program.read(inputs, learning.members), absent=absent)
        report = fit.on(learning.reconciled(columns), perf_counter() - start)
    if options.save is not None:
        assert report.resumable
        report.pending_save = report.resumable.saving_to(options.save)
    return report


def _report_of_batches(fit: Fit, batches: BatchedFit) -> Report:
    """The answer is that of the model without its rows, times the message of all the batches."""
    # `max_sweeps` was meant for the passes over the batches. An update gets the user's own options back.
    options = replace(fit.options, max_sweeps=None, tolerance=batches.tolerance)
    final = replace(fit, engine=batches.checkpoint.engine, past=batches.checkpoint, options=options)
    successor = replace(fit, past=None)
    report = final.on(batches.base, batches.read_seconds, successor)
    report.infer_seconds += batches.infer_seconds
    batches.amend(report.answer)
    if batches.converged and batches.warnings:
        # A question about these rows has their warnings too.
        doubts = (*batches.checkpoint.doubts, *batches.warnings)
        report.again = (
            replace(final, past=replace(batches.checkpoint, doubts=doubts)).on(batches.base, 0.0, successor).again
        )
    if not batches.converged:
        # Whatever is later asked of batches that did not agree carries a warning too.
        unconverged = replace(final, past=replace(batches.checkpoint, converged=False))
        doubtful = unconverged.on(batches.base, 0.0, successor)
        report.again, report.resumable = doubtful.again, doubtful.resumable
    return report


@contextmanager
def _blaming(absent_labels: Sequence[str]) -> Iterator[None]:
    """A run that fails gives no warnings, but a misspelt label may be why it has failed."""
    try:
        yield
    except InferenceError as error:
        if absent_labels:
            error.hint = "; ".join(filter(None, (error.hint, *absent_labels)))
        raise


@dataclass(frozen=True, slots=True)
class Fit:
    """How to run a program, after the rows that it has learned in the `past`."""

    program: Program
    engine: str
    options: Options
    past: Checkpoint | None = None

    @property
    def learner(self) -> Learner:
        return self.program.learner(self.engine)

    def on(self, columns: schema.Data, read_seconds: float, successor: Fit | None = None) -> Report:
        """Runs on this data. `successor` is how an update of the result will run, if not like this.

        The report keeps the data for later questions, by when the user may have written to an array that a column
        shares. So it gets a copy, which is made once the run has freed its own memory.
        """
        kept = dict(columns.columns)
        report = self._run(replace(columns, columns=kept), read_seconds, successor)
        for name, leaves in kept.items():
            kept[name] = tuple([schema.Column(leaf.values.copy(), leaf.offsets) for leaf in leaves])
        return report

    def _run(self, columns: schema.Data, read_seconds: float = 0.0, successor: Fit | None = None) -> Report:
        start = perf_counter()
        program = self.program.reporting(tuple(self.options.results)) if self.options.results else self.program
        absent_labels = program.declarations.absent_labels(columns.members)
        with blas.limited_to(self.options.threads), _blaming(absent_labels):
            if self.past:
                answer = self._continued(program, columns, self.past)
            else:
                answer = fitted(program, self.engine, columns, self.options)
        seconds = perf_counter() - start
        return Report(
            answer,
            columns.members,
            (*columns.warnings, *absent_labels),
            compile_seconds=self.program.compile_seconds + answer.compile_seconds,
            read_seconds=read_seconds,
            infer_seconds=max(0.0, seconds - answer.compile_seconds),
            again=partial(self._again, columns),
            seed=self.options.seed,
            resumable=Continuation(self, columns, successor, answer.refuted),
        )

    def _continued(self, program: Program, columns: schema.Data, past: Checkpoint) -> Answer:
        from funfer.runtime.messages.message import LostVariables
        from funfer.runtime.streaming.adapting import adapted
        from funfer.runtime.streaming.cases import answer_after

        def run(variant: Program) -> Answer:
            start = perf_counter()
            learner = variant.learner(self.engine)
            preparing = perf_counter() - start
            answer = answer_after(learner, columns, self.options, past.likelihood)
            answer.compile_seconds += preparing
            return answer

        try:
            answer = adapted(program, past, run)
        except LostVariables:
            if program is self.program:
                raise
            answer = adapted(self.program, past, run)  # the results that were left out shape the variables
        doubts = tuple(dict.fromkeys((*past.doubts, *self.learner.plan.split.doubts(past.members, columns.members))))
        answer.exact &= past.is_exact and not doubts
        if not past.is_exact:
            answer.checked_by = ""  # whatever speaks for this fit takes the earlier rows' message on trust
        answer.warnings += doubts
        if past.is_rounded and ROUNDED not in answer.warnings:
            answer.warnings += (ROUNDED,)
        if not past.converged:
            answer.warnings += ("the fit of some earlier rows did not converge",)
        return answer

    def _again(self, columns: schema.Data, given: Sequence[str], prob: Sequence[str]) -> Report:
        program = self.program.asking(tuple(given), tuple(prob))
        return _as_asked(replace(self, program=program)._run(columns), program, self.options)

    def update(self, past: Checkpoint, first: object, named: Mapping[str, object], options: Options | None) -> Report:
        """The `past` includes whatever file was resumed, so options that still name the file do not go back to it."""
        options = self.options if options is None else replace(checked(options), resume=None)
        program = self.program.also_asking(options.given, options.prob)
        return infer(program, self._named(first, named), options.engine or past.engine, options, past)

    def _named(self, first: object, named: Mapping[str, object]) -> Mapping[str, object]:
        """An argument without a name holds inputs by name, or is the one table of observations."""
        names = [declared.name for declared in self.program.inputs]
        if first is None or (isinstance(first, Mapping) and first and all(name in names for name in first)):
            return dict(**(first or {}), **named)
        groups = self.learner.plan.split.groups
        tables = [name for group in groups if group.is_observed for name in group.inputs]
        if len(tables) > 1:
            raise TypeError(f"name the new rows, as in update({tables[0]}=...)")
        return dict(**{tables[0]: first}, **named)


class Continuation:
    """Saves or updates a finished fit. Its checkpoint is made at first use, so a fit that ends here pays nothing.

    An update runs as `successor` does, which is the fit itself unless that was given options of its own.
    """

    def __init__(self, fit: Fit, columns: schema.Data, successor: Fit | None, refuted: tuple[str, str] | None) -> None:
        self._fit, self._columns, self._successor, self._refuted = fit, columns, successor or fit, refuted
        self._made: Checkpoint | None = None

    def _checkpoint(self) -> Checkpoint:
        from funfer.runtime.streaming import resume

        if self._made is None:
            fit = self._fit
            made = resume.Learning(fit.program, fit.engine, fit.past).learn(self._columns, fit.options)
            if self._refuted and self._refuted[0] == made.engine and not made.likelihood.choices:
                engine, result = self._refuted
                doubt = (
                    f"the first rows are kept as `{engine}` fitted them, which was off about `{result}`; "
                    "for a better answer fit all the rows at once"
                )
                made = replace(made, doubts=(*made.doubts, doubt))
            self._made = made
        return self._made

    def saving_to(self, path: str | os.PathLike[str]) -> Callable[[], None]:
        from funfer.runtime.streaming import checkpoint

        return partial(write_whole, os.fspath(path), checkpoint.as_bytes(self._checkpoint()))

    def update(self, first: object, named: Mapping[str, object], options: Options | None) -> Report:
        return self._successor.update(self._checkpoint(), first, named, options)
