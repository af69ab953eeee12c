"""The first or last row of a text table that sums up the others."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from funfer.runtime.data import numerals
from funfer.runtime.data.batches import RecordBatch
from funfer.runtime.data.csv.cells import Rows
from funfer.runtime.data.locations import Field, Given, Precedents, Root, show
from funfer.runtime.data.scalars import scalars
from funfer.runtime.errors import DataError

_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me|ma)?:?|gesamt|totale?|totaal|合計|合计|итого", re.IGNORECASE)
_SUMMARY = re.compile(r".*\b(totals?|sum|all|overall|average|avg|mean)\b.*", re.IGNORECASE)


@dataclass(frozen=True)
class Suspect:
    """A row that starts with a `word` such as `Total`, or that is last and has no name."""

    which: Literal["first", "last"]
    cells: list[str]
    line: int
    word: str


def suspect(which: Literal["first", "last"], rows: Rows, width: int) -> Suspect | None:
    if not len(rows) or width < 2:
        return None
    at = 0 if which == "first" else len(rows) - 1
    cells = rows.cells(at, width)
    word = next((cell for cell in cells if cell), "")
    if _TOTAL.fullmatch(word) or _SUMMARY.fullmatch(word):
        return Suspect(which, cells, int(rows.lines[at]), word)
    return Suspect(which, cells, int(rows.lines[at]), "") if which == "last" and not cells[0] else None


def judge(row: Suspect, table: Iterable[Rows], sample: RecordBatch, name: str, warnings: list[str]) -> bool:
    """Whether the row is to be left out, as a last one that calls itself a total and holds a column's sum is."""
    held = _held(row, table, sample)
    if held is None:
        return False
    is_total = row.which == "last" and _TOTAL.fullmatch(row.word) is not None
    subject = f"{name}:{row.line}: the {row.which} row, {show(row.word) if row.word else 'which has no name'},"
    if is_total and "sum" in held:
        warnings.append(f"{subject} holds the totals of those above, and is left out")
        return True
    if is_total or "sum" in held or (row.word and "mean" in held):
        warnings.append(f"{subject} is read as data; remove it if it holds totals or averages")
    return False


@dataclass
class _Tally:
    """The suspect's own number in a column, and the others."""

    own: float = 0
    total: float = 0
    count: int = 0

    def verdict(self) -> Literal["sum", "mean"] | None:
        if self.own == 0 or not self.count:
            return None
        if abs(self.total - self.own) <= 1e-4 * abs(self.own):
            return "sum"
        # An average is saved as it is shown, rounded.
        return "mean" if abs(self.total / self.count - self.own) <= 1e-2 * abs(self.own) else None


def _held(row: Suspect, table: Iterable[Rows], sample: RecordBatch) -> set[str | None] | None:
    """What the row's numbers are of their columns, or `None` if it has namesakes or the table is too short to tell."""
    tallies = {position: _Tally() for position, cell in enumerate(row.cells) if numerals.is_numeral(cell)}
    root = Root("", 0, Given(None, precedents=Precedents(sample)))
    length = namesakes = 0
    for rows in table:
        length += len(rows)
        namesakes += int(np.count_nonzero(rows.column(row.cells.index(row.word)).among([row.word])))
        if namesakes > 1:
            return None
        for position, tally in list(tallies.items()):
            cells = rows.column(position)
            filled = np.flatnonzero(~cells.among(numerals.MISSING_NUMBERS))
            try:
                values = scalars("real", cells.take(filled), Field(root, position, position))
            except DataError:
                del tallies[position]
                continue
            is_own = rows.lines[filled] == row.line
            with np.errstate(over="ignore", invalid="ignore"):
                tally.own += float(values[is_own].sum())
                tally.total += float(values[~is_own].sum())
            tally.count += int(np.count_nonzero(~is_own))
    return {tally.verdict() for tally in tallies.values()} if length >= (2 if row.word else 3) else None
