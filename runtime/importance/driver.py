"""One run of adaptive importance sampling: find the peaks, fit a proposal in pilot rounds, and weigh a sample from it.

A point's weight is the density over the proposal's, and the mean weight is the evidence. The pilots' points are not
part of the sample, so its proposal is fixed. Every doubt raises `Beyond` as soon as it is known.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from funfer.runtime import schema
from funfer.runtime.abi.forward import Generator
from funfer.runtime.abi.nuts import Batch
from funfer.runtime.abi.plan import ForwardResult
from funfer.runtime.answer import Answer, Draws, Floats, Summary
from funfer.runtime.cutset.weighted import effective_count
from funfer.runtime.density.target import Target
from funfer.runtime.diagnostics.precision import doubt_of_weights, pareto_shape
from funfer.runtime.errors import Beyond
from funfer.runtime.forward.summaries import Tally, labels_of
from funfer.runtime.importance import verdict
from funfer.runtime.importance.proposal import Proposal
from funfer.runtime.native import blas
from funfer.runtime.native.structs import Ints
from funfer.runtime.nuts import peaks
from funfer.runtime.nuts.driver import NutsDriver
from funfer.runtime.nuts.unknowns import Unknowns
from funfer.runtime.nuts.work import SECOND, Budget
from funfer.runtime.options import Options

MOST_COORDINATES = 8
_MOST_WORK_PER_POINT = 5_000.0
_MOST_ITEMS = 100  # of all the results, and of the unknowns that they come from
_MOST_REPEATS = 1_000  # of the forward program's loops, in one run
_TRIAL_RUNS = 16  # which show those sizes
_MOST_PEAKS = 4
_WORK_OF_SEARCH = 3 * SECOND  # of which it may use a fifth, as it would for `nuts`

_PILOT_POINTS, _MOST_PILOTS = 200, 6  # points for each coordinate and one more, and for each peak
_GOOD_SHARE, _LEAST_SHARE = 0.6, 0.125  # of the points that are effective; with less, the proposal may miss a ridge
_LEAST_GAIN = 1.15  # in that share, for another pilot to be worth while
_MARGIN = 1.08  # on the number of points that seem to be needed
_MOST_WEIGHT_OF_A_WITNESS = 0.01
_NEGLIGIBLE_WEIGHT = 1e-25  # of a point that gets no results, since they might overflow
_RESAMPLED_PER_EFFECTIVE = 3
_MOST_ERROR_OF_RESAMPLING = 0.06  # in the variance of an int, as a share of it
_STREAM = 3  # keeps these draws apart from those of `Posterior.sample`, which start from the same seed


def sample_around_peaks(driver: NutsDriver, data: schema.Data, options: Options) -> Answer:
    """The answer is `checked`. Where it would not be, that is `Beyond`."""
    if driver.plan.density.cut_count:
        raise Beyond("the density sums over a count that has no greatest value")
    with np.errstate(all="ignore"), blas.limited_to(1):
        try:
            return _Run(driver, data, options).answer()
        except np.linalg.LinAlgError:
            raise Beyond("the posterior is flat in some direction") from None


class _Points(NamedTuple):
    """`positions` have a column for each point, and `unknowns` a row."""

    positions: Floats
    heights: Floats
    log_weights: Floats
    unknowns: Floats


class _Sample(NamedTuple):
    """The results at the points that have weight, out of all that were `tried`. The `weights` sum to 1."""

    tried: int
    weights: Floats
    results: Draws
    log_evidence: float


class _Run:
    def __init__(self, driver: NutsDriver, data: schema.Data, options: Options) -> None:
        self._driver, self._plan, self._data = driver, driver.plan, data
        layout = driver.density.laid_out(data)
        self._unknowns = Unknowns(self._plan, layout)
        if not 0 < layout.size <= MOST_COORDINATES:
            raise Beyond(f"the density has {layout.size:,} coordinates")
        if layout.work > _MOST_WORK_PER_POINT or len(self._unknowns.slots) > _MOST_ITEMS:
            raise Beyond("the model is too large")
        self._target = Target(driver.density["gradient"], layout)
        self._forward = driver.forward_runner(data, layout)
        self._results = self._plan.forward.results if self._plan.forward else ()
        self._need = verdict.need_of(self._results)
        self._rng = np.random.default_rng([options.seed, _STREAM])
        self._budget = Budget(_WORK_OF_SEARCH, layout.work)
        self._witnesses: list[tuple[Floats, float]] = []  # the heaviest point of each pilot, with its height

    def answer(self) -> Answer:
        survey = self._survey()
        proposal, effective_share = self._adapted(Proposal.around(survey.peaks), len(survey.peaks))
        sample = self._sample(proposal, effective_share)
        if doubt := doubt_of_weights(sample.weights) or self._doubt_of_witnesses(proposal, sample):
            raise Beyond(doubt)
        picks = _systematic(sample.weights, _RESAMPLED_PER_EFFECTIVE * self._need.effective, 0.5)
        effective, found = effective_count(sample.weights), len(survey.peaks)
        around = "the peak" if found == 1 else f"{found} peaks"
        return Answer(
            engine="importance",
            exact=False,
            converged=True,
            sweeps=None,
            log_evidence=sample.log_evidence,
            summaries={result.name: self._summary(result, sample, picks) for result in self._results},
            effective_samples=effective,
            work=self._budget.spent,
            note=f"{sample.tried:,} points from a proposal fitted around {around}",
            checked_by=(
                f"importance sampling around {around} has {effective:,.0f} effective samples, a Pareto k of "
                f"{pareto_shape(sample.weights):.2f} and light tails, and found no other peak from "
                f"{survey.starts:,} starts"
            ),
            sampler=partial(_resampled, sample.weights, sample.results),
        )

    def _survey(self) -> peaks.Survey:
        kernel, is_mixture = self._driver.kernels["nuts climb"], self._plan.is_mixture
        survey = peaks.brief_survey(kernel, self._target, is_mixture, self._rng, self._budget, _MOST_PEAKS)
        if survey is None or survey.has_outlier:
            raise Beyond("the posterior has many peaks, or a light one far away, or interchangeable components")
        return survey

    def _weighed(self, proposal: Proposal, count: int) -> _Points:
        positions, slots = proposal.points(count, self._rng), self._unknowns.slots
        heights, unknowns = np.empty(count), np.empty((count, len(slots)))
        batch = Batch(
            density=self._target.density,
            evaluate=self._target.kernel.address,
            context=Generator(random=int(self._rng.integers(2**63))),
            count=count,
            points=positions,
            heights=heights,
            slot_count=len(slots),
            slots=slots,
            values=unknowns,
        )
        self._driver.kernels["nuts batch"](batch)
        self._budget.spend(count)
        log_weights = heights - proposal.log_density(positions)
        if not math.isfinite(log_weights.max()):
            raise Beyond("the points have no weights")
        return _Points(positions, heights, log_weights, unknowns)

    def _adapted(self, proposal: Proposal, peak_count: int) -> tuple[Proposal, float]:
        """With the share of the last pilot's points that were effective."""
        count, share = _PILOT_POINTS * (proposal.size + 1) * peak_count, 0.0
        for _ in range(_MOST_PILOTS):
            pilot, share_before = self._weighed(proposal, count), share
            heaviest = int(pilot.log_weights.argmax())
            self._witnesses.append((pilot.positions[:, heaviest], pilot.heights[heaviest]))
            share = effective_count(np.exp(pilot.log_weights - pilot.log_weights[heaviest])) / count
            proposal = proposal.refitted(pilot.positions, pilot.log_weights)
            is_enough = share >= _LEAST_SHARE
            if share >= _GOOD_SHARE or (is_enough and share < _LEAST_GAIN * share_before):
                break
        return proposal, share

    def _sample(self, proposal: Proposal, effective_share: float) -> _Sample:
        """It grows until it is enough. No point is dropped, for a heavy one is evidence against the proposal."""
        log_weights, results = list[Floats](), list[Draws]()
        count, wanted = 0, self._need.effective / effective_share
        while wanted > count:
            if wanted * _LEAST_SHARE > self._need.effective:
                raise Beyond("too few of the points are effective")
            points = self._weighed(proposal, math.ceil(_MARGIN * wanted) - count)
            kept, found = self._results_at(points)
            count += len(points.heights)
            log_weights.append(points.log_weights[kept])
            results.append(found)
            weights, log_total = _normalised(np.concatenate(log_weights))
            wanted = count * verdict.shortfall(weights, self._need)
        joined = {name: np.concatenate([part[name] for part in results]) for name in results[0]}
        return _Sample(count, weights, joined, log_total - math.log(count))

    def _results_at(self, points: _Points) -> tuple[Ints, Draws]:
        """The numbers of the points that have weight, and their results. The forward program may lose some."""
        kept = np.flatnonzero(points.log_weights > points.log_weights.max() + math.log(_NEGLIGIBLE_WEIGHT))
        forward, results = self._forward, None
        if forward:
            if not forward.runs:
                self._refuse_large_results(points.unknowns[kept[:_TRIAL_RUNS]])
            is_kept, results = forward.run(len(kept), self._unknowns.by_name(points.unknowns[kept]), self._rng)
            kept = kept[is_kept]
        if len(kept) < _LEAST_SHARE * len(points.heights):
            raise Beyond("too few of the points have weight")
        return kept, results or {}

    def _refuse_large_results(self, unknowns: Floats) -> None:
        forward = self._forward
        assert forward
        forward.run(len(unknowns), self._unknowns.by_name(unknowns), self._rng)
        items = sum(map(forward.size, forward.offsets))
        if not forward.kept or items > _MOST_ITEMS or forward.repeats > _MOST_REPEATS * forward.runs:
            raise Beyond("the results are too large, or too often lost")

    def _doubt_of_witnesses(self, proposal: Proposal, sample: _Sample) -> str:
        """A pilot may have met mass that the last proposal misses. Its point would then be heavy in the sample."""
        positions, heights = map(np.array, zip(*self._witnesses, strict=True))
        weights = np.exp(heights - proposal.log_density(positions.T) - sample.log_evidence) / sample.tried
        return "" if weights.max() <= _MOST_WEIGHT_OF_A_WITNESS else "a pilot found mass that the proposal misses"

    def _summary(self, result: ForwardResult, sample: _Sample, picks: Ints) -> Summary:
        """From the resampled points. A real's moments come from the weighted ones, which reach further."""
        assert self._forward
        draws, tally = sample.results[result.name], Tally(result, labels_of(result, self._data))
        resampled = draws.T.take(picks, axis=1).T
        tally.add(resampled)
        summary = tally.summary(self._forward.offsets[result.name], lambda _: [resampled])
        if result.type not in (schema.Scalar("real"), schema.Scalar("int")):
            return summary
        found = verdict.moments(result.name, draws, sample.weights, result.name in self._plan.random_results)
        if found.doubt:
            raise Beyond(found.doubt)
        if result.type == schema.Scalar("real"):
            summary.mean, summary.variance = found.mean, found.variance
        elif not np.allclose(resampled.var(axis=0), found.variance, _MOST_ERROR_OF_RESAMPLING, atol=0.0):
            raise Beyond(f"the sd of `{result.name}` rests on a few far points")
        return summary


def _normalised(log_weights: Floats) -> tuple[Floats, float]:
    """The weights over their sum, and the log of that sum."""
    greatest = float(log_weights.max())
    weights = np.exp(log_weights - greatest)
    total = float(weights.sum())
    return weights / total, greatest + math.log(total)


def _systematic(weights: Floats, count: int, offset: float) -> Ints:
    """So many points, in order, each of which comes count × weight times but for rounding."""
    ends = np.minimum(count * np.cumsum(weights) + offset, count).astype(np.int64)
    ends[-1] = count
    return np.repeat(np.arange(len(weights)), np.diff(ends, prepend=0))


def _resampled(weights: Floats, results: Draws, count: int, rng: np.random.Generator) -> Draws:
    order = rng.permutation(len(weights))  # so that the draws do not beat with the even spread of the points
    picks = rng.permutation(order[_systematic(weights[order], count, rng.random())])
    return {name: draws[picks] for name, draws in results.items()}
