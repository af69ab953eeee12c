"""How far an engine's answer lies from the reference's, and how far it may."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from funfer.runtime.answer import Answer, Floats, Summary
from funfer.runtime.options import Options
from funfer.runtime.results.intervals import is_bool
from funfer.runtime.results.report import Report, Result

_APPROXIMATE, _EXACT = 0.1, 1e-6
_STANDARD_ERRORS = 4.0
# Differences below these are rounding: the first is relative, for a mean, and the second absolute, for a probability.
_ROUNDING, _UNLISTED = 1e-12, 1e-11


@dataclass(frozen=True)
class Difference:
    """`gap` is in the reference's sds, or in nats for the evidence."""

    name: str
    quantity: str
    engine: float
    reference: float
    gap: float


def limit(answer: Answer, reference: Answer, options: Options, within: float | None) -> float:
    """The widest gap that counts as agreement: the engine's allowance, and the error of sampling."""
    if within is None:
        settled = 10 * options.tolerance if answer.sweeps else 0.0
        within = max(_EXACT, settled) if answer.exact else _APPROXIMATE
    sizes = (one.effective_samples for one in (answer, reference))
    return within + sum(_STANDARD_ERRORS / math.sqrt(size) for size in sizes if size)


def differences(report: Report, reference: Report) -> Iterator[Difference]:
    """The widest for each quantity of each result, then that of the evidence."""
    for result in reference.results():
        yield from _of_result(report.result(result.name), result)
    found, expected = report.answer.log_evidence, reference.answer.log_evidence
    if found is not None and expected is not None:
        # A lower bound may lie any distance below.
        gap = max(found - expected, 0.0) if report.answer.engine == "vmp" else abs(found - expected)
        yield Difference("log evidence", "", found, expected, gap)


def _of_result(result: Result, reference: Result) -> Iterator[Difference]:
    found, expected, layout = result.summary, reference.summary, reference.layout

    def widest(quantity: str, a: Floats, b: Floats, scale: Floats, rounding: Floats | float) -> Difference:
        excess = np.maximum(np.abs(a - b) - rounding, 0.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            gaps = np.where(excess == 0, 0.0, excess / scale)
        place = int(np.argmax(gaps))
        name = reference.name + "".join(f"[{key}]" for key in next(layout.keys(np.array([place]))))
        return Difference(name, quantity, float(a[place]), float(b[place]), float(gaps[place]))

    def chance(quantity: str, a: Floats, b: Floats) -> Difference:
        return widest(quantity, a, b, np.sqrt(np.maximum(a * (1 - a), b * (1 - b)).clip(0)), _UNLISTED)

    if not all(map(np.array_equal, result.layout.offsets, layout.offsets)):
        yield Difference(reference.name, "items", result.layout.size, layout.size, math.inf)
        return
    if not layout.size:
        return
    if not (found.mean is None or found.variance is None or expected.mean is None or expected.variance is None):
        if is_bool(expected):
            yield chance("probability", found.mean, expected.mean)
        else:
            sd, rounding = np.sqrt(expected.variance), _ROUNDING * np.maximum(np.abs(expected.mean), _ROUNDING)
            # A constant has no sd to measure by, so its own size, or 1, stands in.
            scale = np.where(sd > rounding, sd, np.maximum(np.abs(expected.mean), 1.0))
            yield widest("mean", found.mean, expected.mean, scale, rounding)
            yield widest("sd", np.sqrt(found.variance), sd, scale, rounding)
    if found.values is not None and expected.values is not None:
        ours, theirs, never = _columns(found), _columns(expected), np.zeros(layout.size)
        each = (chance(f"probability of {v}", ours.get(v, never), theirs.get(v, never)) for v in theirs | ours)
        yield max(each, key=lambda difference: difference.gap)


def _columns(summary: Summary) -> dict[int | str, Floats]:
    assert summary.values is not None and summary.probs is not None
    return dict(zip(summary.values, summary.probs.T, strict=True))
