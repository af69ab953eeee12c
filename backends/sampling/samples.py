"""The rows that the native loops wrote, as tables of results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from funfer.backends.outcomes import Outcomes, numbered
from funfer.backends.sampling.machine import Output, as_real
from funfer.backends.sampling.rows import HEADER
from funfer.backends.shapes import Shape, shapes, spell
from funfer.compiler.ir import anf, types
from funfer.runtime import schema
from funfer.runtime.native.structs import Ints


@dataclass(frozen=True)
class Samples:
    """`weights` are words: a log weight's bits, or a count. `sources` says which output each row came from."""

    weights: Ints
    sources: Ints
    tables: list[Outcomes]

    def where(self, is_kept: NDArray[np.bool_]) -> Self:
        if is_kept.all():
            return self
        tables = [replace(table, items=table.items[is_kept]) for table in self.tables]
        return type(self)(self.weights[is_kept], self.sources[is_kept], tables)


class _Word(int):
    def __float__(self) -> float:
        return as_real(self)


def read(outputs: Sequence[Output], program: anf.Program, data: schema.Data) -> Samples:
    """Some output has a row. Runs that an atom outweighs are left out."""
    stream = np.concatenate([output.rows[: output.used] for output in outputs])
    counts = [output.count for output in outputs]
    all_shapes = shapes(program)
    layouts = []
    width = HEADER
    for shape in all_shapes:
        layouts.append(_ResultColumns(stream, width, len(shape.axes)))
        width = layouts[-1].end

    # The rows line up as far as the first whose arrays have other lengths, and that one is an error.
    row_count = min(sum(counts), len(stream) // width + 1)
    whole_rows = stream if len(stream) == row_count * width else np.resize(stream, row_count * width)
    rows = whole_rows.reshape(row_count, width)
    _require_same_lengths(rows, all_shapes, layouts)

    texts = _texts(outputs, all_shapes, program, data)
    tables = [_table(shape, layout, rows, own) for shape, layout, own in zip(all_shapes, layouts, texts, strict=True)]
    weights, atoms, densities = rows[:, :HEADER].T
    samples = Samples(weights.copy(), np.repeat(np.arange(len(outputs)), counts), tables)
    return samples.where(~_is_outweighed(atoms, densities))


def _require_same_lengths(rows: Ints, all_shapes: Sequence[Shape], layouts: Sequence["_ResultColumns"]) -> None:
    """It blames the first result that differs, in the first row that does."""
    differs = np.array(
        [(rows[:, layout.length_columns] != rows[0, layout.length_columns]).any(axis=1) for layout in layouts], bool
    )
    if differs.any():
        _, result = np.argwhere(differs.T)[0]
        raise all_shapes[int(result)].ragged()


def _is_outweighed(atoms: Ints, densities: Ints) -> NDArray[np.bool_]:
    """For each run, whether another has more atoms and fewer densities, as in `machine.outweighs`."""
    is_outweighed = np.zeros(len(atoms), bool)
    for count in np.unique(atoms[atoms > atoms.min()]):
        is_outweighed |= (atoms < count) & (densities > densities[atoms == count].min())
    return is_outweighed


class _ResultColumns:
    """Where one result lies in the first row. `length_columns` are the columns of its lengths."""

    def __init__(self, stream: Ints, start: int, rank: int) -> None:
        self.start, self.length_columns = start, list[int]()
        self.lengths: list[list[int]] = [[0] for _ in range(rank)]
        self.end = self._skip(stream, start, 0) if rank else start + 1

    def _skip(self, stream: Ints, at: int, level: int) -> int:
        length = int(stream[at])
        self.length_columns.append(at)
        self.lengths[level].append(length)
        at += 1
        if level + 1 == len(self.lengths):
            return at + length
        for _ in range(length):
            at = self._skip(stream, at, level + 1)
        return at


def _table(shape: Shape, layout: _ResultColumns, rows: Ints, texts: dict[int, str]) -> Outcomes:
    offsets = tuple(np.cumsum(lengths, dtype=np.int64) for lengths in layout.lengths)
    items = np.delete(rows[:, layout.start : layout.end], np.array(layout.length_columns, int) - layout.start, axis=1)
    if not shape.is_spelled:
        return Outcomes(shape, offsets, items.view(np.float64) if shape.type == types.REAL else items)
    hashes, positions = np.unique(items, return_inverse=True)
    numbers = numbered(texts[hashed] for hashed in hashes.tolist())
    renumbered = np.array([numbers[texts[hashed]] for hashed in hashes.tolist()], np.int64)
    return Outcomes(shape, offsets, renumbered[positions].reshape(items.shape), tuple(numbers))


def _texts(
    outputs: Sequence[Output], all_shapes: Sequence[Shape], program: anf.Program, data: schema.Data
) -> list[dict[int, str]]:
    """For each result, by hash."""
    texts: list[dict[int, str]] = [{} for _ in all_shapes]
    for output in outputs:
        words, at = output.texts[: output.texts_used].tolist(), 0
        while at < len(words):
            hashed, number, size = words[at : at + 3]
            if hashed not in texts[number]:
                own = map(_Word, words[at + 3 : at + size])
                texts[number][hashed] = spell(own, all_shapes[number].type, program, data)
            at += size
    return texts
