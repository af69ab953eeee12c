"""Finding a text table's separator and header from its first lines, and from what the input's type expects."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice, pairwise

from funfer.runtime.data import limits, numerals
from funfer.runtime.data.batches import PADDING, Notation
from funfer.runtime.data.labels import fold
from funfer.runtime.data.text import SAMPLE_BYTES
from funfer.runtime.errors import DataError
from funfer.runtime.schema import Array, Index, Input, Record, Scalar, Tuple, Type, leaves, option_of

NO_SEPARATOR = "\x1f"
"""Stands for the separator of a table with one column, in which a comma is part of the cell."""
_SEPARATORS = ("\t", ";", ",", "|")
_COMMENT = re.compile(r"#+(\s|$|\w+:)")
_RULE = re.compile(r":?[-=]{3,}:?")
_LINE = re.compile(r".*\n|.+")
_SAMPLE_ROWS = 200


@dataclass(frozen=True)
class Dialect:
    """The rows start after `skipped` lines. Without a header the names are empty. `doubts` are warnings by line.

    The `sample` holds the cells of the first rows.
    """

    notation: Notation
    names: list[str]
    skipped: int
    doubts: tuple[tuple[int, str], ...] = ()
    sample: tuple[list[str], ...] = ()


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


def find(content: bytes, input: Input, name: str) -> Dialect:
    """`content` is the start of the file with that name, in whole lines."""
    head = content[: content.find(b"\n", SAMPLE_BYTES) + 1 or None].decode()
    _check_width(head, name)
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', head, re.IGNORECASE)
    if declared and declared[1].isascii() and declared[1] != '"':
        samples = {declared[1]: _sample(head, declared[1])[1:]}
    else:
        samples = {separator: _sample(head, separator) for separator in _SEPARATORS if separator in head}
        if found := _by_first_row(samples, input):
            return found
        samples[NO_SEPARATOR] = _sample(head, NO_SEPARATOR)
    type = row_type(input)
    wanted = [field for field, _ in type.fields] if isinstance(type, Record) else [input.name]
    if index := key_of(input):
        wanted.append(index.name)
    folded = {fold(name) for name in wanted}
    named = _by_name(samples, folded)
    if isinstance(type, Record) and not declared:
        fields = {fold(field) for field, _ in type.fields}
        is_whole = named is not None and fields <= set(map(fold, samples[named[0]][named[1]].cells))
        if not is_whole and (found := _by_fields(head, samples, fields)):
            return found
    if named is not None and (isinstance(type, Record) or _is_whole_header(samples[named[0]], named[1])):
        separator, at = named
        return _layout(separator, samples[separator][at:], True, [])

    single = not index and isinstance(option_of(type) or type, Scalar | Index)
    separator = _by_shape(samples, type if single else None)
    if separator == NO_SEPARATOR and not single and _is_spaced(samples[separator]):
        separator, samples[" "] = " ", _sample(head, " ")
    rows = samples[separator]
    if not rows:
        return Dialect(Notation(separator), [""], head.count("\n") + (not head.endswith("\n")))
    width, titles = _width(rows), _count_titles(rows)
    header, doubt = _has_header(rows[titles:], input)
    doubts = [(rows[titles].start + 1, doubt)] if doubt else []
    unmarked = [row for row in rows[:titles] if not _COMMENT.match(row.cells[0])]
    if unmarked and (not header or sum(map(bool, unmarked[-1].cells)) == width):
        doubts.insert(0, (unmarked[-1].start + 1, "this line is read as a title above the table, not as its header"))
    return _layout(separator, rows[titles:], header, doubts)


def _check_width(head: str, name: str) -> None:
    """Each line is about to be split in every way, and its cells take far more room than its text."""
    half = max(1, limits.COLUMNS // 2)  # a line that is long enough covers one of these stretches
    if all(head.find("\n", at, at + half) >= 0 for at in range(0, len(head) - half + 1, half)):
        return
    for number, line in enumerate(head.split("\n"), 1):
        if len(line) >= limits.COLUMNS and max(map(line.count, (*_SEPARATORS, " "))) >= limits.COLUMNS:
            message = f"this row has more than {limits.COLUMNS:,} cells, which is the limit"
            raise DataError(message, place=f"{name}:{number}")


def key_of(input: Input) -> Index | None:
    return input.type.index if isinstance(input.type, Array) else None


def _sample(head: str, separator: str) -> list[_Row]:
    reader = csv.reader((line[0] for line in _LINE.finditer(head)), delimiter=separator, skipinitialspace=True)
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


def _layout(separator: str, rows: list[_Row], header: bool, doubts: list[tuple[int, str]]) -> Dialect:
    notation = _notation(separator, {cell for row in rows[header:] for cell in row.cells if not cell.isdigit()})
    first = rows[0]
    if header and rows[1:] and all(_RULE.fullmatch(cell) for cell in rows[1].cells if cell) and _filled(rows[1]) > 1:
        first = _Row(first.cells, first.start, rows[1].end)
    names = first.cells if header else [""] * len(first.cells)
    if header and separator in "\t " and _lacks_corner(names, [row.cells for row in rows[1:]]):
        names = ["", *names]
        doubt = "the header is one cell short, so each row is read as starting with its name, as R writes it"
        doubts = [*doubts, (first.start + 1, doubt)]
    sample = tuple(row.cells for row in rows[header:] if len(row.cells) > 1 or len(names) == 1)
    return Dialect(notation, names, first.end if header else first.start, tuple(doubts), sample)


def _lacks_corner(names: list[str], below: list[list[str]]) -> bool:
    """Whether every row has one cell more than the header, and starts with a name of its own."""
    is_wider = all(len(cells) == len(names) + 1 and cells[-1] for cells in below)
    return all(names) and is_wider and len({cells[0] for cells in below}) == len(below) > 1


def _notation(separator: str, cells: set[str]) -> Notation:
    if separator == "," and "," not in "".join(cells):  # Then no reading is in doubt.
        return Notation(separator)
    marks = set(map(numerals.decimal_mark, cells))
    if separator == "," and "," in marks:  # Such a cell may be a list, so it speaks only for its own column.
        return Notation(separator)
    groupings = frozenset(filter(None, map(numerals.grouping_mark, cells)))
    return Notation(separator, "," in marks, "." in marks, groupings)


def _by_first_row(samples: dict[str, list[_Row]], input: Input) -> Dialect | None:
    """The usual table needs no search: it has one kind of separator, and starts with the names of several fields."""
    type = row_type(input)
    if len(samples) != 1 or not isinstance(type, Record) or key_of(input):
        return None
    [(separator, rows)], fields = samples.items(), {fold(field) for field, _ in type.fields}
    is_header = len(fields) > 1 and bool(rows) and fields <= set(map(fold, rows[0].cells))
    return _layout(separator, rows, True, []) if is_header else None


def _by_fields(head: str, samples: dict[str, list[_Row]], fields: set[str]) -> Dialect | None:
    """A header with every field, though it stands behind a `#` or between spaces, as NumPy's `savetxt` writes it."""
    bare = re.sub(r"(?m)^# *", "", head)
    for separator in (*samples, " "):
        rows = _sample(bare, separator)
        for at, (row, below) in enumerate(pairwise(rows)):
            # A title may hold the fields' names among its words.
            if (
                fields <= set(map(fold, row.cells))
                and len(row.cells) == len(below.cells)
                and any(map(_is_value, below.cells))
            ):
                return _layout(separator, rows[at:], True, [])
    return None


