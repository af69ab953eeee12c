"""Batches that stay on Dask's workers. A visit keeps no state there, so any worker can make it again."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any, TypeVar

import numpy as np

from funfer.runtime import data, schema
from funfer.runtime.data import rows
from funfer.runtime.errors import InferenceError
from funfer.runtime.frames import Ints
from funfer.runtime.learning.shelf import Shelf
from funfer.runtime.learning.visits import Batch
from funfer.runtime.results.extras import require

T = TypeVar("T")

_PATIENCE_SECONDS, _TRIES = 30, 5


def current_client() -> Any:
    """Dask's default client, or `None`."""
    try:
        return require("distributed", "a cluster").get_client()
    except (ModuleNotFoundError, ValueError):
        return None


class Cluster(Shelf):
    """A batch that was read here is also spooled here, to be sent again if its worker is lost. Dask itself makes a
    lost partition again."""

    def __init__(self, scheduler: Any) -> None:
        self._is_own, self._client = isinstance(scheduler, str), scheduler
        try:
            self._dask = require("distributed", "a cluster")
            if self._is_own:
                self._client = self._dask.Client(scheduler, set_as_default=False)
        except ModuleNotFoundError as error:
            raise InferenceError(str(error)) from None
        except (OSError, ValueError, RuntimeError) as error:
            raise InferenceError(f"cannot reach a Dask scheduler at `{scheduler}`: {error}") from None
        super().__init__()
        # A batch's future, with its number in the spool if it has one.
        self._held: list[tuple[Any, int | None]] = []
        try:
            self._client.wait_for_workers(1, timeout=_PATIENCE_SECONDS)
        except TimeoutError:
            self.close()
            raise InferenceError("the Dask cluster has no workers", hint="start one with `dask worker`") from None
        self._workers = sorted(threads := self._client.nthreads())
        self.width = sum(threads.values())

    def __len__(self) -> int:
        return len(self._held)

    def put(self, batch: Batch) -> None:
        self._held.append((None, len(self._batches)))
        super().put(batch)

    def put_frame(
        self, frame: Any, declared: schema.Input, indexes: Sequence[schema.Index], known: Mapping[str, Sequence[str]]
    ) -> tuple[dict[str, tuple[str, ...]], list[str]]:
        """Each partition is read where it lies, as one batch. Returns the members, and warnings."""
        submit = partial(self._client.submit, pure=False)
        partitions = enumerate(self._client.compute(list(frame.to_delayed())))
        parts = [submit(_read_partition, partition, number, declared, indexes) for number, partition in partitions]
        found = self._client.gather([submit(_outline, part) for part in parts])
        positions = {name: {label: at for at, label in enumerate(labels)} for name, labels in known.items()}
        for part, (members, _) in zip(parts, found, strict=True):
            places = {}
            for name, labels in members.items():
                own = positions.setdefault(name, {})
                places[name] = np.array([own.setdefault(label, len(own)) for label in labels], np.int64)
            self._held.append((submit(_as_batch, part, declared, places), None))
        # Waiting lets the partitions and their first readings be freed.
        self._dask.wait([future for future, _ in self._held if future is not None])
        return {name: tuple(own) for name, own in positions.items()}, [text for _, texts in found for text in texts]

    def map(self, function: Callable[..., T], numbers: Sequence[int], arguments: Sequence[tuple[Any, ...]]) -> list[T]:
        for _ in range(_TRIES):
            try:
                # Dask would search tuples and dataclasses for futures, so all but the batch goes inside one callable.
                calls = (partial(_call, function, own) for own in arguments)
                futures = [
                    self._client.submit(call, self._future(n), pure=False)
                    for n, call in zip(numbers, calls, strict=True)
                ]
                results: list[T] = self._client.gather(futures)
                return results
            except (CancelledError, OSError, self._dask.KilledWorker) as error:
                loss = error
        hint = "if its workers ran out of memory, use smaller batches"
        raise InferenceError(f"the Dask cluster keeps losing a batch: {loss}", hint=hint)

    def _future(self, number: int) -> Any:
        future, spooled = self._held[number]
        if spooled is not None and (future is None or future.status != "finished"):
            self._workers = self._workers if future is None else sorted(self._client.nthreads())
            worker = self._workers[number % len(self._workers)] if self._workers else None
            try:
                [future] = self._client.scatter([self.get(spooled)], worker and [worker], hash=False, timeout=2)
            except (OSError, TimeoutError):
                self._workers = []
                [future] = self._client.scatter([self.get(spooled)], hash=False, timeout=_PATIENCE_SECONDS)
            self._held[number] = future, spooled
        return future

    def close(self) -> None:
        self._held = []
        super().close()
        if self._is_own:
            self._client.close()


def _call(function: Callable[..., T], arguments: tuple[Any, ...], batch: Batch) -> T:
    return function(batch, *arguments)


def _read_partition(
    partition: Any, number: int, declared: schema.Input, indexes: Sequence[schema.Index]
) -> schema.Data:
    place = partial(_partition_place, number)
    given = data.located(partition, partial(place, declared.name))
    read = data.read([declared], indexes, {declared.name: given})
    return schema.Data(read.columns, read.members, place, read.warnings)


def _partition_place(number: int, name: str, row: int | None) -> str:
    return f"{name}, partition {number}" + ("" if row is None else f", row {row}")


def _outline(read: schema.Data) -> tuple[Mapping[str, tuple[str, ...]], tuple[str, ...]]:
    return read.members, read.warnings


def _as_batch(read: schema.Data, declared: schema.Input, positions: Mapping[str, Ints]) -> Batch:
    columns = rows.renumbered(declared.type, read.columns[declared.name], positions)
    return Batch({declared.name: columns}, {declared.name: ((0, read.place),)})
