"""Tables as text: CSV, TSV and their kin.

    bytes ─text→ lines ─cutting→ runs of rows ─splitting→ cells ─here→ the rows that are data

A file that is read whole is one run. The few questions that only the whole file can answer, such as whether its last
row holds totals, take another pass over the runs when they arise.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from funfer.runtime.data import numerals, text
from funfer.runtime.data.batches import ListCells, RecordBatch
from funfer.runtime.data.columns import Ints
from funfer.runtime.data.csv import sniff, totals
from funfer.runtime.data.csv.cells import Rows, Splitter
from funfer.runtime.data.files import File
from funfer.runtime.data.locations import Given, Places, Precedents
from funfer.runtime.schema import Array, Index, Input, Record, Scalar, Tuple, option_of


def pieces(file: File, input: Input, size: int | None, precedents: Precedents) -> Iterator[Given]:
    """At most `size` rows at a time, or all at once. A piece may be empty."""
    table = _TextTable(file, input, size, precedents.warnings)
    precedents.sample = table.sample
    whole = f"{file.name}:{max(1, table.layout.skipped)}"
    has_rows = isinstance(option_of(input.type) or input.type, Array)
    for rows in table.data():
        places = Places.of_lines(file.name, whole, rows.lines if has_rows else rows.lines[:0])
        yield Given(RecordBatch(table.names, rows.column, len(rows)), places)
        del rows


class _TextTable:
    def __init__(self, file: File, input: Input, size: int | None, warnings: list[str]):
        self._file, self._input, self._size, self._warnings = file, input, size, warnings
        found = self.layout = sniff.find(text.head(file.blocks([]), text.SAMPLE_BYTES + 1), input, file.name)
        self._runs = Splitter(file, found, warnings).runs(size)
        warnings += [f"{file.name}:{line}: {doubt}" for line, doubt in found.doubts]
        self._first = [next(self._runs)]
        self._only = self._first[0] if self._first[0].is_last else None
        self.names = found.names[: self._width()]
        self.sample = RecordBatch(
            self.names,
            lambda at: ListCells(["".join(cells[at : at + 1]) for cells in found.sample], found.notation),
            len(found.sample),
        )

    def data(self) -> Iterator[Rows]:
        """The runs without the rows that are not data."""
        width = len(self.names)
        runs = self._kept(chain(map(list.pop, [self._first]), self._runs), self._warnings)
        rows: Rows | None = next(runs)
        assert rows is not None
        self._check_top(rows)
        while rows is not None:
            following = None
            if suspect := totals.suspect("last", rows, width):
                following = next(runs, None)
                if not following and self._judge(suspect):
                    rows = rows.take(np.arange(len(rows) - 1))
            yield rows
            del rows  # Two runs at once would be twice the memory.
            rows = next(runs, None) if following is None else following

    def _again(self) -> Iterable[Rows]:
        return Splitter(self._file, self.layout, []).runs(self._size) if self._only is None else [self._only]

    def _width(self) -> int:
        """The number of columns, without those at the end that have neither a name nor a value."""
        names, row = self.layout.names, sniff.row_type(self._input)
        width = max((at + 1 for at, name in enumerate(names) if name), default=1)
        is_moot = isinstance(row, Record) and not _may_be_empty(self._input, len(row.fields))
        runs = iter(self._first if is_moot else chain(self._first, islice(self._again(), 1, None)))
        while width < len(names) and (rows := next(runs, None)) is not None:
            filled = (at + 1 for at in reversed(range(width, len(names))) if not rows.column(at).among([""]).all())
            width = next(filled, width)
        return width

    def _kept(self, runs: Iterable[Rows], warnings: list[str]) -> Iterator[Rows]:
        """The runs without empty rows and repeated headers. Only the last may be left with no row."""
        names, has_warned = self.names, False
        # Where items are known by their position alone, an empty row among them may be a missing value.
        row = sniff.row_type(self._input)
        is_positional = isinstance(row, Scalar | Index | Array) and not sniff.key_of(self._input)
        first_empty = None
        for rows in runs:
            kept = np.ones(len(rows), bool)
            empty = _rows_equal(rows, [""] * len(names))
            if not _may_be_empty(self._input, len(names)):
                kept[empty] = False
                if first_empty is None and len(empty):
                    first_empty = rows.lines[empty[0]]
                if is_positional and not has_warned and first_empty and (rows.lines[kept] > first_empty).any():
                    doubt = "this empty row is left out; if it is a missing value, declare the type as an `option`"
                    warnings.append(f"{self._file.name}:{first_empty}: {doubt}")
                    has_warned = True
            elif len(empty) and not has_warned:
                doubt, has_warned = "an empty row is read as missing values; remove it if it is not a row", True
                warnings.append(f"{self._file.name}:{rows.lines[empty[0]]}: {doubt}")
            if len(names) > 1 and any(names):
                kept[_rows_equal(rows, names)] = False  # Files joined end to end repeat their header.
            if rows.is_last or kept.any():
                yield rows if kept.all() else rows.take(np.flatnonzero(kept))
            del rows

    def _check_top(self, first: Rows) -> None:
        width = len(self.names)
        runs = [first] if len(first) > 1 else self._kept(self._again(), [])
        top = list(islice((rows.cells(row, width) for rows in runs for row in range(len(rows))), 2))
        if len(top) > 1 and width > 1 and _are_units(*top):
            doubt = "this row has no numbers; if it holds units or names, remove it"
            self._warnings.append(f"{self._file.name}:{first.lines[0]}: {doubt}")
        if suspect := totals.suspect("first", first, width):
            self._judge(suspect)

    def _judge(self, suspect: totals.Suspect) -> bool:
        return totals.judge(suspect, self._kept(self._again(), []), self.sample, self._file.name, self._warnings)


def _rows_equal(table: Rows, cells: Sequence[str]) -> Ints:
    rows = np.flatnonzero(table.column(0).among(cells[:1]))
    for position in range(1, len(cells)):
        if len(rows):
            rows = rows[table.column(position).take(rows).among([cells[position]])]
    return rows


def _are_units(first: list[str], second: list[str]) -> bool:
    """Whether a row without any number has text above a number."""
    above = [upper for upper, lower in zip(first, second, strict=True) if numerals.is_numeral(lower)]
    return not any(map(numerals.is_numeral, first)) and not numerals.MISSING_NUMBERS.issuperset(above)


def _may_be_empty(input: Input, width: int) -> bool:
    """Whether every column is an `option`, so that an empty row can be meant."""
    match type := sniff.row_type(input):
        case Record(fields):
            return len(fields) == width and all(option_of(item) for _, item in fields)
        case Tuple(items):
            return all(map(option_of, items))
        case Array(item):
            return option_of(item) is not None
    return width == 1 and option_of(type) is not None
