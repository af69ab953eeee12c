"""What the panels share: colours, and labels that stay text."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from funfer.runtime.answer import Floats, Summary
from funfer.runtime.results.as_table import shortened
from funfer.runtime.results.digits import probability
from funfer.runtime.results.extras import require
from funfer.runtime.results.intervals import knows_quantiles

INK = "#1f5f99"
ROW_HEIGHT = 0.2


@dataclass(frozen=True)
class Panel:
    """`draw` fills a Matplotlib `Axes`, which needs `height` inches."""

    title: str
    height: float
    draw: Callable[[Any], None]


def text(label: str | int, longest: int = 36) -> str:
    """Matplotlib would read what lies between two dollars as a formula."""
    return shortened(label, longest).replace("$", r"\$")


def caption(summary: Summary, intervals: str) -> str:
    return f"mean, {intervals}" + ("" if knows_quantiles(summary) else " of a Gaussian with this mean and sd")


def name_rows(axes: Any, labels: Sequence[str]) -> None:
    """The first row is at the top."""
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)


def bars(axes: Any, labels: Sequence[str], probabilities: Floats) -> None:
    drawn = axes.barh(range(len(labels)), probabilities, height=0.7, color=INK)
    axes.bar_label(drawn, [probability(p) if p < 0.999 else f"{p:.6g}" for p in probabilities], padding=3, fontsize=8)
    name_rows(axes, labels)
    axes.set(xlim=(0, 1.25), xticks=[0, 0.5, 1], xlabel="probability")
    axes.spines["bottom"].set_bounds(0, 1)


def fonts_for(characters: str) -> list[str]:
    """The usual families, then installed ones that have the characters which those lack."""
    fonts = require("matplotlib.font_manager", "plot")
    usual = fonts.FontProperties()
    families = list(usual.get_family())
    missing = set(map(ord, characters)) - {ord("\n")} - fonts.get_font(fonts.findfont(usual)).get_charmap().keys()
    for entry in sorted(fonts.fontManager.ttflist, key=lambda entry: (entry.name, entry.fname)) if missing else ():
        # The font of last resort has every character, as a box.
        if missing and entry.style == "normal" and entry.weight == 400 and not entry.name.startswith("Last Resort"):
            with suppress(OSError, RuntimeError):
                if found := missing & fonts.get_font(entry.fname).get_charmap().keys():
                    families.append(entry.name)
                    missing -= found
    return families