def _by_name(samples: dict[str, list[_Row]], wanted: set[str]) -> tuple[str, int] | None:
    """The separator and the first row that show the most wanted names."""
    best, found = (0, 0), None
    for separator, rows in reversed(samples.items()):
        counts = []
        for row in rows:
            counts.append(len(wanted.intersection(map(fold, row.cells))))
            if len(wanted) in counts[-2:-1]:
                break
        if not any(counts):
            continue
        at = counts.index(max(counts))
        # A title may be the name of the one column that is wanted.
        if counts[at + 1 : at + 2] == [counts[at]] and _filled(rows[at]) == 1 and rows[at].cells[0]:
            at += _filled(rows[at + 1]) > 1
        if (score := (counts[at], _filled(rows[at]))) > best:
            best, found = score, (separator, at)
    return found


def _is_whole_header(rows: list[_Row], at: int) -> bool:
    """Whether a row that shows the input's name is the header, and neither a title nor a row of data."""
    header, below = rows[at], rows[at + 1 : at + 2]
    above = [row for row in rows[:at] if len(row.cells) == len(header.cells) and not _COMMENT.match(row.cells[0])]
    if above and above[-1].end == header.start and _filled(above[-1]) >= _filled(header):
        return False
    if any(_is_value(cell) for row in above for cell in row.cells):
        return False
    if len(header.cells) == 1:
        return all(numerals.is_numeral(row.cells[0]) for row in below)
    return _filled(header) > 1 or all(any(map(_is_value, row.cells)) for row in below)


def _by_shape(samples: dict[str, list[_Row]], single: Type | None) -> str:
    """The first separator that splits most rows alike, unless a `single` value per row is wanted and to be had."""
    whole = samples.get(NO_SEPARATOR)
    # Without a header, 1,2 may as well be two columns.
    if single is not None and whole and not any(separator in whole[0].cells[0] for separator in _SEPARATORS):
        labels = isinstance(option_of(single) or single, Index) and all(row.start == whole[0].end for row in whole[1:2])
        if labels or all(numerals.is_numeral(row.cells[0]) for row in whole[1:]):
            return NO_SEPARATOR
    return next((separator for separator, rows in samples.items() if _width(rows) > 1), next(reversed(samples)))


def _is_spaced(rows: list[_Row]) -> bool:
    """Whether these are columns of numbers with spaces between, as `numpy.savetxt` writes them."""
    split = [row.cells[0].split(" ") for row in rows[1:] or rows]
    return bool(split) and all(len(cells) > 1 and all(map(numerals.is_numeral, filter(None, cells))) for cells in split)


