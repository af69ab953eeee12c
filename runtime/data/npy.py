"""NumPy's files: one array, which can be read in pieces, or an archive of several."""

import io
import math
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.data.files import FORMATS, File
from funfer.runtime.data.locations import Given, Path, Places
from funfer.runtime.errors import DataError

_HEADER_BYTES = 2**16  # NumPy refuses a header of more than 10,000 characters.
_WORD = 8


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
                # The file's size does not bound the number of rows if they are empty, so then all of them count.
                file.check_size(_room((array if mapped.nbytes else mapped).shape, mapped.dtype))
                array = np.array(array)
                del mapped
                _check_characters(array)
            yield Given(array if array.ndim else array[()], Places(file.name, file.name, rows, are_lines=False))
            start = rows.stop


def load_archive(file: File) -> Given:
    def locate(path: Path) -> str:
        row = next((step for step in path if isinstance(step, int)), None)
        return file.name if row is None else f"{file.name}[{row}]"

    with _guarded(file), zipfile.ZipFile(io.BytesIO(b"".join(file.chunks(is_held=True)))) as archive:
        members = archive.infolist()
        file.check_size(sum(_claimed_room(archive, member, file) for member in members))
        arrays = {}
        for member in members:
            with archive.open(member) as stream:
                array = np.lib.format.read_array(stream, allow_pickle=False)
            _check_characters(array)
            arrays[member.filename.removesuffix(".npy")] = array
    return Given(arrays, locate)


def _claimed_room(archive: zipfile.ZipFile, member: zipfile.ZipInfo, file: File) -> int:
    """The bytes that a member needs, by its header. `zipfile` cannot unzip part of one but in NumPy's own two ways."""
    start = b""
    if member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        with archive.open(member) as stream:
            start = stream.read(_HEADER_BYTES)
    if not start.startswith(np.lib.format.MAGIC_PREFIX):
        raise DataError("this zip archive is not an .npz file", hint=FORMATS, place=file.name)
    header = io.BytesIO(start)
    # Version 3 differs from 2 only in the encoding of the fields' names.
    is_first_version = np.lib.format.read_magic(header) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(header)
    return _room(shape, dtype)


def _room(shape: tuple[int, ...], dtype: np.dtype[Any]) -> int:
    """The bytes that an array needs. Where its rows or items are empty, each still needs a word to say so."""
    rows = math.prod(map(abs, takewhile(bool, shape)))
    if 0 in shape:
        return _WORD * rows
    fields = sum(_room(dtype[name].shape, dtype[name].base) for name in dtype.names or ())
    return rows * (max(dtype.itemsize, fields) or _WORD)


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
