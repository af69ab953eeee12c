"""NumPy's files: one array, which can be read in pieces, or an archive of several."""

import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.data.files import FORMATS, File
from funfer.runtime.data.locations import Given, Path, Places
from funfer.runtime.errors import DataError


def pieces(file: File, size: int | None) -> Iterator[Given]:
    with file.on_disk(is_held=size is None) as path:
        start, length = 0, 1
        while start < length:
            with _guarded(file):
                # Mapped anew for each piece, since the pages of a map stay resident for as long as it is open.
                mapped = np.lib.format.open_memmap(path, "r")
                length = len(mapped) if mapped.ndim else 0
                rows = range(length)[start:][:size]
                array = mapped[rows.start : rows.stop] if mapped.ndim else mapped
                file.check_size(array.nbytes)
                array = np.array(array)
                del mapped
                _check_characters(array)
            yield Given(array if array.ndim else array[()], Places(file.name, file.name, rows, are_lines=False))
            start = rows.stop


def load_archive(file: File) -> Given:
    def locate(path: Path) -> str:
        row = next((step for step in path if isinstance(step, int)), None)
        return file.name if row is None else f"{file.name}[{row}]"

    with _guarded(file), np.load(io.BytesIO(file.joined(file.chunks())), allow_pickle=False) as archive:
        file.check_size(sum(member.file_size for member in archive.zip.infolist()))
        arrays = dict(archive)
        if not all(isinstance(array, np.ndarray) for array in arrays.values()):
            raise DataError("this zip archive is not an .npz file", hint=FORMATS, place=file.name)
        for array in arrays.values():
            _check_characters(array)
    return Given(arrays, locate)


@contextmanager
def _guarded(file: File) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except Exception as error:  # A damaged file can raise whatever zipfile, zlib, ast and tokenize do.
        if "pickle" in str(error) or "Python objects" in str(error):
            hint = "save numbers, text or a structured array"
            raise DataError("the file holds pickled objects, which are never loaded", None, hint, file.name) from None
        raise DataError(f"the .{file.format} file is damaged: {error}", place=file.name) from None


def _check_characters(array: NDArray[Any]) -> None:
    """NumPy loads any 32 bits as a character, and fails later."""
    for name in array.dtype.names or ():
        _check_characters(array[name])
    if array.dtype.kind == "U":
        codes = np.frombuffer(array.tobytes(), np.dtype(np.uint32).newbyteorder(array.dtype.byteorder))
        if codes.max(initial=0) > sys.maxunicode:
            raise ValueError("its text is not Unicode")
