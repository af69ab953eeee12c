"""Arrays that wait in a temporary file, once they are too many for memory. The file has no name to leave behind."""

import tempfile
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.errors import InferenceError

_IN_MEMORY = 2**25  # bytes


class _StoredArray(NamedTuple):
    stored_type: np.dtype[Any]
    true_type: np.dtype[Any]
    length: int


class _Record(NamedTuple):
    """`capacity` bytes of the file from `start`, which hold these arrays end to end."""

    start: int
    capacity: int
    arrays: list[_StoredArray]


class Spool:
    """A mapping to lists of one-dimensional arrays. A key's new arrays overwrite its old ones if they fit there."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 - `close` does
        self._end = 0
        self._records: dict[Hashable, _Record] = {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self._records

    def __setitem__(self, key: Hashable, arrays: Sequence[NDArray[Any]]) -> None:
        narrowed = [np.ascontiguousarray(array, _narrowest_type(array)) for array in arrays]
        size = sum(array.nbytes for array in narrowed)
        record = self._records.get(key)
        if record is None or size > record.capacity:
            record = _Record(self._end, size, [])
            self._end += size
        try:
            self._file.seek(record.start)
            for array in narrowed:
                self._file.write(array.data)
            self._file.flush()
        except OSError as error:
            message = f"cannot keep the batches in a temporary file: {(error.strerror or str(error)).lower()}"
            raise InferenceError(message, hint="set TMPDIR to a folder on a disk with room") from None
        pairs = zip(narrowed, arrays, strict=True)
        layout = [_StoredArray(stored.dtype, array.dtype, len(array)) for stored, array in pairs]
        self._records[key] = record._replace(arrays=layout)

    def __getitem__(self, key: Hashable) -> list[NDArray[Any]]:
        record = self._records[key]
        self._file.seek(record.start)
        arrays = []
        for stored_type, true_type, length in record.arrays:
            content = self._file.read(length * stored_type.itemsize)
            arrays.append(np.frombuffer(content, stored_type).astype(true_type))
        return arrays

    def close(self) -> None:
        # After a write has failed, closing tries it again.
        with suppress(OSError):
            self._file.close()


def _narrowest_type(array: NDArray[Any]) -> Any:
    """Most integers are positions in a small index, and need only a byte or two."""
    if array.dtype.kind != "i":
        return array.dtype
    magnitude = max(-int(array.min(initial=0)), int(array.max(initial=0)))
    return next((kind for kind in (np.int8, np.int16, np.int32) if magnitude <= np.iinfo(kind).max), array.dtype)
