"""Excel workbooks, read with openpyxl.

One sheet is written out as tab-separated text, with a line for each of its rows. So titles, headers, totals and empty
rows are found as in any text table, and the line that a message names is the sheet's row.
"""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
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
            _refuse_uncomputed(archive.read(sheet._worksheet_path), name)
            content = _written(list(_rows(sheet, name)))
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


def _refuse_uncomputed(xml: bytes, name: str) -> None:
    """Such a cell would be read as empty."""
    if found := _UNCOMPUTED.search(xml):
        message = f"the formula in {found[1].decode()} has never been computed"
        raise DataError(message, hint="open the workbook in a spreadsheet program, and save it", place=name)


def _choose(sheets: Sequence[Any], file: File, input: Input) -> Any:
    """The sheet that the path names, or the only one, or the one with the input's name, or with its columns."""
    titles = [sheet.title for sheet in sheets]
    if file.sheet is not None:
        if file.sheet not in titles:
            hint = did_you_mean(file.sheet, titles) or f"its sheets are {show_all(titles)}"
            raise DataError(f"the workbook has no sheet {show(file.sheet)}", hint=hint, place=file.name)
        return sheets[titles.index(file.sheet)]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    tops = {sheet: list(islice(filter(None, _rows(sheet, file.name)), _ROWS_SEARCHED)) for sheet in visible}
    filled = [sheet for sheet in visible if tops[sheet]]
    if not filled:
        raise DataError("every visible sheet of the workbook is empty", place=file.name)
    type = row_type(input)
    columns = {fold(name) for name, _ in type.fields} if isinstance(type, Record) else {fold(input.name)}
    named = [sheet for sheet in filled if fold(sheet.title) == fold(input.name)]
    fitting = [sheet for sheet in filled if any(columns <= {fold(str(cell)) for cell in row} for row in tops[sheet])]
    for candidates in (filled, named, fitting):
        if len(candidates) == 1:
            return candidates[0]
    doubtful = [sheet.title for sheet in fitting or filled]
    message = f"{'each' if fitting else 'none'} of the sheets {show_all(doubtful)} has the columns of `{input.name}`"
    raise DataError(message, hint=f"name the sheet, as in {show(f'{file.name}#{doubtful[0]}')}", place=file.name)


def _rows(sheet: Any, name: str) -> Iterator[Sequence[object]]:
    """Each row from the first, up to its last cell that is filled."""
    sheet.reset_dimensions()  # Some programs state a range that leaves cells out.
    cells = widest = characters = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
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


def _written(rows: list[Sequence[object]]) -> bytes:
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
