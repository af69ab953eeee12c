"""Finding a text table's separator and header from its first lines, and from what the input's type expects."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice, pairwise

from funfer.runtime.data import numerals
from funfer.runtime.data.batches import PADDING, Notation
from funfer.runtime.data.labels import fold
from funfer.runtime.data.tables import option_of
from funfer.runtime.schema import Array, Index, Input, Record, Scalar, Tuple, Type, leaves

NO_SEPARATOR = "\x1f"
"""Stands for the separator of a table with one column, in which a comma is part of the cell."""
_SEPARATORS = ("\t", ";", ",", "|")
_SAMPLE_BYTES = 2**20
_SAMPLE_ROWS = 200


@dataclass(frozen=True)
class Layout:
    """The rows start after `skipped` lines. A table without a header has empty names."""

    notation: Notation
    names: list[str]
    skipped: int
    warning: str | None = None


@dataclass(frozen=True)
class _Row:
    """The cells of a row that is not empty, and the numbers of lines before its start and up to its end."""

    cells: list[str]
    start: int
    end: int


def row_type(input: Input) -> Type:
    """What one row of a table stands for."""
    type = option_of(input.type) or input.type
    return type.item if isinstance(type, Array) else input.type


def find(content: bytes, input: Input) -> Layout:
    head = content[: content.find(b"\n", _SAMPLE_BYTES) + 1 or None].decode()
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', head, re.IGNORECASE)
    if declared and declared[1].isascii() and declared[1] != '"':
        samples = {declared[1]: _sample(head, declared[1])[1:]}
    else:
        samples = {separator: _sample(head, separator) for separator in _SEPARATORS if separator in head}
        samples[NO_SEPARATOR] = _sample(head, NO_SEPARATOR)
    type = row_type(input)
    wanted = [field for field, _ in type.fields] if isinstance(type, Record) else [input.name]
    named = _by_name(samples, {fold(name) for name in wanted})
    if named is not None and (isinstance(type, Record) or _is_whole_header(samples, *named)):
        separator, at = named
        return _layout(separator, samples[separator][at:], True)
    separator = _by_shape(samples, input)
    if separator == NO_SEPARATOR and _is_spaced(samples[separator]):
        separator, samples[" "] = " ", _sample(head, " ")
    rows = _without_titles(samples[separator])
    if not rows:
        return Layout(Notation(separator), [""], content.count(b"\n") + 1)
    return _layout(separator, rows, *_has_header(rows, input))


def _sample(head: str, separator: str) -> list[_Row]:
    reader = csv.reader(io.StringIO(head), delimiter=separator, skipinitialspace=True)
    rows, start = [], 0
    try:
        for cells in islice(filter(None, reader), _SAMPLE_ROWS):
            cells = [cell.strip(PADDING) for cell in cells]
            if any(cells):
                rows.append(_Row(cells, max(start, reader.line_num - 1 - "".join(cells).count("\n")), reader.line_num))
            start = reader.line_num
    except csv.Error:
        pass  # The tokeniser reports it, with its line.
    return rows


def _layout(separator: str, rows: list[_Row], header: bool, warning: str | None = None) -> Layout:
    cells = {cell for row in rows[header:] for cell in row.cells if "," in cell}
    commas = separator != "," and any(numerals.decimal_mark(cell) == "," for cell in cells)
    first = rows[0]
    names = first.cells if header else [""] * len(first.cells)
    return Layout(Notation(separator, commas), names, first.end if header else first.start, warning)


def _by_name(samples: dict[str, list[_Row]], wanted: set[str]) -> tuple[str, int] | None:
    """The separator and row that show the most wanted names. Among equals, the fullest row, then the first."""
    best, found = (0, 0), None
    for separator, rows in reversed(samples.items()):
        for at, row in enumerate(rows):
            count = len(wanted.intersection(map(fold, row.cells)))
            score = (count, min(sum(map(bool, row.cells)), _width(rows[at:]) if count else 0))
            if count and score > best:
                best, found = score, (separator, at)
            if count == len(wanted) and (at + 1 == len(rows) or any(map(_is_value, rows[at + 1].cells)) or count > 1):
                break
    return found


def _is_whole_header(samples: dict[str, list[_Row]], separator: str, at: int) -> bool:
    """Whether a row that shows the input's name is the header, and neither a title nor a row of data."""
    rows = samples[separator]
    if any(_is_value(cell) for row in rows[:at] if len(row.cells) == len(rows[at].cells) for cell in row.cells):
        return False
    if len(rows[at].cells) > 1:
        return at + 1 == len(rows) or sum(map(bool, rows[at].cells)) > 1 or any(map(_is_value, rows[at + 1].cells))
    return all(numerals.is_numeral(row.cells[0]) for row in rows[at + 1 : at + 2])


