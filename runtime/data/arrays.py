"""Finding the items of counted arrays, and the components of tuples, in a batch."""

from collections.abc import Collection, Mapping
from itertools import chain
from typing import Any

import numpy as np

from funfer.runtime.data.batches import Batch, Jagged, RecordBatch, objects, take
from funfer.runtime.data.columns import offsets_of
from funfer.runtime.data.containers import (
    are_shuffled,
    as_batch,
    as_table,
    is_data_array,
    is_dataset,
    is_sparse,
    rows_of,
)
from funfer.runtime.data.locations import Field, Locator, Root, fault, show, show_all, table_fault
from funfer.runtime.data.records import field_columns, fields_of
from funfer.runtime.data.scalars import mismatch
from funfer.runtime.data.stream_state import decided
from funfer.runtime.data.tables import Part, column_of, data_columns, structures
from funfer.runtime.schema import Array, Index, Record, Scalar, Tuple, Type, option_of


def components_of(count: int, batch: Batch, locator: Locator) -> list[Part]:
    if isinstance(batch, RecordBatch):
        positions = data_columns(batch)
        if len(positions) != count == len(batch.names) and batch.levels:
            positions = list(range(count))
        if len(positions) != count:
            raise table_fault(locator, f"has {len(positions)} columns, where its tuples need {count}")
        return [column_of(batch, position, locator) for position in positions]
    rows = jagged(batch, locator, None, f"a list of {count} items")
    lengths = np.diff(rows.offsets)
    if len(wrong := np.flatnonzero(lengths != count)):
        raise fault(locator, wrong[0], f"has {lengths[wrong[0]]} items, where its tuple needs {count}")
    return [(take(rows.items, rows.offsets[:-1] + i), Field(locator, i, i)) for i in range(count)]


def jagged(batch: Batch, locator: Locator, item: Type | None, wanted: str = "a list") -> Jagged:
    """A batch of arrays, as their items end to end. Given the type of item, an array may be a mapping of columns."""
    if isinstance(batch, Jagged):
        return batch
    if isinstance(batch, np.ndarray) and batch.ndim > 1:
        return rows_of(batch)
    values = structures(batch)
    if len(values) == 1:
        items = _items(values[0], locator, 0, item, wanted)
        return Jagged(np.array((0, len(items)), np.int64), items)
    if not set(map(type, values)) <= {list, tuple}:
        values = [_items(value, locator, row, item, wanted) for row, value in enumerate(values)]
        forms = {(part.dtype, part.shape[1:]) if isinstance(part, np.ndarray) else None for part in values}
        if len(forms) == 1 and None not in forms:
            return Jagged(offsets_of(list(map(len, values))), np.concatenate(values))
        values = list(map(objects, values))
    return Jagged(offsets_of(list(map(len, values))), list(chain.from_iterable(values)))


def _table_of(columns: Mapping[Any, Any], locator: Locator, row: int, item: Type | None) -> RecordBatch:
    """A mapping of columns. Entries that a record does not use may have any length, or none."""
    names, values = list(map(str, columns)), list(columns.values())
    used = field_columns(item, names) if isinstance(item, Record) else range(len(names))
    batches: dict[int, Batch] = {}
    length = 0
    for position in used:
        batch = as_batch(values[position])
        if batch is None and isinstance(values[position], Mapping):  # As pandas' to_dict and to_json write columns.
            keys = values[used[0]]
            if isinstance(keys, Mapping) and values[position].keys() == keys.keys():
                batch = list(map(values[position].__getitem__, keys))
        if batch is None:
            raise fault(locator, row, f"needs a list, or lists as columns, but {show(names[position])} is not one")
        if batches and len(batch) != length:
            first, other = show(names[used[0]]), show(names[position])
            raise fault(locator, row, f"has columns of unequal length: {length} in {first}, {len(batch)} in {other}")
        if batch is not values[position] and are_shuffled(values[used[0]], values[position]):
            first, other = show(names[used[0]]), show(names[position])
            hint = "put the series in a DataFrame, which aligns them"
            raise fault(locator, row, f"has its rows in one order in {first}, and in another in {other}", hint)
        batches[position], length = batch, len(batch)
    return RecordBatch(names, lambda position: batches[position] if position in batches else [None] * length, length)


def _table_of_objects(rows: list[Any], locator: Locator, item: Type | None) -> RecordBatch | None:
    """Objects that all have the same keys as a table, where a row is to give plain values rather than a record."""
    if not rows or type(rows[0]) is not dict or item is None:
        return None
    cell = item.item if isinstance(item, Array) and item.index is None else item
    if not isinstance(option_of(cell) or cell, Scalar | Index) and not isinstance(item, Tuple):
        return None
    if any(isinstance(value, Collection) and not isinstance(value, str) for value in rows[0].values()):
        return None
    keys = decided(locator, "keys", rows[0].keys) if isinstance(locator, Root) else rows[0].keys()
    if not all(type(row) is dict and row.keys() == keys for row in rows):
        return None
    names = list(keys)
    return RecordBatch(list(map(str, names)), lambda at: [row[names[at]] for row in rows], len(rows))


def _stands_for_table(value: Any, item: Type | None) -> bool:
    """Whether the labels of an xarray value are wanted as columns beside its numbers."""
    if isinstance(item, Record):
        return is_data_array(value) or is_dataset(value)
    return isinstance(item, Tuple) and is_data_array(value) and value.ndim == 1


def _check_dimensions(dataset: Any, locator: Locator, row: int, item: Type | None) -> None:
    """Variables are paired by position, so their rows must lie along the same dimension."""
    names, variables = list(map(str, dataset)), list(dataset.values())
    used = field_columns(item, names) if isinstance(item, Record) else range(len(names))
    dimensions = list(dict.fromkeys(dimension for at in used for dimension in variables[at].dims[:1]))
    if len(dimensions) > 1:
        complaint = f"has variables whose rows lie along different dimensions: {show_all(dimensions)}"
        raise fault(locator, row, complaint, "transpose them alike, or make a table with `to_dataframe()`")


def _items(value: object, locator: Locator, row: int, item: Type | None, wanted: str) -> Batch:
    if isinstance(value, list) and (table := _table_of_objects(value, locator, item)) is not None:
        return table
    if isinstance(value, (list, np.ndarray)) and (items := as_batch(value)) is not None:
        return items
    if _stands_for_table(value, item):
        value = as_table(value)
    if is_dataset(value):
        _check_dimensions(value, locator, row, item)
    if item is not None and isinstance(value, (dict, Mapping)) and not is_sparse(value):
        table = _table_of(value, locator, row, item)
        if not table.length and isinstance(item, Record):
            fields_of(item, table, locator, [])  # Among other arrays, an empty table would hide its missing columns.
        return table
    items = as_batch(value)
    if items is None:
        raise mismatch(locator, row, value, wanted)
    return items
