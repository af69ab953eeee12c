"""The table that `funfer run` prints, which is also a posterior's `repr`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.answer import Floats
from funfer.runtime.errors import display_width, printable
from funfer.runtime.results.digits import number, probability
from funfer.runtime.results.intervals import central_interval, is_bool, knows_quantiles
from funfer.runtime.results.report import LabelledResult, Report, counted

_MOST_ROWS = 20
_VALUES_PER_ITEM = 3
_LONGEST_TEXT = 60
_APPROXIMATE = "~"
FOOTNOTE = f"{_APPROXIMATE} the interval of a Gaussian with this mean and sd"


@dataclass(frozen=True)
class Row:
    name: str
    mean: str = ""
    sd: str = ""
    lower: str = ""
    upper: str = ""
    mark: str = ""


def as_table(report: Report) -> str:
    return "\n\n".join(filter(None, [table(report.results()), status(report)]))


def table(results: Iterable[LabelledResult]) -> str:
    rows = [row for result in results for row in result_rows(result)]
    if not rows:
        return ""
    lower, upper = _on_point([row.lower for row in rows]), _on_point([row.upper for row in rows])
    intervals = [f"{a} to {b} {row.mark}" if row.lower else "" for row, a, b in zip(rows, lower, upper, strict=True)]
    means = _right(["mean", *_on_point([row.mean for row in rows])])
    sds = _right(["sd", *_on_point([row.sd for row in rows])])
    names = ["name", *(row.name for row in rows)]
    width = max(map(display_width, names))
    lines = [
        f"{name}{' ' * (width - display_width(name))}   {mean}   {sd}   {interval}".rstrip()
        for name, mean, sd, interval in zip(names, means, sds, ["95% interval", *intervals], strict=True)
    ]
    if any(row.mark for row in rows):
        lines.append(FOOTNOTE)
    return "\n".join(lines)


def status(report: Report) -> str:
    answer = report.answer
    state = "exact" if report.is_exact else "converged" if answer.converged else "NOT converged"
    parts = [state + ("" if answer.sweeps is None else f" after {counted(answer.sweeps, 'sweep')}")]
    if answer.effective_samples is not None:
        parts.append(f"{answer.effective_samples:,.0f} effective samples")
    if answer.divergences:
        parts.append(counted(answer.divergences, "divergence"))
    if answer.log_evidence is not None:
        parts.append(f"log evidence {number(answer.log_evidence, 0.1)}")
    if not report.is_exact:
        parts.append(f"accuracy {report.accuracy}")
    engine = f"{answer.engine} ({answer.note})" if answer.note else answer.engine
    return printable("; ".join(filter(None, [f"{engine}: {', '.join(parts)}", answer.reason])))


def result_rows(result: LabelledResult) -> Iterator[Row]:
    size, mean = result.layout.size, result.summary.mean
    if size == 0:
        yield Row(f"{shortened(result.name)} (empty)")
        return
    most = _MOST_ROWS if mean is not None else _MOST_ROWS // 2
    if size <= most:
        yield from _item_rows(result, np.arange(size))
        return
    is_history = any(axis and axis.order for axis in result.summary.axes)
    order = np.arange(size) if mean is None or is_history else np.argsort(-mean, kind="stable")
    yield from _item_rows(result, order[: most // 2])
    yield Row(f"... {size - most:,} more")
    yield from _item_rows(result, order[-(most // 2) :])


def _item_rows(result: LabelledResult, places: NDArray[np.intp]) -> Iterator[Row]:
    summary = result.summary
    names = [
        shortened(result.name) + "".join(f"[{shortened(key)}]" for key in keys) for keys in result.layout.keys(places)
    ]
    if summary.mean is None or summary.variance is None:
        assert summary.probs is not None and summary.values is not None
        most = _VALUES_PER_ITEM if result.layout.rank else _MOST_ROWS
        for name, probs in zip(names, summary.probs[places], strict=True):
            yield from _value_rows(name, summary.values, probs, most)
    elif is_bool(summary):
        yield from map(Row, names, map(probability, summary.mean[places]))
    else:
        lower, upper = central_interval(summary, 0.95, places)
        mark = "" if knows_quantiles(summary) else _APPROXIMATE
        for name, place, low, high in zip(names, places, lower, upper, strict=True):
            sd = float(np.sqrt(summary.variance[place]))
            resolution = sd if summary.probs is None else 0.0
            ends = number(low, resolution), number(high, resolution)
            yield Row(name, number(summary.mean[place], sd), number(sd, sd), *ends, mark)


def _value_rows(name: str, values: tuple[int | str, ...], probs: Floats, most: int) -> Iterator[Row]:
    order = np.arange(len(values)) if len(values) <= most + 1 else np.argsort(-probs, kind="stable")
    shown = order if len(values) <= most + 1 else order[:most]
    for position in shown:
        yield Row(f"{name} = {shortened(values[position])}", probability(probs[position]))
    if len(shown) < len(values):
        yield Row(f"{name}: {len(values) - most:,} other values", probability(probs[order[most:]].sum()))


def shortened(value: int | str, longest: int = _LONGEST_TEXT) -> str:
    """Cut in the middle, since long labels tend to differ at their ends."""
    text, kept = printable(str(value)), longest // 2 - 2
    return text if len(text) <= longest else f"{text[:kept]}...{text[-kept:]}"


def _on_point(cells: list[str]) -> list[str]:
    """The numbers padded to one width, with their decimal points in line."""
    parts = [cell.partition(".") for cell in cells]
    before = max(len(whole) for whole, _, _ in parts)
    after = max(len(point + fraction) for _, point, fraction in parts)
    return [f"{whole:>{before}}{point + fraction:<{after}}" for whole, point, fraction in parts]


def _right(cells: list[str]) -> list[str]:
    width = max(map(len, cells))
    return [cell.rjust(width) for cell in cells]
