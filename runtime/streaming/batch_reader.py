"""Reading the observed rows into batches on a shelf, and the other inputs into the base."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from funfer.runtime import data, schema
from funfer.runtime.abi.plan import RowGroup, Split
from funfer.runtime.data import rows, streams
from funfer.runtime.errors import DataError
from funfer.runtime.program import Program, is_distributed
from funfer.runtime.streaming.batch_store import Shelf
from funfer.runtime.streaming.batch_update import Batch, Place
from funfer.runtime.streaming.cluster import Cluster, placed

DEFAULT_ROWS = 1_000_000


class Stocking:
    """Inputs are read in their order, so that the members of an index come as they would in one reading.

    The inputs of one group are the exception: they are read side by side, where the first of them stands.
    """

    def __init__(self, program: Program, shelf: Shelf, batch_rows: int | None, known: Mapping[str, tuple[str, ...]]):
        self._program, self._shelf, self._batch_rows = program, shelf, batch_rows
        self._declared = {declared.name: declared for declared in program.inputs}
        self._members, self._warnings = dict(known), list[str]()

    def stock(self, split: Split, inputs: Mapping[str, Any], absent: frozenset[str]) -> schema.Data:
        """Returns the base."""
        groups = {name: group for group in split.groups for name in group.inputs if group.is_observed}
        whole: dict[str, object] = {}
        first_rows: dict[str, rows.Columns] = {}
        for name, declared in self._declared.items():
            if name in groups and name not in absent:
                if name == groups[name].inputs[0]:
                    first_rows |= self._put(groups[name], inputs)
                whole[name] = []
            elif name in inputs:
                value = inputs[name]
                whole[name] = data.opened(declared, value.compute() if is_distributed(value) else value)
                self._read(declared, {name: whole[name]})
            else:
                self._read(declared, {})
        base = self._program.read(whole, self._members)
        warnings = tuple(dict.fromkeys((*self._warnings, *base.warnings)))
        return replace(base, columns={**base.columns, **first_rows}, warnings=warnings, absent=frozenset(groups))

    def _read(self, declared: schema.Input, given: Mapping[str, object]) -> schema.Data:
        read = self._program.read(given, self._members, [declared])
        self._members |= read.members
        self._warnings = list(dict.fromkeys((*self._warnings, *read.warnings)))
        return read

    def _put(self, group: RowGroup, inputs: Mapping[str, Any]) -> Mapping[str, rows.Columns]:
        """Returns the first row, if the base needs it."""
        before, name = len(self._shelf), group.inputs[0]
        if isinstance(self._shelf, Cluster) and len(group.inputs) == 1 and is_distributed(inputs.get(name)):
            indexes = self._program.declarations.indexes
            self._members, warnings = self._shelf.put_frame(inputs[name], self._declared[name], indexes, self._members)
            self._warnings += warnings
        else:
            self._put_pieces(group, inputs)
        for number in range(before, len(self._shelf)) if group.is_measured else ():
            [head] = self._shelf.map(_first_row, [number], [()])
            if rows.count(head[name]):
                return head
        return {}

    def _put_pieces(self, group: RowGroup, inputs: Mapping[str, Any]) -> None:
        queues = {name: _Queue(self._pieces(self._declared[name], inputs)) for name in group.inputs}
        width = self._shelf.width
        size = self._batch_rows or math.ceil(queues[group.inputs[0]].fill(DEFAULT_ROWS * width) / width)
        while True:
            counts = {name: queue.fill(max(size, 1)) for name, queue in queues.items()}
            shortest, longest = min(counts, key=counts.__getitem__), max(counts, key=counts.__getitem__)
            if counts[shortest] != counts[longest]:
                raise DataError(f"`{shortest}` has fewer rows than `{longest}`, so they cannot be split alike")
            if not counts[longest]:
                return
            taken = {name: queue.take(counts[name]) for name, queue in queues.items()}
            self._shelf.put(Batch({n: own for n, (own, _) in taken.items()}, {n: own for n, (_, own) in taken.items()}))

    def _pieces(self, declared: schema.Input, inputs: Mapping[str, Any]) -> Iterator[tuple[rows.Columns, Place]]:
        name, value = declared.name, inputs.get(declared.name)
        if name not in inputs:
            yield self._read(declared, {}).columns[name], streams.piece_place(None)
        elif is_distributed(value):
            for number, partition in enumerate(inputs[name].to_delayed()):
                piece, place = placed(partition.compute(), number, name)
                yield self._read(declared, {name: piece}).columns[name], place
        else:
            for piece in streams.pieces(declared, value, self._batch_rows or DEFAULT_ROWS):
                yield self._read(declared, {name: piece}).columns[name], streams.piece_place(piece)


class _Queue:
    """Turns pieces of any size into batches of one."""

    def __init__(self, pieces: Iterator[tuple[rows.Columns, Place]]) -> None:
        self._pieces = pieces
        # What is left of each piece, after so many of its rows.
        self._waiting: list[tuple[rows.Columns, int, Place]] = []

    def fill(self, wanted: int) -> int:
        """How many of that many rows there are."""
        while (count := sum(rows.count(own) for own, _, _ in self._waiting)) < wanted:
            if (piece := next(self._pieces, None)) is None:
                break
            self._waiting.append((piece[0], 0, piece[1]))
        return min(count, wanted)

    def take(self, count: int) -> tuple[rows.Columns, tuple[tuple[int, Place], ...]]:
        parts, places, taken = [], [], 0
        while taken < count:
            columns, used, place = self._waiting.pop(0)
            parts.append(rows.take(columns, slice(count - taken)))
            places.append((taken - used, place))
            taken += (size := rows.count(parts[-1]))
            if size < rows.count(columns):
                self._waiting.insert(0, (rows.take(columns, slice(size, None)), used + size, place))
        return rows.joined(parts), tuple(places)


def _first_row(batch: Batch) -> dict[str, rows.Columns]:
    return {name: rows.take(columns, slice(1)) for name, columns in batch.columns.items()}


def sampled(shelf: Shelf, size: int, seed: int) -> Batch:
    """About that many rows, from all the batches alike."""
    arguments = [(math.ceil(size / len(shelf)), (seed, number)) for number in range(len(shelf))]
    parts = list(itertools.chain(*(shelf.map(_some, own, [arguments[n] for n in own]) for own in shelf.rounds())))
    names = dict.fromkeys(name for part in parts for name in part)
    return Batch({name: rows.joined([part[name] for part in parts if name in part]) for name in names})


def _some(batch: Batch, size: int, seed: tuple[int, int]) -> dict[str, rows.Columns]:
    count = rows.count(next(iter(batch.columns.values())))
    chosen = np.sort(np.random.default_rng(seed).choice(count, min(size, count), replace=False))
    return {name: rows.take(columns, chosen) for name, columns in batch.columns.items()}
