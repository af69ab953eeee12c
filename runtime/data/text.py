"""Text files in whatever encoding and line ends they were saved with."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from funfer.runtime.errors import DataError

# The UTF-32 marks come first, since one of them starts with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FENCE = re.compile(rb"(\s*)```[\w-]*[ \t]*(?=\n)")
_CLOSING_FENCE = re.compile(rb"(?m)^```[ \t]*$")
_UNICODE_ENDS = tuple(end.encode() for end in "\x85\u2028\u2029")
_STRAYS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}

SAMPLE_BYTES = 2**20
"""So much of a file's start decides how all of it is read."""


class LongLineError(DataError):
    """A line is past the limit. `start` is how it starts."""

    start = b""


def wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, as a byte-order mark says, or as the zero in every other byte shows."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > min(len(content), 400) / 4 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def line_ends(content: bytes) -> int:
    """As `content.count(b"\\n")`, in a fraction of the time."""
    return int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))


def head(chunks: Iterator[bytes], size: int) -> bytes:
    """The next chunks, joined: as many as make up this size, or all."""
    taken = []
    while size > 0 and (chunk := next(chunks, None)) is not None:
        taken.append(chunk)
        size -= len(chunk)
    return b"".join(taken)


def blocks(chunks: Iterator[bytes], name: str, warnings: list[str], longest_line: int | None) -> Iterator[bytes]:
    """Runs of whole lines in valid UTF-8, with `\\n` for every line end, and no byte-order mark or Markdown fence."""
    start = head(chunks, SAMPLE_BYTES)
    if encoding := wide_encoding(start):
        chunks = _recoded(chain([start], chunks), encoding, name)
        start = head(chunks, SAMPLE_BYTES)
    other_ends = () if re.search(rb"[\r\n]", start.rstrip()) else _UNICODE_ENDS
    line, is_fenced, has_strays = 1, False, False
    for block in _whole_lines(chain([start], chunks), other_ends, longest_line):
        if longest_line is not None and len(block) > longest_line and not block.endswith((b"\n", b"\r", *other_ends)):
            message = f"this line is longer than {longest_line / 2**20:g} MiB, which is the limit"
            too_long = LongLineError(message, place=f"{name}:{line}")
            too_long.start = block[:SAMPLE_BYTES].removeprefix(codecs.BOM_UTF8)
            raise too_long
        block = block.removeprefix(codecs.BOM_UTF8)
        if b"\r" in block:
            # Two returns are what Python's csv module writes on Windows to a file opened as text.
            block = block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        for end in other_ends:
            block = block.replace(end, b"\n")
        if line == 1 and (fence := _FENCE.match(block)):
            block, is_fenced = fence[1] + block[fence.end() :], True
        if is_fenced:
            block = _CLOSING_FENCE.sub(b"", block)
        if not block.isascii():
            if codecs.BOM_UTF8[:1] in block:  # One byte is far quicker to look for.
                block = block.replace(b"\n" + codecs.BOM_UTF8, b"\n")  # Files joined end to end.
            try:
                block.decode()
            except UnicodeDecodeError as error:
                if not has_strays:
                    warnings.append(_warn_strays(start, name, line + block.count(b"\n", 0, error.start)))
                block, has_strays = block.decode(errors="surrogateescape").translate(_STRAYS).encode(), True
        line += line_ends(block)
        yield block


def _recoded(chunks: Iterator[bytes], encoding: str, name: str) -> Iterator[bytes]:
    try:
        yield from map(str.encode, codecs.iterdecode(chunks, encoding))
    except UnicodeDecodeError as error:
        raise DataError(f"the file is not valid {encoding.upper()}: {error.reason}", place=name) from None


def _whole_lines(chunks: Iterator[bytes], other_ends: tuple[bytes, ...], longest_line: int | None) -> Iterator[bytes]:
    """The last run may lack its line end. It does if it is the start of a line that is too long."""
    held = bytearray()
    for chunk in chunks:
        settled = chunk.rstrip(b"\r")  # The next chunk may start with the rest of this line end.
        cut = max((settled.rfind(end) + len(end) for end in (b"\n", b"\r", *other_ends) if end in settled), default=0)
        if cut:
            yield b"".join((held, chunk[:cut]))
            held.clear()
        held += chunk[cut:]
        if longest_line is not None and len(held) > longest_line:
            yield bytes(held) + b" "
            return
    if held:
        yield bytes(held)


def _warn_strays(start: bytes, name: str, line: int) -> str:
    if re.search(rb"[\x01-\x08\x0e-\x19]", start[:4096]):
        raise DataError("the file is not text, nor in another format that can be read", place=name) from None
    return (
        f"{name}:{line}: the encoding is not UTF-8, so the bytes that do not fit were read as Windows-1252; "
        "if labels look wrong, save the file as UTF-8"
    )
