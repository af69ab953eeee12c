"""Finding a type's parts in a batch: the columns of records and tuples, and the items of arrays."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from funfer.runtime.data.batches import Batch, Jagged, Table, first_places, objects, take
from funfer.runtime.data.columns import offsets_of
from funfer.runtime.data.frames import are_shuffled, as_batch, as_mapping, rows_of
from funfer.runtime.data.labels import fold
from funfer.runtime.data.numerals import is_numeral
from funfer.runtime.data.precedents import decided
from funfer.runtime.data.scalars import mismatch
from funfer.runtime.data.sites import Field, Site, fault, root_of, show, show_all, table_fault, trace
from funfer.runtime.errors import did_you_mean
from funfer.runtime.schema import Choice, Index, Record, Scalar, Type

Part = tuple[Batch, Site]
_ABSENT = object()
_SAMPLE_ROWS = 200


def option_of(type: Type) -> Type | None:
    """The `t` of a `t option`."""
    return type.cases[1][1] if isinstance(type, Choice) and type.name == "option" else None


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The columns that bear exactly this name, or else those that bear it but for case, spaces, `-` and `_`."""
    if names.count(wanted) == 1:
        return [names.index(wanted)]
    folded = fold(wanted)
    return [position for position, name in enumerate(names) if fold(name) == folded]


def column_of(table: Table, position: int, site: Site) -> Part:
    return table.column(position), Field(site, table.names[position] or str(position + 1), position)


def data_columns(table: Table) -> list[int]:
    """The columns, without those that name or count the rows, as pandas and R write them."""
    counted = len(table.names) > 1 and table.names[0] in ("", "Unnamed: 0") and table.names[1] != ""
    return list(range(max(table.levels, counted), len(table.names)))


def used_columns(row: Type, name: str, names: Sequence[str]) -> Sequence[int]:
    """The columns that may be read from a table for the input `name`, if this is the type of its rows."""
    if isinstance(row, Record):
        return sorted(set(_matching(_field_names(row), tuple(names)).used))
    named = matches(name, names) if isinstance(option_of(row) or row, Scalar | Index) else []
    return named or range(len(names))


def is_numeric(type: Type) -> bool:
    return (option_of(type) or type) in (Scalar("int"), Scalar("real"))


def has_numbers(table: Table, position: int) -> bool:
    sample = objects(take(table.column(position), np.arange(min(len(table), _SAMPLE_ROWS))))
    return any(is_numeral(v) if isinstance(v, str) else isinstance(v, int | float) and v == v for v in sample)


def only_column(table: Table, among: Sequence[int], type: Type, site: Site, warnings: list[str]) -> Part:
    """The column for one value per row: the only one, the one named as the input, or the only one with numbers."""
    root = root_of(site)
    name = root.name
    found = among if len(among) == 1 else [position for position in matches(name, table.names) if position in among]
    if not found and is_numeric(type):
        sample = (root.given.precedents and root.given.precedents.sample) or table
        found = decided(site, "numbers", lambda: [position for position in among if has_numbers(sample, position)])
        if len(found) == 1:
            chosen = show(table.names[found[0]] or found[0] + 1)
            warnings.append(f"{root.place(())}: `{name}` is read from the column {chosen}, the only one with numbers")
    if len(found) != 1:
        named = [table.names[position] for position in among if table.names[position]]
        raise table_fault(
            site,
            f"needs one column of values, but there are {len(among)}" + (f": {show_all(named)}" if named else ""),
            f"name the right column `{name}`, or declare an array of records",
        )
    return column_of(table, found[0], site)


def fields_of(record: Record, batch: Batch, site: Site, warnings: list[str]) -> list[Part]:
    if not isinstance(batch, Table):
        return _fields_of_rows(record, batch, site, warnings)
    parts = []
    for i, position in enumerate(_assign(record, batch.names, site, None)):
        if position is None:
            field = record.fields[i][0]
            raise table_fault(site, f"has no column `{field}`", _names_hint(field, batch.names))
        parts.append(column_of(batch, position, site))
    return parts


