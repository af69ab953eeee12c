"""The panel of a result that is no array: a density, or bars."""

from functools import partial
from typing import Any

import numpy as np

from funfer.runtime.answer import Floats
from funfer.runtime.results.digits import number
from funfer.runtime.results.intervals import central_interval, is_bool, knows_quantiles, moments, quantiles
from funfer.runtime.results.plots.panel import INK, ROW_HEIGHT, Panel, bars, caption, text
from funfer.runtime.results.report import LabelledResult

_HEIGHT = 1.4
_MOST_BARS = 12
_BINS = 40
_TAIL = 0.001
_ONLY = np.zeros(1, np.intp)


def panel(result: LabelledResult) -> Panel:
    summary = result.summary
    if is_bool(summary):
        [p] = moments(summary)[0]
        return Panel(result.name, 0.7, partial(bars, labels=["true", "false"], probabilities=np.array([p, 1 - p])))
    if summary.values is None or summary.probs is None:
        return Panel(result.name, _HEIGHT, partial(_real, result))
    [probs] = summary.probs
    if summary.mean is not None:
        return Panel(result.name, _HEIGHT, partial(_whole, np.array(summary.values, dtype=float), probs))
    order = np.arange(len(probs)) if len(probs) <= _MOST_BARS else np.argsort(-probs, kind="stable")[: _MOST_BARS - 1]
    labels, shown = [text(summary.values[position], 20) for position in order], probs[order]
    if len(order) < len(probs):
        labels, shown = (
            [*labels, f"{len(probs) - len(order):,} others"],
            np.append(shown, np.delete(probs, order).sum()),
        )
    return Panel(result.name, 0.3 + ROW_HEIGHT * len(labels), partial(bars, labels=labels, probabilities=shown))


def _whole(values: Floats, probs: Floats, axes: Any) -> None:
    seen = probs >= _TAIL * probs.max()
    values, probs = values[seen], probs[seen]
    if np.ptp(values) <= 2 * _BINS:
        axes.bar(values, probs, color=INK)
    else:
        axes.vlines(values, 0, probs, color=INK)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=6)
    axes.set(ylabel="probability", ylim=(0, None))


def _real(result: LabelledResult, axes: Any) -> None:
    summary = result.summary
    [mean], [variance] = moments(summary)
    [lower], [upper] = central_interval(summary, 0.95)
    levels = np.linspace(_TAIL, 1 - _TAIL, 50 * _BINS)
    points = quantiles(summary, levels, _ONLY)[:, 0]
    sd = float(np.sqrt(variance))
    label = f"mean {number(mean, sd)}, 95% in {number(lower, sd)} to {number(upper, sd)}"
    if variance == 0 or not 0 < np.ptp(points) < np.inf:
        axes.vlines(mean, 0, 1, color=INK, linewidth=2)
        label = f"exactly {number(mean, 0)}" if variance == 0 else label
    elif not knows_quantiles(summary):
        # A curve would claim a shape that the engine does not know.
        axes.errorbar(mean, 1, xerr=upper - mean, fmt="o", color=INK, capsize=3)
        label = caption(summary, "95% interval").replace(" of a", "\nof a")
    elif summary.quantile is not None:
        # Bins show an atom as a spike, and smooth the steps between samples.
        edges = np.linspace(points[0], points[-1], _BINS + 1)
        mass = np.diff([0.0, *np.interp(edges[1:-1], points, levels), 1.0])
        axes.stairs(mass / np.diff(edges), edges, fill=True, color=INK, alpha=0.5)
    else:
        # The density is the slope of the levels against their quantiles. Logistic levels reach evenly into the tails.
        levels = 1 / (1 + np.exp(np.linspace(-1, 1, 401) * np.log(_TAIL)))
        points = quantiles(summary, levels, _ONLY)[:, 0]
        apart = np.diff(points) > 1e-9 * np.ptp(points)
        x, density = (points[1:] + points[:-1])[apart] / 2, np.diff(levels)[apart] / np.diff(points)[apart]
        axes.plot(x, density, color=INK)
        axes.fill_between(x, density, where=(lower <= x) & (x <= upper), color=INK, alpha=0.25, linewidth=0)
        # A pole at an end would flatten the rest.
        axes.set_ylim(top=1.05 * min(density.max(), 20 / np.ptp(points)))
    axes.locator_params(axis="x", nbins=5)
    axes.set(xlabel=label, yticks=[], ylim=(0, None if knows_quantiles(summary) else 2))
    axes.spines["left"].set_visible(False)
