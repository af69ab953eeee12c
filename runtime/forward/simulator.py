"""Joint draws of all a model's results: the engine draws the unknowns, and the forward program runs on each draw."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import schema
from funfer.runtime.abi import Buffer
from funfer.runtime.abi.binding import BindFault
from funfer.runtime.abi.forward import ForwardRun, Generator
from funfer.runtime.abi.plan import ForwardProgram, ForwardResult, Plan
from funfer.runtime.answer import Answer, Draws
from funfer.runtime.binder.bind import affordable, failed_check, input_words
from funfer.runtime.errors import InferenceError, Span
from funfer.runtime.jit import Kernel
from funfer.runtime.native.structs import Ints, address

_NUMBERS_AT_ONCE = 2**20
_FIRST_RUNS = 16
_FIRST_ROOM = 2**12  # words
# Rejection gives up once so many runs have kept less than this share.
_PATIENCE, _LEAST_SHARE = 10_000, 1e-3


class Drawable(NamedTuple):
    """An engine's own answer. `draw` gives so many joint draws of the named results, from that many `variables`."""

    answer: Answer
    draw: Callable[[int, np.random.Generator, Collection[str]], Draws]
    variables: int


class Simulator:
    """`runs` counts the draws that were run, and `kept` those that had weight.

    `offsets` has the shape of each forward result, once some run has been kept.
    """

    def __init__(
        self, plan: Plan, program: ForwardProgram, kernel: Kernel, data: schema.Data, fitted: Drawable
    ) -> None:
        self._program, self._kernel, self._data, self._fitted = program, kernel, data, fitted.answer
        self._plan, self._draw, self._variables = plan, fitted.draw, fitted.variables
        self._heap_words = self._value_words = self._length_words = _FIRST_ROOM
        self._lengths: Ints | None = None  # of the arrays of one run
        self.offsets: dict[str, tuple[Ints, ...]] = {}
        self.runs = self.kept = self._repeats = 0

    def size(self, name: str) -> int:
        """The number of a result's items."""
        offsets = self.offsets[name] if name in self.offsets else self._fitted.summaries[name].offsets
        return int(offsets[-1][-1]) if offsets else 1

    def numbers_per_draw(self, names: Collection[str]) -> int:
        """The engine draws all its variables, however few of them are unknowns of the program."""
        return 1 + self._variables + sum(map(self.size, {*names, *self._program.unknowns, *self.offsets}))

    def cost_per_draw(self, names: Collection[str]) -> int:
        """The numbers and the repeats of loops that it has taken to keep one run."""
        return (self.numbers_per_draw(names) * self.runs + self._repeats) // self.kept

    def __call__(self, count: int, rng: np.random.Generator) -> Draws:
        names = self._program.reported
        chunks = list(self.chunks(count, rng, names))
        return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in names}

    def chunks(self, count: int, rng: np.random.Generator, names: Collection[str]) -> Iterator[Draws]:
        """That many draws in all, a few at a time so that they stay small."""
        while count > 0:
            at_once = _FIRST_RUNS if self._lengths is None else max(1, _NUMBERS_AT_ONCE // self.numbers_per_draw(names))
            kept, chunk = self._chunk(min(count, at_once), rng, names)
            if kept:
                count -= kept
                yield chunk

    def _chunk(self, count: int, rng: np.random.Generator, names: Collection[str]) -> tuple[int, Draws]:
        program = self._program
        closed = [name for name in names if name in self._fitted.summaries]
        drawn = self._draw(count, rng, {*closed, *program.unknowns})
        run = self._run(count, [_words(drawn[name]) for name in program.unknowns], int(rng.integers(2**63)))
        is_kept = run.is_kept.astype(bool)
        kept = int(is_kept.sum())
        self.runs, self.kept = self.runs + count, self.kept + kept
        self._repeats += run.repeats
        if self.runs >= _PATIENCE and self.kept < _LEAST_SHARE * self.runs and kept < count:
            hint = "choose a prior that keeps the parameter in its range"
            raise InferenceError(
                "this parameter is out of its range in nearly every run", self._span(run.lost_at), hint
            )
        if not kept:
            return 0, {}
        chunk = {name: drawn[name] if kept == count else drawn[name][is_kept] for name in closed}
        return kept, chunk | self._results(run, kept)

    def _span(self, origin: int) -> Span:
        return self._program.origins[origin].span

    def _run(self, count: int, unknowns: list[Ints], seed: int) -> ForwardRun:
        """Starts again with more room whenever some runs out."""
        program = self._program
        inputs = np.array(input_words(self._plan, program.lookups, self._data), np.int64)
        while True:
            words = []
            for name, draws in zip(program.unknowns, unknowns, strict=True):
                words += [draws.shape[1], address(draws), *map(address, self._fitted.summaries[name].offsets)]
            run = ForwardRun(
                inputs=inputs,
                unknowns=np.array(words, np.int64),
                count=count,
                context=Generator(random=seed),
                values=_buffer(self._value_words),
                lengths=_buffer(self._length_words),
                is_kept=np.empty(count, np.int64),
                heap=np.empty(self._heap_words, np.int64),
            )
            run.end = address(run.heap) + 8 * self._heap_words
            if self._kernel(run):
                return run
            if run.fault == BindFault.HEAP_FULL:
                self._heap_words = affordable(self._heap_words, run.found, bytes_each=8)
            elif run.fault != BindFault.BUFFER_FULL:
                raise failed_check(run, program.origins, program.lookups, self._data)
            elif run.found == run.values.address:
                self._value_words = affordable(self._value_words, run.limit, bytes_each=32)
            else:
                self._length_words = affordable(self._length_words, run.limit, bytes_each=32)

    def _results(self, run: ForwardRun, kept: int) -> dict[str, NDArray[Any]]:
        lengths = run.lengths.items[: run.lengths.count]
        if self._lengths is None:
            self._note_shapes(lengths)
        assert self._lengths is not None
        if not np.array_equal(lengths, np.tile(self._lengths, kept)):
            raise self._random_length(lengths)
        sizes = [self.size(result.name) for result in self._program.results]
        values = run.values.items[: run.values.count].reshape(kept, sum(sizes))
        self._value_words = max(self._value_words, _NUMBERS_AT_ONCE)
        parts = np.split(values, np.cumsum(sizes[:-1], dtype=np.int64), axis=1) if sizes else []
        return {result.name: _typed(result, part) for result, part in zip(self._program.results, parts, strict=True)}

    def _note_shapes(self, lengths: Ints) -> None:
        """From the first run's lengths."""
        at = 0
        for result in self._program.results:
            offsets, arrays = [], 1
            for _ in result.axes:
                offsets.append(np.concatenate(([0], np.cumsum(lengths[at : at + arrays]))))
                at, arrays = at + arrays, int(offsets[-1][-1])
            self.offsets[result.name] = tuple(offsets)
        self._lengths = lengths[:at].copy()

    def _random_length(self, lengths: Ints) -> InferenceError:
        """It blames the result to which the first length that differs belongs."""
        assert self._lengths is not None
        place = int(np.argmax(lengths != np.resize(self._lengths, len(lengths)))) % len(self._lengths)
        results = self._program.results
        ends = np.cumsum([sum(len(level) - 1 for level in self.offsets[result.name]) for result in results])
        result = results[int(np.searchsorted(ends, place, side="right"))]
        message = f"the result `{result.name}` is an array whose length is random"
        return InferenceError(message, result.span, "return its length, or a summary of its items")


def _buffer(room: int) -> Buffer:
    return Buffer(room=room, items=np.empty(room, np.int64))


def _words(draws: NDArray[Any]) -> Ints:
    if draws.dtype.kind == "f":
        return np.ascontiguousarray(draws, np.float64).view(np.int64)
    return np.ascontiguousarray(draws, np.int64)


def _typed(result: ForwardResult, words: Ints) -> NDArray[Any]:
    if result.type == schema.Scalar("real"):
        return words.view(np.float64)
    return words.astype(bool) if result.type == schema.Scalar("bool") else words
