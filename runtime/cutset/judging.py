"""How far an answer of `cutset` can be trusted. The search for peaks, the integral and the fits must all be sound."""

from __future__ import annotations

import math
from typing import NamedTuple

from funfer.runtime.answer import Answer

ENOUGH_POINTS, FEWEST_POINTS = 600, 60  # effective
MOST_DOUBTED = 0.05  # the share of the posterior whose fits may lack evidence
MOST_MISS = 0.3


class Findings(NamedTuple):
    has_all_peaks: bool
    effective: float  # the number of independent draws that the integral is worth
    miss: float  # root mean square, between the nodes' log evidence and the log density that was integrated
    failures: int  # likely points at which EP found no answer
    doubted: float  # the share of the nodes whose fits are neither exact nor checked
    has_heavy_tail: bool  # whether the far tail of the integral decides some result's variance


def judge(answer: Answer, found: Findings, names: str) -> None:
    """Gives it a warning, a note or its evidence. `names` are those of the coordinates, if there are any."""
    if doubt := _doubt(found, names):
        answer.warnings += (f"{doubt}, so these figures are rough; compare with `--engine nuts`",)
    elif found.doubted > MOST_DOUBTED:
        answer.unchecked_note = "nothing has checked cutset's fits of `ep`; compare with `--engine nuts`"
    elif found.has_heavy_tail:
        answer.unchecked_note = f"rare values of {names} decide some standard deviations; the intervals are safer"
    elif found.effective < ENOUGH_POINTS:
        answer.unchecked_note = f"cutset's points are worth only {found.effective:.0f}; compare with `--engine nuts`"
    else:
        is_sampled = math.isfinite(found.effective)
        integral = f"is worth {found.effective:,.0f} draws" if is_sampled else "passed its test at other points"
        over = f"the integral over {names} {integral}, and " if names else ""
        answer.checked_by = f"{over}each fit of `ep` is exact or checked"


def _doubt(found: Findings, names: str) -> str:
    if not found.has_all_peaks:
        return f"the posterior of {names} has more peaks than `cutset` could search"
    if found.effective < FEWEST_POINTS:
        return f"cutset's points for {names} are worth only {found.effective:.0f}"
    if found.failures:
        return f"`ep` found no answer at some likely values of {names}"
    if not found.miss <= MOST_MISS:
        return f"the integral over {names} failed its last test"
    return ""
