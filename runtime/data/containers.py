"""Python's collections as batches. A library is looked for only among the modules that are already loaded."""

import dataclasses
import sys
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.data.batches import Batch, Cells, Coded, Jagged, Masked, RecordBatch, masked
from funfer.runtime.data.columns import even_offsets


def as_batch(value: Any) -> Batch | None:
    """The items of an ordered collection, or the rows of a frame. Anything else, mappings included, gives `None`."""
    if type(value) is np.ndarray:
        return _from_numpy(value)
    if isinstance(value, (list, RecordBatch, Cells, Coded, Jagged, Masked)):
        return value
    if isinstance(value, (str, bytes, dict, Mapping, Set)):
        return None
    if _is(value, "numpy.ma", "MaskedArray"):
        return _from_masked(value) if value.ndim else None
    if _is(value, "pandas", "DataFrame"):
        return _from_pandas_frame(value)
    if _is(value, "pandas", "Series", "Index", "Categorical"):
        return _from_pandas(value)
    if _is(value, "polars", "LazyFrame"):
        value = value.collect()
    if _is(value, "polars", "DataFrame"):
        return RecordBatch(value.columns, lambda position: _from_polars(value.to_series(position)), value.height)
    if _is(value, "polars", "Series"):
        return _from_polars(value)
    if hasattr(value, "__arrow_c_stream__") or hasattr(value, "__arrow_c_array__"):
        return _from_arrow(value)
    if hasattr(value, "__array__"):
        return _from_numpy(np.asarray(value))
    return list(value) if isinstance(value, Iterable) else None


def as_mapping(value: Any) -> Mapping[Any, Any] | None:
    """The named parts of one record."""
    if isinstance(value, Mapping):
        return value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return dict(zip(value._fields, value, strict=True))
    if isinstance(value, np.void) and value.dtype.names:
        return {name: value[name] for name in value.dtype.names}
    if is_series(value):
        return dict(value.items())
    return vars(value) if hasattr(value, "__dict__") and not isinstance(value, Iterable | type) else None


def is_series(value: object) -> bool:
    return _is(value, "pandas", "Series")


def are_shuffled(one: Any, other: Any) -> bool:
    """Whether these are pandas series with the same row labels in different orders."""
    if not (is_series(one) and is_series(other)) or one.index.equals(other.index):
        return False
    return bool(one.index.isin(other.index).all() and other.index.isin(one.index).all())


def rows_of(array: NDArray[Any]) -> Jagged:
    """An array of two or more dimensions as an array of arrays."""
    rows, length, *rest = array.shape
    return Jagged(even_offsets(rows, length), array.reshape(rows * length, *rest))


def _is(value: object, module: str, *classes: str) -> bool:
    loaded = sys.modules.get(module)
    return loaded is not None and any(isinstance(value, getattr(loaded, name)) for name in classes)


def _from_numpy(array: NDArray[Any]) -> Batch | None:
    if array.ndim == 0:
        return None
    names = array.dtype.names
    if names is None:
        return array
    if array.ndim > 1:
        rows = rows_of(array)
        return Jagged(rows.offsets, _known(as_batch(rows.items)))
    return RecordBatch(names, lambda position: _known(_from_numpy(array[names[position]])), len(array))


def _from_masked(array: Any) -> Batch:
    if array.ndim > 1:
        rows = rows_of(array)
        return Jagged(rows.offsets, _from_masked(rows.items))
    if names := array.dtype.names:
        return RecordBatch(names, lambda position: _from_masked(array[names[position]]), len(array))
    return masked(np.asarray(array.data), np.ma.getmaskarray(array))


def _from_pandas_frame(frame: Any) -> RecordBatch:
    names = [str(name) for name in frame.columns]
    counted = _is(frame.index, "pandas", "RangeIndex") and frame.index.name is None
    levels = [level for level, name in enumerate(frame.index.names) if name is not None and str(name) not in names]

    def column(position: int) -> Batch:
        if position < len(levels):
            return _from_pandas(frame.index.get_level_values(levels[position]))
        return _from_pandas(frame.iloc[:, position - len(levels)])

    return RecordBatch(
        [*(str(frame.index.names[level]) for level in levels), *names],
        column,
        len(frame),
        None if counted else lambda: _from_pandas(frame.index),
        len(levels),
    )


def _from_pandas(series: Any) -> Batch:
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return np.asarray(series)
    if _is(dtype, "pandas", "ArrowDtype"):
        return _from_arrow(getattr(series, "array", series).__arrow_array__())
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        return masked(series.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0)), np.asarray(series.isna()))
    try:
        codes, values = series.factorize()
    except TypeError:  # The cells hold lists or dicts.
        return list(series)
    return Coded([*values.tolist(), None], np.where(codes < 0, len(values), codes))


def _from_polars(series: Any) -> Batch:
    if series.dtype.is_object() or str(series.dtype).endswith("Int128"):  # Arrow has neither.
        return list(series)
    if (series.dtype.is_float() or str(series.dtype) in ("Int64", "Int32", "Boolean")) and not series.null_count():
        return np.asarray(series.to_numpy())
    return _from_arrow(series.to_arrow())


def _from_arrow(value: Any) -> Batch:
    from funfer.runtime.data import arrow

    return arrow.as_batch(value)


def _known(batch: Batch | None) -> Batch:
    assert batch is not None
    return batch