def _by_shape(samples: dict[str, list[_Row]], input: Input) -> str:
    """The first separator that splits most rows alike."""
    keyed = isinstance(input.type, Array) and input.type.index is not None
    single = not keyed and isinstance(option_of(row_type(input)) or row_type(input), Scalar | Index)
    whole = samples.get(NO_SEPARATOR, [])
    if single and whole and all(numerals.is_numeral(row.cells[0]) for row in whole[1:]):
        first = whole[0].cells[0]
        # Without a header, 1,2 may as well be two columns.
        if not any(separator in first for separator in _SEPARATORS):
            return NO_SEPARATOR
    return next((separator for separator, rows in samples.items() if _width(rows) > 1), next(reversed(samples)))


def _is_spaced(rows: list[_Row]) -> bool:
    """Whether these are columns of numbers with spaces between, as `numpy.savetxt` writes them."""
    split = [row.cells[0].split() for row in rows[1:] or rows]
    return bool(split) and all(
        len(cells) > 1 and all(map(numerals.is_numeral, cells)) and not numerals.is_numeral(" ".join(cells))
        for cells in split
    )


def _width(rows: list[_Row]) -> int:
    """The usual number of cells, the lower rows deciding a tie."""
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0] if rows else 0


def _is_value(cell: str) -> bool:
    """Whether a cell is meant as a number or a truth value, even a faulty one, rather than as a column's name."""
    text = numerals.tidy(cell).lower()
    words = ("true", "false", "yes", "no", "inf", "-inf", "nan", "na", "n/a")
    return text in words or numerals.is_numeral(text) or re.match(r"[-+($€£]?\.?\d|#\S+[!?]$", text) is not None


def _without_titles(rows: list[_Row]) -> list[_Row]:
    """A title holds no value, and is narrower than the table or set apart from its header by an empty line."""
    width = _width(rows)
    for at, (row, below) in enumerate(pairwise(rows)):
        narrow = sum(map(bool, row.cells)) < width
        above_header = not any(map(_is_value, below.cells))
        if row.cells[0].startswith("#") and not _is_value(row.cells[0]):
            continue
        if any(map(numerals.is_numeral, row.cells)) and not (
            narrow and not _is_value(row.cells[0]) and len(row.cells) < width
        ):
            return rows[at:]
        if not (len(row.cells) < width or (above_header and (below.start > row.end or (narrow and row.cells[0])))):
            return rows[at:]
    return rows[-1:]


def _has_header(rows: list[_Row], input: Input) -> tuple[bool, str | None]:
    """Whether the first row names the columns, and a warning if that is a guess."""
    type, first = row_type(input), rows[0].cells
    if isinstance(type, Record) or (isinstance(type, Array) and type.index is not None):
        return True, None
    counting = [str(position) for position in range(len(first))]
    if len(first) > 1 and first == ["", *counting[:-1]]:
        return True, None
    if first == counting and len(rows) > 1 and all("." in cell for cell in rows[1].cells):
        if len(first) == 1:
            return False, "`0` is read as a value; if it is the header that pandas writes, give the column a name"
        return True, "this line is read as the header that pandas writes; if it is data, put a header above it"
    kinds = [leaf.type for leaf in leaves(option_of(type) or type)]
    if any(isinstance(kind, Scalar) for kind in kinds):
        keyed = isinstance(input.type, Array) and input.type.index is not None
        cells = first[keyed:]
        if isinstance(type, Tuple) and len(cells) == len(kinds):
            cells = [cell for cell, kind in zip(cells, kinds, strict=True) if isinstance(kind, Scalar)]
        letters = Scalar("bool") in kinds and all(cell in ("T", "F") for cell in cells)
        return not (letters or any(_is_value(cell) or cell.startswith("[") for cell in cells)), None
    indexes = [kind for kind in kinds if isinstance(kind, Index)]
    if cases := {fold(case) for index in indexes for case in index.cases or ()}:
        return cases.isdisjoint(map(fold, first)), None
    names = {fold(name).removesuffix("s") for name in (input.name, *(index.name for index in indexes))}
    if any(name in fold(cell) for name in names for cell in first if len(name) > 2 or name == fold(cell)):
        return True, None
    if any(map(numerals.is_numeral, first)) or {cell for row in rows[1:] for cell in row.cells}.intersection(first):
        return False, None
    return True, "this line is read as the header; if it holds labels, put a header above it"
