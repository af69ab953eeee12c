"""Running a forward program on draws of its unknowns, wherever those come from."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import schema
from funfer.runtime.abi import Buffer
from funfer.runtime.abi.binding import BindFault
from funfer.runtime.abi.forward import ForwardRun, Generator
from funfer.runtime.abi.plan import ForwardProgram, ForwardResult
from funfer.runtime.answer import Draws
from funfer.runtime.binder.bind import affordable, failed_check
from funfer.runtime.errors import InferenceError, Span
from funfer.runtime.jit import Kernel
from funfer.runtime.native.structs import Ints, address

NUMBERS_AT_ONCE = 2**20
_FIRST_ROOM = 2**12  # words
# Rejection gives up once so many runs have kept less than this share.
_PATIENCE, _LEAST_SHARE = 10_000, 1e-3


class ForwardRunner:
    """`inputs` gives the kernel's words for the data, and `unknown_offsets` has the shape of each unknown.

    `runs` counts the draws that were run, `kept` those that had weight, and `repeats` the repeats of their loops.
    `offsets` has the shape of each result, once some run has been kept.
    """

    def __init__(
        self,
        program: ForwardProgram,
        kernel: Kernel,
        data: schema.Data,
        inputs: Callable[[], list[int]],
        unknown_offsets: Mapping[str, tuple[Ints, ...]],
    ) -> None:
        self._program, self._kernel, self._data = program, kernel, data
        self._inputs, self._unknown_offsets = inputs, unknown_offsets
        self._heap_words = self._value_words = self._length_words = _FIRST_ROOM
        self._lengths: Ints | None = None  # of the arrays of one run
        self.offsets: dict[str, tuple[Ints, ...]] = {}
        self.runs = self.kept = self.repeats = 0

    def size(self, name: str) -> int:
        """The number of a result's items."""
        return items_in(self.offsets[name])

    def run(self, count: int, unknowns: Draws, rng: np.random.Generator) -> tuple[NDArray[np.bool_], Draws]:
        """Whether each of so many draws has weight, and the results of those that do, in order."""
        run = self._run(count, [_words(unknowns[name]) for name in self._program.unknowns], int(rng.integers(2**63)))
        is_kept = run.is_kept.astype(bool)
        kept = int(is_kept.sum())
        self.runs, self.kept = self.runs + count, self.kept + kept
        self.repeats += run.repeats
        if self.runs >= _PATIENCE and self.kept < _LEAST_SHARE * self.runs and kept < count:
            hint = "choose a prior that keeps the parameter in its range"
            raise InferenceError(
                "this parameter is out of its range in nearly every run", self._span(run.lost_at), hint
            )
        return is_kept, self._results(run, kept) if kept else {}

    def _span(self, origin: int) -> Span:
        return self._program.origins[origin].span

    def _run(self, count: int, unknowns: list[Ints], seed: int) -> ForwardRun:
        """Starts again with more room whenever some runs out."""
        program = self._program
        inputs = np.array(self._inputs(), np.int64)
        while True:
            words = []
            for name, draws in zip(program.unknowns, unknowns, strict=True):
                words += [draws.shape[1], address(draws), *map(address, self._unknown_offsets[name])]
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
        self._value_words = max(self._value_words, NUMBERS_AT_ONCE)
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


def items_in(offsets: tuple[Ints, ...]) -> int:
    return int(offsets[-1][-1]) if offsets else 1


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
