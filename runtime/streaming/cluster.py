"""Batches that stay on Dask's workers. An update keeps no state there, so any worker can make it again."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from funfer.runtime import data, schema
from funfer.runtime.data import rows
from funfer.runtime.data.columns import Ints
from funfer.runtime.data.locations import Given, Precedents
from funfer.runtime.errors import DataError, InferenceError
from funfer.runtime.results.extras import require
from funfer.runtime.streaming.batch_store import BatchStore
from funfer.runtime.streaming.batch_update import Batch, Place, RowSource

T = TypeVar("T")

_PATIENCE_SECONDS = 30
_ONE_WORKER_SECONDS = 2  # for which a batch waits for the worker that it was meant for
_TRIES = 5
_CLOSED = "the Dask client is closed, or has lost its scheduler"
_OUT_OF_MEMORY = "if its workers ran out of memory, use smaller batches or partitions"


def current_client() -> Any:
    """Dask's default client, or `None`."""
    try:
        return require("distributed", "a cluster").get_client()
    except (ModuleNotFoundError, ValueError):
        return None


@dataclass
class _RemoteBatch:
    future: Any  # `None` until a spooled batch is first sent
    spooled_as: int | None  # its number in the local store; `None` for a partition


class ClusterStore(BatchStore):
    """`scheduler` is a Dask client, or the address of a scheduler for which to make one.

    A batch that was read in this process is also spooled here, to be sent again if its worker is lost. A partition of
    a Dask DataFrame need not be, since Dask itself computes a lost one again.
    """

    def __init__(self, scheduler: Any) -> None:
        self._owns_client = isinstance(scheduler, str)
        self._client = scheduler
        try:
            self._dask = require("distributed", "a cluster")
            if self._owns_client:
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
        self._remote: list[_RemoteBatch] = []
        try:
            self._client.wait_for_workers(1, timeout=_PATIENCE_SECONDS)
        except TimeoutError:
            self.close()
            raise InferenceError("the Dask cluster has no workers", hint="start one with `dask worker`") from None
        threads = self._client.nthreads()
        self._workers = sorted(threads)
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
        return len(self._remote)

    def put(self, batch: Batch) -> None:
        self._remote.append(_RemoteBatch(future=None, spooled_as=super().__len__()))
        super().put(batch)

    def change(self, function: Callable[[Batch], Batch]) -> None:
        super().change(function)
        for remote in self._remote:
            is_spooled = remote.spooled_as is not None
            remote.future = None if is_spooled else self._client.submit(function, remote.future, pure=False)

    def put_frame(
        self,
        frame: Any,
        declared: schema.Input,
        indexes: Sequence[schema.Index],
        known: Mapping[str, tuple[str, ...]],
        keeps_order: bool,
    ) -> tuple[dict[str, tuple[str, ...]], list[str]]:
        """Makes a batch of each partition of a Dask DataFrame. Returns all the members of the indexes, and warnings.

        Each worker reads its partitions with a numbering of their own labels. Only an outline comes here, whose labels
        are numbered among all the members, and then the worker renumbers its rows.

        At any step Dask may make a lost partition again, with its rows in another order. That changes no message, but
        it would change a result with an item for each row. To keep the order, the rows themselves are spooled here.
        """
        submit = partial(self._client.submit, pure=False)
        partitions = enumerate(self._client.compute(list(frame.to_delayed())))
        readings = [submit(_read_partition, partition, number, declared, indexes) for number, partition in partitions]
        numbering = _Numbering(declared.name, indexes, known)
        if keeps_order:
            for number, reading in enumerate(readings):
                [read] = self._client.gather([reading])
                reading.release()
                outline = _outline(read, declared)
                self.put(_renumbered_batch(declared, outline, numbering.add(number, outline), read))
        else:
            outlines = self._client.gather([submit(_outline, reading, declared) for reading in readings])
            for number, (reading, outline) in enumerate(zip(readings, outlines, strict=True)):
                renumber = partial(_renumbered_batch, declared, outline, numbering.add(number, outline))
                self._remote.append(_RemoteBatch(submit(renumber, reading), spooled_as=None))
            # Waiting lets the partitions and their first readings be freed.
            self._dask.wait([batch.future for batch in self._remote if batch.future is not None])
        return dict(numbering.members), numbering.warnings

    def map(self, function: Callable[..., T], numbers: Sequence[int], arguments: Sequence[tuple[Any, ...]]) -> list[T]:
        # Dask would search tuples and dataclasses for futures, so all but the batch goes inside one callable.
        calls = [partial(_call, function, rest) for rest in arguments]
        for _ in range(_TRIES):
            try:
                futures = [
                    self._client.submit(call, self._future(number), pure=False)
                    for number, call in zip(numbers, calls, strict=True)
                ]
                results: list[T] = self._client.gather(futures)
                return results
            except (CancelledError, OSError, self._dask.KilledWorker) as error:
                loss = error
        raise InferenceError(f"the Dask cluster keeps losing a batch: {loss}", hint=_OUT_OF_MEMORY)

    def _future(self, number: int) -> Any:
        """A spooled batch is sent when it is first needed, and again whenever it has been lost."""
        remote = self._remote[number]
        if remote.spooled_as is None or (remote.future is not None and remote.future.status == "finished"):
            return remote.future
        if remote.future is not None:  # a worker has gone
            self._workers = sorted(self._client.nthreads())
        remote.future = self._send(self.get(remote.spooled_as), number)
        return remote.future

    def _send(self, batch: Batch, number: int) -> Any:
        """Batches are dealt to the workers in turn, so that a round keeps them all busy. Failing that, Dask chooses."""
        workers = [self._workers[number % len(self._workers)]] if self._workers else None
        try:
            [future] = self._client.scatter([batch], workers, hash=False, timeout=_ONE_WORKER_SECONDS)
        except (OSError, TimeoutError):
            self._workers = []
            [future] = self._client.scatter([batch], hash=False, timeout=_PATIENCE_SECONDS)
        return future

    def close(self) -> None:
        self._remote = []
        super().close()
        if self._owns_client:
            self._client.close()


