"""Choosing a table's columns, and reading what its cells hold."""

import json
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from funfer.runtime.data.batches import Batch, RecordBatch, objects, take
from funfer.runtime.data.labels import fold
from funfer.runtime.data.locations import Field, Locator, root_of, show, show_all, table_fault
from funfer.runtime.data.numerals import is_numeral
from funfer.runtime.data.stream_state import decided
from funfer.runtime.schema import Scalar, Type, option_of

Part = tuple[Batch, Locator]
_NUMBERS = (int, float, np.floating, Decimal)
_SAMPLE_ROWS = 200
_ROW_NAMES = re.compile(r"|Unnamed: 0(\.\d+)?")  # pandas adds one each time that it reads and writes a file.
_ID = re.compile(r"(?i:(.*[ _.-])?id|index|row)|.*[a-z]I[Dd]")
UNNAMED_LEVEL = re.compile(r"__index_level_\d+__")
"""What Arrow calls a level of a pandas index that has no name."""


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The columns that bear exactly this name, or else those that bear it but for case, spaces, `-` and `_`."""
    if names.count(wanted) == 1:
        return [names.index(wanted)]
    folded = fold(wanted)
    return [position for position, name in enumerate(names) if fold(name) == folded]


def column_of(table: RecordBatch, position: int, locator: Locator) -> Part:
    return table.column(position), Field(locator, table.names[position] or str(position + 1), position)


def data_columns(table: RecordBatch) -> list[int]:
    """The columns, without those that name or count the rows, as pandas and R write them."""
    names = table.names
    first_named = next(
        (at for at, name in enumerate(names) if name != f"Unnamed: {at}" and not _ROW_NAMES.fullmatch(name)), 0
    )
    return [at for at in range(max(table.levels, first_named), len(names)) if not UNNAMED_LEVEL.fullmatch(names[at])]


def doubt_about_ids(table: RecordBatch, positions: Sequence[int], locator: Locator) -> list[str]:
    """A warning if these columns of a matrix start with what looks like a named index, which a file does not mark."""
    first = table.names[positions[0]] if len(positions) > 1 else ""
    if not _ID.fullmatch(first) or _ID.fullmatch(table.names[positions[1]]):
        return []
    root = root_of(locator)
    return [
        f"{root.place(())}: the column {show(first)} is read as data of `{root.name}`; remove it if it names the rows"
    ]


def value_columns(table: RecordBatch, name: str) -> list[int]:
    """The columns that may hold the values of the input `name`: also a level of the index, if it has that name."""
    return [*matches(name, table.names[: table.levels]), *data_columns(table)]


def is_numeric(type: Type) -> bool:
    return (option_of(type) or type) in (Scalar("int"), Scalar("real"))


def has_numbers(table: RecordBatch, position: int) -> bool:
    sample = objects(take(table.column(position), np.arange(min(len(table), _SAMPLE_ROWS))))
    return any(is_numeral(v) if isinstance(v, str) else isinstance(v, _NUMBERS) and v == v for v in sample)


def only_column(table: RecordBatch, among: Sequence[int], type: Type, locator: Locator, warnings: list[str]) -> Part:
    """The column for one value per row: the only one, the one named as the input, or the only one with numbers."""
    root = root_of(locator)
    name = root.name
    found = among if len(among) == 1 else [position for position in matches(name, table.names) if position in among]
    if not found and is_numeric(type):
        sample = (root.given.precedents and root.given.precedents.sample) or table
        found = decided(locator, "numbers", lambda: [position for position in among if has_numbers(sample, position)])
        if len(found) == 1:
            chosen = show(table.names[found[0]] or found[0] + 1)
            warnings.append(f"{root.place(())}: `{name}` is read from the column {chosen}, the only one with numbers")
    if len(found) != 1:
        named = [table.names[position] for position in among if table.names[position]]
        raise table_fault(
            locator,
            f"needs one column of values, but there are {len(among)}" + (f": {show_all(named)}" if named else ""),
            f"name the right column `{name}`, or declare an array of records",
        )
    return column_of(table, found[0], locator)


def structures(batch: Batch) -> list[Any]:
    """The rows as Python values. A cell of text that holds a JSON list or object stands for it."""
    return batch if isinstance(batch, list) else list(map(_parse_cell, objects(batch)))


def _parse_cell(value: object) -> object:
    if isinstance(value, str) and value.startswith(("[", "{")):
        try:
            return json.loads(value)
        except (ValueError, RecursionError):
            pass
    return value
