"""The forms in which many values of one type are held before they are checked."""

from __future__ import annotations

import operator
import re
from abc import abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise, repeat
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.data.columns import Ints, gather
from funfer.runtime.locks import cached_property

T = TypeVar("T")
Mask: TypeAlias = NDArray[np.bool_]
Reals: TypeAlias = NDArray[np.float64]

PADDING = (
    " \t\n\r\v\f\0\x1a\x1c\x1d\x1e\x1f\x85\xa0\u1680\u2028\u2029\u202f\u205f\u3000\ufeff"
    "\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u200b"
)
"""What is trimmed from both ends of a text: spaces, and what fixed-width exports and joined files leave behind."""


@dataclass(frozen=True)
class Notation:
    """What a file shows of how its numbers are written. `grouping_marks` are seen to separate thousands."""

    separator: str = ""
    decimal_commas: bool = False
    decimal_points: bool = False
    grouping_marks: frozenset[str] = frozenset()

    @property
    def mark(self) -> str:
        return "," if self.decimal_commas and not self.decimal_points else "."


class Cells:
    """Trimmed texts, which the type will make numbers, truth values or labels.

    Not an `ABC`, since every batch is tested against it and that test would be ten times slower.
    """

    notation: Notation

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitem__(self, row: int) -> str: ...

    @abstractmethod
    def take(self, rows: Ints) -> Cells: ...

    @abstractmethod
    def distinct(self) -> Coded:
        """The texts without repeats, in order of first appearance."""

    @abstractmethod
    def among(self, texts: Collection[str]) -> Mask: ...

    @abstractmethod
    def contain(self, character: str) -> bool: ...

    @abstractmethod
    def matching(self, pattern: str) -> Mask:
        """The texts in which a regular expression finds a match."""

    @abstractmethod
    def floats(self, point: str) -> Reals | None:
        """The values, if all are plain numerals with this decimal mark. Infinities and NaN may slip through."""


class ListCells(Cells):
    def __init__(self, texts: list[str], notation: Notation | None = None):
        self._raw, self.notation = texts, notation or Notation()

    @cached_property
    def _texts(self) -> list[str]:
        return list(map(str.strip, self._raw, repeat(PADDING)))

    def __len__(self) -> int:
        return len(self._raw)

    def __getitem__(self, row: int) -> str:
        return self._raw[row].strip(PADDING)

    def take(self, rows: Ints) -> Cells:
        return ListCells(_pick(self._raw, rows), self.notation)

    def distinct(self) -> Coded:
        return factorise(self._texts)

    def among(self, texts: Collection[str]) -> Mask:
        return np.fromiter(map(frozenset(texts).__contains__, self._texts), bool, len(self))

    def contain(self, character: str) -> bool:
        return character in "".join(self._texts)

    def matching(self, pattern: str) -> Mask:
        return np.fromiter(map(bool, map(re.compile(pattern).search, self._texts)), bool, len(self))

    def floats(self, point: str) -> Reals | None:
        if self.contain("_"):  # Python alone reads 1_000.
            return None
        texts = self._texts if point == "." else map(operator.methodcaller("replace", point, "."), self._texts)
        try:
            return np.fromiter(map(float, texts), np.float64, len(self))
        except ValueError:
            return None


@dataclass(slots=True)
class Coded:
    """Row `i` holds `values[codes[i]]`. Values may repeat, and some may be unused."""

    values: list[Any]
    codes: NDArray[np.integer[Any]]

    def __len__(self) -> int:
        return len(self.codes)


@dataclass(slots=True)
class RecordBatch:
    """Named columns, each converted when first asked for, since the unused ones may hold anything.

    `row_labels` gives a pandas index, if it is more than a count. Its named levels are also the first `levels` columns.
    """

    names: Sequence[str]
    column: Callable[[int], Batch]
    length: int
    row_labels: Callable[[], Batch] | None = None
    levels: int = 0

    def __len__(self) -> int:
        return self.length


@dataclass(slots=True)
class Jagged:
    """Row `i` holds `items[offsets[i] : offsets[i + 1]]`, and the rows cover the items exactly."""

    offsets: Ints
    items: Batch

    def __len__(self) -> int:
        return len(self.offsets) - 1


