"""Arrow data, and splitting large text tables.

Arrays cross to and from NumPy as bare buffers, because pyarrow's own conversions import pandas, which takes as long
as reading a million rows.
"""

import csv
from collections import Counter
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from funfer.runtime.data import pandas_metadata
from funfer.runtime.data.batches import (
    PADDING,
    Batch,
    Cells,
    Coded,
    Jagged,
    Mask,
    Masked,
    Notation,
    Reals,
    RecordBatch,
    masked,
    objects,
    take,
)
from funfer.runtime.data.columns import Ints, offsets_of
from funfer.runtime.data.locations import show
from funfer.runtime.errors import DataError
from funfer.runtime.locks import cached_property


class ArrowCells(Cells):
    def __init__(self, texts: Any, notation: Notation):
        self._raw, self.notation = texts, notation

    @cached_property
    def _texts(self) -> Any:
        return pc.utf8_trim(self._raw, PADDING)

    def __len__(self) -> int:
        return len(self._raw)

    def __getitem__(self, row: int) -> str:
        return str(self._raw[int(row)].as_py()).strip(PADDING)

    def take(self, rows: Ints) -> Cells:
        positions = pa.Array.from_buffers(pa.int64(), len(rows), [None, pa.py_buffer(np.ascontiguousarray(rows))])
        return ArrowCells(self._raw.take(positions), self.notation)

    def distinct(self) -> Coded:
        coded = _whole(self._texts.dictionary_encode())
        return Coded(coded.dictionary.to_pylist(), _numbers(coded.indices))

    def among(self, texts: Collection[str]) -> Mask:
        encoded = [text.encode() for text in texts]
        buffers = [None, pa.py_buffer(offsets_of(list(map(len, encoded)))), pa.py_buffer(b"".join(encoded))]
        return _numbers(pc.is_in(self._texts, pa.Array.from_buffers(pa.large_string(), len(encoded), buffers)))

    def contain(self, character: str) -> bool:
        return bool(pc.any(pc.match_substring(self._texts, character)).as_py())

    def matching(self, pattern: str) -> Mask:
        return _numbers(pc.match_substring_regex(self._texts, pattern))

    def floats(self, point: str) -> Reals | None:
        texts = self._texts if point == "." else pc.replace_substring(self._texts, point, ".")
        try:
            return _numbers(texts.cast(pa.float64()))
        except pa.ArrowInvalid:
            return None


def as_batch(value: Any) -> Batch:
    """The rows of anything that offers Arrow's interface."""
    if not isinstance(value, pa.Table | pa.RecordBatch | pa.Array | pa.ChunkedArray):
        value = _imported(value)
    if not isinstance(value, pa.Table | pa.RecordBatch):
        return column_of(value, pa.field("", value.type))
    schema = value.schema
    levels = pandas_metadata.index_levels(schema, value.num_rows)
    table, _ = pandas_metadata.as_frame(
        schema.names, lambda at: column_of(value.column(at), schema.field(at)), levels, range(value.num_rows)
    )
    return table


def column_of(values: Any, field: Any) -> Batch:
    """The items of an array, which may be in chunks. Its field may name a type that Arrow does not know."""
    try:
        array = _whole(values)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowCapacityError):
        # The chunks' codes or offsets may be too narrow for the whole.
        return [item for chunk in values.chunks for item in objects(column_of(chunk, field))]
    if extension := pandas_metadata.extension_of(field):
        return _from_extension(getattr(array, "storage", array), *extension)
    batch = _from_array(array)
    return masked(batch, _numbers(array.is_null())) if array.null_count else batch


def split(content: bytes, notation: Notation, width: int) -> tuple[Callable[[int], Cells], int] | None:
    """The columns of a text table with regular quotes and their length, or `None` if a row needs a closer look."""
    quoted = b'"' in content
    names = [str(position) for position in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=notation.separator, newlines_in_values=quoted, ignore_empty_lines=width > 1
            ),
            pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    if any((pc.max(pc.binary_length(column)).as_py() or 0) > csv.field_size_limit() for column in table.columns):
        return None
    return lambda position: ArrowCells(table.column(position), notation), table.num_rows


