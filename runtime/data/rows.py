"""The rows of one input whose type is a counted array, as its columns hold them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.data.batches import Mask
from funfer.runtime.data.columns import Ints, by_part, concatenate, nest, reorder, span, unnest
from funfer.runtime.schema import Array, Choice, Column, Index, Record, Scalar, Tuple, Type

Columns: TypeAlias = tuple[Column, ...]


def count(columns: Columns) -> int:
    return int(columns[0].offsets[0][-1])


def take(columns: Columns, rows: slice | NDArray[np.intp]) -> Columns:
    """These rows, in this order. A slice without a step shares its values with the whole."""
    if isinstance(rows, slice):
        run = range(count(columns))[rows]
        if run.step == 1:
            return _table([span(column, run.start, run.start + len(run)) for column in unnest(columns)], len(run))
        rows = np.arange(run.start, run.stop, run.step)
    return _table([reorder(column, rows) for column in unnest(columns)], len(rows))


def joined(parts: Sequence[Columns]) -> Columns:
    """The rows of one or more parts, end to end."""
    if len(parts) == 1:
        return parts[0]
    return _table(list(map(concatenate, zip(*map(unnest, parts), strict=True))), sum(map(count, parts)))


def renumbered(type: Type, columns: Columns, positions: Mapping[str, Ints]) -> Columns:
    """The columns with member `i` of each named index moved to `positions[name][i]`. No array may be over one."""
    return tuple(_renumber(type, columns, positions, None))


def digest(columns: Columns) -> int:
    """A hash of the rows that does not depend on their order, nor on the last few digits of their reals."""
    hashes = np.zeros(count(columns), np.uint64)
    for column in unnest(columns):
        bits = column.values.view(np.uint64)
        items = _mixed(bits >> np.uint64(24) if column.values.dtype.kind == "f" else bits)
        for offsets in reversed(column.offsets):
            sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(items)])
            items = _mixed(np.diff(sums[offsets]))
        hashes = _mixed(hashes + items)
    return int(hashes.sum())


def _mixed(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Each word with its bits scrambled, by multiplying with an odd number and folding the high half down."""
    odd = np.uint64(0x9E3779B97F4A7C15)
    for _ in range(2):
        words = (words + np.uint64(1)) * odd
        words = words ^ (words >> np.uint64(32))
    return words


def _table(columns: Sequence[Column], length: int) -> Columns:
    return tuple(nest(columns, (np.array([0, length], np.int64),)))


def _renumber(
    type: Type, columns: Sequence[Column], positions: Mapping[str, Ints], used: Mask | None
) -> Iterator[Column]:
    """Inside a payload, only the `used` values are members. An unused array is empty, so every item is used."""
    match type:
        case Index(name, None) if name in positions:
            old = np.asarray(columns[0].values, np.int64)
            new = np.zeros_like(old)
            where = slice(None) if used is None else used
            new[where] = positions[name][old[where]]
            yield Column(new, columns[0].offsets)
        case Scalar() | Index():
            yield columns[0]
        case Array(item):
            yield from _renumber(item, columns, positions, None)
        case Tuple() | Record():
            items = type.items if isinstance(type, Tuple) else [item for _, item in type.fields]
            for item, part in zip(items, by_part(items, columns), strict=True):
                yield from _renumber(item, part, positions, used)
        case Choice(_, cases):
            yield columns[0]
            payloads = [payload for _, payload in cases]
            for tag, (payload, part) in enumerate(zip(payloads, by_part(payloads, columns[1:]), strict=True)):
                if payload is not None:
                    chosen = columns[0].values == tag
                    yield from _renumber(payload, part, positions, chosen if used is None else chosen & used)
