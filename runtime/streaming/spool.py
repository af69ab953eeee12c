"""Arrays that wait in a temporary file, once they are too many for memory. The file has no name to leave behind."""

import tempfile
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.errors import InferenceError

_IN_MEMORY = 2**25


class Spool:
    def __init__(self) -> None:
        self._file, self._end = tempfile.SpooledTemporaryFile(_IN_MEMORY), 0  # noqa: SIM115 - `close` does
        # By key: where its room starts, how large that is, and each array's stored type, own type and length.
        self._rooms: dict[Hashable, tuple[int, int, list[tuple[Any, Any, int]]]] = {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self._rooms

    def __setitem__(self, key: Hashable, arrays: Sequence[NDArray[Any]]) -> None:
        stored = [np.ascontiguousarray(array, _narrowest(array)) for array in arrays]
        size, (start, room, _) = sum(array.nbytes for array in stored), self._rooms.get(key, (0, -1, []))
        if size > room:
            start, room, self._end = self._end, size, self._end + size
        try:
            self._file.seek(start)
            for array in stored:
                self._file.write(array.data)
            self._file.flush()
        except OSError as error:
            message = f"cannot keep the batches in a temporary file: {(error.strerror or str(error)).lower()}"
            raise InferenceError(message, hint="set TMPDIR to a folder on a disk with room") from None
        self._rooms[key] = start, room, [(a.dtype, own.dtype, len(a)) for a, own in zip(stored, arrays, strict=True)]

    def __getitem__(self, key: Hashable) -> list[NDArray[Any]]:
        start, _, layout = self._rooms[key]
        self._file.seek(start)
        return [np.frombuffer(self._file.read(n * stored.itemsize), stored).astype(own) for stored, own, n in layout]

    def close(self) -> None:
        # After a write has failed, closing tries it again.
        with suppress(OSError):
            self._file.close()


def _narrowest(array: NDArray[Any]) -> Any:
    if array.dtype.kind != "i":
        return array.dtype
    reach = max(-int(array.min(initial=0)), int(array.max(initial=0)))
    return next((kind for kind in (np.int8, np.int16, np.int32) if reach <= np.iinfo(kind).max), array.dtype)
