"""Excel workbooks, read with openpyxl.

One sheet is written out as tab-separated text, with a line for each of its rows. So titles, headers, totals and empty
rows are found as in any text table, and the line that a message names is the sheet's row.
"""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import islice
from typing import Any

from funfer.runtime.data import limits, numerals
from funfer.runtime.data.csv.sniff import row_type
from funfer.runtime.data.files import File
from funfer.runtime.data.labels import fold
from funfer.runtime.data.locations import show, show_all
from funfer.runtime.errors import DataError, did_you_mean
from funfer.runtime.schema import Input, Record

_SAVE_AS_CSV = "save the sheet as CSV"
_ROWS_SEARCHED = 200  # for a header
_MOST_ROWS = 2**20  # that Excel allows
_BREAKS = re.compile(r"\r\n|[\x00-\x1f]")
# A formula with no saved value. One whose value is the empty text has the type `str`.
_UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')
# A program that cannot compute formulas may save 0 for each, and ask that they be computed when the file is opened.
_ZERO_FORMULA = re.compile(rb'<c r="(\w+)"[^<>]*><f[^<>]*(?:/>|>[^<]*</f>)<v>0</v>')
_ASKS_TO_COMPUTE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]{1,3})([0-9]{1,7}):[A-Z]{1,3}([0-9]{1,7})"')

Row = Sequence[object]


def as_text(file: File, input: Input) -> File:
    """The sheet that holds this input."""
    try:
        import openpyxl
    except ModuleNotFoundError:
        hint = f"install it with `pip install openpyxl`, or {_SAVE_AS_CSV}"
        raise DataError("reading a spreadsheet needs openpyxl", hint=hint, place=file.name) from None
    with ExitStack() as stack:
        stream = stack.enter_context(open(stack.enter_context(file.on_disk(is_held=True)), "rb"))
        stack.enter_context(warnings.catch_warnings(action="ignore"))  # They are about styles and the like.
        try:
            archive = zipfile.ZipFile(stream)
            _check_unzipped_size(sum(entry.file_size for entry in archive.infolist()), file.name)
            book = stack.enter_context(closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)))
            sheet = _choose(book.worksheets, file, input)
            name = file.name if file.sheet or len(book.worksheets) == 1 else f"{file.name}#{sheet.title}"
            xml = archive.read(sheet._worksheet_path)
            _refuse_uncomputed(xml, archive, name)
            content = _written(list(_trimmed(_filled_down(_rows(sheet), xml, _columns(input)), name)))
        except (DataError, MemoryError):
            raise
        except Exception as error:  # A damaged file may fail in the zip, the XML or any cell, each in its own way.
            message = f"the workbook is damaged, or is not one: {str(error)[:200]}"
            raise DataError(message, hint=f"open it, and {_SAVE_AS_CSV}", place=file.name) from None
    if not content.strip():
        raise DataError("the sheet is empty", place=name)
    return File(name, lambda: io.BytesIO(content))


def _check_unzipped_size(size: int, name: str) -> None:
    """`zipfile` never gives more of an entry than the size that the archive states."""
    if size > limits.WORKBOOK_BYTES:
        message = f"the workbook unzips to more than {limits.WORKBOOK_BYTES >> 20} MiB, which is the limit"
        raise DataError(message, hint=_SAVE_AS_CSV, place=name)


def _refuse_uncomputed(xml: bytes, archive: zipfile.ZipFile, name: str) -> None:
    """Such a cell would be read as empty, or as 0."""
    is_stale = "xl/workbook.xml" in archive.namelist() and _ASKS_TO_COMPUTE.search(archive.read("xl/workbook.xml"))
    if found := _UNCOMPUTED.search(xml) or (is_stale and _ZERO_FORMULA.search(xml)):
        message = f"the formula in {found[1].decode()} has never been computed"
        raise DataError(message, hint="recalculate the workbook in a spreadsheet program, and save it", place=name)


def _choose(sheets: Sequence[Any], file: File, input: Input) -> Any:
    """The sheet that the path names, or the only one, or the one with the input's name, or with its columns."""
    titles = [sheet.title for sheet in sheets]
    if file.sheet is not None:
        if file.sheet not in titles:
            hint = did_you_mean(file.sheet, titles) or f"its sheets are {show_all(titles)}"
            raise DataError(f"the workbook has no sheet {show(file.sheet)}", hint=hint, place=file.name)
        return sheets[titles.index(file.sheet)]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    tops = {sheet: list(islice(filter(None, _trimmed(_rows(sheet), file.name)), _ROWS_SEARCHED)) for sheet in visible}
    filled = [sheet for sheet in visible if tops[sheet]]
    if not filled:
        raise DataError("every visible sheet of the workbook is empty", place=file.name)
    named = [sheet for sheet in filled if fold(sheet.title) == fold(input.name)]
    fitting = [sheet for sheet in filled if any(_is_header(row, _columns(input)) for row in tops[sheet])]
    for candidates in (filled, named, fitting):
        if len(candidates) == 1:
            return candidates[0]
    doubtful = [sheet.title for sheet in fitting or filled]
    message = f"{'each' if fitting else 'none'} of the sheets {show_all(doubtful)} has the columns of `{input.name}`"
    raise DataError(message, hint=f"name the sheet, as in {show(f'{file.name}#{doubtful[0]}')}", place=file.name)


