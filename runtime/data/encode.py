"""Checking a batch against its type, and flattening it into one column per leaf."""

from collections.abc import Callable, Mapping, Sequence
from math import prod
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from funfer.runtime.data import arrays, columns, numerals, records, tables
from funfer.runtime.data.batches import Batch, Jagged, Masked, RecordBatch, take
from funfer.runtime.data.columns import Ints
from funfer.runtime.data.labels import Membership, cases_of
from funfer.runtime.data.locations import Field, Item, Locator, Root, Subset, fault, root_of, trace
from funfer.runtime.data.scalars import missing, scalars
from funfer.runtime.data.stream_state import decided
from funfer.runtime.schema import Array, Choice, Column, Index, Record, Scalar, Tuple, Type, option_of

if TYPE_CHECKING:
    from funfer.runtime.data.ordered import OrderedMembers

Pending: TypeAlias = Callable[[tuple[Ints, ...]], list[Column]]
"""Gives the columns, inside arrays with these offsets, once the members of every index are settled."""


class Encoder:
    def __init__(self, indexes: Sequence[Index], known: Mapping[str, Sequence[str]]):
        self.membership = Membership(indexes, known)
        self.warnings: list[str] = []
        self._indexes, self._known = indexes, known
        self._ordered: dict[str, OrderedMembers] = {}

    def settle(self) -> dict[str, tuple[Column, ...]]:
        """Fixes the members of every index, and returns the columns that they imply."""
        members = self.membership.members
        self.warnings += self.membership.settle()
        if not any(index.order for index in self._indexes):
            return {}
        from funfer.runtime.data.ordered import implied_columns

        for name, ordered in self._ordered.items():
            members[name] = ordered.settle()
            self.warnings += ordered.warnings
        return dict(pair for index in self._indexes if index.order for pair in implied_columns(index, members))

    def _note(self, index: Index, batch: Batch, locator: Locator) -> Callable[[], Ints]:
        """Takes note of a batch of members, and returns what will give their positions."""
        if not index.order:
            return self.membership.note(index, batch, locator)
        from funfer.runtime.data.ordered import OrderedMembers

        if index.name not in self._ordered:
            self._ordered[index.name] = OrderedMembers(index, self._known.get(index.name, ()))
        return self._ordered[index.name].note(batch, locator)

    def encode(self, type: Type, batch: Batch, locator: Locator) -> Pending:
        # Class patterns and unions of types would double the time that a small table takes.
        if isinstance(batch, RecordBatch) and isinstance(option_of(type) or type, (Scalar, Index)):
            among = tables.value_columns(batch, root_of(locator).name)
            batch, locator = tables.only_column(batch, among, type, locator, self.warnings)
        if isinstance(type, Scalar):
            values = scalars(type.name, batch, locator)
            return lambda outer: [Column(values, outer)]
        if isinstance(type, Index):
            positions = self._note(type, batch, locator)
            return lambda outer: [Column(positions(), outer)]
        if isinstance(type, Array):
            return self._array(type.item, batch, locator) if type.index is None else self._keyed(type, batch, locator)
        if isinstance(type, Record):
            parts = records.fields_of(type, batch, locator, self.warnings)
            return _join([self.encode(type.fields[i][1], *part) for i, part in enumerate(parts)])
        if isinstance(type, Tuple):
            parts = arrays.components_of(len(type.items), batch, locator)
            return _join([self.encode(item, *part) for item, part in zip(type.items, parts, strict=True)])
        payload = option_of(type)
        return self._choice(type, batch, locator) if payload is None else self._option(payload, batch, locator)

    def _array(self, item: Type, batch: Batch, locator: Locator) -> Pending:
        if isinstance(batch, RecordBatch):
            positions = tables.data_columns(batch)
            if len(positions) == 1 and decided(locator, "arrays", lambda: _holds_arrays(batch.column(positions[0]))):
                return self._array(item, *tables.column_of(batch, positions[0], locator))
            self.warnings += tables.doubt_about_ids(batch, positions, locator)
            offsets, items = (
                columns.even_offsets(len(batch), len(positions)),
                self._across(item, batch, positions, locator),
            )
        else:
            rows = arrays.jagged(batch, locator, item)
            offsets, items = rows.offsets, self.encode(item, rows.items, Item(locator, rows.offsets))
        return lambda outer: items((*outer, offsets))

    def _across(self, item: Type, table: RecordBatch, positions: Sequence[int], locator: Locator) -> Pending:
        """The cells of these columns, row by row."""
        if not positions:
            return self.encode(item, [], locator)
        parts = [self.encode(item, *tables.column_of(table, position, locator)) for position in positions]
        return lambda outer: columns.nest(
            map(columns.interleave, zip(*(part(()) for part in parts), strict=True)), outer
        )

    def _keyed(self, array: Array, batch: Batch, locator: Locator) -> Pending:
        from funfer.runtime.data import keyed

        entries = keyed.entries_of(array, batch, locator, self.warnings)
        keys = [self._note(index, *part) for index, part in zip(entries.indexes, entries.keys, strict=True)]
        if isinstance(entries.values, keyed.Across):
            items = self._across(entries.item, entries.values.table, entries.values.positions, locator)
        else:
            items = self.encode(entries.item, *entries.values)

        def arranged(outer: tuple[Ints, ...]) -> list[Column]:
            members = [self.membership.members[index.name] for index in entries.indexes]
            order = keyed.arrange(entries, [key() for key in keys], members, locator)
            sizes = [len(batch), *map(len, members)]
            if isinstance(locator, Root):
                step = prod(sizes[2:])
                locator.item_path = lambda row: trace(entries.locator, int(order[row * step]))[1] if step else ()
            levels = [columns.even_offsets(prod(sizes[:depth]), sizes[depth]) for depth in range(1, len(sizes))]
            return columns.nest([columns.reorder(column, order) for column in items(())], (*outer, *levels))

        return arranged

    def _option(self, payload: Type, batch: Batch, locator: Locator) -> Pending:
        words = numerals.MISSING_NUMBERS
        if root_of(locator).given.is_literal:
            words = frozenset()
        elif isinstance(payload, Index):
            words = numerals.MISSING_LABELS.difference(payload.cases or ())
        present = ~missing(batch, words)
        rows = np.flatnonzero(present)
        tags = present.astype(np.int64)
        held = self._sparse(payload, take(batch, rows), Subset(locator, rows), rows, len(batch))
        return lambda outer: [Column(tags, outer), *held(outer)]

    def _choice(self, choice: Choice, batch: Batch, locator: Locator) -> Pending:
        """A case is written as its name, or with a payload as an object of one entry: `{"Circle": 2.5}`."""
        values = tables.structures(batch)
        pairs = [next(iter(v.items())) if isinstance(v, Mapping) and len(v) == 1 else (v, None) for v in values]
        tags = cases_of(
            Index(choice.name, tuple(case for case, _ in choice.cases)), [name for name, _ in pairs], locator
        )
        parts: list[Pending] = [lambda outer: [Column(tags, outer)]]
        for position, (case, payload) in enumerate(choice.cases):
            rows = np.flatnonzero(tags == position)
            held = [pairs[row][1] for row in rows.tolist()]
            if payload is not None:
                if bare := [row for row in rows.tolist() if not isinstance(values[row], Mapping)]:
                    raise fault(locator, bare[0], f"gives no value to `{case}`", f'write {{"{case}": value}}')
                parts.append(self._sparse(payload, held, Field(Subset(locator, rows), case, 0), rows, len(batch)))
            elif extra := [row for row, value in zip(rows.tolist(), held, strict=True) if value is not None]:
                raise fault(locator, extra[0], f"gives a value to `{case}`, which takes none")
        return _join(parts)

    def _sparse(self, payload: Type, batch: Batch, locator: Locator, rows: Ints, length: int) -> Pending:
        inner = self.encode(payload, batch, locator)
        return lambda outer: columns.nest([columns.scatter(column, rows, length) for column in inner(())], outer)


def _join(parts: list[Pending]) -> Pending:
    return lambda outer: [column for part in parts for column in part(outer)]


def _holds_arrays(batch: Batch) -> bool:
    if isinstance(batch, Masked):
        return _holds_arrays(batch.values)
    if isinstance(batch, Jagged) or not len(batch):
        return isinstance(batch, Jagged)
    return isinstance(tables.structures(take(batch, np.array([0])))[0], list | tuple | np.ndarray)
