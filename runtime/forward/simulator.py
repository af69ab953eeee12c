"""Joint draws of all a model's results: the engine draws the unknowns, and the forward program runs on each draw."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from funfer.runtime import schema
from funfer.runtime.abi.plan import ForwardProgram, Plan
from funfer.runtime.answer import Answer, Draws
from funfer.runtime.binder.bind import input_words
from funfer.runtime.forward.runner import NUMBERS_AT_ONCE, ForwardRunner, items_in
from funfer.runtime.jit import Kernel

_FIRST_RUNS = 16


class Drawable(NamedTuple):
    """An engine's own answer. `draw` gives so many joint draws of the named results, from that many `variables`."""

    answer: Answer
    draw: Callable[[int, np.random.Generator, Collection[str]], Draws]
    variables: int


class Simulator(ForwardRunner):
    """It runs the program on as many independent draws of a fit as it needs."""

    def __init__(
        self, plan: Plan, program: ForwardProgram, kernel: Kernel, data: schema.Data, fitted: Drawable
    ) -> None:
        self._fitted, self._draw, self._variables = fitted.answer, fitted.draw, fitted.variables
        offsets = {name: fitted.answer.summaries[name].offsets for name in program.unknowns}
        super().__init__(program, kernel, data, partial(input_words, plan, program.lookups, data), offsets)

    def size(self, name: str) -> int:
        """It may also be one of the engine's own results."""
        return super().size(name) if name in self.offsets else items_in(self._fitted.summaries[name].offsets)

    def numbers_per_draw(self, names: Collection[str]) -> int:
        """The engine draws all its variables, however few of them are unknowns of the program."""
        return 1 + self._variables + sum(map(self.size, {*names, *self._program.unknowns, *self.offsets}))

    def cost_per_draw(self, names: Collection[str]) -> int:
        """The numbers and the repeats of loops that it has taken to keep one run."""
        return (self.numbers_per_draw(names) * self.runs + self.repeats) // self.kept

    def __call__(self, count: int, rng: np.random.Generator) -> Draws:
        names = self._program.reported
        chunks = list(self.chunks(count, rng, names))
        return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in names}

    def chunks(self, count: int, rng: np.random.Generator, names: Collection[str]) -> Iterator[Draws]:
        """That many draws in all, a few at a time so that they stay small."""
        while count > 0:
            at_once = max(1, NUMBERS_AT_ONCE // self.numbers_per_draw(names)) if self.kept else _FIRST_RUNS
            kept, chunk = self._chunk(min(count, at_once), rng, names)
            if kept:
                count -= kept
                yield chunk

    def _chunk(self, count: int, rng: np.random.Generator, names: Collection[str]) -> tuple[int, Draws]:
        closed = [name for name in names if name in self._fitted.summaries]
        drawn = self._draw(count, rng, {*closed, *self._program.unknowns})
        is_kept, results = self.run(count, drawn, rng)
        kept = int(is_kept.sum())
        return kept, {**{name: drawn[name] if kept == count else drawn[name][is_kept] for name in closed}, **results}
