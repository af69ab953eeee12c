"""The path from source and data to a report, which the Python API and the commands share."""

import threading
from collections.abc import Mapping, Sequence
from time import perf_counter

from funfer import engines
from funfer.compiler import front
from funfer.compiler.pipeline import Stages
from funfer.runtime import data, schema
from funfer.runtime.errors import DataError, Source
from funfer.runtime.options import Options
from funfer.runtime.results.report import Report


class Compiled:
    """A checked program, with each engine made ready for it at first use. Threads may share one."""

    def __init__(self, source: Source, given: Sequence[str] = (), prob: Sequence[str] = ()) -> None:
        start = perf_counter()
        self.program = front.to_anf(source, given=tuple(given), prob=tuple(prob))
        self.stages = Stages(self.program)
        self.inputs = tuple(declared.declaration for declared in self.program.inputs)
        self._chosen: dict[str, engines.Chosen] = {}
        self._lock = threading.Lock()
        self._front_seconds = perf_counter() - start

    def infer(self, given: Mapping[str, object], engine: str, options: Options) -> Report:
        # The data comes first: its faults are quick to find, and hold whichever engine is chosen.
        start = perf_counter()
        columns = self.read(given)
        read = perf_counter()
        chosen = self._chosen.get(engine) or self._choose(engine)
        prepared = perf_counter()
        answer = chosen.runner.run(columns, options)
        done = perf_counter()
        return Report(
            answer,
            columns.members,
            columns.warnings,
            chosen.reason,
            compile_seconds=self._front_seconds + prepared - read + answer.compile_seconds,
            read_seconds=read - start,
            infer_seconds=max(0.0, done - prepared - answer.compile_seconds),
        )

    def read(self, given: Mapping[str, object]) -> schema.Data:
        try:
            return data.read(self.inputs, self.program.indexes, given)
        except data.MissingInputError as error:
            [span] = (declared.span for declared in self.program.inputs if declared.declaration.name == error.input)
            raise DataError(error.message, span, error.hint) from None

    def _choose(self, engine: str) -> engines.Chosen:
        with self._lock:
            if engine not in self._chosen:
                self._chosen[engine] = engines.choose(self.stages, engine)
            return self._chosen[engine]