def _filled(row: _Row) -> int:
    return sum(map(bool, row.cells))


def _width(rows: list[_Row]) -> int:
    """The usual number of cells, the lower rows deciding a tie."""
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0] if rows else 0


def _is_value(cell: str) -> bool:
    """Whether a cell is meant as a number or a truth value, even a faulty one, rather than as a column's name."""
    text = numerals.tidy(cell).lower()
    words = ("true", "false", "yes", "no", "inf", "-inf", "nan", "na", "n/a")
    return text in words or numerals.is_numeral(text) or re.match(r"[-+($€£]?\.?\d|#\S+[!?]$", text) is not None


def _count_titles(rows: list[_Row]) -> int:
    """A title is a comment, or is narrower than the table, or is set apart from the header by an empty line."""
    width = _width(rows)
    for at, (row, below) in enumerate(pairwise(rows)):
        above_header = not any(map(_is_value, below.cells))
        if _is_value(row.cells[0]):
            title = False
        elif _COMMENT.match(row.cells[0]) and (above_header or _filled(row) == 1):
            title = True
        elif len(row.cells) < width:
            title = above_header or (len(row.cells) == 1 and any(map(_is_value, rows[-1].cells)))
        else:
            apart = below.start > row.end or (_filled(row) < width and row.cells[0] != "")
            title = above_header and apart and not any(map(_is_value, row.cells))
        if not title:
            return at
    return len(rows) - 1


def _has_header(rows: list[_Row], input: Input) -> tuple[bool, str | None]:
    """Whether the first row names the columns, and a warning if that is a guess."""
    type, first = row_type(input), rows[0].cells
    if isinstance(type, Record) or (isinstance(type, Array) and type.index is not None):
        return True, None
    if (numbered := _numbered_header(rows, type)) is not None:
        return numbered
    kinds = [leaf.type for leaf in leaves(option_of(type) or type)]
    if any(isinstance(kind, Scalar) for kind in kinds):
        cells = first[1:] if key_of(input) else first
        if isinstance(type, Tuple) and len(cells) == len(kinds):
            cells = [cell for cell, kind in zip(cells, kinds, strict=True) if isinstance(kind, Scalar)]
        letters = Scalar("bool") in kinds and all(cell in ("T", "F") for cell in cells)
        return not (letters or any(_is_value(cell) or cell.startswith("[") for cell in cells)), None
    return _has_header_over_labels(rows, input.name, [kind for kind in kinds if isinstance(kind, Index)])


def _numbered_header(rows: list[_Row], type: Type) -> tuple[bool, str | None] | None:
    """As `_has_header`, for a first row that may name the columns by numbers. pandas counts them from 0."""
    first, below = rows[0].cells, [row.cells for row in rows[1:]]
    counting = [str(position) for position in range(len(first))]
    corner = first.count("")
    if 0 < corner < len(first) and not any(first[:corner]):
        may_be_data = any(leaf.type == Index("option", ("None", "Some")) for leaf in leaves(type))
        has_row_names = bool(below) and all(cells[0] for cells in below)
        if first[corner:] == counting[:-corner] or (has_row_names and isinstance(type, Array) and not may_be_data):
            return True, None
    if not below or not all(cell.isascii() and cell.isdigit() and len(cell) < 10 for cell in first):
        return None
    is_above_reals = all("." in cell for cell in below[0])
    if first == counting and is_above_reals and len(first) > 1:
        return True, "this line is read as the header that pandas writes; if it is data, put a header above it"
    # A few small numbers are no surprise above other small numbers.
    is_unlike_rest = {*counting, str(len(first))}.isdisjoint(cell for cells in below for cell in cells)
    if first == counting and (is_above_reals or is_unlike_rest or len(first) > 2):
        if len(first) == 1:
            return False, "`0` is read as a value; if it is the header that pandas writes, give the column a name"
        return False, "this line is read as data; if it is the header that pandas writes, give the columns names"
    if len(first) > 1 and is_above_reals and all(int(right) == int(left) + 1 for left, right in pairwise(first)):
        return False, "this line is read as data; if it is a header, start the columns' names with a letter"
    return None


def _has_header_over_labels(rows: list[_Row], name: str, indexes: list[Index]) -> tuple[bool, str | None]:
    first, below = rows[0].cells, {cell for row in rows[1:] for cell in row.cells}
    cases = [case for index in indexes for case in index.cases or ()]
    if not set(map(fold, cases)).isdisjoint(map(fold, first)):
        return False, None
    stems = {fold(name).removesuffix("s"), *(fold(index.name) for index in indexes)}
    # `home_team` names a column of teams, but `Team A` above `Team B` is one of them.
    telling = {stem for stem in stems if len(stem) > 2 and stem not in fold("".join(below))}
    if any(cell.removesuffix("s") in stems or any(stem in cell for stem in telling) for cell in map(fold, first)):
        return True, None
    if any(map(numerals.is_numeral, first)) or below.intersection(first) - {""}:
        return False, None
    return True, "this line is read as the header; if it holds labels, put a header above it"