def components_of(count: int, batch: Batch, site: Site) -> list[Part]:
    if isinstance(batch, Table):
        positions = data_columns(batch)
        if len(positions) != count:
            raise table_fault(site, f"has {len(positions)} columns, where its tuples need {count}")
        return [column_of(batch, position, site) for position in positions]
    rows = jagged(batch, site, None, f"a list of {count} items")
    lengths = np.diff(rows.offsets)
    if len(wrong := np.flatnonzero(lengths != count)):
        raise fault(site, wrong[0], f"has {lengths[wrong[0]]} items, where its tuple needs {count}")
    return [(take(rows.items, rows.offsets[:-1] + i), Field(site, i, i)) for i in range(count)]


def jagged(batch: Batch, site: Site, item: Type | None, wanted: str = "a list") -> Jagged:
    """A batch of arrays, as their items end to end. Given the type of item, an array may be a mapping of columns."""
    if isinstance(batch, Jagged):
        return batch
    if isinstance(batch, np.ndarray) and batch.ndim > 1:
        return rows_of(batch)
    values = structures(batch)
    if len(values) == 1:
        items = _items(values[0], site, 0, item, wanted)
        return Jagged(np.array((0, len(items)), np.int64), items)
    if not set(map(type, values)) <= {list, tuple}:
        values = [_items(value, site, row, item, wanted) for row, value in enumerate(values)]
        forms = {(part.dtype, part.shape[1:]) if isinstance(part, np.ndarray) else None for part in values}
        if len(forms) == 1 and None not in forms:
            return Jagged(offsets_of(list(map(len, values))), np.concatenate(values))
        values = list(map(objects, values))
    return Jagged(offsets_of(list(map(len, values))), list(chain.from_iterable(values)))


def structures(batch: Batch) -> list[Any]:
    """The rows as Python values. A cell of text that holds a JSON list or object stands for it."""
    return batch if isinstance(batch, list) else list(map(_parse_cell, objects(batch)))


def table_of(columns: Mapping[Any, Any], site: Site, row: int, item: Type | None) -> Table:
    """A mapping of columns. Entries that a record does not use may have any length, or none."""
    names, values = list(map(str, columns)), list(columns.values())
    used = _matching(_field_names(item), tuple(names)).used if isinstance(item, Record) else range(len(names))
    batches: dict[int, Batch] = {}
    length = 0
    for position in used:
        batch = as_batch(values[position])
        if batch is None and isinstance(values[position], Mapping):  # As pandas' to_dict and to_json write columns.
            keys = values[used[0]]
            if isinstance(keys, Mapping) and values[position].keys() == keys.keys():
                batch = list(map(values[position].__getitem__, keys))
        if batch is None:
            raise fault(site, row, f"needs a list, or lists as columns, but {show(names[position])} is not one")
        if batches and len(batch) != length:
            first, other = show(names[used[0]]), show(names[position])
            raise fault(site, row, f"has columns of unequal length: {length} in {first}, {len(batch)} in {other}")
        if batch is not values[position] and are_shuffled(values[used[0]], values[position]):
            first, other = show(names[used[0]]), show(names[position])
            hint = "put the series in a DataFrame, which aligns them"
            raise fault(site, row, f"has its rows in one order in {first}, and in another in {other}", hint)
        batches[position], length = batch, len(batch)
    return Table(names, lambda position: batches[position] if position in batches else [None] * length, length)


def _items(value: object, site: Site, row: int, item: Type | None, wanted: str) -> Batch:
    if isinstance(value, (list, np.ndarray)) and (items := as_batch(value)) is not None:
        return items
    if item is not None and isinstance(value, (dict, Mapping)):
        table = table_of(value, site, row, item)
        if not table.length and isinstance(item, Record):
            fields_of(item, table, site, [])  # Among other arrays, an empty table would hide its missing columns.
        return table
    items = as_batch(value)
    if items is None:
        raise mismatch(site, row, value, wanted)
    return items


def _parse_cell(value: object) -> object:
    if isinstance(value, str) and value.startswith(("[", "{")):
        try:
            return json.loads(value)
        except (ValueError, RecursionError):
            pass
    return value


@dataclass(slots=True)
class _Seen:
    """A field's first name and position, and the place of the first record without it."""

    spelling: tuple[str | int, int] | None = None
    lacking: str | None = None


