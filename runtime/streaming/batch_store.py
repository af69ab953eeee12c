"""Where batches wait between their visits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

from funfer.runtime import schema
from funfer.runtime.streaming.batch_update import Batch
from funfer.runtime.streaming.spool import Spool

T = TypeVar("T")


class Shelf:
    """In this process. `width` batches can be visited at once."""

    width = 1

    def __init__(self) -> None:
        self._spool = Spool()
        # Each batch without its columns, and the ranks of each input's leaves.
        self._batches: list[tuple[Batch, dict[str, list[int]]]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close()

    def __len__(self) -> int:
        return len(self._batches)

    def put(self, batch: Batch) -> None:
        columns = [column for own in batch.columns.values() for column in own]
        self._spool[len(self._batches)] = [array for column in columns for array in (column.values, *column.offsets)]
        ranks = {name: [len(column.offsets) for column in own] for name, own in batch.columns.items()}
        self._batches.append((replace(batch, columns={}), ranks))

    def get(self, number: int) -> Batch:
        (batch, ranks), arrays = self._batches[number], iter(self._spool[number])

        def column(rank: int) -> schema.Column:
            return schema.Column(next(arrays), tuple(next(arrays) for _ in range(rank)))

        return replace(batch, columns={name: tuple(map(column, own)) for name, own in ranks.items()})

    def rounds(self) -> Iterator[range]:
        return (range(first, min(first + self.width, len(self))) for first in range(0, len(self), self.width))

    def map(self, function: Callable[..., T], numbers: Sequence[int], arguments: Sequence[tuple[Any, ...]]) -> list[T]:
        """Calls it on each of these batches, and then that batch's arguments."""
        return [function(self.get(number), *own) for number, own in zip(numbers, arguments, strict=True)]

    def close(self) -> None:
        self._spool.close()
