"""Parquet files, of which only the columns that the input may use are read."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from funfer.runtime.data import arrow, limits, pandas_metadata
from funfer.runtime.data.batches import Batch
from funfer.runtime.data.csv.sniff import row_type
from funfer.runtime.data.files import File
from funfer.runtime.data.locations import Given, Places
from funfer.runtime.data.records import used_columns
from funfer.runtime.errors import DataError
from funfer.runtime.schema import Array, Input

_BUFFER_BYTES = 2**20
_SAMPLE_ROWS = 10_000
_BYTES_OF = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "INT64": 8, "DOUBLE": 8, "INT96": 8, "BYTE_ARRAY": 8}


def pieces(file: File, input: Input, size: int | None) -> Iterator[Given]:
    with file.on_disk(is_held=size is None) as path, _guarded(file), pa.OSFile(path) as source:
        parquet = _open(source)
        schema, length = parquet.schema_arrow, parquet.metadata.num_rows
        levels = pandas_metadata.index_levels(schema, length)
        used = _used_names(schema.names, levels, input)
        _check_room(parquet, source, used, size, file)
        start = 0
        for table in _tables(parquet, used, size):
            file.check_size(table.nbytes if size else 0)
            rows = range(start, start + table.num_rows)
            start = rows.stop
            if start > length:
                break
            frame, _ = pandas_metadata.as_frame(schema.names, partial(_column, table, schema, file), levels, rows)
            yield Given(frame, Places(file.name, file.name, rows, are_lines=False))
        if start != length:
            raise ValueError("its columns differ in length")


def _open(source: Any, **options: Any) -> Any:
    return pyarrow.parquet.ParquetFile(
        source, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True, **options
    )


def _used_names(names: list[str], levels: list[pandas_metadata.Level], input: Input) -> list[str]:
    """The stored columns that the input may use."""
    if isinstance(input.type, Array) and input.type.index is not None:
        return list(dict.fromkeys(names))
    frame, sources = pandas_metadata.as_frame(names, lambda _: [], levels, range(0))
    used = [sources[at] for at in used_columns(row_type(input), input.name, frame.names)]
    # Without any column, the rows could not be counted off in pieces.
    return list(dict.fromkeys(names[stored] for stored in used if isinstance(stored, int))) or names[:1]


def _check_room(parquet: Any, source: Any, used: list[str], size: int | None, file: File) -> None:
    """Refuses what would be too large once decoded. A few bytes can stand for any number of equal values."""
    metadata, paths, wanted = parquet.metadata, parquet.reader.column_paths, set(used)
    leaves = [at for at, path in enumerate(paths) if path[0] in wanted]
    stay_coded = {field.name for field in parquet.schema_arrow if pa.types.is_dictionary(field.type)}
    texts = [at for at in leaves if metadata.schema.column(at).physical_type == "BYTE_ARRAY"]
    texts = [at for at in texts if paths[at][0] not in stay_coded]
    held = 0.0
    for number in range(metadata.num_row_groups):
        group = metadata.row_group(number)
        room: float = sum(_least_room(group.column(at), metadata.schema.column(at)) for at in leaves)
        for at in texts:
            chunk = group.column(at)
            # No text is longer than its whole chunk, so a small chunk needs no closer look.
            most_room = chunk.num_values * chunk.total_uncompressed_size
            if chunk.has_dictionary_page and most_room * len(texts) * metadata.num_row_groups > limits.HELD_BYTES:
                room += _repeated_text(source, metadata, number, at)
        held = held + room if size is None else room * size / max(group.num_rows, size)
        file.check_size(held)


def _least_room(chunk: Any, column: Any) -> int:
    """Of one column in one row group, by the file's footer."""
    width = _BYTES_OF.get(column.physical_type) or column.length
    return int(max(chunk.num_values * width, chunk.total_uncompressed_size))


def _repeated_text(source: Any, metadata: Any, group: int, leaf: int) -> float:
    """About how many bytes of text a column's codes stand for in a row group, going by its first rows."""
    try:
        reader = _open(source, metadata=metadata, read_dictionary=[leaf]).reader
        values = next(reader.iter_batches(_SAMPLE_ROWS, [group], [leaf])).column(0)
    except (pa.ArrowException, OSError, StopIteration):  # Not every encoding can be read as codes.
        return 0.0
    while not pa.types.is_dictionary(values.type):
        if not values.type.num_fields or pa.types.is_map(values.type):
            return 0.0
        values = values.field(0) if pa.types.is_struct(values.type) else values.flatten()
    sampled_bytes = pc.sum(pc.binary_length(values.dictionary).take(values.indices)).as_py() or 0
    return float(sampled_bytes / max(len(values), 1) * metadata.row_group(group).column(leaf).num_values)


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


def _column(table: Any, schema: Any, file: File, position: int) -> Batch:
    """The file's column at that position, from a table that holds only those that were read."""
    name = schema.names[position]
    found = table.schema.get_all_field_indices(name)
    if not found:
        return [None] * int(table.num_rows)
    with _guarded(file):
        values = table.column(found[schema.names[:position].count(name)])
        values.validate(full=True)
    try:
        return arrow.column_of(values, schema.field(position))
    except DataError as error:
        raise DataError(error.message, hint=error.hint, place=file.name) from None


@contextmanager
def _guarded(file: File) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise DataError(f"the Parquet file is damaged: {error}", place=file.name) from None
