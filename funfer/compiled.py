"""A program compiled from its source."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, partial
from time import perf_counter

from funfer import choice
from funfer.compiler import frontend
from funfer.compiler.pipeline import Stages
from funfer.runtime.errors import Source
from funfer.runtime.generated import received
from funfer.runtime.program import Chosen, Declarations, Program

_QUESTIONS_KEPT = 32


class Compiled(Program):
    def __init__(self, source: Source, given: Sequence[str] = (), prob: Sequence[str] = ()) -> None:
        start = perf_counter()
        self.given, self.prob = tuple(given), tuple(prob)
        self.program = frontend.to_anf(source, given=self.given, prob=self.prob)
        self.stages = Stages(self.program)
        # `given` and `prob` change the program, so each set of them is compiled on its own.
        self._asked = lru_cache(_QUESTIONS_KEPT)(partial(Compiled, source))
        declarations = Declarations(
            tuple(declared.declaration for declared in self.program.inputs),
            tuple(declared.span for declared in self.program.inputs),
            tuple(self.program.indexes),
        )
        super().__init__(source, declarations, perf_counter() - start)

    def choose(self, engine: str) -> Chosen:
        return choice.choose(self.stages, engine)

    def asking(self, given: tuple[str, ...], prob: tuple[str, ...]) -> Compiled:
        return self._asked(self.given + given, tuple(dict.fromkeys(self.prob + prob)))

    def __reduce__(self) -> tuple[object, ...]:
        return received, (self.source, self.given, self.prob)
