"""Python's collections as batches. A library is looked for only among the modules that are already loaded."""

import dataclasses
import math
import sys
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.data.batches import Batch, Cells, Coded, Jagged, Masked, RecordBatch, masked, objects, with_index
from funfer.runtime.data.columns import even_offsets
from funfer.runtime.data.limits import check_size

# In such columns of objects pandas takes values for the same that are different labels: 1 and True, 1.5 and 1.50.
_UNLIKE_OBJECTS = ("mixed-integer", "decimal")


def as_batch(value: Any) -> Batch | None:
    """The items of an ordered collection, or the rows of a frame. Anything else, mappings included, gives `None`."""
    if type(value) is np.ndarray:
        return _from_numpy(value)
    if isinstance(value, (list, RecordBatch, Cells, Coded, Jagged, Masked)):
        return value
    if is_sparse(value):
        check_size(8 * math.prod(value.shape), None, "the sparse matrix and its zeros")
        return _from_numpy(value.toarray())
    if isinstance(value, (str, bytes, dict, Mapping, Set)):
        return None
    if _is(value, "numpy.ma", "MaskedArray"):
        return _from_masked(value) if value.ndim else None
    if _is(value, "pandas", "DataFrame"):
        return _from_pandas_frame(value)
    if _is(value, "pandas", "Series", "Index") or _is(value, "pandas.api.extensions", "ExtensionArray"):
        return _from_pandas(value)
    if is_data_array(value):  # To Arrow it would offer a long table, with a row for each cell.
        return _from_numpy(value.to_numpy())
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


def as_table(value: Any) -> Any:
    """A value of xarray, or a series with several levels of labels, as a frame with a row for each cell.

    Anything else is returned as it is, and so is a dataset whose variables do not all lie along the same dimensions.
    """
    if is_data_array(value) and value.ndim:
        return value.to_dataframe("value" if value.name is None else value.name)
    if is_dataset(value) and len({variable.dims for variable in value.values()}) == 1 == len(value.sizes):
        return value.to_dataframe()
    if is_series(value) and value.index.nlevels > 1:
        return value.to_frame("value" if value.name is None else value.name)
    return value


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


def is_data_array(value: object) -> bool:
    return _is(value, "xarray", "DataArray")


def is_dataset(value: object) -> bool:
    return _is(value, "xarray", "Dataset")


def is_sparse(value: object) -> bool:
    """Whether this is a sparse matrix of SciPy. One kind is also a `dict`."""
    return _is(value, "scipy.sparse", "sparray", "spmatrix")


def are_shuffled(one: Any, other: Any) -> bool:
    """Whether these are arrays with the same row labels in different orders."""
    first, second = _row_labels(one), _row_labels(other)
    if first is None or second is None or first.equals(second):
        return False
    return bool(first.isin(second).all() and second.isin(first).all())


def _row_labels(value: Any) -> Any:
    if is_data_array(value) and value.ndim:
        return value.indexes.get(value.dims[0])
    return value.index if is_series(value) else None


def rows_of(array: NDArray[Any]) -> Jagged:
    """An array of two or more dimensions as an array of arrays."""
    rows, length, *rest = array.shape
    return Jagged(even_offsets(rows, length), array.reshape(rows * length, *rest))


def _is(value: object, module: str, *classes: str) -> bool:
    loaded = sys.modules.get(module)
    return loaded is not None and any(isinstance(value, getattr(loaded, name, ())) for name in classes)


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
    def fetch(position: int) -> Batch:
        """The levels of the index have negative positions."""
        return _from_pandas(_level(frame.index, position + depth) if position < 0 else frame.iloc[:, position])

    depth = frame.index.nlevels
    is_counted = _is(frame.index, "pandas", "RangeIndex") and frame.index.name is None
    levels = [(None if name is None else str(name), level - depth) for level, name in enumerate(frame.index.names)]
    columns = [(str(name), position) for position, name in enumerate(frame.columns)]
    table, _ = with_index([] if is_counted else levels, columns, fetch, len(frame))
    return table


def _level(index: Any, number: int) -> Any:
    """pandas would take a number for a level's name, if a level has that name."""
    return index if index.nlevels == 1 else index.set_names([None] * index.nlevels).get_level_values(number)


def _from_pandas(series: Any) -> Batch:
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return np.asarray(series)
    if _is(dtype, "pandas", "ArrowDtype"):
        return _from_arrow(getattr(series, "array", series).__arrow_array__())
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        return masked(series.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0)), np.asarray(series.isna()))
    if isinstance(dtype, np.dtype) and sys.modules["pandas"].api.types.infer_dtype(series) in _UNLIKE_OBJECTS:
        return list(series)
    try:
        codes, values = series.factorize()
    except TypeError:  # The cells hold lists or dicts.
        return list(series)
    if _is(dtype, "pandas", "CategoricalDtype") and dtype.categories.dtype.kind in "fm":
        distinct = objects(_from_pandas(values.astype(dtype.categories.dtype)))
    else:
        distinct = values.tolist()
    return Coded([*distinct, None], np.where(codes < 0, len(values), codes))


def _from_polars(series: Any) -> Batch:
    if series.dtype.is_object() or "Int128" in str(series.dtype):  # Arrow has neither, at any depth.
        return list(series.to_list())
    if (series.dtype.is_float() or str(series.dtype) in ("Int64", "Int32", "Boolean")) and not series.null_count():
        return np.asarray(series.to_numpy())
    return _from_arrow(series.to_arrow())


def _from_arrow(value: Any) -> Batch:
    from funfer.runtime.data import arrow

    return arrow.as_batch(value)


def _known(batch: Batch | None) -> Batch:
    assert batch is not None
    return batch
