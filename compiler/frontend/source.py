"""A model's text, however it was saved."""

import codecs
import os
import re
import unicodedata
from typing import BinaryIO

from funfer.compiler.frontend.limits import MAX_NETWORK_LENGTH, MAX_SOURCE_LENGTH
from funfer.runtime.errors import CompileError, Source

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LINE_END = re.compile("\r\r?\n|[\r\x85\u2028\u2029]")


def is_network(name: str) -> bool:
    """Whether a model of that name is in BIF rather than Fun."""
    return name.lower().endswith((".bif", ".bif.gz"))


def _longest(name: str) -> int:
    return MAX_NETWORK_LENGTH if is_network(name) else MAX_SOURCE_LENGTH


def read_source(path: str | os.PathLike[str]) -> Source:
    """The model in a file, joined with the files that it loads."""
    return _with_loaded(os.fspath(path))[0]


def loaded_files(path: str | os.PathLike[str]) -> list[str]:
    """The paths of those that the model loads, directly or not."""
    return _with_loaded(os.fspath(path))[1]


def _with_loaded(name: str) -> tuple[Source, list[str]]:
    source = _read_file(name)
    if is_network(name) or "#load" not in source.text:
        return source, []
    from funfer.compiler.frontend.loading import Loader

    loader = Loader(source, _read_file)
    return loader.joined(), list(loader.files.values())


def _read_file(name: str) -> Source:
    """It may be in UTF-8, UTF-16 or UTF-32. A network may be gzipped."""
    most_bytes = 4 * _longest(name) + 4
    try:
        with open(name, "rb") as file:
            is_zipped = is_network(name) and file.peek(2).startswith(b"\x1f\x8b")
            content = _unzipped(file, most_bytes + 1, name) if is_zipped else file.read(most_bytes + 1)
    except (OSError, ValueError) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        raise CompileError(f"cannot read the model: {reason}", place=name) from None
    if len(content) > most_bytes:
        raise _too_long(name)
    encoding = _encoding(content)
    try:
        return source_from_text(content.decode(encoding), name)
    except UnicodeDecodeError as error:
        before = source_from_text(content[: error.start].decode(encoding, "replace"), name).text
        line, column = before.count("\n") + 1, len(before) - before.rfind("\n")
        raise CompileError(
            f"the byte 0x{content[error.start]:02X} is not {encoding.upper()} text",
            hint="save the file with the encoding UTF-8",
            place=f"{name}:{line}:{column}",
        ) from None


def source_from_text(text: str, name: str = "<model>") -> Source:
    """The text without a byte-order mark, with `\\n` for each line end and with its accents composed."""
    if len(text) > _longest(name):
        raise _too_long(name)
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return Source(name, unicodedata.normalize("NFC", _LINE_END.sub("\n", text)))


def _unzipped(file: BinaryIO, most_bytes: int, name: str) -> bytes:
    import gzip
    import zlib

    try:
        with gzip.GzipFile(fileobj=file, mode="rb") as unzipped:
            return unzipped.read(most_bytes)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise CompileError(f"the gzipped file is damaged: {error}", place=name) from None


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of each ASCII character.
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if 8 * max(even, odd) > min(len(content), 4096):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _too_long(name: str) -> CompileError:
    return CompileError(
        f"the model is longer than {_longest(name):,} characters",
        hint=None if is_network(name) else "declare large tables with `data`, and keep them in files of their own",
        place=name,
    )
