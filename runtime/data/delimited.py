"""Tables as text: CSV, TSV and their kin.

Python's `csv` module defines how a file is split. pyarrow splits a large file instead when that is sure to give the
same cells. All that follows is shared.
"""

import csv
import io
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import chain, islice
from operator import itemgetter
from typing import Literal

import numpy as np

from funfer.runtime.data import layout, numerals
from funfer.runtime.data.batches import PADDING, Cells, ListCells, Table
from funfer.runtime.data.scalars import scalars
from funfer.runtime.data.sites import Given, Ints, Path, Root, show
from funfer.runtime.data.tables import option_of
from funfer.runtime.errors import DataError
from funfer.runtime.schema import Array, Input, Record, Tuple

# Up to about this many cells, importing pyarrow takes longer than it saves.
LARGE_CELLS = 250_000

_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me|ma)?:?|gesamt|totale?|totaal|合計|合计|итого", re.IGNORECASE)
_SUMMARY = re.compile(r".*\b(totals?|sum|all|overall|average|avg|mean)\b.*", re.IGNORECASE)
_NOTE = re.compile(rb'\s*"?(#+ |\*+ ?\w|\(\d+ rows|(data )?(sources?|notes?|quelle|fuente)\s*:)', re.IGNORECASE)
Columns = Callable[[int], Cells]


def load(content: bytes, name: str, input: Input, warnings: list[str]) -> Given:
    found = layout.find(content, input)
    warnings += [f"{name}:{line}: {doubt}" for line, doubt in found.doubts]
    body = _Body(content, name, found)
    body.drop_notes(warnings)
    columns, length = body.split(warnings)
    columns = cache(columns)
    names = list(found.names)
    while len(names) > 1 and not names[-1] and columns(len(names) - 1).among([""]).all():
        names.pop()

    kept = np.ones(length, bool)
    empty = _rows_equal(columns, [""] * len(names))
    if not _may_be_empty(input, len(names)):
        kept[empty] = False
    elif len(empty):
        warnings.append(f"{body.place(empty[0])}: an empty row is read as missing values; remove it if it is not a row")
    if len(names) > 1 and any(names):
        kept[_rows_equal(columns, names)] = False  # Files joined end to end repeat their header.
    rows = np.flatnonzero(kept)
    if (
        len(rows) > 1
        and len(names) > 1
        and _are_units(*([columns(i)[row] for i in range(len(names))] for row in rows[:2]))
    ):
        warnings.append(f"{body.place(rows[0])}: this row has no numbers; if it holds units or names, remove it")
    rows = _without_total(columns, len(names), rows, body, warnings)

    def locate(path: Path) -> str:
        if path and isinstance(path[0], int) and isinstance(option_of(input.type) or input.type, Array):
            return body.place(rows[path[0]])
        return f"{name}:{max(1, found.skipped)}"

    table = Table(names, columns if len(rows) == length else lambda i: columns(i).take(rows), len(rows))
    return Given(table, locate, warnings)


class _QuoteError(DataError):
    pass


