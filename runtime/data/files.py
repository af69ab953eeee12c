"""Opening a file, and telling its format from its first bytes and its name."""

from __future__ import annotations

import io
import os
import re
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import Any

from funfer.runtime.data import documents, text
from funfer.runtime.errors import DataError, did_you_mean

SIZE_LIMIT = 4 * 2**30
FORMATS = "the formats are .csv, .tsv, .json, .jsonl, .npy, .npz and .parquet, also gzipped"
_CHUNK = 2**20
_SPOOLED_IN_MEMORY = 2**25
# A header may start with PAR1 too, but no control character follows it there.
_SIGNATURES = {rb"\x93NUMPY": "npy", rb"PK\x03\x04|PK\x05\x06": "npz", rb"PAR1[\0-\x08\x0e-\x1f]": "parquet"}
_EXTENSIONS = {".json": "json", ".jsonl": "jsonl", ".ndjson": "jsonl", ".csv": "csv", ".tsv": "csv"}


class File:
    """A file of which only the start has been read. It can be gone through any number of times, even if a stream."""

    def __init__(self, name: str, reopen: Callable[[], Any], path: str | None = None):
        self.name, self._reopen, self._path = name, reopen, path
        with self._stream() as stream:
            self._is_zipped = stream.read(2) == b"\x1f\x8b"
        self.format = self._identify()

    @staticmethod
    def open(path: str) -> File:
        try:
            full = os.path.abspath(os.path.expanduser(path)) if path else path
            if os.path.isfile(full):
                return File(path, partial(open, full, "rb"), full)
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

    def chunks(self) -> Iterator[bytes]:
        """The bytes, unzipped."""
        with self._stream() as stream:
            yield from _gunzip(stream, self.name) if self._is_zipped else iter(partial(stream.read, _CHUNK), b"")

    def blocks(self, warnings: list[str]) -> Iterator[bytes]:
        """The text as UTF-8, in runs of whole lines."""
        return text.blocks(self.chunks(), self.name, warnings, self.check_size)

    def joined(self, chunks: Iterable[bytes]) -> bytes:
        content = text.head(iter(chunks), SIZE_LIMIT + 1)
        self.check_size(len(content))
        return content

    def check_size(self, size: int) -> None:
        """Refuse to hold so many of the file's bytes at once."""
        if size > SIZE_LIMIT:
            message = f"more than {SIZE_LIMIT / 2**30:g} GiB of the file would be held at once, which is the limit"
            raise DataError(message, place=self.name)

    @contextmanager
    def on_disk(self, is_held: bool) -> Iterator[str]:
        """A path to the unzipped bytes, for formats that are not read from start to end."""
        if self._path is not None and not self._is_zipped:
            with self._stream() as stream:
                self.check_size(is_held * stream.seek(0, os.SEEK_END))
            yield self._path
            return
        import tempfile

        with tempfile.TemporaryDirectory(prefix="funfer-", ignore_cleanup_errors=True) as folder:
            path = os.path.join(folder, "data")
            try:
                with open(path, "wb") as copy:
                    for chunk in self.chunks():
                        self.check_size(is_held * (copy.tell() + len(chunk)))
                        copy.write(chunk)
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
        first = text.head(chunks, 8)
        extension = os.path.splitext(name.lower().removesuffix(".gz"))[1]
        if extension in (".xlsx", ".xls", ".ods") and first.startswith((b"PK", b"\xd0\xcf")):
            raise DataError("a spreadsheet cannot be read", hint="save the sheet as CSV", place=name)
        if extension == ".parquet" and first.startswith(b"PAR1"):
            return "parquet"
        for signature, format in _SIGNATURES.items():
            if re.match(signature, first):
                return format
        if extension in (".npy", ".npz", ".parquet"):
            raise DataError(f"the file does not start as a {extension} file does", hint=FORMATS, place=name)
        start = b""
        for block in text.blocks(chain([first], chunks), name, [], self.check_size):
            start = (start + block).lstrip()
            if b"\n" in start.rstrip():
                break
        if not start and _EXTENSIONS.get(extension) != "jsonl":
            raise DataError("the file is empty", place=name)
        format = _EXTENSIONS.get(extension) or ("json" if start.startswith((b"[", b"{")) else "csv")
        if format == "json" and documents.is_lines(start.decode()):
            return "jsonl"
        if format == "jsonl" and re.match(rb"\[\s*[{\n]", start) and not documents.is_lines(start.decode()):
            return "json"
        return format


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