class _Matching(NamedTuple):
    """Each field's column, all the columns that match a field, and the first field that several match."""

    positions: tuple[int | None, ...]
    used: tuple[int, ...]
    ambiguous: str | None


@lru_cache(maxsize=256)
def _matching(fields: tuple[str, ...], names: tuple[str, ...]) -> _Matching:
    """No column serves two fields."""
    positions: list[int | None] = []
    used, ambiguous = [], None
    for field in fields:
        found = matches(field, names)
        used += found
        if len(found) > 1:
            ambiguous = ambiguous or field
        if found and names[found[0]] != field and (found[0] in positions or names[found[0]] in fields):
            found = []
        positions.append(found[0] if found else None)
    return _Matching(tuple(positions), tuple(used), ambiguous)


def _field_names(record: Record) -> tuple[str, ...]:
    return tuple(dict(record.fields))


def _assign(record: Record, names: Sequence[str], site: Site, row: int | None) -> Sequence[int | None]:
    positions, _, field = _matching(_field_names(record), tuple(names))
    if field is not None:
        found = [names[position] for position in matches(field, names)]
        complaint, hint = (
            f"has {len(found)} columns that match `{field}`: {show_all(found)}",
            "rename or remove all but one",
        )
        raise table_fault(site, complaint, hint) if row is None else fault(site, row, complaint, hint)
    return positions


def _fields_of_rows(record: Record, batch: Batch, site: Site, warnings: list[str]) -> list[Part]:
    rows = structures(batch)
    if set(map(type, rows)) != {dict}:
        rows = [_named(record, value, site, row) for row, value in enumerate(rows)]
    # Each way of writing the keys is matched once, at the first row that uses it.
    layouts = list(map(tuple, rows))
    first = first_places(layouts)
    keys: list[dict[tuple[Any, ...], Any]] = [{} for _ in record.fields]
    spelled: dict[int, Field] = {}
    for layout in sorted(first, key=first.__getitem__):
        names = tuple(map(str, layout))
        for i, position in enumerate(_assign(record, names, site, first[layout])):
            if position is not None:
                keys[i][layout] = layout[position]
                if i not in spelled:
                    spelled[i] = Field(site, names[position], position)
            elif option_of(record.fields[i][1]) is None:
                field = record.fields[i][0]
                raise fault(site, first[layout], f"has no field `{field}`", _names_hint(field, names))
    parts: list[Part] = []
    for i, key in enumerate(keys):
        if len(first) == len(key) == 1:
            values = list(map(itemgetter(*key.values()), rows))
        else:
            values = [row.get(key.get(layout, _ABSENT)) for row, layout in zip(rows, layouts, strict=True)]
        parts.append((values, _field_site(record, i, spelled.get(i), site, len(rows), warnings)))
    return parts


def _field_site(record: Record, i: int, spelled: Field | None, site: Site, count: int, warnings: list[str]) -> Field:
    """A field as the first record that has it spells and places it, in whichever piece of a file that stands."""
    field, root = record.fields[i][0], root_of(site)
    seen: _Seen = decided(site, f"field {field}", _Seen)
    if spelled is not None:
        seen.spelling = seen.spelling or (spelled.name, spelled.position)
    if seen.spelling is not None:
        return Field(site, *seen.spelling)
    if count and seen.lacking is None:
        seen.lacking = root.place(trace(site, 0)[1])
    if seen.lacking is not None and root.given.is_last:
        warnings.append(f"{seen.lacking}: no record of `{root.name}` has the field `{field}`, so it is `None`")
    return Field(site, field, i)


def _named(record: Record, value: object, site: Site, row: int) -> Mapping[Any, Any]:
    mapping = as_mapping(value)
    if mapping is None:
        fields = show_all([field for field, _ in record.fields])
        hint = "fields are found by name, not by position" if isinstance(value, list | tuple | np.ndarray) else None
        raise mismatch(site, row, value, f"a record with the fields {fields}", hint)
    return mapping


def _names_hint(field: str, names: Sequence[str]) -> str:
    found = f"the data has {show_all(names)}" if names else "the data has none"
    near = did_you_mean(field, names)
    return f"{found}; {near}" if near else found
