"""From the chains' draws and the verdict on them to an answer, which says what is wrong in the model's own names."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi.plan import ForwardResult
from funfer.runtime.answer import Answer, Draws, MarkovChains, Summary
from funfer.runtime.density.layout import Layout
from funfer.runtime.diagnostics.precision import unchecked_note
from funfer.runtime.forward.summaries import Tally, labels_of
from funfer.runtime.native.structs import Ints
from funfer.runtime.nuts.peaks import Survey
from funfer.runtime.nuts.trace import Trace
from funfer.runtime.nuts.verdict import MOST_R_HAT, R_HAT_OF_CHAINS_APART, Verdict
from funfer.runtime.schema import Data

_FEW_DIVERGENCES = 10
_MOST_DIVERGENT = 1e-3  # a share of the transitions
_FEW_EFFECTIVE = 100
_NUMBERS_AT_ONCE = 2**21


def has_too_many_divergences(trace: Trace) -> bool:
    return int(trace.blames.sum()) > _MOST_DIVERGENT * trace.transitions


def keeps_diverging(trace: Trace) -> bool:
    """A long run that meets a funnel's neck again and again may be missing it, however small the share."""
    return int(trace.blames.sum()) > _FEW_DIVERGENCES or has_too_many_divergences(trace)


def summaries(
    chains: MarkovChains, results: Sequence[ForwardResult], offsets: Mapping[str, tuple[Ints, ...]], data: Data
) -> dict[str, Summary]:
    found = {}
    for result in results:
        tally, chunks = Tally(result, labels_of(result, data)), partial(_chunks, chains.draws[result.name])
        for chunk in chunks():
            tally.add(chunk)
        found[result.name] = tally.summary(offsets[result.name], chunks)
    return found


def _chunks(draws: NDArray[Any], _least: int = 0) -> Iterator[NDArray[Any]]:
    """All the draws, however few are asked for."""
    at_once = max(1, _NUMBERS_AT_ONCE // max(draws.shape[2], 1))
    return (chain[first : first + at_once] for chain in draws for first in range(0, len(chain), at_once))


def _resampled(chains: MarkovChains, count: int, rng: np.random.Generator) -> Draws:
    """In a random order. No draw comes twice until all have come once."""
    shape = chains.statistics["lp"].shape
    total = shape[0] * shape[1]
    order = np.concatenate([rng.permutation(total) for _ in range(-(-count // total))])[:count]
    return {name: draws[np.unravel_index(order, shape)] for name, draws in chains.draws.items()}


def answer(
    chains: MarkovChains, found: dict[str, Summary], verdict: Verdict, trace: Trace, survey: Survey, layout: Layout
) -> Answer:
    count, length = chains.statistics["lp"].shape
    divergences = int(trace.blames.sum())
    doubt = verdict.doubt
    if count == 1 and len(survey.peaks) > 1:
        doubt = "the posterior has several peaks, and one chain cannot show that they are joined"
    elif survey.has_outlier:
        doubt = "it left out a far peak, which has under a thousandth of the mass but would widen some sds"
    if keeps_diverging(trace):
        doubt = f"{divergences:,} of its {trace.transitions:,} trajectories diverged"
    evidence = (
        f"nuts has {verdict.effective:,.0f} effective samples, an R-hat of {verdict.r_hat:.3f}, light tails and "
        f"{divergences or 'no'} divergence{'s' * (divergences != 1)}"
    )
    if layout.size:
        evidence += f", and found no separate peak from {survey.starts:,} starts"
    note = f"{count * length:,} draws in {count} chain{'s' * (count > 1)}, R-hat {verdict.r_hat:.3f}"
    return Answer(
        engine="nuts",
        exact=False,
        converged=verdict.r_hat <= MOST_R_HAT,
        sweeps=None,
        log_evidence=None,
        summaries=found,
        warnings=tuple(_warnings(verdict, trace, survey, layout)),
        effective_samples=verdict.effective,
        r_hat=verdict.r_hat,
        divergences=divergences,
        note=note + ", in one labelling of the components" * survey.is_relabelled,
        checked_by="" if doubt else evidence,
        unchecked_note=doubt and unchecked_note("nuts", doubt),
        sampler=partial(_resampled, chains),
        chains=chains,
    )


def _warnings(verdict: Verdict, trace: Trace, survey: Survey, layout: Layout) -> Iterator[str]:
    if verdict.r_hat > MOST_R_HAT:
        disagreement = f"its chains disagree about {verdict.least_agreed}, with an R-hat of {verdict.r_hat:.3g}"
        if len(survey.peaks) > 1 and verdict.r_hat > R_HAT_OF_CHAINS_APART:
            yield f"the posterior has several peaks, and {disagreement}; observe an order or a sign that picks one"
        else:
            yield f"{disagreement}; raise `--samples`, or narrow the priors of what the data does not decide"
    elif verdict.effective < _FEW_EFFECTIVE:
        yield f"only {verdict.effective:.0f} of its draws are effective; raise `--samples`"
    if has_too_many_divergences(trace):
        draw = max(layout.draws, key=lambda draw: int(trace.blames[draw.coordinates].sum())).spec
        name = f"`{draw.name}`" if draw.name.isidentifier() else "the draw"
        yield (
            f"{trace.blames.sum():,} of {trace.transitions:,} trajectories diverged, most often along {name} on line "
            f"{draw.span.line}, so part of the posterior may be missing; a prior that keeps scales away from 0 may help"
        )
