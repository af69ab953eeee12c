"""Reading the observed rows into a store of batches, and the other inputs into the base."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from funfer.runtime import data, schema
from funfer.runtime.abi.plan import RowGroup, Split
from funfer.runtime.data import ordered, rows, streams
from funfer.runtime.data.columns import Ints
from funfer.runtime.data.locations import Precedents
from funfer.runtime.errors import DataError
from funfer.runtime.program import Program, is_distributed
from funfer.runtime.streaming.batch_store import BatchStore
from funfer.runtime.streaming.batch_update import Batch, Place, RowSource
from funfer.runtime.streaming.cluster import ClusterStore, located_partition

DEFAULT_ROWS = 1_000_000


class _Piece(NamedTuple):
    """Rows as they were read: a chunk of a file, an item of a stream, or a partition. The first `used` are cut off."""

    columns: rows.Columns
    place: Place
    used: int = 0


class BatchReader:
    """Inputs are read in their order, so that the members of an index are numbered as they would be in one reading.

    The inputs of one group are the exception: they are read side by side, where the first of them is declared.
    """

    def __init__(
        self, program: Program, store: BatchStore, batch_rows: int | None, members: Mapping[str, tuple[str, ...]]
    ) -> None:
        self._program, self._store, self._batch_rows = program, store, batch_rows
        self._declared = {declared.name: declared for declared in program.inputs}
        self._members = dict(members)
        self._ordered = [index for index in program.declarations.indexes if index.order]
        for index in self._ordered:
            earlier = members.get(index.name, ())
            self._members[index.name] = ordered.Arrivals.of(earlier, fixed=len(earlier))
        self._warnings: list[str] = []

    def read(self, split: Split, inputs: Mapping[str, Any], absent: frozenset[str]) -> schema.Data:
        """Fills the store, and returns the base. `absent` names the observed inputs that have no new rows."""
        group_of = {name: group for group in split.groups if group.is_observed for name in group.inputs}
        base_inputs: dict[str, object] = {}
        first_rows: dict[str, rows.Columns] = {}
        for name, declared in self._declared.items():
            if name in group_of and name not in absent:
                if name == group_of[name].inputs[0]:
                    first_rows |= self._store_group(group_of[name], inputs)
                base_inputs[name] = []
            elif name in inputs:
                value = inputs[name]
                base_inputs[name] = data.opened(declared, value.compute() if is_distributed(value) else value)
                self._read_input(declared, {name: base_inputs[name]})
            else:
                self._read_input(declared, {})
        if self._ordered:
            renumber = partial(_renumbered, self._declared, self._put_members_in_order())
            self._store.change(renumber)
            first_rows = dict(renumber(Batch(first_rows)).columns)
        # The base is read again once all the members are known, since an array over an index needs an item for each.
        base = self._program.read(base_inputs, self._members)
        warnings = tuple(dict.fromkeys((*self._warnings, *base.warnings)))
        return replace(base, columns={**base.columns, **first_rows}, warnings=warnings, absent=frozenset(group_of))

    def _put_members_in_order(self) -> dict[str, Ints]:
        """Returns, for each ordered index, where each member has gone."""
        positions = {}
        for index in self._ordered:
            self._members[index.name], positions[index.name] = ordered.in_order(index, self._members[index.name])
        return positions

    def _read_input(self, declared: schema.Input, given: Mapping[str, object]) -> rows.Columns:
        """Reads the one input, or its default if it is not given, and notes its members and warnings."""
        read = self._program.read(given, self._members, [declared])
        self._members |= read.members
        self._warnings = list(dict.fromkeys((*self._warnings, *read.warnings)))
        return read.columns[declared.name]

    def _store_group(self, group: RowGroup, inputs: Mapping[str, Any]) -> Mapping[str, rows.Columns]:
        """Returns the group's first row, if the base takes a length from it."""
        first_batch, name = len(self._store), group.inputs[0]
        if isinstance(self._store, ClusterStore) and len(group.inputs) == 1 and is_distributed(inputs.get(name)):
            indexes = self._program.declarations.indexes
            self._members, warnings = self._store.put_frame(
                inputs[name], self._declared[name], indexes, self._members, keeps_order=bool(group.results)
            )
            self._warnings += warnings
        else:
            self._store_pieces(group, inputs)
        if group.is_measured:
            for number in range(first_batch, len(self._store)):
                [first_row] = self._store.map(_first_row, [number], [()])
                if rows.count(first_row[name]):  # a partition may be empty
                    return first_row
        return {}

    def _store_pieces(self, group: RowGroup, inputs: Mapping[str, Any]) -> None:
        queues = {name: _RowQueue(self._pieces(self._declared[name], inputs)) for name in group.inputs}
        size = self._batch_rows
        if size is None:
            # Even a small input is divided among all the cluster's threads.
            width = self._store.width
            size = max(math.ceil(queues[group.inputs[0]].fill(DEFAULT_ROWS * width) / width), 1)
        while True:
            counts = {name: queue.fill(size) for name, queue in queues.items()}
            shortest, longest = min(counts, key=counts.__getitem__), max(counts, key=counts.__getitem__)
            if counts[shortest] != counts[longest]:
                raise DataError(f"`{shortest}` has fewer rows than `{longest}`, so they cannot be split alike")
            if not counts[longest]:
                return
            columns, sources = {}, {}
            for name, queue in queues.items():
                columns[name], sources[name] = queue.take(counts[name])
            self._store.put(Batch(columns, sources))

    def _pieces(self, declared: schema.Input, inputs: Mapping[str, Any]) -> Iterator[_Piece]:
        name = declared.name
        if name not in inputs:
            yield _Piece(self._read_input(declared, {}), streams.piece_place(None))
        elif is_distributed(inputs[name]):
            precedents = Precedents()
            for number, partition in enumerate(inputs[name].to_delayed()):
                given, place = located_partition(partition.compute(), number, name)
                yield _Piece(self._read_input(declared, {name: replace(given, precedents=precedents)}), place)
        else:
            for piece in streams.pieces(declared, inputs[name], self._batch_rows or DEFAULT_ROWS):
                yield _Piece(self._read_input(declared, {name: piece}), streams.piece_place(piece))


