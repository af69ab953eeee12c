"""Splitting the rows of a text table into cells.

Python's `csv` module defines how a file is split. pyarrow splits a large file instead when that is sure to give the
same cells.
"""

from __future__ import annotations

import csv
import io
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import dropwhile

import numpy as np

from funfer.runtime.data import limits
from funfer.runtime.data.batches import PADDING, Cells, ListCells
from funfer.runtime.data.columns import Ints
from funfer.runtime.data.csv.chunks import Cut, cuts, quoted_cell, regular_quotes, row_ends
from funfer.runtime.data.csv.sniff import Dialect
from funfer.runtime.data.files import File
from funfer.runtime.data.locations import show
from funfer.runtime.data.text import line_ends
from funfer.runtime.errors import DataError

# Up to about this many cells, importing pyarrow takes longer than it saves.
LARGE_CELLS = 250_000

_ENCLOSED = re.compile(rb'(?m)(^|\t)"[^"\t\n]*"(\t|$)')


@dataclass(frozen=True)
class Rows:
    """A run of a table's rows, with the line on which each starts."""

    column: Callable[[int], Cells]
    lines: Ints
    is_last: bool

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: Ints) -> Rows:
        column = self.column
        return Rows(lambda position: column(position).take(rows), self.lines[rows], self.is_last)

    def cells(self, row: int, width: int) -> list[str]:
        return [self.column(position)[row] for position in range(width)]


class _QuoteError(DataError):
    pass


class Splitter:
    """One pass over the lines below the header. Blank lines count as rows only where there is one column."""

    def __init__(self, file: File, layout: Dialect, warnings: list[str]):
        self._file, self._layout, self._warnings = file, layout, warnings
        self._separator, self._width = layout.notation.separator, len(layout.names)
        self._has_quoting = True
        self._warned: set[str] = set()

    def runs(self, rows: int | None) -> Iterator[Rows]:
        line, was_quoted = 0, False
        try:
            for cut in cuts(self._file, self._layout, rows, True, self._warnings):
                line = cut.line
                yield self._split(cut)
                if self._separator == "\t" and not was_quoted and b'"' in cut.content:
                    was_quoted = re.search(quoted_cell("\t"), cut.content) is not None
        except _QuoteError as error:
            # Many programs write tab-separated text without any quoting.
            if self._separator != "\t" or was_quoted:
                raise
            if any(_ENCLOSED.search(cut.content) for cut in cuts(self._file, self._layout, rows, False, [])):
                raise
            self._has_quoting = False
            self._warnings.append(f"{error.place}: a quote does not enclose its cell, so all quotes are read as text")
            again = cuts(self._file, self._layout, rows, False, self._warnings)
            yield from map(self._split, dropwhile(lambda cut: cut.line < line, again))

    def _split(self, cut: Cut) -> Rows:
        content, separator = cut.content, self._separator
        work = line_ends(content) * (self._width + 2)  # Starting a row costs as much as two cells.
        is_loaded = "pyarrow.compute" in sys.modules or cut.line * (self._width + 2) >= LARGE_CELLS
        if work >= (LARGE_CELLS // 50 if is_loaded else LARGE_CELLS) and (rows := self._split_quickly(cut)):
            return rows
        try:
            cells, lines = self._cells(content, cut.line)
        except _QuoteError:
            if separator == " ":
                raise
            padded = rb"(%b)(?: +(?=%b|\n|\Z))?" % (quoted_cell(separator), re.escape(separator.encode()))
            cells, lines = self._cells(re.sub(padded, rb"\1", content), cut.line)
        notation, width = self._layout.notation, self._width
        return Rows(cache(lambda at: ListCells(cells[at::width], notation)), np.array(lines, np.int64), cut.is_last)

    def _split_quickly(self, cut: Cut) -> Rows | None:
        from funfer.runtime.data import arrow

        content, separator = cut.content, self._separator
        if b'"' in content:
            quotes = regular_quotes(content, separator) if self._has_quoting else None
            if quotes is None or len(quotes) % 2:
                return None
        if separator == " " or (split := arrow.split(content, self._layout.notation, self._width)) is None:
            return None
        column, length = split
        lines = np.arange(length)
        if length != line_ends(content) + (not content.endswith(b"\n")):
            starts = np.append(0, row_ends(content, separator, True))
            starts = starts[starts < len(content)]
            if self._width > 1:
                starts = starts[np.frombuffer(content, np.uint8)[starts] != ord("\n")]
            lines = np.searchsorted(row_ends(content, separator, False), starts, "right")
        return Rows(cache(column), cut.line + lines, cut.is_last) if len(lines) == length else None

    def _cells(self, content: bytes, first: int) -> tuple[list[str], list[int]]:
        """The cells, as many to a row as the header has, and each row's first line."""
        text = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="\n")
        quote = '"' if self._has_quoting else None
        reader = csv.reader(text, delimiter=self._separator, quotechar=quote, skipinitialspace=True, strict=True)
        flat: list[str] = []  # Keeping a list per row would set the garbage collector to work.
        lines: list[int] = []
        doubts: dict[str, str] = {}
        width, line, name = self._width, first, self._file.name
        absent = 0
        try:
            for cells in reader:
                if len(cells) == width:
                    flat += cells
                    lines.append(line)
                elif len(cells) == 1 and cells[0].startswith("# "):
                    doubt = "a line of one cell that starts with `# ` is read as a comment"
                    doubts.setdefault("comment", f"{name}:{line}: {doubt}")
                elif width == 1 or len(cells) > 1 or "".join(cells).strip(PADDING):
                    absent += max(width - len(cells), 0)
                    if absent > limits.ABSENT_CELLS:
                        message = (
                            f"the rows up to here lack more than {limits.ABSENT_CELLS:,} cells, which is the limit"
                        )
                        raise DataError(message, hint=f"give each row all {width:,} cells", place=f"{name}:{line}")
                    flat += self._fit(cells, f"{name}:{line}", doubts)
                    lines.append(line)
                line = first + reader.line_num
        except csv.Error as error:
            problem = "a quote that opens in this row is not closed at the end of a cell"
            if "limit" in str(error):
                problem = f"a cell is longer than {csv.field_size_limit()} characters, or its quote is not closed"
            hint = 'inside a quoted cell, write a quote as ""'
            raise _QuoteError(problem, hint=hint, place=f"{name}:{line}") from None
        self._warnings += [doubt for kind, doubt in doubts.items() if kind not in self._warned]
        self._warned.update(doubts)
        return flat, lines

    def _fit(self, cells: list[str], place: str, doubts: dict[str, str]) -> list[str]:
        width = self._width
        if "".join(cells[width:]).strip(PADDING):
            hint = f"put quotes around a cell that holds {show(self._separator)}"
            raise DataError(f"this row has {len(cells)} cells, but the table has {width}", hint=hint, place=place)
        if "short" not in doubts and "".join(cells).strip(PADDING) and any(self._layout.names[len(cells) :]):
            doubts["short"] = f"{place}: this row has only {len(cells)} of {width} cells, so the last are read as empty"
        return (cells + [""] * width)[:width]
