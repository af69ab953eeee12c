"""The path from data to a report, which loaded models, generated modules and the commands share."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import NamedTuple

from funfer.runtime import data, schema
from funfer.runtime.answer import Runner
from funfer.runtime.errors import DataError, Span
from funfer.runtime.options import Options
from funfer.runtime.results.report import Report

_DEFAULTS = Options()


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

    def __init__(self, declarations: Declarations, compile_seconds: float = 0.0) -> None:
        self.declarations, self.inputs = declarations, declarations.inputs
        self._compile_seconds = compile_seconds
        self._chosen: dict[str, Chosen] = {}
        self._lock = threading.Lock()

    @abstractmethod
    def choose(self, engine: str) -> Chosen:
        """Makes the program ready for the named engine, or for the best when the name is `auto`."""

    @abstractmethod
    def asking(self, given: tuple[str, ...], prob: tuple[str, ...]) -> Program:
        """This program with more observations and more results."""

    def infer(self, inputs: Mapping[str, object], engine: str, options: Options) -> Report:
        # The data comes first: its faults are quick to find, and hold whichever engine is chosen.
        start = perf_counter()
        columns = self.read(inputs)
        return self._run(columns, engine, options, perf_counter() - start)

    def read(self, inputs: Mapping[str, object]) -> schema.Data:
        try:
            read = data.read(self.inputs, self.declarations.indexes, inputs)
        except data.MissingInputError as error:
            span = self.declarations.spans[[declared.name for declared in self.inputs].index(error.input)]
            raise DataError(error.message, span, error.hint) from None
        # `Report.again` comes back to the data, by when the user may have written to an array that a column shares.
        columns = {name: tuple(map(_copied, leaves)) for name, leaves in read.columns.items()}
        return replace(read, columns=columns)

    def _run(self, columns: schema.Data, engine: str, options: Options, read_seconds: float) -> Report:
        start = perf_counter()
        chosen = self._chosen.get(engine) or self._choose_once(engine)
        prepared = perf_counter()
        answer = chosen.runner.run(columns, options)
        done, reason = perf_counter(), chosen.reason
        if reason and answer.engine != chosen.engine:
            reason = f"auto chose {answer.engine} because this data is beyond {chosen.engine}"
        return Report(
            answer,
            columns.members,
            columns.warnings,
            reason,
            compile_seconds=self._compile_seconds + prepared - start + answer.compile_seconds,
            read_seconds=read_seconds,
            infer_seconds=max(0.0, done - prepared - answer.compile_seconds),
            again=partial(self._again, columns, engine, options),
            seed=options.seed,
        )

    def _again(
        self, columns: schema.Data, engine: str, options: Options, given: Sequence[str], prob: Sequence[str]
    ) -> Report:
        return self.asking(tuple(given), tuple(prob))._run(columns, engine, options, 0.0)

    def _choose_once(self, engine: str) -> Chosen:
        with self._lock:
            if engine not in self._chosen:
                self._chosen[engine] = self.choose(engine)
            return self._chosen[engine]


def answer(program: Program, inputs: Mapping[str, object], engine: str, options: Options | None) -> Report:
    """One call of `infer` from Python, on a program that was loaded for `engine`."""
    if options is None:
        options = _DEFAULTS
    elif not isinstance(options, Options):
        raise TypeError(f"options must be a funfer.Options, not a {type(options).__name__}")
    if options.given or options.prob:
        program = program.asking(tuple(options.given), tuple(options.prob))
    return program.infer(inputs, options.engine or engine, options)


def _copied(column: schema.Column) -> schema.Column:
    return schema.Column(column.values.copy(), column.offsets)