@dataclass(slots=True)
class Masked:
    """What `values` holds in the `missing` rows means nothing."""

    values: Batch
    missing: Mask

    def __len__(self) -> int:
        return len(self.missing)


Batch: TypeAlias = list[Any] | NDArray[Any] | Cells | Coded | RecordBatch | Jagged | Masked


def masked(values: Batch, missing: Mask) -> Batch:
    return Masked(values, missing) if missing.any() else values


def with_index(
    levels: Sequence[tuple[str | None, T]], columns: Sequence[tuple[str, T]], fetch: Callable[[T], Batch], length: int
) -> tuple[RecordBatch, list[T]]:
    """A frame, from the name and the source of each column and each level of its index; and its columns' sources.

    A level is also a column if it has a name that no column has.
    """
    taken = {name for name, _ in columns}
    named = [(name, source) for name, source in levels if name is not None and name not in taken]
    names = [name for name, _ in (*named, *columns)]
    sources = [source for _, source in (*named, *columns)]

    def row_labels() -> Batch:
        if len(levels) == 1:
            return fetch(levels[0][1])
        return list(zip(*(objects(fetch(source)) for _, source in levels), strict=True))

    return RecordBatch(
        names, lambda at: fetch(sources[at]), length, row_labels if levels else None, len(named)
    ), sources


def take(batch: Batch, rows: Ints) -> Batch:
    match batch:
        case list():
            return _pick(batch, rows)
        case np.ndarray():
            return batch[rows]
        case Cells():
            return batch.take(rows)
        case Coded(values, codes):
            return Coded(values, codes[rows])
        case RecordBatch(names, column):
            return RecordBatch(names, lambda position: take(column(position), rows), len(rows), None, batch.levels)
        case Jagged(offsets, items):
            offsets, inner = gather(offsets, rows)
            return Jagged(offsets, take(items, inner))
        case Masked(values, missing):
            return masked(take(values, rows), missing[rows])


def objects(batch: Batch) -> list[Any]:
    """One Python value per row: the slow form, to which any other can fall back."""
    if isinstance(batch, list):
        return batch
    if isinstance(batch, np.ndarray):
        # As Python's own values, times would lose their unit, and the float32 0.1 would be printed as 0.10000000149.
        is_narrow = batch.dtype.kind == "f" and batch.itemsize < 8
        return list(batch) if batch.dtype.kind in "Mm" or is_narrow or batch.ndim > 1 else batch.tolist()
    match batch:
        case Cells():
            return objects(batch.distinct())
        case Coded(values, codes):
            return _pick(values, codes)
        case RecordBatch(names, column, length):
            columns = [objects(column(position)) for position in range(len(names))]
            return [{name: values[row] for name, values in zip(names, columns, strict=True)} for row in range(length)]
        case Jagged(offsets, items):
            flat = objects(items)
            return [flat[start:end] for start, end in pairwise(offsets.tolist())]
        case Masked(values, missing):
            present = iter(objects(take(values, np.flatnonzero(~missing))))
            return [None if absent else next(present) for absent in missing.tolist()]


def factorise(values: Sequence[Any]) -> Coded:
    distinct = list(dict.fromkeys(values))
    positions = dict(zip(distinct, range(len(distinct)), strict=True))
    return Coded(distinct, np.fromiter(map(positions.__getitem__, values), np.int64, len(values)))


def first_places(values: Sequence[Any]) -> dict[Any, int]:
    """The distinct values, in no useful order, each with the first row that holds it."""
    return dict(zip(reversed(values), range(len(values) - 1, -1, -1), strict=False))


def first_rows(coded: Coded) -> Ints:
    """The first row that holds each of the values, or the number of rows for an unused one."""
    first = np.full(len(coded.values), len(coded))
    np.minimum.at(first, coded.codes, np.arange(len(coded)))
    return first


def _pick(values: list[Any], rows: NDArray[np.integer[Any]]) -> list[Any]:
    return list(map(values.__getitem__, rows.tolist()))
