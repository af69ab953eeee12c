"""Opening a file, and telling its format from its first bytes and its name."""

from __future__ import annotations

import io
import os
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.data import documents, text
from funfer.runtime.data.sites import Given, Path
from funfer.runtime.data.tables import matches
from funfer.runtime.errors import DataError, did_you_mean
from funfer.runtime.schema import Array, Input, Record

SIZE_LIMIT = 4 * 2**30
_CHUNK = 2**26
_SIGNATURES = {b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"PK\x05\x06": "npz"}
_EXTENSIONS = {".json": "json", ".jsonl": "jsonl", ".ndjson": "jsonl", ".csv": "csv", ".tsv": "csv"}
_FORMATS = "the formats are .csv, .tsv, .json, .jsonl, .npy, .npz and .parquet, also gzipped"


@dataclass(frozen=True)
class File:
    """A file's content, unzipped, and as UTF-8 if it is text."""

    name: str
    format: str
    content: bytes = field(repr=False)
    warnings: tuple[str, ...] = ()

    @staticmethod
    def open(path: str) -> File:
        try:
            with open(os.path.expanduser(path), "rb") as stream:
                return _identify(path, _drain(stream, path))
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or str(error)
            raise DataError(f"cannot read the file: {reason.lower()}", hint=_near(path), place=path[:300]) from None

    @staticmethod
    def of_stream(stream: Any) -> File:
        """What is left of an open file, binary or text."""
        name = name if isinstance(name := getattr(stream, "name", None), str) and name else "<stream>"
        try:
            return _identify(name, _drain(stream, name))
        except (OSError, ValueError) as error:
            raise DataError(f"cannot read the file: {error}", place=name) from None

    @staticmethod
    def standard_input() -> File:
        if sys.stdin is None:
            raise DataError("standard input is closed")
        return _identify("<stdin>", _drain(sys.stdin.buffer, "<stdin>"))


def load(file: File, input: Input) -> Given:
    """One input. A file of several inputs gives the entry that bears its name."""
    if file.format == "csv":
        from funfer.runtime.data import delimited

        return delimited.load(file.content, file.name, input, list(file.warnings))
    whole = load_whole(file)
    if isinstance(whole.value, Mapping) and input.name in whole.value and not _may_own(input, whole.value):
        return entry(whole, input.name)
    if file.format == "jsonl" and not isinstance(input.type, Array) and isinstance(whole.value, list):
        whole.value = whole.value[0] if len(whole.value) == 1 else whole.value
    return whole


def load_whole(file: File) -> Given:
    name, warnings = file.name, list(file.warnings)
    if file.format == "json":
        return documents.load_json(file.content.decode(), name, warnings)
    if file.format == "jsonl":
        return documents.load_lines(file.content.decode(), name, warnings)

    def locate(path: Path) -> str:
        row = next((step for step in path if isinstance(step, int)), None)
        return name if row is None else f"{name}[{row}]"

    if file.format == "parquet":
        from funfer.runtime.data import arrow

        return Given(arrow.load_parquet(file.content, name), locate)
    return Given(_load_numpy(file), locate)


def entry(whole: Given, key: str) -> Given:
    locate = whole.locate
    assert locate is not None and isinstance(whole.value, Mapping)
    value = whole.value[key]
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    return Given(value, lambda path: locate((key, *path)), whole.warnings, whole.document)


def _may_own(input: Input, entries: Mapping[str, object]) -> bool:
    """Whether an entry with the input's name may be one of its own fields or items."""
    record = input.type.item if isinstance(input.type, Array) and input.type.index is None else input.type
    if isinstance(record, Record):
        return any(matches(field, [input.name]) for field, _ in record.fields)
    keyed = isinstance(input.type, Array) and input.type.index is not None
    return keyed and not isinstance(entries[input.name], Mapping)


def _drain(stream: Any, name: str) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(_CHUNK):
        chunks.append(chunk.encode(errors="surrogateescape") if isinstance(chunk, str) else chunk)
        size += len(chunk)
        if size > SIZE_LIMIT:
            raise _too_large(name)
    return b"".join(chunks)


def _too_large(name: str) -> DataError:
    return DataError(f"the file holds more than {SIZE_LIMIT / 2**30:g} GiB, which is the limit", place=name)


def _identify(name: str, content: bytes) -> File:
    if content.startswith(b"\x1f\x8b"):
        content = _gunzip(content, name)
    extension = os.path.splitext(name.lower().removesuffix(".gz"))[1]
    if extension in (".xlsx", ".xls", ".ods") and content.startswith((b"PK", b"\xd0\xcf")):
        raise DataError("a spreadsheet cannot be read", hint="save the sheet as CSV", place=name)
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or extension == ".parquet"):
        return File(name, "parquet", content)
    for signature, format in _SIGNATURES.items():
        if content.startswith(signature):
            return File(name, format, content)
    if extension in (".npy", ".npz", ".parquet"):
        raise DataError(f"the file does not start as a {extension} file does", hint=_FORMATS, place=name)
    warnings: list[str] = []
    content = text.to_utf8(content, name, warnings)
    if not re.search(rb"\S", content):
        if _EXTENSIONS.get(extension) != "jsonl":
            raise DataError("the file is empty", place=name)
        warnings.append(f"{name}: the file is empty, and is read as no rows")
    format = _EXTENSIONS.get(extension) or ("json" if re.match(rb"\s*[\[{]", content) else "csv")
    if format == "json" and documents.is_lines(content.decode()):
        format = "jsonl"
    elif format == "jsonl" and re.match(rb"\s*\[\s*[{\n]", content) and not documents.is_lines(content.decode()):
        format = "json"
    return File(name, format, content, tuple(warnings))


def _gunzip(content: bytes, name: str) -> bytes:
    import gzip
    import zlib

    try:
        return _drain(gzip.GzipFile(fileobj=io.BytesIO(content)), name)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"the gzipped file is damaged: {error}", place=name) from None


def _load_numpy(file: File) -> object:
    try:
        loaded = np.load(io.BytesIO(file.content), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            _check_characters(loaded)
            return loaded[()] if loaded.ndim == 0 else loaded
        with loaded:
            if sum(member.file_size for member in loaded.zip.infolist()) > SIZE_LIMIT:
                raise _too_large(file.name)
            arrays = dict(loaded)
        if not all(isinstance(array, np.ndarray) for array in arrays.values()):
            raise DataError("this zip archive is not an .npz file", hint=_FORMATS, place=file.name)
        for array in arrays.values():
            _check_characters(array)
    except DataError:
        raise
    except Exception as error:  # A damaged file can raise whatever zipfile, zlib, ast and tokenize do.
        if "pickle" in str(error):
            hint = "save numbers, text or a structured array"
            raise DataError("the file holds pickled objects, which are never loaded", None, hint, file.name) from None
        raise DataError(f"the .{file.format} file is damaged: {error}", place=file.name) from None
    return arrays


def _check_characters(array: NDArray[Any]) -> None:
    """NumPy loads any 32 bits as a character, and fails later."""
    for name in array.dtype.names or ():
        _check_characters(array[name])
    if array.dtype.kind == "U":
        codes = np.frombuffer(array.tobytes(), np.dtype(np.uint32).newbyteorder(array.dtype.byteorder))
        if codes.max(initial=0) > sys.maxunicode:
            raise ValueError("its text is not Unicode")


def _near(path: str) -> str | None:
    folder, name = os.path.split(path)
    try:
        return None if os.path.exists(path) else did_you_mean(name, os.listdir(folder or ".")[:2000])
    except (OSError, ValueError):
        return None
