"""Completing an engine's answer with the results of the forward program.

The draws are seeded. There are enough that each mean's standard error is at most 0.02 sds, and more for a small model,
for a long tail or a rare event, or while some sd is still poorly known.

A run in which a parameter falls out of its range has the weight zero. If that is common, then every result is taken
from the other runs, and the evidence is multiplied by their share.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import schema
from funfer.runtime.abi.plan import ForwardProgram, ForwardResult, Plan
from funfer.runtime.answer import Answer
from funfer.runtime.forward.simulator import Drawable, Simulator
from funfer.runtime.forward.summaries import Tally, labels_of
from funfer.runtime.library import Library
from funfer.runtime.options import Options

_LEAST_DRAWS, _USUAL_DRAWS, _DRAWS_FOR_TAILS, _MOST_DRAWS = 2560, 2**14, 2**17, 2**22
_DRAWS_FOR_CHECKS = 256  # where the program only checks positions and the like
# How many numbers are drawn at first, and how many at most to settle an sd.
_USUAL_NUMBERS, _MOST_NUMBERS = 2**25, 2**27
_GOOD_SD_ERROR, _POOR_SD_ERROR = 0.02, 0.07
_MILD_KURTOSIS, _RARE = 6.0, 25  # beyond the first, or with an outcome that came less often, the tails matter
_MOST_KURTOSIS = 25.0  # about that of exp(u), where u is Gaussian with an sd of 0.75
_NEGLIGIBLE_LOSS = 1e-3  # a share of the runs
_STREAM = 1  # keeps these draws apart from those of `Posterior.sample`, which start from the same seed


class Completer:
    """It compiles the forward program at first use."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._kernels = Library(lambda _: self._program.ir)

    @property
    def _program(self) -> ForwardProgram:
        assert self._plan.forward
        return self._plan.forward

    @np.errstate(all="ignore")
    def completed(self, fit: Drawable, data: schema.Data, options: Options) -> Answer:
        fitted = fit.answer
        if self._plan.forward is None:
            return fitted
        program, compiled_before = self._program, self._kernels.seconds
        kernel = self._kernels["forward"]
        simulator = Simulator(self._plan, program, kernel, data, fit)
        answer = replace(fitted, sampler=simulator)
        answer.compile_seconds += self._kernels.seconds - compiled_before

        rng = np.random.default_rng([options.seed, _STREAM])
        if not program.results and not program.may_lose_runs:
            simulator(_DRAWS_FOR_CHECKS, rng)
            answer.summaries = {name: fitted.summaries[name] for name in program.reported}
            return answer
        tallies = _tallied(simulator, list(program.results), data, rng, options.samples)
        if simulator.runs - simulator.kept > _NEGLIGIBLE_LOSS * simulator.runs:
            closed = [own for own in self._plan.results if own.name in program.reported]
            as_forward = [ForwardResult(own.name, own.type, own.axes, own.span) for own in closed]
            tallies = _tallied(simulator, [*program.results, *as_forward], data, rng, options.samples)
            if answer.log_evidence is not None:
                answer.log_evidence += math.log(simulator.kept / simulator.runs)

        summaries = dict(fitted.summaries)
        for tally in tallies:
            name = tally.result.name
            offsets = simulator.offsets[name] if name in simulator.offsets else summaries[name].offsets
            summaries[name] = tally.summary(offsets, partial(_redrawn, simulator, name, options.seed))
        answer.summaries = {name: summaries[name] for name in program.reported}
        return _judged(answer, tallies, simulator.kept)


def _tallied(
    simulator: Simulator, results: list[ForwardResult], data: schema.Data, rng: np.random.Generator, samples: int | None
) -> list[Tally]:
    tallies = [Tally(result, labels_of(result, data)) for result in results]
    names = [result.name for result in results]

    def draw(count: int) -> None:
        for chunk in simulator.chunks(count, rng, names):
            for tally in tallies:
                tally.add(chunk[tally.result.name])

    draw(_LEAST_DRAWS)
    cost = simulator.cost_per_draw(names)
    draw(min(_USUAL_NUMBERS // cost, _USUAL_DRAWS) - _LEAST_DRAWS)
    if any(_kurtosis(tally) > _MILD_KURTOSIS or tally.rarest_count < _RARE for tally in tallies):
        draw(min(_USUAL_NUMBERS // cost, _DRAWS_FOR_TAILS) - tallies[0].count)
    most = min(_MOST_NUMBERS // cost, _MOST_DRAWS)
    if tallies and samples:
        draw(min(samples, most) - tallies[0].count)
    while tallies and 2 * tallies[0].count <= most and max(tally.sd_error for tally in tallies) > _GOOD_SD_ERROR:
        draw(tallies[0].count)
    return tallies


def _kurtosis(tally: Tally) -> float:
    return 1.0 + 4.0 * tally.count * tally.sd_error**2


def _redrawn(simulator: Simulator, name: str, seed: int, count: int) -> Iterator[NDArray[Any]]:
    return (chunk[name] for chunk in simulator.chunks(count, np.random.default_rng([seed, _STREAM]), [name]))


def _judged(answer: Answer, tallies: list[Tally], runs: int) -> Answer:
    """Independent draws keep whatever evidence the fit has, as long as they settle each sd."""
    # A heavy-tailed result takes its sd from the fit's far tail, for which no evidence speaks.
    kurtosis = max(map(_kurtosis, tallies), default=0.0)
    fit = "the fit is exact" if answer.exact else answer.checked_by if kurtosis <= _MOST_KURTOSIS else ""
    if tallies:
        draws = f"results without a closed form come from {tallies[0].count:,} independent draws"
    else:
        draws = f"hardly any of {runs:,} draws put a parameter out of its range"
    answer.exact, answer.checked_by = False, f"{fit}, and {draws}" if fit else ""
    worst = max(tallies, key=lambda tally: tally.sd_error, default=None)
    if worst and not worst.sd_error <= _POOR_SD_ERROR:
        answer.warnings += (
            f"a few extreme draws decide the sd of `{worst.result.name}`, which may be infinite: use its interval, or "
            "return a comparison or a logarithm of it",
        )
    return answer
