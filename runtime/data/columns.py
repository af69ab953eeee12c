"""Rearranging finished columns. A column's *rows* are the spans of its outermost offsets, or else its values."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.schema import Column, Type, leaves

Ints: TypeAlias = NDArray[np.int64]


def offsets_of(lengths: Ints | Sequence[int]) -> Ints:
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def even_offsets(rows: int, length: int) -> Ints:
    if length == 0:
        return np.zeros(rows + 1, np.int64)
    return np.arange(0, (rows + 1) * length, length, dtype=np.int64)


def gather(offsets: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """The offsets of these rows laid end to end, and the positions that their items had."""
    lengths = offsets[rows + 1] - offsets[rows]
    packed = offsets_of(lengths)
    return packed, np.repeat(offsets[rows] - packed[:-1], lengths) + np.arange(packed[-1])


def nest(columns: Iterable[Column], outer: tuple[Ints, ...]) -> list[Column]:
    return [Column(column.values, outer + column.offsets) for column in columns]


def unnest(columns: Iterable[Column]) -> list[Column]:
    """Columns whose rows are the items of these columns' rows."""
    return [Column(column.values, column.offsets[1:]) for column in columns]


def by_part(types: Iterable[Type | None], columns: Sequence[Column]) -> list[Sequence[Column]]:
    """The columns of each of these types, which stand side by side."""
    ends = accumulate((len(list(leaves(type))) if type else 0 for type in types), initial=0)
    return [columns[start:end] for start, end in pairwise(ends)]


def reorder(column: Column, rows: Ints) -> Column:
    levels = []
    for offsets in column.offsets:
        packed, rows = gather(offsets, rows)
        levels.append(packed)
    return Column(column.values[rows], tuple(levels))


def scatter(column: Column, rows: Ints, length: int) -> Column:
    """A longer column, with the given one in these rising rows, and zeros or empty arrays between."""
    if not column.offsets:
        values: NDArray[Any] = np.zeros(length, column.values.dtype)
        values[rows] = column.values
        return Column(values)
    lengths = np.zeros(length, np.int64)
    lengths[rows] = np.diff(column.offsets[0])
    return Column(column.values, (offsets_of(lengths), *column.offsets[1:]))


def span(column: Column, start: int, stop: int) -> Column:
    """A run of rows. Its values are a view."""
    levels = []
    for offsets in column.offsets:
        levels.append(offsets[start : stop + 1] - offsets[start])
        start, stop = offsets[start], offsets[stop]
    return Column(column.values[start:stop], tuple(levels))


def concatenate(columns: Sequence[Column]) -> Column:
    values: list[NDArray[Any]] = [column.values for column in columns]
    levels = zip(*(column.offsets for column in columns), strict=True)
    return Column(
        np.concatenate(values),
        tuple(offsets_of(np.concatenate([np.diff(offsets) for offsets in level])) for level in levels),
    )


def interleave(columns: Sequence[Column]) -> Column:
    """The first row of each column, then the second of each, and so on."""
    if not columns[0].offsets:
        values: list[NDArray[Any]] = [column.values for column in columns]
        return Column(np.stack(values, axis=1).reshape(-1))
    joined = concatenate(columns)
    return reorder(joined, np.arange(len(joined.offsets[0]) - 1).reshape(len(columns), -1).T.reshape(-1))
