"""What pandas leaves in an Arrow schema, and so in a Parquet file: its index, and its periods and intervals."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from funfer.runtime.data.batches import Batch, Coded, RecordBatch, objects, with_index
from funfer.runtime.data.tables import UNNAMED_LEVEL
from funfer.runtime.errors import DataError

_DASK_UNNAMED = "__null_dask_index__"


@dataclass(frozen=True)
class Level:
    """A level of the index. It is `stored` as the column at that position, or else as the range that it counts."""

    name: str | None
    stored: int | range


def index_levels(schema: Any, length: int) -> list[Level]:
    """The levels that the table still has. The metadata outlives a selection of its columns or rows."""
    names = schema.names
    try:
        notes = json.loads(schema.metadata[b"pandas"])
        called = {column.get("field_name"): column["name"] for column in notes["columns"]}
        levels = []
        for entry in notes["index_columns"]:
            if isinstance(entry, dict):
                counted = range(entry["start"], entry["stop"], entry["step"])
                fits = max(abs(counted.start), abs(counted.stop), abs(counted.step)) < 2**62 and len(counted) == length
                if fits and _name(entry["name"]) is not None:
                    levels.append(Level(_name(entry["name"]), counted))
            elif entry in names:
                levels.append(Level(_name(called.get(entry, entry)), names.index(entry)))
        return levels
    except (TypeError, LookupError, ValueError, AttributeError, RecursionError):  # None, or not as pandas writes it.
        return [Level(None, position) for position, name in enumerate(names) if UNNAMED_LEVEL.fullmatch(name)]


def as_frame(
    names: Sequence[str], column: Callable[[int], Batch], levels: Sequence[Level], rows: range
) -> tuple[RecordBatch, list[int | range]]:
    """These rows of a stored table as the frame that it was made from, and where each of its columns is stored."""

    def fetch(stored: int | range) -> Batch:
        if isinstance(stored, int):
            return column(stored)
        counted = stored[rows.start : rows.stop]
        return np.arange(counted.start, counted.stop, counted.step, dtype=np.int64)

    in_index = {level.stored for level in levels}
    columns: list[tuple[str, int | range]] = [(name, at) for at, name in enumerate(names) if at not in in_index]
    return with_index([(level.name, level.stored) for level in levels], columns, fetch, len(rows))


def extension_of(field: Any) -> tuple[str, bytes] | None:
    """The name and parameters of a type of pandas. Until pandas registers it, Arrow has them only as metadata."""
    if hasattr(field.type, "extension_name"):
        name = field.type.extension_name
        return (name, field.type.__arrow_ext_serialize__()) if name.startswith("pandas.") else None
    metadata = field.metadata or {}
    name = metadata.get(b"ARROW:extension:name", b"").decode(errors="replace")
    return (name, metadata.get(b"ARROW:extension:metadata", b"")) if name.startswith("pandas.") else None


def restored(name: str, parameters: bytes, storage: Batch) -> Batch:
    """The periods that ordinals stand for, or the intervals between pairs of ends. None of them is missing."""
    try:
        import pandas
    except ImportError:
        raise DataError(f"a column has the type `{name}`, which cannot be read without pandas") from None
    try:
        settings = json.loads(parameters)
        if name == "pandas.period" and isinstance(storage, np.ndarray):
            ordinals, codes = np.unique(storage, return_inverse=True)
            return Coded(list(pandas.PeriodIndex.from_ordinals(ordinals, freq=settings["freq"])), codes)
        if name == "pandas.interval" and isinstance(storage, RecordBatch):
            left, right = (pandas.Index(objects(storage.column(end))) for end in (0, 1))
            codes, intervals = pandas.IntervalIndex.from_arrays(left, right, settings["closed"]).factorize()
            return Coded(list(intervals), codes)
    except (TypeError, LookupError, ValueError) as error:
        raise DataError(f"a column of the type `{name}` is damaged: {error}") from None
    raise DataError(f"a column has the type `{name}`, which cannot be read")


def _name(name: object) -> str | None:
    return None if name is None or name == _DASK_UNNAMED or UNNAMED_LEVEL.fullmatch(str(name)) else str(name)
