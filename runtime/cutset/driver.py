"""`cutset` from data to an answer: find the peaks, integrate, and mix the fits.

    p(results | data) = Σ over the discrete coordinates ∫ p(results | u, data) p(u | data) du.

Each value of the discrete coordinates has its own peaks, and is integrated only if Laplace's method gives it weight.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from funfer.runtime import schema
from funfer.runtime.abi.cutset import CutsetPlan
from funfer.runtime.answer import Answer, Summary
from funfer.runtime.cutset.integral import Integral, integrate
from funfer.runtime.cutset.joint import Joint
from funfer.runtime.cutset.judging import FEWEST_POINTS, MOST_DOUBTED, MOST_MISS, Findings, judge
from funfer.runtime.cutset.mixing import MOST_FROM_FAR, JointDraws, Mixture
from funfer.runtime.cutset.modes import Mode, climb
from funfer.runtime.cutset.scans import Allowance, with_other_peaks
from funfer.runtime.cutset.weighted import Weighted, strata
from funfer.runtime.ep.driver import Driver
from funfer.runtime.errors import Beyond
from funfer.runtime.forward.completion import Completer
from funfer.runtime.forward.simulator import Drawable
from funfer.runtime.library import Library
from funfer.runtime.native import blas
from funfer.runtime.native.structs import Reals
from funfer.runtime.options import Options
from funfer.runtime.progress import progress

MOST_WORK = 6e10  # about a minute of one core
MOST_VALUES = 100_000  # of the discrete coordinates together

_MOST_STARTS = 200  # tried in search of a point with any weight
_MOST_SAMPLED = 20_000  # points
_GENTLE_WORK, _GENTLE_POINTS = 1e7, (2, 16)  # of all the scans of gentle coordinates; the limits of one
_USUAL_SCANS, _UNRESOLVED_SCANS = 0.005, 0.3  # shares of the work
# Shares of the posterior that are left out: among the discrete values, and among the points of an integral.
_NEGLIGIBLE, _LOST_IN_ROUNDING = 1e-5, 1e-16
_NODES_WORK, _NODES = 6e7, (64, 256)  # of the fits for the results, and the limits of their number
_KEPT_WORK, _KEPT = 1e9, (16, 256)  # the same for those that are kept for draws and intervals

Value: TypeAlias = tuple[int, ...]  # of the discrete coordinates


class _Part(NamedTuple):
    """The posterior at one value of the discrete coordinates."""

    value: Value
    modes: list[Mode]
    faint: Sequence[Mode] = ()

    @property
    def log_mass(self) -> float:
        return float(np.logaddexp.reduce([mode.log_mass for mode in self.modes]))


class CutsetDriver:
    def __init__(self, plan: CutsetPlan, kernels: Library) -> None:
        self.plan, self.kernels = plan, kernels
        self._inner, self._completer = Driver(replace(plan.inner, forward=None), kernels), Completer(plan.inner)
        self._counter = plan.counts and Driver(plan.counts, kernels)
        self._continuous = [coordinate for coordinate in plan.coordinates if not coordinate.is_discrete]

    @np.errstate(all="ignore")
    def run(self, data: schema.Data, options: Options, most_work: float = MOST_WORK) -> Answer:
        """It raises `Beyond` as soon as it foresees that an answer would take more than `most_work`."""
        compiled_before, rng = self._inner.compile_seconds(), np.random.default_rng(options.seed)
        with progress(options, "cutset") as show, blas.limited_to(1):
            joint = Joint(self._inner, self.plan.coordinates, data, options, most_work, show)
            parts = self._first_peaks(joint, self._discrete_values(joint, options), rng)
            parts, has_all_peaks = self._scanned(joint, parts)
            for must_sample in (False, True):  # the nodes' own fits are a surrogate's last test
                integrals = dict(self._integrals(joint, parts, rng, must_sample))
                whole = self._pooled(joint, {value: integral.whole for value, integral in integrals.items()})
                mixture = self._mixture(joint, integrals, whole)
                if mixture.miss <= MOST_MISS or not any(integral.corners for integral in integrals.values()):
                    break
            faint = [
                (joint.points(part.value, mode.point[None]), math.exp(mode.log_mass - whole.log_mass))
                for part in parts
                for mode in part.faint
            ]
            for point, weight in faint:
                mixture.heed(point, weight)
            found = Findings(
                has_all_peaks=has_all_peaks,
                effective=_effective(integrals.values(), whole.log_mass),
                miss=mixture.miss,
                failures=_likely(joint.failures, whole),
                doubted=mixture.doubted,
                has_heavy_tail=bool(self._continuous) and (mixture.rests_on_the_tail or _would_widen(faint, whole)),
            )
            answer = self._answer(joint, whole, mixture, found, options)
        answer.compile_seconds += self._inner.compile_seconds() - compiled_before
        return answer

    # The peaks

    def _discrete_values(self, joint: Joint, options: Options) -> list[Value]:
        counts: list[int] = []
        if self._counter:
            summaries = self._counter.run(joint.data_at(np.zeros(len(self.plan.coordinates))), options).summaries
            counts = [int(np.asarray(summary.mean)[0]) for summary in summaries.values()]
        if math.prod(counts) > MOST_VALUES:
            span = next(coordinate.span for coordinate in self.plan.coordinates if coordinate.is_discrete)
            raise Beyond(f"`cutset` cannot sum over more than {MOST_VALUES:,} values of discrete unknowns", span)
        return list(itertools.product(*(range(max(count, 1)) for count in counts)))

    def _first_peaks(self, joint: Joint, values: list[Value], rng: np.random.Generator) -> list[_Part]:
        """Each value climbs from the peak of the one before, or else from the first start that has any weight."""
        size, parts = len(self._continuous), list[_Part]()
        if not size:
            joint.log_density(values[0], np.empty((1, 0)))
            joint.foresee(len(values) - 1)
            joint.of_points(np.array(values, np.float64))  # all at once, so that they share the threads
        points_to_climb = size * (size + 3) // 2 + 1
        starts = np.vstack([np.zeros(size), rng.logistic(size=(_MOST_STARTS // len(values) if size else 0, size))])
        for done, value in enumerate(values):
            log_density = partial(joint.log_density, value)
            earlier = [(mode.point, mode.basis) for mode in parts[-1].modes] if parts else []
            for start, basis in (*earlier, *((start, None) for start in starts)):
                if math.isfinite(height := float(log_density(start[None])[0])):
                    # The first climb, the profiles and one test take about as many points as six later climbs.
                    joint.foresee((len(values) - done + 6 * (not parts)) * points_to_climb if size else 0)
                    parts.append(_Part(value, [climb(log_density, start, height, basis)]))
                    break
        if not parts:
            assert joint.first_error
            raise joint.first_error
        return parts

    def _scanned(self, joint: Joint, parts: list[_Part]) -> tuple[list[_Part], bool]:
        """With the other peaks, and whether those seem to be all. Gentle coordinates are scanned at the best value."""
        is_gentle = [coordinate.is_gentle for coordinate in self._continuous]
        if not is_gentle:
            return parts, True
        chosen = [max(parts, key=lambda part: part.log_mass)] if all(is_gentle) else parts
        work_per_step = joint.work_per_point * len(chosen) * 2 * max(is_gentle.count(False), 1)
        allowed = Allowance(
            gentle=np.clip(_GENTLE_WORK / (joint.work_per_point * len(chosen) * len(is_gentle)), *_GENTLE_POINTS),
            usual=_USUAL_SCANS * min(joint.work_left, MOST_WORK) / work_per_step,
            unresolved=_UNRESOLVED_SCANS * joint.work_left / work_per_step,
        )
        found = {
            part.value: with_other_peaks(partial(joint.log_density, part.value), part.modes[0], is_gentle, allowed)
            for part in chosen
        }
        scanned = {value: _Part(value, peaks.modes, peaks.faint) for value, peaks in found.items()}
        return [scanned.get(part.value, part) for part in parts], all(peaks.complete for peaks in found.values())

    # The integral

    def _integrals(
        self, joint: Joint, parts: list[_Part], rng: np.random.Generator, must_sample: bool
    ) -> Iterator[tuple[Value, Integral]]:
        log_masses = np.array([part.log_mass for part in parts])
        shares = np.exp(log_masses - np.logaddexp.reduce(log_masses))
        work_left = joint.work_left - _NODES[0] * joint.work_per_fit
        most_points = min(0.8 * max(work_left, 0.0) / joint.work_per_point, _MOST_SAMPLED)
        negligible = (_NEGLIGIBLE if self._continuous else _LOST_IN_ROUNDING) / len(parts)
        for part, share in zip(parts, shares, strict=True):
            if share > negligible:
                log_density = partial(joint.log_density, part.value)
                yield part.value, integrate(log_density, part.modes, share, int(share * most_points), rng, must_sample)

    def _pooled(self, joint: Joint, parts: dict[Value, Weighted]) -> Weighted:
        """Over all the coordinates, without the points that do not matter."""
        log_mass = float(np.logaddexp.reduce([part.log_mass for part in parts.values()]))
        weights = np.concatenate([part.weights * math.exp(part.log_mass - log_mass) for part in parts.values()])
        pooled = Weighted(
            points=np.concatenate([joint.points(value, part.points) for value, part in parts.items()]),
            weights=weights,
            heights=np.concatenate([part.heights for part in parts.values()]),
            log_mass=log_mass,
        )
        matters = weights > (_NEGLIGIBLE / len(weights) if self._continuous else 0.0)
        return pooled.taken(matters, weights[matters])

    # The results

    def _mixture(self, joint: Joint, integrals: dict[Value, Integral], whole: Weighted) -> Mixture:
        """Of fits at every discrete value, or else at strata. Costly fits that differ little need only the corners."""
        most_kept = int(np.clip(_KEPT_WORK / joint.work_per_fit, *_KEPT))
        if not self._continuous:
            return Mixture(joint, whole, whole if len(whole.points) <= most_kept else strata(whole, most_kept))
        count, (value, first) = int(np.clip(_NODES_WORK / joint.work_per_fit, *_NODES)), next(iter(integrals.items()))
        if len(integrals) == 1 and first.corners and count == _NODES[0]:
            corners = self._pooled(joint, {value: first.corners()})
            if (mixture := Mixture(joint, corners, corners)).is_steady:
                return mixture
        nodes = strata(whole, count)
        return Mixture(joint, nodes, nodes if count <= most_kept else strata(whole, most_kept))

    def _answer(self, joint: Joint, whole: Weighted, mixture: Mixture, found: Findings, options: Options) -> Answer:
        is_whole = not self._continuous and mixture.kept is whole
        answer = Answer(
            engine="cutset",
            exact=mixture.is_exact and is_whole and not joint.failures,
            converged=found.effective >= FEWEST_POINTS,
            sweeps=None,
            log_evidence=whole.log_mass,
            summaries=mixture.summaries(is_whole),
            warnings=tuple(text for text, weight in mixture.warnings.items() if weight > MOST_DOUBTED),
            note=f"{joint.count:,} fits over {self._names()}" if self.plan.coordinates else "nothing to integrate over",
            work=joint.work,
        )
        judge(answer, found, self._names())
        draw = JointDraws(whole, self.plan.coordinates, mixture)
        return self._completed(answer, draw, joint.data_at(whole.points[whole.weights.argmax()]), options)

    def _names(self) -> str:
        *first, last = [coordinate.called for coordinate in self.plan.coordinates] or [""]
        return f"{', '.join(first)} and {last}" if first else last

    def _completed(self, answer: Answer, draw: JointDraws, data: schema.Data, options: Options) -> Answer:
        """The coordinates are unknowns of the forward program, like the hidden results."""
        if self.plan.inner.forward is None:
            names = list(answer.summaries)
            answer.sampler = lambda count, rng: {
                name: x for name, x in draw(count, rng, names).items() if name in names
            }
            return answer
        coordinates = {
            own.input: Summary(schema.Scalar("real"), "", (), (), None, None) for own in self.plan.coordinates
        }
        answer.summaries = {**answer.summaries, **coordinates}
        size = sum(len(summary.mean) for summary in answer.summaries.values() if summary.mean is not None)
        needs_fits = not coordinates.keys() >= set(self.plan.inner.forward.unknowns)
        return self._completer.completed(Drawable(answer, draw, size * needs_fits), data, options)


def _effective(integrals: Iterable[Integral], log_mass: float) -> float:
    """The number of independent draws that they are worth together."""
    variance = sum(math.exp(2.0 * (one.whole.log_mass - log_mass)) / one.effective for one in integrals)
    return 1.0 / variance if variance else math.inf


def _would_widen(faint: list[tuple[Reals, float]], whole: Weighted) -> bool:
    """Whether these points, with their weights, would add much to the variance of a coordinate itself."""
    centre = whole.weights @ whole.points
    added = sum(weight * np.square(point[0] - centre) for point, weight in faint)
    return bool(np.any(added > MOST_FROM_FAR * (whole.weights @ np.square(whole.points - centre)) + 1e-20))


def _likely(points: list[Reals], whole: Weighted) -> int:
    """How many lie within three standard deviations of the centre on every axis."""
    centre = whole.weights @ whole.points
    reach = 3.0 * np.sqrt(whole.weights @ np.square(whole.points - centre))
    return sum(bool((np.abs(point - centre) <= reach + 1e-9).all()) for point in points)
