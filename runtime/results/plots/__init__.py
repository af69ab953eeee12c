"""Pictures of marginals, drawn with Matplotlib: one panel per result."""

import io
from collections.abc import Sequence
from typing import Any

from funfer.runtime.results.extras import require
from funfer.runtime.results.plots import arrays, singles
from funfer.runtime.results.plots.panel import Panel, fonts_for, text
from funfer.runtime.results.report import LabelledResult

_MOST_PANELS = 24
_COLUMNS = 3
_WIDTH = 8.0
_TITLE_AND_TICKS = 0.7
_STYLE = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "font.size": 9,
    "text.parse_math": True,
    "text.usetex": False,
}


def plot(results: Sequence[LabelledResult]) -> Any:
    """A figure of pyplot's, so that notebooks and `pyplot.show` display it."""
    return _draw(require("matplotlib.pyplot", "plot").figure, results)


def picture(results: Sequence[LabelledResult], format: str) -> bytes:
    """The bytes of a file, which are the same for the same results. It needs no display."""
    figure, file = _draw(require("matplotlib.figure", "plot").Figure, results), io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(format)
    with require("matplotlib", "plot").rc_context({"svg.fonttype": "none", "svg.hashsalt": "funfer"}):
        figure.savefig(file, format=format, dpi=120, metadata=undated)
    return file.getvalue()


def _draw(new_figure: Any, results: Sequence[LabelledResult]) -> Any:
    shown = results[:_MOST_PANELS]
    small = [singles.panel(result) for result in shown if not result.layout.rank]
    rows: list[list[Panel]] = [[arrays.panel(result)] for result in shown if result.layout.rank]
    columns = 2 if len(small) == 4 else _COLUMNS
    rows += [small[start : start + columns] for start in range(0, len(small), columns)]
    heights = [max(panel.height for panel in row) + _TITLE_AND_TICKS for row in rows] or [1.0]

    matplotlib = require("matplotlib", "plot")
    with matplotlib.rc_context(_STYLE):
        figure = new_figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
        # A subfigure has margins of its own, so one row's long labels do not squeeze the others.
        strips = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
        for strip, row in zip(strips, rows, strict=False):
            for axes, panel in zip(strip.subplots(1, len(row), squeeze=False)[0], row, strict=True):
                axes.set_title(text(panel.title, 84 // len(row)))
                panel.draw(axes)
        if len(results) > len(shown):
            strips[-1].supxlabel(f"the first {len(shown)} of {len(results):,} results", fontsize=9)
        texts = figure.findobj(require("matplotlib.text", "plot").Text)
        fonts = fonts_for("".join(one.get_text() for one in texts))
        for one in texts:
            one.set_fontfamily(fonts)
    return figure