class _Body:
    """The lines below the header."""

    def __init__(self, content: bytes, name: str, found: layout.Layout):
        start = 0
        for _ in range(found.skipped):
            start = content.find(b"\n", start) + 1 or len(content)
        self._content = content[start:].rstrip(b"\n \x1a")
        self._name, self._layout = name, found
        self._separator, self._width = found.notation.separator, len(found.names)
        self._has_quoting = True

    def drop_notes(self, warnings: list[str]) -> None:
        """Leave out the lines at the end that have one cell, and start as a comment or a footnote does."""
        content, filler = self._content, b" \n" + self._separator.encode()
        end, scanned = len(content), len(content)
        while self._width > 1 and scanned > 0:
            start = content.rfind(b"\n", 0, scanned) + 1
            line = content[start:scanned].rstrip(filler)
            if line:
                is_one_cell = filler[2:] not in line or re.fullmatch(rb'"[^"]*"', line)
                if not (_NOTE.match(line) and is_one_cell) or line.count(b'"') % 2:
                    break
                end = start
            scanned = start - 1
        if end < len(content):
            line_number = self._layout.skipped + content.count(b"\n", 0, end) + 1
            warnings.append(f"{self._name}:{line_number}: from here on the lines are read as notes below the table")
            self._content = content[:end].rstrip(b"\n ")

    def split(self, warnings: list[str]) -> tuple[Columns, int]:
        """The columns and their length. Blank lines count as rows only where there is one column."""
        notation = self._layout.notation
        work = self._content.count(b"\n") * (self._width + 2)  # Starting a row costs as much as two cells.
        if work >= (LARGE_CELLS // 50 if "pyarrow.compute" in sys.modules else LARGE_CELLS):
            from funfer.runtime.data import arrow

            if (split := arrow.split(self._content, notation, self._width)) is not None:
                return split
        try:
            cells = self._cells(warnings)
        except _QuoteError:
            if self._separator == " ":
                raise
            separator = re.escape(self._separator.encode())
            as_saved, self._content = self._content, re.sub(rb'" +(?=%b|\n|$)' % separator, b'"', self._content)
            try:
                cells = self._cells(warnings)
            except _QuoteError as error:
                # Many programs write tab-separated text without any quoting.
                if self._separator != "\t" or re.search(rb'(?m)(^|\t)"[^"\t\n]*"(\t|$)', as_saved):
                    raise
                self._content, self._has_quoting = as_saved, False
                cells = self._cells(warnings)
                warnings.append(f"{error.place}: a quote does not enclose its cell, so all quotes are read as text")
        return lambda position: ListCells(cells[position :: self._width], notation), len(cells) // self._width

    def place(self, row: int) -> str:
        line, _ = next(islice(self._rows([]), int(row), None))
        return f"{self._name}:{line}"

    def _cells(self, warnings: list[str]) -> list[str]:
        # One flat list, since keeping a list per row sets the garbage collector to work.
        noted: list[str] = []
        cells = list(chain.from_iterable(map(itemgetter(1), self._rows(noted))))
        warnings += noted
        return cells

    def _rows(self, warnings: list[str]) -> Iterator[tuple[int, list[str]]]:
        """Each row's first line, and its cells, as many as the header has."""
        lines = io.TextIOWrapper(io.BytesIO(self._content), "utf-8", newline="\n")
        quote = '"' if self._has_quoting else None
        reader = csv.reader(lines, delimiter=self._separator, quotechar=quote, skipinitialspace=True, strict=True)
        width, first = self._width, self._layout.skipped + 1
        line, comments = first, []
        try:
            for cells in reader:
                if len(cells) == width:
                    yield line, cells
                elif len(cells) == 1 and cells[0].startswith("# "):
                    comments.append(line)
                elif width == 1 or len(cells) > 1 or "".join(cells).strip(PADDING):
                    yield line, self._fit(cells, f"{self._name}:{line}", warnings)
                line = first + reader.line_num
        except csv.Error as error:
            problem = "a quote that opens in this row is not closed at the end of a cell"
            if "limit" in str(error):
                problem = f"a cell is longer than {csv.field_size_limit()} characters, or its quote is not closed"
            hint = 'inside a quoted cell, write a quote as ""'
            raise _QuoteError(problem, hint=hint, place=f"{self._name}:{line}") from None
        if comments:
            warnings.append(
                f"{self._name}:{comments[0]}: a line of one cell that starts with `# ` is read as a comment"
            )

    def _fit(self, cells: list[str], place: str, warnings: list[str]) -> list[str]:
        width = self._width
        if "".join(cells[width:]).strip(PADDING):
            hint = f"put quotes around a cell that holds {show(self._separator)}"
            raise DataError(f"this row has {len(cells)} cells, but the table has {width}", hint=hint, place=place)
        if not warnings and any(self._layout.names[len(cells) :]) and "".join(cells).strip(PADDING):
            warnings.append(f"{place}: this row has only {len(cells)} of {width} cells, so the last are read as empty")
        return (cells + [""] * width)[:width]


def _rows_equal(columns: Columns, cells: Sequence[str]) -> Ints:
    rows = np.flatnonzero(columns(0).among(cells[:1]))
    for position in range(1, len(cells)):
        if len(rows):
            rows = rows[columns(position).take(rows).among([cells[position]])]
    return rows


def _are_units(first: list[str], second: list[str]) -> bool:
    """Whether a row without any number has text above a number."""
    above = [upper for upper, lower in zip(first, second, strict=True) if numerals.is_numeral(lower)]
    return not any(map(numerals.is_numeral, first)) and not numerals.MISSING_NUMBERS.issuperset(above)


def _may_be_empty(input: Input, width: int) -> bool:
    """Whether every column is an `option`, so that an empty row can be meant."""
    match type := layout.row_type(input):
        case Record(fields):
            return len(fields) == width and all(option_of(item) for _, item in fields)
        case Tuple(items):
            return all(map(option_of, items))
        case Array(item):
            return option_of(item) is not None
    return width == 1 and option_of(type) is not None


def _without_total(columns: Columns, width: int, rows: Ints, body: _Body, warnings: list[str]) -> Ints:
    """Leave out a last row that calls itself a total and holds a column's sum. Warn of other rows that may be such."""
    if len(rows) < 2 or width < 2:
        return rows
    for which, at, others in (("first", rows[0], rows[1:]), ("last", rows[-1], rows[:-1])):
        cells = [columns(position)[int(at)] for position in range(width)]
        word = next((cell for cell in cells if cell), "")
        is_total = bool(_TOTAL.fullmatch(word))
        if not (is_total or _SUMMARY.fullmatch(word)):
            if which == "first" or cells[0] or len(rows) < 3:
                continue
            word = ""
        if np.count_nonzero(columns(cells.index(word)).take(rows).among([word])) > 1:
            continue
        numeric = [columns(i).take(np.append(others, at)) for i, cell in enumerate(cells) if numerals.is_numeral(cell)]
        held = set(map(_last_of, numeric))
        row = f"{body.place(at)}: the {which} row, {show(word) if word else 'which has no name'},"
        if is_total and which == "last" and "sum" in held:
            warnings.append(f"{row} holds the totals of those above, and is left out")
            return others
        if (is_total and which == "last") or "sum" in held or (word and "mean" in held):
            warnings.append(f"{row} is read as data; remove it if it holds totals or averages")
    return rows


def _last_of(cells: Cells) -> Literal["sum", "mean"] | None:
    """What the last number is of those above it."""
    filled = cells.take(np.flatnonzero(~cells.among(numerals.MISSING_NUMBERS)))
    try:
        values = scalars("real", filled, Root("", 0, Given(None)))
    except DataError:
        return None
    last = float(values[-1])
    if last == 0 or len(values) < 2:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        total = float(values[:-1].sum())
    if abs(total - last) <= 1e-4 * abs(last):
        return "sum"
    # An average is saved as it is shown, rounded.
    return "mean" if abs(total / (len(values) - 1) - last) <= 1e-2 * abs(last) else None
