"""The panel of an array: bands along a chain, ranked intervals, bars, or a map of probabilities."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.results.extras import require
from funfer.runtime.results.intervals import central_interval, is_bool, moments
from funfer.runtime.results.plots.panel import INK, ROW_HEIGHT, Panel, bars, caption, name_rows, text
from funfer.runtime.results.report import LabelledResult
from funfer.runtime.schema import Index

_MOST_ROWS = 30
_MOST_BANDS = 6
_MOST_STEPS = 2_000
_SHORTEST_CHAIN = 8
_CHAIN_HEIGHT = 2.6


@dataclass(frozen=True)
class _Chain:
    """The items at `places`, which lie at `steps` along the horizontal axis."""

    name: str
    steps: NDArray[Any]
    places: NDArray[np.intp]


def panel(result: LabelledResult) -> Panel:
    summary, size = result.summary, result.layout.size
    if not size:
        return Panel(f"{result.name} (empty)", 0.1, lambda axes: axes.set_axis_off())
    if summary.mean is None:
        return _map(result)
    if chains := _chains(result):
        chains.sort(key=lambda chain: -moments(summary)[0][chain.places[-1]])
        title = _title(result, len(chains), _MOST_BANDS, " at the end")
        return Panel(
            title, _CHAIN_HEIGHT, partial(_bands, result, [chains[i] for i in _ends(len(chains), _MOST_BANDS)])
        )
    is_ranked = size > _MOST_ROWS or any(result.layout.labels)
    places = (np.argsort(-summary.mean, kind="stable") if is_ranked else np.arange(size))[_ends(size, _MOST_ROWS)]
    return Panel(_title(result, size, _MOST_ROWS), 0.3 + ROW_HEIGHT * len(places), partial(_rows, result, places))


def _ends(count: int, most: int) -> NDArray[np.intp]:
    return (
        np.arange(count) if count <= most else np.concatenate([np.arange(most // 2), count + np.arange(-most // 2, 0)])
    )


def _title(result: LabelledResult, count: int, most: int, where: str = "") -> str:
    cut = f": the {most // 2} highest and {most // 2} lowest{where}, of {count:,}"
    return result.name + (cut if count > most else "")


def _labels(result: LabelledResult, places: NDArray[np.intp]) -> list[str]:
    return [", ".join(text(key, max(12, 40 // len(keys))) for key in keys) for keys in result.layout.keys(places)]


def _chains(result: LabelledResult) -> list[_Chain]:
    """The runs along an ordered index, or along other numbers if the means move smoothly, as unrelated ones do not."""
    layout, mean = result.layout, moments(result.summary)[0]
    indexes = result.summary.axes
    over_time = [
        axis for axis, index in enumerate(indexes) if index and index.order and len(layout.labels[axis] or ()) > 1
    ]
    for axis in reversed(over_time or range(layout.rank)):
        labels, index = layout.labels[axis], indexes[axis]
        if not over_time and labels is not None and not all(label.isdecimal() and len(label) < 16 for label in labels):
            continue
        if axis == layout.rank - 1:
            runs = [np.arange(start, stop) for start, stop in pairwise(layout.offsets[-1].tolist()) if stop > start]
        elif layout.shape is not None:
            grid = np.moveaxis(np.arange(layout.size).reshape(layout.shape), axis, -1)
            runs = list(grid.reshape(-1, layout.shape[axis]))
        else:
            continue
        steps = np.arange(max(map(len, runs)), dtype=float) if labels is None else np.array(labels, _step_type(index))
        order = np.argsort(steps)
        runs = runs if labels is None else [run[order] for run in runs]
        # Von Neumann's ratio of squared steps to squared deviations is about 2 for items in no order.
        jumps = sum(np.sum(np.diff(mean[run]) ** 2) for run in runs)
        spread = sum(len(run) * np.var(mean[run]) for run in runs)
        if over_time or (len(steps) >= _SHORTEST_CHAIN and jumps < (1.2 if len(runs) == 1 else 1.5) * spread):
            firsts = layout.keys(np.array([run[0] for run in runs]))
            names = (", ".join(text(key, 24) for key in keys[:axis] + keys[axis + 1 :]) for keys in firsts)
            return [_Chain(name, steps[order][: len(run)], run) for name, run in zip(names, runs, strict=True)]
    return []


def _step_type(index: Index | None) -> str:
    return "datetime64[D]" if index and index.order == "date" else "float64"


def _bands(result: LabelledResult, chains: list[_Chain], axes: Any) -> None:
    summary, lines = result.summary, []
    for position, chain in enumerate(chains):
        colour = INK if len(chains) == 1 else f"C{position}"
        lines += axes.plot(chain.steps, moments(summary)[0][chain.places], color=colour, linewidth=1.2)
        if not is_bool(summary):
            # A long chain's band is the envelope of its intervals, which keeps the file small.
            lower, upper = central_interval(summary, 0.95, chain.places)
            starts = np.arange(0, len(lower), -(-len(lower) // _MOST_STEPS))
            lower, upper = np.minimum.reduceat(lower, starts), np.maximum.reduceat(upper, starts)
            axes.fill_between(chain.steps[starts], lower, upper, color=colour, alpha=0.2, linewidth=0)
    is_dated = chains[0].steps.dtype.kind == "M"
    if is_dated:
        formatter = require("matplotlib.dates", "plot").ConciseDateFormatter
        axes.xaxis.set_major_formatter(formatter(axes.xaxis.get_major_locator()))
    else:
        axes.locator_params(axis="x", integer=True)
    axes.margins(x=0)
    if is_bool(summary):
        axes.set(ylim=(-0.02, 1.02), ylabel="probability")
    else:
        axes.set_xlabel(f"{'by date' if is_dated else 'along the array'}: {caption(summary, '95% band')}")
    if result.layout.rank > 1:
        # A legend leaves out a name that starts with an underscore.
        axes.legend(
            lines, [f" {chain.name}" for chain in chains], loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        )


def _rows(result: LabelledResult, places: NDArray[np.intp], axes: Any) -> None:
    summary, rows = result.summary, np.arange(len(places))
    mean = moments(summary)[0][places]
    if is_bool(summary):
        bars(axes, _labels(result, places), mean)
    else:
        for mass, width in ((0.95, 1.0), (0.5, 3.0)):
            axes.hlines(rows, *central_interval(summary, mass, places), color=INK, linewidth=width)
        axes.plot(mean, rows, "o", color=INK, markerfacecolor="white", markersize=5)
        name_rows(axes, _labels(result, places))
        axes.grid(axis="x", alpha=0.3)
        axes.set_xlabel(caption(summary, "50% and 95% intervals"))
    if len(places) < result.layout.size:
        axes.axhline(len(places) / 2 - 0.5, color="grey", linestyle=":", linewidth=1)


def _map(result: LabelledResult) -> Panel:
    """A row per value and a column per item, shaded by probability."""
    values, probs, layout = result.summary.values, result.summary.probs, result.layout
    assert values is not None and probs is not None
    kept = np.sort(np.argsort(-probs.sum(axis=0), kind="stable")[:_MOST_ROWS])
    is_named = layout.size <= _MOST_ROWS and (layout.rank > 1 or layout.labels[0] is not None)

    def draw(axes: Any) -> None:
        image = axes.imshow(probs[:, kept].T, aspect="auto", cmap="Blues", vmin=0, vmax=1, interpolation="nearest")
        axes.figure.colorbar(image, ax=axes, label="probability", aspect=10, pad=0.02)
        name_rows(axes, [text(values[position]) for position in kept])
        if is_named:
            labels = _labels(result, np.arange(layout.size))
            axes.set_xticks(range(layout.size), labels, rotation=45, ha="right", rotation_mode="anchor")
        else:
            axes.locator_params(axis="x", integer=True)
            axes.set_xlabel("position")

    title = result.name + (f": the {len(kept)} likeliest of {len(values):,} values" if len(kept) < len(values) else "")
    return Panel(title, 0.7 + ROW_HEIGHT * len(kept) + 1.3 * is_named, draw)
