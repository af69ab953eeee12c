"""Opening a file, and telling its format from its first bytes and its name."""

from __future__ import annotations

import io
import os
import re
import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import accumulate, chain
from typing import Any

from funfer.runtime.data import documents, limits, text
from funfer.runtime.errors import DataError, did_you_mean

FORMATS = "the formats are .csv, .tsv, .json, .jsonl, .npy, .npz, .parquet and .xlsx, also gzipped"
_CHUNK = 2**20
_SPOOLED_IN_MEMORY = 2**25
_HELD_UNMEASURED = 1 / 32  # of the limit. Before more of a gzipped file or a stream is held, its size is found.
_EXTREME_EXPANSION = 100  # Real tables unzip to between 3 and 30 times their size.
# A header may start with PAR1 too, but no control character follows it there.
_SIGNATURES = {rb"\x93NUMPY": "npy", rb"PK\x03\x04|PK\x05\x06": "npz", rb"PAR1[\0-\x08\x0e-\x1f]": "parquet"}
_SHEET = re.compile(r"(?P<book>.*\.xls[xm])#(?P<sheet>.+)", re.IGNORECASE)
_WORKBOOK = re.compile(rb"(?s)PK\x03\x04.{26}(?:\[Content_Types]\.xml|_rels/|docProps/|xl/)")  # by its first entry
_EXTENSIONS = {".json": "json", ".jsonl": "jsonl", ".ndjson": "jsonl", ".csv": "csv", ".tsv": "csv"}
_OTHER_FORMATS = {
    rb"BZh[1-9]1AY&SY": "a bzip2 file",
    rb"\xfd7zXZ\0": "an xz file",
    rb"\x28\xb5\x2f\xfd": "a Zstandard file",
    rb"\x1f\x8b": "a file that is gzipped twice",
    rb"(?s).{257}ustar(\x0000|  \0)": "a tar archive",
    rb"ARROW1\0\0|\xff\xff\xff\xff": "an Arrow or Feather file",
}


class File:
    """A file of which only the start has been read. It can be gone through any number of times, even if a stream.

    A path such as `book.xlsx#March` names a `sheet`.
    """

    def __init__(self, name: str, reopen: Callable[[], Any], path: str | None = None, sheet: str | None = None):
        self.name, self._reopen, self._path, self.sheet = name, reopen, path, sheet
        with self._stream() as stream:
            self._is_zipped = stream.read(2) == b"\x1f\x8b"
        self.format = self._identify()

    @staticmethod
    def open(path: str) -> File:
        try:
            full = os.path.abspath(os.path.expanduser(path)) if path else path
            if os.path.isfile(full):
                return File(path, partial(open, full, "rb"), full)
            if (named := _SHEET.fullmatch(full)) and os.path.isfile(named["book"]):
                return File(path, partial(open, named["book"], "rb"), named["book"], named["sheet"])
            if os.path.isdir(full):
                hint = (
                    "name one file; from Python, `pyarrow.parquet.read_table` and Dask read a folder of Parquet files"
                )
                raise DataError("cannot read the file: it is a folder", hint=hint, place=path)
            pipe = io.FileIO(full)
        except (OSError, ValueError) as error:
            raise _unreadable(error, path[:300], _near(path)) from None
        spool = _Spool(pipe)
        weakref.finalize(spool, pipe.close)
        return File(path, partial(_Replay, spool))

    @staticmethod
    def of_stream(stream: Any) -> File:
        """What is left of an open file, binary or text."""
        name = name if isinstance(name := getattr(stream, "name", None), str) and name else "<stream>"
        return File(name, partial(_Replay, _Spool(stream)))

    @staticmethod
    def standard_input() -> File:
        if sys.stdin is None:
            raise DataError("standard input is closed")
        return File("<stdin>", partial(_Replay, _Spool(sys.stdin.buffer)))

    def chunks(self, is_held: bool = False) -> Iterator[bytes]:
        """The bytes, unzipped. If all of them are to be held at once, too many are refused early."""
        if is_held and self._path is not None and not self._is_zipped:
            self.check_size(self._stored_size())
            is_held = False
        with self._stream() as stream:
            size = 0
            for chunk in _gunzip(stream, self.name) if self._is_zipped else iter(partial(stream.read, _CHUNK), b""):
                size += len(chunk)
                if is_held and size > _HELD_UNMEASURED * limits.HELD_BYTES:
                    self._check_whole_size(size, stream.tell())
                    is_held = False
                yield chunk

    def blocks(self, warnings: list[str], is_held: bool = False) -> Iterator[bytes]:
        """The text as UTF-8, in runs of whole lines."""
        longest_line = None if self.format == "json" else limits.LINE_BYTES
        return text.blocks(self.chunks(is_held), self.name, warnings, longest_line)

    def check_size(self, size: float) -> None:
        """Refuse to hold so many of the file's bytes at once."""
        limits.check_size(size, self.name)

    def _check_whole_size(self, unzipped: int, stored: int) -> None:
        """Measures the file without holding it, given how many bytes have come from how many so far.

        Unzipping gigabytes takes long, so a start that expands extremely is taken to speak for the whole.
        """
        if self._path is not None and unzipped > _EXTREME_EXPANSION * stored:
            self.check_size(unzipped / stored * self._stored_size())
        for size in accumulate(map(len, self.chunks())):
            self.check_size(size)

    def _stored_size(self) -> int:
        with self._stream() as stream:
            return int(stream.seek(0, os.SEEK_END))

    @contextmanager
    def on_disk(self, is_held: bool) -> Iterator[str]:
        """A path to the unzipped bytes, for formats that are not read from start to end."""
        if self._path is not None and not self._is_zipped:
            yield self._path
            return
        import tempfile

        with tempfile.TemporaryDirectory(prefix="funfer-", ignore_cleanup_errors=True) as folder:
            path = os.path.join(folder, "data")
            try:
                with open(path, "wb") as copy:
                    copy.writelines(self.chunks(is_held))
            except OSError as error:
                raise _unreadable(error, self.name) from None
            yield path

    @contextmanager
    def _stream(self) -> Iterator[Any]:
        try:
            with self._reopen() as stream:
                yield stream
        except (OSError, ValueError) as error:
            raise _unreadable(error, self.name[:300]) from None

    def _identify(self) -> str:
        name, chunks = self.name, self.chunks()
        first = text.head(chunks, 512)
        extension = os.path.splitext(name.lower().removesuffix(".gz"))[1]
        if _WORKBOOK.match(first) or (first.startswith(b"PK\x03\x04") and (self.sheet or extension == ".xlsx")):
            return "xlsx"
        if extension in (".xlsx", ".xls", ".ods") and first.startswith((b"PK", b"\xd0\xcf")):
            kind = (
                "a workbook with a password, or in the old format," if extension == ".xlsx" else f"an {extension} file"
            )
            raise DataError(f"{kind} cannot be read", hint="save the sheet as CSV or as a plain .xlsx", place=name)
        if extension == ".parquet" and first.startswith(b"PAR1"):
            return "parquet"
        for signature, format in _SIGNATURES.items():
            if re.match(signature, first):
                return format
        if extension in (".npy", ".npz", ".parquet"):
            raise DataError(f"the file does not start as a {extension} file does", hint=FORMATS, place=name)
        for signature, kind in _OTHER_FORMATS.items():
            if re.match(signature, first):
                raise DataError(f"{kind} cannot be read", hint=FORMATS, place=name)
        return _text_format(chain([first], chunks), name, _EXTENSIONS.get(extension))


