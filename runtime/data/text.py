"""Text files in whatever encoding and line ends they were saved with."""

import codecs
import re

from funfer.runtime.errors import DataError

# The UTF-32 marks come first, since one of them starts with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FENCE = re.compile(rb"(\s*)```[\w-]*[ \t]*(?=\n)")


def wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, as a byte-order mark says, or as the zero in every other byte shows."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > min(len(content), 400) / 4 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def to_utf8(content: bytes, name: str, warnings: list[str]) -> bytes:
    """Valid UTF-8 with `\\n` for every line end, and without a byte-order mark or a Markdown fence."""
    if encoding := wide_encoding(content):
        try:
            content = content.decode(encoding).encode()
        except UnicodeDecodeError as error:
            raise DataError(f"the file is not valid {encoding.upper()}: {error.reason}", place=name) from None
    content = content.removeprefix(codecs.BOM_UTF8)
    if b"\r" in content:
        # Two returns are what Python's csv module writes on Windows to a file opened as text.
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\n" not in content.rstrip():
        content = re.sub(rb"\xc2\x85|\xe2\x80[\xa8\xa9]", b"\n", content)  # Unicode's own line ends.
    if (fence := _FENCE.match(content)) and content.rstrip().endswith(b"\n```"):
        content = fence[1] + content.rstrip()[fence.end() : -3]
    if content.isascii():
        return content
    content = content.replace(b"\n" + codecs.BOM_UTF8, b"\n")  # Files joined end to end.
    try:
        content.decode()
    except UnicodeDecodeError as error:
        if re.search(rb"[\x01-\x08\x0e-\x19]", content[:4096]):
            raise DataError("the file is not text, nor in another format that can be read", place=name) from None
        line = content.count(b"\n", 0, error.start) + 1
        warnings.append(
            f"{name}:{line}: the encoding is not UTF-8, so the bytes that do not fit were read as Windows-1252; "
            "if labels look wrong, save the file as UTF-8"
        )
        strays = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
        return content.decode(errors="surrogateescape").translate(strays).encode()
    return content