class _RowQueue:
    """Takes in pieces of any size, and gives out as many rows as are asked for."""

    def __init__(self, pieces: Iterator[_Piece]) -> None:
        self._unread = pieces
        self._waiting: deque[_Piece] = deque()
        self._waiting_rows = 0

    def fill(self, wanted: int) -> int:
        """Reads until that many rows are waiting, or the pieces end. Returns how many of them can be taken."""
        while self._waiting_rows < wanted:
            piece = next(self._unread, None)
            if piece is None:
                break
            self._waiting.append(piece)
            self._waiting_rows += rows.count(piece.columns)
        return min(self._waiting_rows, wanted)

    def take(self, count: int) -> tuple[rows.Columns, tuple[RowSource, ...]]:
        parts, sources = [], []
        taken = 0
        while taken < count:
            piece = self._waiting.popleft()
            part = rows.take(piece.columns, slice(count - taken))
            size = rows.count(part)
            parts.append(part)
            sources.append(RowSource(taken - piece.used, piece.place))
            taken += size
            if size < rows.count(piece.columns):
                rest = rows.take(piece.columns, slice(size, None))
                self._waiting.appendleft(_Piece(rest, piece.place, piece.used + size))
        self._waiting_rows -= count
        return rows.joined(parts), tuple(sources)


def _renumbered(declared: Mapping[str, schema.Input], positions: Mapping[str, Ints], batch: Batch) -> Batch:
    columns = {name: rows.renumbered(declared[name].type, own, positions) for name, own in batch.columns.items()}
    return Batch(columns, batch.sources)


def _first_row(batch: Batch) -> dict[str, rows.Columns]:
    return {name: rows.take(columns, slice(1)) for name, columns in batch.columns.items()}


def sampled_rows(store: BatchStore, size: int, seed: int) -> Batch:
    """About that many rows, with as many from each batch."""
    per_batch = math.ceil(size / len(store))
    parts: dict[str, list[rows.Columns]] = {}
    for numbers in store.rounds():
        for sample in store.map(_random_rows, numbers, [(per_batch, (seed, number)) for number in numbers]):
            for name, columns in sample.items():
                parts.setdefault(name, []).append(columns)
    return Batch({name: rows.joined(of_input) for name, of_input in parts.items()})


def _random_rows(batch: Batch, size: int, seed: tuple[int, int]) -> dict[str, rows.Columns]:
    count = rows.count(next(iter(batch.columns.values())))
    chosen = np.sort(np.random.default_rng(seed).choice(count, min(size, count), replace=False))
    return {name: rows.take(columns, chosen) for name, columns in batch.columns.items()}
