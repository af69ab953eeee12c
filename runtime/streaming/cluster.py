"""Batches that stay on Dask's workers. A visit keeps no state there, so any worker can make it again."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from funfer.runtime import data, schema
from funfer.runtime.data import rows
from funfer.runtime.errors import DataError, InferenceError
from funfer.runtime.results.extras import require
from funfer.runtime.streaming.batch_store import Shelf
from funfer.runtime.streaming.batch_update import Batch, Place

T = TypeVar("T")

_PATIENCE_SECONDS, _TRIES = 30, 5
_CLOSED = "the Dask client is closed, or has lost its scheduler"
_OUT_OF_MEMORY = "if its workers ran out of memory, use smaller batches or partitions"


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
                self._dask.comm.get_address_host(scheduler)  # a client with a bad address hangs as it is freed
                self._client = self._dask.Client(scheduler, set_as_default=False)
        except ModuleNotFoundError as error:
            raise InferenceError(str(error)) from None
        except (OSError, ValueError, RuntimeError) as error:
            raise InferenceError(f"cannot reach a Dask scheduler at `{scheduler}`: {error}") from None
        if self._client.status != "running":
            raise InferenceError(
                _CLOSED, hint="an update keeps the options of its posterior unless it is given new ones"
            )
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

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """Dask tells of a lost scheduler by an error of any class, in whichever call comes next."""
        is_lost = self._client.status != "running"
        self.close()
        if is_lost and isinstance(error, Exception) and not isinstance(error, DataError):
            raise InferenceError(_CLOSED) from None
        if isinstance(error, self._dask.KilledWorker):
            raise InferenceError(f"the Dask cluster keeps losing a partition: {error}", hint=_OUT_OF_MEMORY) from None

    def __len__(self) -> int:
        return len(self._held)

    def put(self, batch: Batch) -> None:
        self._held.append((None, len(self._batches)))
        super().put(batch)

    def put_frame(
        self, struct: Any, declared: schema.Input, indexes: Sequence[schema.Index], known: Mapping[str, tuple[str, ...]]
    ) -> tuple[dict[str, tuple[str, ...]], list[str]]:
        """Each partition is read where it lies, as one batch. Returns the members, and warnings."""
        submit = partial(self._client.submit, pure=False)
        partitions = enumerate(self._client.compute(list(struct.to_delayed())))
        parts = [submit(_read_partition, partition, number, declared, indexes) for number, partition in partitions]
        found = self._client.gather([submit(_outline, part) for part in parts])
        members, warnings = known, list[str]()
        for number, (part, (labels, own)) in enumerate(zip(parts, found, strict=True)):
            met = _meet(labels, members, indexes, _partition_place(number, declared.name, None))
            self._held.append((submit(_as_batch, part, declared, met.columns), None))
            # Labels that look alike within the partition have been reported with their row.
            warnings += [*own, *(text for text in met.warnings if not text.endswith(tuple(map(_unplaced, own))))]
            members = met.members
        # Waiting lets the partitions and their first readings be freed.
        self._dask.wait([future for future, _ in self._held if future is not None])
        return dict(members), warnings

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
        raise InferenceError(f"the Dask cluster keeps losing a batch: {loss}", hint=_OUT_OF_MEMORY)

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


def placed(partition: Any, number: int, name: str) -> tuple[object, Place]:
    """A Dask DataFrame's partition as `data.read` takes it, and where its rows are."""
    place = partial(_partition_place, number)
    return data.located(partition, partial(place, name)), place


def _read_partition(
    partition: Any, number: int, declared: schema.Input, indexes: Sequence[schema.Index]
) -> schema.Data:
    given, place = placed(partition, number, declared.name)
    return replace(data.read([declared], indexes, {declared.name: given}), place=place)


def _partition_place(number: int, name: str, row: int | None) -> str:
    return f"{name}, partition {number}" + ("" if row is None else f", row {row}")


def _outline(read: schema.Data) -> tuple[Mapping[str, tuple[str, ...]], tuple[str, ...]]:
    return read.members, read.warnings


def _meet(
    labels: Mapping[str, Sequence[str]], known: Mapping[str, Sequence[str]], indexes: Sequence[schema.Index], place: str
) -> schema.Data:
    """Reads a partition's own members as data, which gives each index a column of their positions among all."""
    inputs = [schema.Input(index.name, schema.Array(index)) for index in indexes if index.cases is None]
    given = {one.name: data.from_document(list(labels[one.name]), place) for one in inputs}
    return data.read(inputs, indexes, given, known)


def _unplaced(warning: str) -> str:
    return warning.partition(": ")[2]


def _as_batch(read: schema.Data, declared: schema.Input, met: Mapping[str, rows.Columns]) -> Batch:
    positions = {name: np.asarray(column.values, np.int64) for name, (column,) in met.items()}
    columns = rows.renumbered(declared.type, read.columns[declared.name], positions)
    return Batch({declared.name: columns}, {declared.name: ((0, read.place),)})
