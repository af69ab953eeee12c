"""Arrays with one item per member of an index: finding each item's label, and putting the items in order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from funfer.runtime.data import tables
from funfer.runtime.data.batches import Batch, Coded, RecordBatch, objects
from funfer.runtime.data.columns import Ints, even_offsets, offsets_of
from funfer.runtime.data.containers import as_batch, as_table, is_data_array, is_dataset, is_series, is_sparse
from funfer.runtime.data.locations import Item, Locator, fault, root_of, show_all, table_fault
from funfer.runtime.data.scalars import mismatch
from funfer.runtime.schema import Array, Index, Record, Tuple, Type


@dataclass
class Across:
    """Entries that are the cells of these columns, row by row."""

    table: RecordBatch
    positions: Sequence[int]


@dataclass
class Entries:
    """Labelled items in the data's order. A table with a column for each of several indexes fills as many levels."""

    indexes: list[Index]
    keys: list[tables.Part]
    item: Type
    values: tables.Part | Across
    locator: Item


def entries_of(array: Array, batch: Batch, locator: Locator, warnings: list[str]) -> Entries:
    index = array.index
    assert index is not None
    if isinstance(batch, RecordBatch):
        return _from_header(index, array.item, batch, locator)
    if isinstance(batch, list) and len(batch) == 1 and _is_long(array, batch[0]):
        batch = [as_table(batch[0])]
    if isinstance(batch, list) and len(batch) == 1 and not (is_series(batch[0]) or is_data_array(batch[0])):
        items = as_batch(batch[0])
        if isinstance(items, RecordBatch):
            return _from_table(array, items, locator, warnings)
        if items is not None:
            batch = [items]
            if isinstance(items, list) and items and all(isinstance(row, dict) for row in items):
                table = _table_of_rows(index, items)
                if table is not None:
                    return _from_table(array, table, locator, warnings)
    keys: list[Any] = []
    values: list[Any] = []
    lengths = []
    for row, value in enumerate(tables.structures(batch)):
        labels, held = _labelled(index, value, locator, row)
        keys += labels
        values += held
        lengths.append(len(labels))
    inner = Item(locator, offsets_of(lengths), keys)
    return Entries([index], [(keys, inner)], array.item, (values, inner), inner)


def arrange(entries: Entries, keys: list[Ints], members: list[tuple[str, ...]], locator: Locator) -> Ints:
    """The entry that belongs in each slot, after checking that every slot has exactly one."""
    offsets = entries.locator.offsets
    shape = (len(offsets) - 1, *map(len, members))
    slots = np.repeat(np.arange(shape[0]), np.diff(offsets))
    for key, size in zip(keys, shape[1:], strict=True):
        slots = slots * size + key
    order = np.argsort(slots, kind="stable")
    filled = slots[order]

    def locate(slot: int) -> tuple[int, str]:
        row, *positions = np.unravel_index(slot, shape)
        return int(row), show_all([labels[position] for labels, position in zip(members, positions, strict=True)])

    if len(repeats := order[1:][filled[1:] == filled[:-1]]):
        raise fault(entries.locator, repeats.min(), f"is a second item for {locate(slots[repeats.min()])[1]}")
    if len(filled) < prod(shape):
        row, labels = locate(int(np.count_nonzero(filled == np.arange(len(filled)))))
        names = " and ".join(f"`{index.name}`" for index in entries.indexes)
        raise fault(locator, row, f"has no item for {labels}", f"it needs one for every member of {names}")
    return order


def _is_long(array: Array, value: Any) -> bool:
    """Whether a labelled array is to be read as a table with a row for each cell."""
    if is_series(value):
        return isinstance(array.item, Array) and array.item.index is not None
    item: Type = array
    while isinstance(item, Array) and item.index is not None:
        item = item.item
    return isinstance(item, Record) and (is_data_array(value) or is_dataset(value))


def _along_dimension(index: Index, array: Any) -> tuple[list[Any], list[Any]]:
    """A `DataArray`'s labels and items, along the dimension that is named after the index, or else the first."""
    named = tables.matches(index.name, list(map(str, array.dims)))
    dimension = array.dims[named[0] if named else 0]
    labels = _listed(array.get_index(dimension))
    if dimension not in array.indexes and index.cases is not None and len(labels) == len(index.cases):
        labels = list(index.cases)
    return labels, _listed(array) if array.ndim == 1 else list(array.transpose(dimension, ...))


def _listed(collection: Any) -> list[Any]:
    batch = as_batch(collection)
    assert batch is not None
    return objects(batch)