def _call(function: Callable[..., T], arguments: tuple[Any, ...], batch: Batch) -> T:
    return function(batch, *arguments)


def located_partition(partition: Any, number: int, name: str) -> tuple[Given, Place]:
    """A Dask DataFrame's partition as `data.read` takes it, and where its rows are."""
    place = partial(_partition_place, number)
    return data.located(partition, partial(place, name)), place


def _read_partition(
    partition: Any, number: int, declared: schema.Input, indexes: Sequence[schema.Index]
) -> schema.Data:
    given, place = located_partition(partition, number, declared.name)
    return replace(data.read([declared], indexes, {declared.name: replace(given, keeps_spellings=True)}), place=place)


def _partition_place(number: int, name: str, row: int | None) -> str:
    return f"{name}, partition {number}" + ("" if row is None else f", row {row}")


@dataclass(frozen=True)
class _Outline:
    """A partition's labels, in the order of its own numbering, and a `digest` of its rows that ignores their order."""

    labels: Mapping[str, tuple[str, ...]]
    digest: int
    warnings: tuple[str, ...]

    def has_rows_of(self, other: _Outline) -> bool:
        return self.digest == other.digest and all(
            set(own) == set(other.labels[name]) for name, own in self.labels.items()
        )


def _outline(read: schema.Data, declared: schema.Input) -> _Outline:
    # A label's number depends on the order of the rows, and its alphabetical rank does not.
    ranks = {name: np.argsort(sorted(range(len(own)), key=own.__getitem__)) for name, own in read.members.items()}
    digest = rows.digest(rows.renumbered(declared.type, read.columns[declared.name], ranks))
    return _Outline(read.members, digest, read.warnings)


class _Numbering:
    """Numbers the labels of one partition after another among all the `members`."""

    def __init__(self, name: str, indexes: Sequence[schema.Index], known: Mapping[str, tuple[str, ...]]) -> None:
        self._name, self._indexes = name, indexes
        self._inputs = [schema.Input(index.name, schema.Array(index)) for index in indexes if index.cases is None]
        self._precedents = {one.name: Precedents() for one in self._inputs}
        self.members = known
        self.warnings: list[str] = []

    def add(self, number: int, outline: _Outline) -> dict[str, Ints]:
        """Reads the partition's own members as data, which gives each index a column of their positions among all."""
        place = _partition_place(number, self._name, None)
        given = {
            name: replace(data.from_document(list(outline.labels[name]), place), precedents=precedents)
            for name, precedents in self._precedents.items()
        }
        numbered = data.read(self._inputs, self._indexes, given, self.members)
        self.members = numbered.members
        # Labels that look alike within the partition have been reported already, with their row.
        reported = tuple(warning.partition(": ")[2] for warning in outline.warnings)
        self.warnings += outline.warnings
        self.warnings += [text for text in numbered.warnings if not text.endswith(reported)]
        return {name: np.asarray(column.values, np.int64) for name, (column,) in numbered.columns.items()}


def _renumbered_batch(declared: schema.Input, first: _Outline, numbers: Mapping[str, Ints], read: schema.Data) -> Batch:
    """`numbers` go with the labels in the outline of the partition's `first` reading. This may be a later one."""
    if not first.has_rows_of(_outline(read, declared)):
        message = "Dask lost this partition, and made it again with other rows"
        hint = "write the frame to Parquet files, and fit the frame that reads them"
        raise InferenceError(message, hint=hint, place=read.place(declared.name, None))
    positions = {}
    for name, own_numbers in numbers.items():
        number_of = dict(zip(first.labels[name], own_numbers.tolist(), strict=True))
        positions[name] = np.array([number_of[label] for label in read.members[name]], np.int64)
    columns = rows.renumbered(declared.type, read.columns[declared.name], positions)
    return Batch({declared.name: columns}, {declared.name: (RowSource(0, read.place),)})
