"""Where batches wait between their updates."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

from funfer.runtime import schema
from funfer.runtime.streaming.batch_update import Batch, RowSource
from funfer.runtime.streaming.spool import Spool

T = TypeVar("T")


class _Outline(NamedTuple):
    """What stays in memory of a batch. `ranks` has the number of offset arrays in each column of each input."""

    ranks: Mapping[str, list[int]]
    sources: Mapping[str, tuple[RowSource, ...]]


class BatchStore:
    """Keeps the batches in this process, numbered from 0. `width` of them can be worked on at once."""

    width = 1

    def __init__(self) -> None:
        self._spool = Spool()
        self._outlines: list[_Outline] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close()

    def __len__(self) -> int:
        return len(self._outlines)

    def put(self, batch: Batch) -> None:
        self._outlines.append(self._write(len(self._outlines), batch))

    def change(self, function: Callable[[Batch], Batch]) -> None:
        """Replaces each batch by the function of it."""
        for number in range(len(self._outlines)):
            self._outlines[number] = self._write(number, function(self.get(number)))

    def _write(self, number: int, batch: Batch) -> _Outline:
        arrays = []
        for columns in batch.columns.values():
            for column in columns:
                arrays += [column.values, *column.offsets]
        self._spool[number] = arrays
        ranks = {name: [len(column.offsets) for column in columns] for name, columns in batch.columns.items()}
        return _Outline(ranks, batch.sources)

    def get(self, number: int) -> Batch:
        outline, arrays = self._outlines[number], iter(self._spool[number])

        def next_column(rank: int) -> schema.Column:
            values = next(arrays)
            return schema.Column(values, tuple(next(arrays) for _ in range(rank)))

        return Batch({name: tuple(map(next_column, ranks)) for name, ranks in outline.ranks.items()}, outline.sources)

    def rounds(self) -> Iterator[range]:
        """The numbers of all the batches, `width` at a time."""
        return (range(first, min(first + self.width, len(self))) for first in range(0, len(self), self.width))

    def map(self, function: Callable[..., T], numbers: Sequence[int], arguments: Sequence[tuple[Any, ...]]) -> list[T]:
        """Calls the function on each of these batches, followed by that batch's arguments."""
        return [function(self.get(number), *rest) for number, rest in zip(numbers, arguments, strict=True)]

    def close(self) -> None:
        self._spool.close()
