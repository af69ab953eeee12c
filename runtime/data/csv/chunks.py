"""Cutting the body of a text table between its rows, without splitting them into cells."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from funfer.runtime.data import limits
from funfer.runtime.data.columns import Ints
from funfer.runtime.data.csv.sniff import Dialect
from funfer.runtime.data.files import File
from funfer.runtime.data.text import line_ends
from funfer.runtime.errors import DataError

_NOTE = re.compile(rb'\s*"?(#+ |\*+ ?\w|\(\d+ rows|(data )?(sources?|notes?|quelle|fuente)\s*:)', re.IGNORECASE)
_TRAILING = b"\n \x1a"


@dataclass(frozen=True)
class Cut:
    """Whole rows, of which the first starts on `line`."""

    content: bytes
    line: int
    is_last: bool


def cuts(file: File, layout: Dialect, rows: int | None, has_quoting: bool, warnings: list[str]) -> Iterator[Cut]:
    """The lines below the header and above any notes, so many rows at a time or all at once. There is always one."""
    separator, line = layout.notation.separator, layout.skipped + 1
    held: list[bytes] = []
    size, lines, wanted = 0, 0, rows
    for block in chain(_below(file.blocks(warnings, is_held=rows is None), layout.skipped), [None]):
        if block is not None:
            held.append(block)
            size += len(block)
            lines += line_ends(block) if rows else 0
            if wanted is None or lines <= wanted:
                file.check_size(size)
                continue
        content = b"".join(held)
        held.clear()
        # Empty lines and notes wait to see whether the file ends with them.
        settled, notes = _foot(content, layout)
        if block is None:
            if notes is not None:
                number = line + content.count(b"\n", 0, notes)
                warnings.append(f"{file.name}:{number}: from here on the lines are read as notes below the table")
            content = content[:notes].rstrip(_TRAILING)
            settled = len(content)
        elif len(content) - settled > limits.LINE_BYTES:
            message = f"more than {limits.LINE_BYTES / 2**20:g} MiB of empty lines and notes follow, which is the limit"
            number = line + content.count(b"\n", 0, max(settled, 0))
            raise DataError(message, place=f"{file.name}:{number}")
        start = 0
        if rows is not None:
            ends = row_ends(content[: max(settled, 0)], separator, has_quoting)[rows - 1 :: rows]
            for end in ends[ends < settled].tolist():
                file.check_size(end - start)
                cut = Cut(content[start:end], line, False)
                start, line = end, line + line_ends(cut.content)
                yield cut
            content = content[start:]
            held.append(content)
            size, lines = len(content), line_ends(content)
            wanted = rows if lines <= rows else lines + lines // 4
    file.check_size(len(content))
    yield Cut(content, line, True)


def row_ends(content: bytes, separator: str, has_quoting: bool) -> Ints:
    """The position after each line end that is not inside a quoted cell."""
    text = np.frombuffer(content, np.uint8)
    ends = np.flatnonzero(text == ord("\n"))
    if not (has_quoting and b'"' in content):
        return ends + 1
    quotes = regular_quotes(content, separator)
    if quotes is None:
        spans = (cell.span() for cell in re.finditer(quoted_cell(separator), content) if b"\n" in cell[0])
        quotes = np.array([at for start, end in spans for at in (start, end)], np.int64)
    before = np.searchsorted(quotes, ends, "right")
    is_inside = before % 2 == 1
    # A quote that is never closed must not take in the whole file. The row is refused for its length instead.
    is_inside[is_inside] = ends[is_inside] - quotes[before[is_inside] - 1] <= 4 * csv.field_size_limit() + 4
    return np.asarray(ends[~is_inside] + 1)


def quoted_cell(separator: str) -> bytes:
    """A pattern for a cell in quotes as Python's `csv` module finds one, up to its closing quote or the text's end."""
    return rb'(?<![^\n%b]) *"[^"]*(?:""[^"]*)*"?' % re.escape(separator.encode())


def regular_quotes(content: bytes, separator: str) -> Ints | None:
    """The positions of the quotes, if every one opens a cell, closes one, or is one of a doubled pair inside."""
    text = np.frombuffer(b"".join((b"\n", content, b"\n")), np.uint8)
    quotes = np.flatnonzero(text == ord('"'))
    borders = np.zeros(256, bool)
    borders[list(f'"\n{separator}'.encode())] = True
    return quotes - 1 if borders[text[quotes[::2] - 1]].all() and borders[text[quotes[1::2] + 1]].all() else None


def _below(blocks: Iterator[bytes], skipped: int) -> Iterator[bytes]:
    for block in blocks:
        start = 0
        while skipped and start < len(block):
            start, skipped = block.find(b"\n", start) + 1 or len(block), skipped - 1
        yield block[start:]


def _foot(content: bytes, layout: Dialect) -> tuple[int, int | None]:
    """Where the last row ends, and where the notes below it start: lines of one cell that start as footnotes do."""
    filler = b" \n" + layout.notation.separator.encode()
    scanned, notes = len(content.rstrip(_TRAILING)), None
    while len(layout.names) > 1 and scanned > 0:
        start = content.rfind(b"\n", 0, scanned) + 1
        if line := content[start:scanned].rstrip(filler):
            is_one_cell = filler[2:] not in line or re.fullmatch(rb'"[^"]*"', line)
            if not (_NOTE.match(line) and is_one_cell) or line.count(b'"') % 2:
                break
            notes = start
        scanned = start - 1
    return scanned, notes
