"""The CSV result, which docs/commands.md describes."""

import csv
import io
import re
from collections.abc import Iterator

import numpy as np

from funfer.runtime.results.intervals import DESCRIPTION, described
from funfer.runtime.results.nesting import Key
from funfer.runtime.results.report import LabelledResult, Report

# A spreadsheet evaluates a cell that starts so, unless the whole cell is a plain number.
_FORMULA = re.compile(r"(?![-+][0-9]+(\.[0-9]+)?\Z)(\s*[-+=@＝＋－＠]|[\t\r\n])")


def as_csv(report: Report) -> str:
    results = list(report.results())
    rank = max((result.layout.rank for result in results), default=0)
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["name", *(f"index{axis}" for axis in range(1, rank + 1)), *DESCRIPTION, "value", "probability"])
    for result in results:
        writer.writerows(_rows(result, rank))
    return text.getvalue()


def _rows(result: LabelledResult, rank: int) -> Iterator[list[object]]:
    """For each item, a row of moments if it is a number, then a row per value if it is discrete."""
    summary, layout = result.summary, result.layout
    moments = None if summary.mean is None else described(summary).tolist()
    name, values = _inert(result.name), [_inert(value) for value in summary.values or ()]
    for place, keys in enumerate(layout.keys(np.arange(layout.size))):
        item = [name, *map(_inert, keys), *[""] * (rank - len(keys))]
        if moments is not None:
            yield [*item, *moments[place], "", ""]
        if summary.probs is not None:
            for value, probability in zip(values, summary.probs[place].tolist(), strict=True):
                yield [*item, *[""] * len(DESCRIPTION), value, probability]


def _inert(cell: Key) -> Key:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