def _labelled(index: Index, value: Any, locator: Locator, row: int) -> tuple[list[Any], list[Any]]:
    if isinstance(value, Mapping) and not is_sparse(value):
        return list(value), list(value.values())
    if is_data_array(value) and value.ndim:
        return _along_dimension(index, value)
    if is_series(value):
        return _listed(value.index), _listed(value)
    items = as_batch(value)
    if items is not None and not len(items):
        return [], []
    if items is None or index.cases is None:
        hint = 'give each item its label, as in {"label": item}'
        raise mismatch(locator, row, value, f"an object keyed by the labels of `{index.name}`", hint)
    if len(items) != len(index.cases):
        raise fault(locator, row, f"has {len(items)} items, where `{index.name}` has {len(index.cases)} cases")
    return list(index.cases), objects(items)


def _from_header(index: Index, item: Type, table: RecordBatch, locator: Locator) -> Entries:
    """Each row is one array, and the columns' names are the labels."""
    positions = tables.data_columns(table)
    labels = [table.names[position] for position in positions]
    inner = Item(locator, even_offsets(len(table), len(labels)), labels * len(table))
    keys = Coded(labels, np.tile(np.arange(len(labels)), len(table)))
    return Entries([index], [(keys, inner)], item, Across(table, positions), inner)


def _table_of_rows(index: Index, rows: list[dict[Any, Any]]) -> RecordBatch | None:
    """A list of objects as a table, if they have an entry named after the index."""
    names = list(rows[0])
    if not tables.matches(index.name, list(map(str, names))):
        return None
    names = list(dict.fromkeys(name for row in rows for name in row))
    return RecordBatch(list(map(str, names)), lambda position: [row.get(names[position]) for row in rows], len(rows))


def _from_table(array: Array, table: RecordBatch, locator: Locator, warnings: list[str]) -> Entries:
    """Each row is one item. Its label is in the column named after the index, or else in the first that is spare."""
    inner = Item(locator, np.array([0, len(table)], np.int64))
    indexes: list[Index] = []
    labelled: list[int] = []
    item: Type = array
    while isinstance(item, Array) and item.index is not None:
        found = [position for position in tables.matches(item.index.name, table.names) if position not in labelled]
        if indexes and not found:
            break
        indexes.append(item.index)
        labelled += found[:1]
        item = item.item
        if not found:
            break
    keys = [tables.column_of(table, position, inner) for position in labelled]
    spare = [position for position in range(len(table.names)) if position not in labelled]
    if not keys:
        if isinstance(item, Record):
            used = {position for field, _ in item.fields for position in tables.matches(field, table.names)}
            spare = [position for position in spare if position not in used]
        if table.row_labels is not None and not _has_label_column(item, spare[table.levels :]):
            keys = [(table.row_labels(), inner)]
        elif spare and len(table.names) > 1:
            labelled = [_label_column(table, spare, item, inner, warnings)]
            keys = [tables.column_of(table, labelled[0], inner)]
        else:
            complaint = f"has no column of labels for `{indexes[0].name}`"
            raise table_fault(inner, complaint, f"add a column named `{indexes[0].name}`")
    if isinstance(item, Record):
        return Entries(indexes, keys, item, (table, inner), inner)
    rest = [position for position in tables.data_columns(table) if position not in labelled]
    if not isinstance(item, Array | Tuple):
        return Entries(indexes, keys, item, tables.only_column(table, rest, item, inner, warnings), inner)
    narrowed = RecordBatch([table.names[position] for position in rest], lambda i: table.column(rest[i]), len(table))
    return Entries(indexes, keys, item, (narrowed, inner), inner)


def _label_column(table: RecordBatch, spare: list[int], item: Type, locator: Locator, warnings: list[str]) -> int:
    if table.names[spare[0]] == "" and _has_label_column(item, spare[1:]) and table.names[spare[1]]:
        spare = spare[1:]
    if len(table) and len(spare) == 2 and tables.is_numeric(item):
        first, second = spare
        if tables.has_numbers(table, first) and not tables.has_numbers(table, second):
            doubt = "the second column has no numbers, so it is read as the labels and the first as the values"
            warnings.append(f"{root_of(locator).place(())}: {doubt}")
            return second
    return spare[0]


def _has_label_column(item: Type, spare: Sequence[int]) -> bool:
    """Whether these columns are a label and a value, so that an unnamed index before them is a leftover count."""
    return len(spare) == 2 and not isinstance(item, Array | Tuple | Record)