def _from_array(array: Any) -> Batch:
    type, types = array.type, pa.types
    if types.is_integer(type) or types.is_floating(type) or types.is_boolean(type):
        return _numbers(array)
    if types.is_string(type) or types.is_large_string(type) or types.is_string_view(type):
        texts = array.cast(pa.large_string())
        if texts.null_count:  # The rows that are masked may hold anything.
            texts = pa.Array.from_buffers(texts.type, len(texts), [None, *texts.buffers()[1:]], offset=texts.offset)
        return ArrowCells(texts, Notation())
    if types.is_dictionary(type):
        values, codes = objects(as_batch(array.dictionary)), _numbers(array.indices).astype(np.int64)
        return Coded([*values, None], np.where(_numbers(array.indices.is_null()), len(values), codes))
    if types.is_run_end_encoded(type):
        rows = np.arange(array.offset, array.offset + len(array))
        return take(as_batch(array.values), np.searchsorted(_numbers(array.run_ends), rows, "right"))
    if types.is_struct(type):
        names = [field.name for field in type]
        return RecordBatch(names, lambda at: column_of(array.field(at), type.field(at)), len(array))
    if types.is_map(type):
        return [_mapping(pairs or []) for pairs in _objects(array)]
    lists = (types.is_list, types.is_large_list, types.is_fixed_size_list, types.is_list_view, types.is_large_list_view)
    if any(is_kind(type) for is_kind in lists):
        lengths = np.where(_numbers(array.is_null()), 0, _numbers(pc.list_value_length(array)))
        return Jagged(offsets_of(lengths), column_of(array.flatten(), type.value_field))
    if types.is_duration(type):
        return _numbers(array).view(f"timedelta64[{type.unit}]")
    if types.is_timestamp(type) and type.unit == "ns" and type.tz is None:  # Python's own stop at microseconds.
        return _numbers(array).view("datetime64[ns]")
    if types.is_date(type) or types.is_timestamp(type):
        coded = array.dictionary_encode()
        codes = np.where(_numbers(coded.is_null()), len(coded.dictionary), _numbers(coded.indices))
        return Coded([*_objects(coded.dictionary), None], codes)
    if getattr(type, "extension_name", None) == "arrow.fixed_shape_tensor" and not array.null_count and len(array):
        return np.asarray(array.to_numpy_ndarray())
    return _objects(array)


def _imported(value: Any) -> Any:
    """A stream of records becomes a table, which keeps the metadata of its schema."""
    if isinstance(value, pa.RecordBatchReader):
        return value.read_all()
    return pa.chunked_array(value) if hasattr(value, "__arrow_c_stream__") else pa.array(value)


def _from_extension(storage: Any, name: str, parameters: bytes) -> Batch:
    is_missing = _numbers(storage.is_null())
    present = pandas_metadata.restored(name, parameters, as_batch(storage.drop_null()))
    if not is_missing.any():
        return present
    return Masked(take([None, *objects(present)], np.cumsum(~is_missing)), is_missing)


def _mapping(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    try:
        entries = dict(pairs)
    except TypeError:
        raise DataError("a map has lists or records as its keys, where labels are needed") from None
    if len(entries) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise DataError(f"a map has the key {show(key)} twice")
    return entries


def _objects(array: Any) -> list[Any]:
    try:
        return list(array.to_pylist())
    except (OverflowError, ValueError) as error:  # Such as a date past the year 9999.
        raise DataError(f"a column of type {array.type} holds a value out of range: {error}") from None


def _whole(array: Any) -> Any:
    if not isinstance(array, pa.ChunkedArray):
        return array
    if array.num_chunks == 0:
        return pa.nulls(0, array.type)
    return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()


def _numbers(array: Any) -> NDArray[Any]:
    """A view of an array of numbers, truth values or the counts that stand for times. Its null rows hold anything."""
    array = _whole(array)
    if pa.types.is_boolean(array.type):
        return _numbers(array.cast(pa.uint8())).view(np.bool_)
    kind = "f" if pa.types.is_floating(array.type) else "u" if pa.types.is_unsigned_integer(array.type) else "i"
    dtype = np.dtype(f"{kind}{array.type.byte_width}")
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)
