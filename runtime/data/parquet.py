"""Parquet files, of which only the columns that the input may use are read."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from funfer.runtime.data import arrow
from funfer.runtime.data.batches import Batch, RecordBatch
from funfer.runtime.data.csv.sniff import row_type
from funfer.runtime.data.files import File
from funfer.runtime.data.locations import Given, Places
from funfer.runtime.data.records import used_columns
from funfer.runtime.errors import DataError
from funfer.runtime.schema import Array, Input

_BUFFER_BYTES = 2**20
_PANDAS_INDEX = "__index_level_0__"


def pieces(file: File, input: Input, size: int | None) -> Iterator[Given]:
    with file.on_disk(is_held=size is None) as path, _guarded(file), pa.OSFile(path) as source:
        parquet = pyarrow.parquet.ParquetFile(source, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        # pandas stores an unnamed index as a last column; in a text file it is a first column without a name.
        stored = sorted(parquet.schema_arrow.names, key=lambda column: column != _PANDAS_INDEX)
        names = ["" if column == _PANDAS_INDEX else column for column in stored]
        is_keyed = isinstance(input.type, Array) and input.type.index is not None
        used = stored if is_keyed else [stored[at] for at in used_columns(row_type(input), input.name, names)]
        start = 0
        for table in _tables(parquet, list(dict.fromkeys(used)), size):
            file.check_size(table.nbytes if size else 0)
            rows = range(start, start := start + table.num_rows)
            yield Given(_by_position(table, stored, names, file), Places(file.name, file.name, rows, are_lines=False))
        if start != parquet.metadata.num_rows:
            raise ValueError("its columns differ in length")


def _tables(parquet: Any, columns: list[str], size: int | None) -> Iterator[Any]:
    """So many rows at a time, whatever the sizes of the row groups."""
    if size is None or not parquet.metadata.num_rows or not columns:
        yield parquet.read(columns)
        return
    held, count = [], 0
    for group in range(parquet.num_row_groups):
        for batch in parquet.iter_batches(min(size, 2**20), [group], columns):
            while batch.num_rows:
                held.append(batch.slice(0, size - count))
                batch, count = batch.slice(held[-1].num_rows), count + held[-1].num_rows
                if count == size:
                    yield pa.Table.from_batches(held)
                    held, count = [], 0
    if held:
        yield pa.Table.from_batches(held)


def _by_position(table: Any, stored: list[str], names: list[str], file: File) -> RecordBatch:
    """A table with the names of all the file's columns, for errors, though it holds only those that were read."""

    def column(position: int) -> Batch:
        found = table.schema.get_all_field_indices(stored[position])
        if not found:
            return [None] * int(table.num_rows)
        values = table.column(found[stored[:position].count(stored[position])])
        with _guarded(file):
            values.validate(full=True)
        return arrow.as_batch(values)

    return RecordBatch(names, column, table.num_rows)


@contextmanager
def _guarded(file: File) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise DataError(f"the Parquet file is damaged: {error}", place=file.name) from None
