"""Finding a record's fields in a batch: among a table's columns, or among the keys of each row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from funfer.runtime.data.batches import Batch, RecordBatch, first_places
from funfer.runtime.data.containers import as_mapping
from funfer.runtime.data.locations import Field, Locator, fault, root_of, show_all, table_fault, trace
from funfer.runtime.data.scalars import mismatch
from funfer.runtime.data.stream_state import decided
from funfer.runtime.data.tables import Part, column_of, matches, structures
from funfer.runtime.errors import did_you_mean
from funfer.runtime.schema import Index, Record, Scalar, Type, option_of

_ABSENT = object()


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


def fields_of(record: Record, batch: Batch, locator: Locator, warnings: list[str]) -> list[Part]:
    if not isinstance(batch, RecordBatch):
        return _fields_of_rows(record, batch, locator, warnings)
    parts = []
    for i, position in enumerate(_assign(record, batch.names, locator, None)):
        if position is None:
            field = record.fields[i][0]
            raise table_fault(locator, f"has no column `{field}`", _names_hint(field, batch.names))
        parts.append(column_of(batch, position, locator))
    return parts


def used_columns(row: Type, name: str, names: Sequence[str]) -> Sequence[int]:
    """The columns that may be read from a table for the input `name`, if this is the type of its rows."""
    if isinstance(row, Record):
        return sorted(set(field_columns(row, names)))
    named = matches(name, names) if isinstance(option_of(row) or row, Scalar | Index) else []
    return named or range(len(names))


def field_columns(record: Record, names: Sequence[str]) -> Sequence[int]:
    """The columns that match a field, in the order of the fields."""
    return _matching(_field_names(record), tuple(names)).used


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


def _assign(record: Record, names: Sequence[str], locator: Locator, row: int | None) -> Sequence[int | None]:
    positions, _, field = _matching(_field_names(record), tuple(names))
    if field is not None:
        found = [names[position] for position in matches(field, names)]
        complaint, hint = (
            f"has {len(found)} columns that match `{field}`: {show_all(found)}",
            "rename or remove all but one",
        )
        raise table_fault(locator, complaint, hint) if row is None else fault(locator, row, complaint, hint)
    return positions


def _fields_of_rows(record: Record, batch: Batch, locator: Locator, warnings: list[str]) -> list[Part]:
    rows = structures(batch)
    if set(map(type, rows)) != {dict}:
        rows = [_named(record, value, locator, row) for row, value in enumerate(rows)]
    # Each way of writing the keys is matched once, at the first row that uses it.
    layouts = list(map(tuple, rows))
    first = first_places(layouts)
    keys: list[dict[tuple[Any, ...], Any]] = [{} for _ in record.fields]
    spelled: dict[int, Field] = {}
    for layout in sorted(first, key=first.__getitem__):
        names = tuple(map(str, layout))
        for i, position in enumerate(_assign(record, names, locator, first[layout])):
            if position is not None:
                keys[i][layout] = layout[position]
                if i not in spelled:
                    spelled[i] = Field(locator, names[position], position)
            elif option_of(record.fields[i][1]) is None:
                field = record.fields[i][0]
                raise fault(locator, first[layout], f"has no field `{field}`", _names_hint(field, names))
    parts: list[Part] = []
    for i, key in enumerate(keys):
        if len(first) == len(key) == 1:
            values = list(map(itemgetter(*key.values()), rows))
        else:
            values = [row.get(key.get(layout, _ABSENT)) for row, layout in zip(rows, layouts, strict=True)]
        parts.append((values, _field_locator(record, i, spelled.get(i), locator, len(rows), warnings)))
    return parts


def _field_locator(
    record: Record, i: int, spelled: Field | None, locator: Locator, count: int, warnings: list[str]
) -> Field:
    """A field as the first record that has it spells and places it, in whichever piece of a file that stands."""
    field, root = record.fields[i][0], root_of(locator)
    seen: _Seen = decided(locator, f"field {field}", _Seen)
    if spelled is not None:
        seen.spelling = seen.spelling or (spelled.name, spelled.position)
    if seen.spelling is not None:
        return Field(locator, *seen.spelling)
    if count and seen.lacking is None:
        seen.lacking = root.place(trace(locator, 0)[1])
    if seen.lacking is not None and root.given.is_last:
        warnings.append(f"{seen.lacking}: no record of `{root.name}` has the field `{field}`, so it is `None`")
    return Field(locator, field, i)


def _named(record: Record, value: object, locator: Locator, row: int) -> Mapping[Any, Any]:
    mapping = as_mapping(value)
    if mapping is None:
        fields = show_all([field for field, _ in record.fields])
        hint = "fields are found by name, not by position" if isinstance(value, list | tuple | np.ndarray) else None
        raise mismatch(locator, row, value, f"a record with the fields {fields}", hint)
    return mapping


def _names_hint(field: str, names: Sequence[str]) -> str:
    found = f"the data has {show_all(names)}" if names else "the data has none"
    near = did_you_mean(field, names)
    return f"{found}; {near}" if near else found