def _columns(input: Input) -> set[str]:
    type = row_type(input)
    return {fold(name) for name, _ in type.fields} if isinstance(type, Record) else {fold(input.name)}


def _is_header(row: Row, columns: set[str]) -> bool:
    return columns <= {fold(str(cell)) for cell in row}


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs state a range that leaves cells out.
    yield from sheet.iter_rows(values_only=True)


def _filled_down(rows: Iterable[Row], xml: bytes, columns: set[str]) -> Iterator[Row]:
    """A cell that is merged down several rows gives its value to each.

    A row with nothing of its own in the input's columns gets none, for it is the lower part of one tall row.
    """
    from openpyxl.utils import column_index_from_string

    merges_from: dict[int, dict[int, int]] = {}  # for a first row, the last row in each column
    for letters, first, last in _MERGED.findall(xml):
        merges_from.setdefault(int(first), {})[column_index_from_string(letters.decode()) - 1] = int(last)
    if not merges_from:
        yield from rows
        return
    reaching: dict[int, tuple[object, int]] = {}  # for a column, the value and its last row
    used: set[int] = set()  # the input's columns, once the header is passed
    for number, row in enumerate(rows, 1):
        above = {at: value for at, (value, last) in reaching.items() if last >= number}
        cells = {at: cell for at, cell in enumerate(row) if cell not in (None, "") and at not in above}
        reaching = {at: reaching[at] for at in above}
        reaching |= {at: (cells[at], last) for at, last in merges_from.get(number, {}).items() if at in cells}
        if any(at in used or not used for at in cells):
            cells |= above
        if not used and _is_header(list(cells.values()), columns):
            used = {at for at, cell in cells.items() if fold(str(cell)) in columns}
        yield [cells.get(at) for at in range(max(len(row), max(above, default=-1) + 1))]


def _trimmed(rows: Iterable[Row], name: str) -> Iterator[Row]:
    """Each row up to its last cell that is filled, while the sheet is within the limits."""
    cells = widest = characters = 0
    for number, row in enumerate(rows, 1):
        width = next((len(row) - at for at, cell in enumerate(reversed(row)) if cell not in (None, "")), 0)
        cells, widest = cells + len(row), max(widest, width)
        if number > _MOST_ROWS or max(cells, number * widest if width else 0) > limits.SHEET_CELLS:
            message = (
                f"the sheet spans more than {limits.SHEET_CELLS:,} cells or {_MOST_ROWS:,} rows, which is the limit"
            )
            raise DataError(message, hint=f"delete any stray cells, or {_SAVE_AS_CSV}", place=f"{name}:{number}")
        # A workbook stores a text once, however many cells hold it.
        characters += sum(len(cell) for cell in row[:width] if isinstance(cell, str))
        _check_unzipped_size(characters, name)
        yield row[:width]


def _written(rows: list[Row]) -> bytes:
    """Without the empty rows below the table, and the empty columns to its left."""
    while rows and not rows[-1]:
        rows.pop()
    margin = min((next(at for at, cell in enumerate(row) if cell not in (None, "")) for row in rows if row), default=0)
    width = max(map(len, rows), default=0) - margin
    has_commas = any(
        isinstance(cell, str) and "," in cell and numerals.is_numeral(cell) for row in rows for cell in row
    )
    lines = []
    for row in rows:
        cells = [_spelled(cell, has_commas) for cell in row[margin:]]
        lines.append("\t".join(cells + [""] * (width - len(cells))) + "\n")
    return "".join(lines).encode(errors="backslashreplace")


def _spelled(cell: object, has_commas: bool) -> str:
    """Where some text `has_commas` in a numeral, the number 2.125 must not look like thousands."""
    match cell:
        case None:
            return ""
        case str():
            return '"' + _BREAKS.sub(" ", cell).replace('"', '""') + '"'
        case bool():
            return "true" if cell else "false"
        case float() if has_commas and numerals.TWO_READINGS.fullmatch(repr(cell)):
            return f"{cell!r}0"
        case datetime.datetime():
            return str(cell).removesuffix(" 00:00:00")
    return str(cell)
