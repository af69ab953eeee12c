"""The path from data to a report, which loaded models, generated modules and the commands share."""

from __future__ import annotations

import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple, cast

from funfer.runtime import data, schema
from funfer.runtime.answer import ROUNDED, Answer, Runner
from funfer.runtime.errors import DataError, InferenceError, Source, Span
from funfer.runtime.options import Options
from funfer.runtime.results.report import Report

if TYPE_CHECKING:
    from funfer.runtime.streaming.batch_update import Learner
    from funfer.runtime.streaming.checkpoint import Checkpoint

_DEFAULTS = Options()
_LEARNERS, _NOTHING = ("ep", "vmp"), (None,) * 5


@dataclass(frozen=True)
class Declarations:
    """What reading the data needs of a program. `spans` are the places of the `inputs`."""

    inputs: tuple[schema.Input, ...]
    spans: tuple[Span, ...]
    indexes: tuple[schema.Index, ...]


class Chosen(NamedTuple):
    """`reason` says why `auto` took this runner, and is empty when the user named the engine."""

    engine: str
    runner: Runner
    reason: str = ""


class Program(ABC):
    """A checked program, with each engine made ready for it at first use. Threads may share one."""

    given: tuple[str, ...] = ()
    prob: tuple[str, ...] = ()

    def __init__(self, source: Source, declarations: Declarations, compile_seconds: float = 0.0) -> None:
        self.source, self.declarations, self.inputs = source, declarations, declarations.inputs
        self.compile_seconds = compile_seconds
        self._chosen: dict[str, Chosen] = {}
        self._lock = threading.Lock()

    @abstractmethod
    def choose(self, engine: str) -> Chosen:
        """Makes the program ready for the named engine, or for the best when the name is `auto`."""

    @abstractmethod
    def asking(self, given: tuple[str, ...], prob: tuple[str, ...]) -> Program:
        """This program with more observations and more results."""

    def also_asking(self, given: Sequence[str], prob: Sequence[str]) -> Program:
        """As `asking`, but for a call that carries on from another: a condition that is here already counts once."""
        given = tuple(text for text in given if text not in self.given)
        prob = tuple(text for text in prob if text not in self.prob)
        return self.asking(given, prob) if given or prob else self

    def infer(
        self, inputs: Mapping[str, object], engine: str, options: Options, past: Checkpoint | None = None
    ) -> Report:
        is_plain = (options.save, options.resume, options.batch_rows, options.scheduler, past) == _NOTHING
        if not is_plain or any(map(is_distributed, inputs.values())):
            from funfer.runtime.streaming import fitting

            return fitting.infer(self, inputs, engine, options, past)
        # The data comes first: its faults are quick to find, and hold whichever engine is chosen.
        start = perf_counter()
        columns = self.read(inputs)
        return Fit(self, engine, options).on(columns, perf_counter() - start)

    def read(
        self,
        inputs: Mapping[str, object],
        known: Mapping[str, Sequence[str]] = MappingProxyType({}),
        only: Sequence[schema.Input] | None = None,
    ) -> schema.Data:
        """`known` are the members that the indexes have already. A column may share the memory of a user's array."""
        try:
            return data.read(self.inputs if only is None else only, self.declarations.indexes, inputs, known)
        except data.MissingInputError as error:
            span = self.declarations.spans[[declared.name for declared in self.inputs].index(error.input)]
            raise DataError(error.message, span, error.hint) from None

    def chosen(self, engine: str) -> Chosen:
        if engine not in self._chosen:
            with self._lock:
                if engine not in self._chosen:
                    self._chosen[engine] = self.choose(engine)
        return self._chosen[engine]

    def learner(self, engine: str) -> Learner:
        """The named engine, or the better of the two, if it can take this program's rows a batch at a time."""
        if engine not in ("auto", *_LEARNERS):
            raise InferenceError(f"`{engine}` cannot save, update or split a fit", hint="`ep` and `vmp` can")
        first = self.chosen(engine).engine
        obstacles, refusals = [], []
        for name in sorted(_LEARNERS, key=first.__ne__) if engine == "auto" else [engine]:
            try:
                learner = cast("Learner", self.chosen(name).runner)
            except InferenceError as refusal:
                refusals.append(refusal)
                continue
            if not (obstacle := learner.plan.split.obstacle):
                return learner
            obstacles.append(obstacle.error())
        hint = "only `ep` and `vmp` can learn from batches of rows"
        raise obstacles[0] if obstacles else InferenceError(refusals[0].message, refusals[0].span, hint)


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
        """A report comes back to the data, by when the user may have written to an array that a column shares.

        So it gets a copy, which is made once the run has freed its own memory.
        """
        own = dict(columns.columns)
        report = self._run(replace(columns, columns=own), read_seconds, successor)
        for name, leaves in own.items():
            own[name] = tuple([schema.Column(leaf.values.copy(), leaf.offsets) for leaf in leaves])
        return report

    def _run(self, columns: schema.Data, read_seconds: float = 0.0, successor: Fit | None = None) -> Report:
        start = perf_counter()
        chosen = self.program.chosen(self.engine)
        prepared = perf_counter()
        answer = self._continued(columns, self.past) if self.past else chosen.runner.run(columns, self.options)
        done, reason = perf_counter(), chosen.reason
        if reason and answer.engine != chosen.engine:
            reason = f"auto chose {answer.engine} because this data is beyond {chosen.engine}"
        return Report(
            answer,
            columns.members,
            columns.warnings,
            reason,
            compile_seconds=self.program.compile_seconds + prepared - start + answer.compile_seconds,
            read_seconds=read_seconds,
            infer_seconds=max(0.0, done - prepared - answer.compile_seconds),
            again=partial(self._again, columns),
            seed=self.options.seed,
            resumable=Continuation(self, columns, successor),
        )

    def _continued(self, columns: schema.Data, past: Checkpoint) -> Answer:
        answer = self.learner.run(columns, self.options, past.message)
        answer.exact &= past.is_exact
        if past.is_rounded and ROUNDED not in answer.warnings:
            answer.warnings += (ROUNDED,)
        if not past.converged:
            answer.warnings += ("the fit of some earlier rows did not converge",)
        return answer

    def _again(self, columns: schema.Data, given: Sequence[str], prob: Sequence[str]) -> Report:
        return replace(self, program=self.program.asking(tuple(given), tuple(prob)))._run(columns)

    def update(self, past: Checkpoint, first: object, named: Mapping[str, object], options: Options | None) -> Report:
        """The `past` includes whatever file was resumed, so options that still name the file do not go back to it."""
        options = self.options if options is None else replace(checked(options), resume=None)
        program = self.program.also_asking(options.given, options.prob)
        return program.infer(self._named(first, named), options.engine or past.engine, options, past)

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

    def __init__(self, fit: Fit, columns: schema.Data, successor: Fit | None = None) -> None:
        self._fit, self._columns, self._successor = fit, columns, successor or fit
        self._made: Checkpoint | None = None

    def _checkpoint(self) -> Checkpoint:
        from funfer.runtime.streaming import fitting

        if self._made is None:
            self._made = fitting.learn(self._fit, self._columns)
        return self._made

    def save(self, path: str | os.PathLike[str]) -> None:
        from funfer.runtime.streaming import checkpoint

        checkpoint.save(self._checkpoint(), path)

    def update(self, first: object, named: Mapping[str, object], options: Options | None) -> Report:
        return self._successor.update(self._checkpoint(), first, named, options)


def answer(program: Program, inputs: Mapping[str, object], engine: str, options: Options | None) -> Report:
    """One call of `infer` from Python, on a program that was loaded for `engine`."""
    options = checked(options)
    if options.given or options.prob:
        program = program.asking(tuple(options.given), tuple(options.prob))
    return program.infer(inputs, options.engine or engine, options)


def checked(options: Options | None) -> Options:
    if options is not None and not isinstance(options, Options):
        raise TypeError(f"options must be a funfer.Options, not a {type(options).__name__}")
    return options or _DEFAULTS


def is_distributed(value: object) -> bool:
    """Whether it is a Dask DataFrame."""
    return hasattr(type(value), "to_delayed") and hasattr(type(value), "columns")