def _text_format(chunks: Iterator[bytes], name: str, named: str | None) -> str:
    """The format of a text, from its first two lines that are not empty and from the format that it is `named` as."""
    start, is_cut = b"", False
    try:
        size = 0
        for block in text.blocks(chunks, name, [], limits.LINE_BYTES):
            start = start + block if start else block.lstrip()
            size += len(block)
            if block.strip() and b"\n" in start.rstrip():
                break
            if size > limits.LINE_BYTES:
                if not start:
                    raise DataError(f"the first {size >> 20} MiB of the file are blank", place=name)
                break
    except text.LongLineError as error:
        start, is_cut = start or error.start.lstrip(), True  # One JSON value may be a line of any length.
    if not start and not is_cut and named != "jsonl":
        raise DataError("the file is empty", place=name)
    format = named or ("json" if start.startswith((b"[", b"{")) else "csv")
    if format == "csv":
        return format
    is_lines = not is_cut and documents.is_lines(start.decode())
    if format == "json":
        return "jsonl" if is_lines else "json"
    return "json" if re.match(rb"\[\s*[{\n]", start) and not is_lines else "jsonl"


class _Spool:
    """A stream that cannot be rewound, with a copy of what has been read from it. A long copy goes to disk."""

    def __init__(self, stream: Any):
        import tempfile

        self._stream, self._has_ended = stream, False
        self._copy = tempfile.SpooledTemporaryFile(_SPOOLED_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._copy.close)

    def read(self, start: int, size: int) -> bytes:
        while not self._has_ended and self._copy.seek(0, os.SEEK_END) < start + size:
            chunk = self._stream.read(_CHUNK) or b""
            self._has_ended = not chunk
            self._copy.write(chunk.encode(errors="surrogateescape") if isinstance(chunk, str) else chunk)
        self._copy.seek(start)
        return self._copy.read(size)


class _Replay(io.RawIOBase):
    """One pass over a spool."""

    def __init__(self, spool: _Spool):
        self._spool, self._position = spool, 0

    def read(self, size: int = _CHUNK) -> bytes:
        chunk = self._spool.read(self._position, size)
        self._position += len(chunk)
        return chunk

    def tell(self) -> int:
        return self._position


def _gunzip(stream: Any, name: str) -> Iterator[bytes]:
    import gzip
    import zlib

    try:
        with gzip.GzipFile(fileobj=stream, mode="rb") as unzipped:
            yield from iter(partial(unzipped.read, _CHUNK), b"")
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise DataError(f"the gzipped file is damaged: {error}", place=name) from None


def _unreadable(error: Exception, name: str, hint: str | None = None) -> DataError:
    reason = (getattr(error, "strerror", None) or "").lower() or str(error)
    return DataError(f"cannot read the file: {reason}", hint=hint, place=name)


def _near(path: str) -> str | None:
    folder, name = os.path.split(path)
    try:
        return None if os.path.exists(path) else did_you_mean(name, os.listdir(folder or ".")[:2000])
    except (OSError, ValueError):
        return None
