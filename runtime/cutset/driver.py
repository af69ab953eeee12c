"""`cutset` from data to an answer: find the peaks, integrate, and mix the fits.

    p(results | data) = Σ over the discrete coordinates ∫ p(results | u, data) p(u | data) du.

Each value of the discrete coordinates has its own peaks, and is integrated only if Laplace's method gives it weight.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from funfer.runtime import schema
from funfer.runtime.abi.cutset import CutsetPlan
from funfer.runtime.answer import Answer, Summary
from funfer.runtime.cutset.adaptive import Weighted
from funfer.runtime.cutset.integral import ENOUGH_POINTS, FEWEST_POINTS, Integral, integrate
from funfer.runtime.cutset.joint import Joint
from funfer.runtime.cutset.mixing import JointDraws, Mixed, thinned
from funfer.runtime.cutset.modes import LogDensity, Mode, climb, with_other_peaks
from funfer.runtime.ep.driver import Driver
from funfer.runtime.errors import Beyond
from funfer.runtime.forward.completion import Completer
from funfer.runtime.forward.simulator import Drawable
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Reals
from funfer.runtime.options import Options
from funfer.runtime.progress import progress

MOST_WORK = 6e10  # about a minute of one core
MOST_VALUES = 100_000  # of the discrete coordinates together

_MOST_STARTS = 200  # tried in search of a point with any weight
_SCANNING_SHARE, _MOST_SCANNED = 0.01, 200  # of the work, and of the points on a line
_NEGLIGIBLE_VALUE = 1e-5  # of a discrete coordinate, as a share of the posterior
_NEGLIGIBLE_NODE = 1e-3  # as a share of an even weight
_MOST_DOUBTED = 0.05  # the share of the posterior whose fits may lack evidence
_MOST_KEPT, _KEPT_WORK = 128, 1e9  # the fits that are kept for draws and intervals, and their work
_AT_ONCE = 16  # fits held while their summaries are mixed


class _Part(NamedTuple):
    """The posterior at one value of the discrete coordinates."""

    discrete: tuple[int, ...]
    modes: list[Mode]

    @property
    def log_mass(self) -> float:
        return float(np.logaddexp.reduce([mode.log_mass for mode in self.modes]))


class CutsetDriver:
    def __init__(self, plan: CutsetPlan, kernels: Library) -> None:
        self.plan, self.kernels = plan, kernels
        self._inner, self._completer = Driver(replace(plan.inner, forward=None), kernels), Completer(plan.inner)
        self._counter = plan.counts and Driver(plan.counts, kernels)
        self._is_discrete = np.array([coordinate.is_discrete for coordinate in plan.coordinates], bool)

    @np.errstate(all="ignore")
    def run(self, data: schema.Data, options: Options, most_work: float = MOST_WORK) -> Answer:
        """It raises `Beyond` if it cannot even find the peaks within `most_work`."""
        compiled_before, rng = self._inner.compile_seconds(), np.random.default_rng(options.seed)
        joint = Joint(self._inner, self.plan.coordinates, data, options)
        with progress(options, "cutset") as show:

            def log_density(discrete: tuple[int, ...], continuous: Reals) -> Reals:
                show(None, f"{joint.fits:,} fits")
                if joint.work > 2 * most_work:
                    raise Beyond("`cutset` would take too long with this data", hint="use `--engine nuts`, or `ep`")
                return joint.log_density(self._points(discrete, continuous))

            densities: dict[tuple[int, ...], LogDensity]
            densities = {value: partial(log_density, value) for value in self._discrete_values(joint, options)}
            parts = self._peaks(joint, densities, most_work, rng)
            integrals = dict(self._integrals(joint, densities, parts, most_work, rng))
        answer = self._answer(joint, integrals, options)
        answer.compile_seconds += self._inner.compile_seconds() - compiled_before
        return answer

    def _points(self, discrete: tuple[int, ...], continuous: Reals) -> Reals:
        points = np.empty((len(continuous), len(self._is_discrete)))
        points[:, self._is_discrete], points[:, ~self._is_discrete] = discrete, continuous
        return points

    def _discrete_values(self, joint: Joint, options: Options) -> Iterator[tuple[int, ...]]:
        counts: list[int] = []
        if self._counter:
            summaries = self._counter.run(joint.data_at(np.zeros(len(self._is_discrete))), options).summaries
            counts = [int(np.asarray(summary.mean)[0]) for summary in summaries.values()]
        if math.prod(counts) > MOST_VALUES:
            span = next(coordinate.span for coordinate in self.plan.coordinates if coordinate.is_discrete)
            raise Beyond(f"`cutset` cannot sum over more than {MOST_VALUES:,} values of discrete unknowns", span)
        return itertools.product(*(range(max(count, 1)) for count in counts))

    def _peaks(
        self, joint: Joint, densities: dict[tuple[int, ...], LogDensity], most_work: float, rng: np.random.Generator
    ) -> list[_Part]:
        """Each value climbs from the peak of the one before. The scans go through the best value's peak."""
        size, parts = int((~self._is_discrete).sum()), list[_Part]()
        starts = np.vstack([np.zeros(size), rng.logistic(size=(_MOST_STARTS // len(densities) if size else 0, size))])
        for value, log_density in densities.items():
            earlier = parts[-1].modes if parts else []
            for start, basis in (*((mode.point, mode.basis) for mode in earlier), *((start, None) for start in starts)):
                if math.isfinite(height := float(log_density(start[None])[0])):
                    parts.append(_Part(value, [climb(log_density, start, height, basis)]))
                    break
        if not parts:
            assert joint.first_error
            raise joint.first_error
        best = max(parts, key=lambda part: part.log_mass)
        per_line = (
            _SCANNING_SHARE * min(most_work, MOST_WORK) / joint.work_per_fit / max(2 * size, 1) / max(size - 1, 1)
        )
        scanned = with_other_peaks(densities[best.discrete], best.modes[0], min(int(per_line), _MOST_SCANNED))
        return [part._replace(modes=scanned) if part is best else part for part in parts]

    def _integrals(
        self,
        joint: Joint,
        densities: dict[tuple[int, ...], LogDensity],
        parts: list[_Part],
        most_work: float,
        rng: np.random.Generator,
    ) -> Iterator[tuple[tuple[int, ...], Integral]]:
        """A point may be fitted twice: once for its weight, and once for its results."""
        log_masses = np.array([part.log_mass for part in parts])
        shares = np.exp(log_masses - np.logaddexp.reduce(log_masses))
        affordable = max(most_work - joint.work, 0.0) / (2 * joint.work_per_fit)
        for part, share in zip(parts, shares, strict=True):
            if share > _NEGLIGIBLE_VALUE / len(parts):
                most_points = int(share * min(affordable, MOST_VALUES / 5))
                yield part.discrete, integrate(densities[part.discrete], part.modes, share, most_points, rng)

    def _pooled(self, integrals: dict[tuple[int, ...], Weighted]) -> Weighted:
        log_mass = float(np.logaddexp.reduce([one.log_mass for one in integrals.values()]))
        points = np.concatenate([self._points(value, one.points) for value, one in integrals.items()])
        weights = np.concatenate([one.weights * math.exp(one.log_mass - log_mass) for one in integrals.values()])
        matters = weights > _NEGLIGIBLE_NODE / len(weights)
        return Weighted(points[matters], weights[matters] / weights[matters].sum(), log_mass)

    def _answer(self, joint: Joint, integrals: dict[tuple[int, ...], Integral], options: Options) -> Answer:
        nodes = self._pooled({value: integral.nodes for value, integral in integrals.items()})
        smooth = self._pooled({value: integral.smooth for value, integral in integrals.items()})
        kept = thinned(nodes, int(np.clip(_KEPT_WORK / joint.work_per_fit, _AT_ONCE, _MOST_KEPT)))

        @cache
        def kept_fits() -> list[tuple[Answer, float]]:
            return list(zip(joint.answers(kept.points), kept.weights.tolist(), strict=True))

        mixed, doubted, inexact, warnings = dict[str, Mixed](), 0.0, 0.0, dict[str, float]()
        for fit, weight in kept_fits() if kept is nodes else _fits(joint, nodes):
            for name, summary in fit.summaries.items():
                mixed.setdefault(name, Mixed(name, summary)).add(summary, weight)
            inexact += weight * (not fit.exact)
            doubted += weight * (not (fit.exact or fit.checked_by) or not fit.converged)
            for warning in fit.warnings:
                warnings[warning] = warnings.get(warning, 0.0) + weight

        variances = (math.exp(2 * (one.log_mass - nodes.log_mass)) / one.effective for one in integrals.values())
        effective = 1.0 / max(sum(variances), 1e-300)
        answer = Answer(
            engine="cutset",
            exact=not inexact and bool(self._is_discrete.all()),
            converged=effective >= FEWEST_POINTS,
            sweeps=None,
            log_evidence=nodes.log_mass,
            summaries={name: one.summary(kept_fits) for name, one in mixed.items()},
            warnings=tuple(text for text, weight in warnings.items() if weight > _MOST_DOUBTED),
            note=f"{joint.fits:,} fits over {self._names()}" if self.plan.coordinates else "nothing to integrate over",
            work=joint.work,
        )
        self._judge(answer, effective, doubted, _failures_among(joint, nodes))
        return self._completed(answer, joint, JointDraws(smooth, kept, self._columns(), kept_fits), nodes, options)

    def _columns(self) -> list[tuple[str, bool]]:
        return [(coordinate.input, coordinate.is_discrete) for coordinate in self.plan.coordinates]

    def _names(self) -> str:
        *first, last = (coordinate.called for coordinate in self.plan.coordinates)
        return f"{', '.join(first)} and {last}" if first else last

    def _judge(self, answer: Answer, effective: float, doubted: float, failures: int) -> None:
        if effective < FEWEST_POINTS:
            answer.warnings += (f"its points for {self._names()} are worth only {effective:.0f}; use `--engine nuts`",)
        elif failures:
            answer.warnings += (f"`ep` found no answer at some likely values of {self._names()}; use `--engine nuts`",)
        elif doubted > _MOST_DOUBTED:
            answer.unchecked_note = "nothing has checked cutset's fits of `ep`; compare with `--engine nuts`"
        elif effective < ENOUGH_POINTS:
            answer.unchecked_note = f"cutset's points are worth only {effective:.0f}; compare with `--engine nuts`"
        else:
            integral = f"is worth {effective:,.0f} draws" if effective < 1e9 else "passed its test at other points"
            over = f"the integral over {self._names()} {integral}, and " if self.plan.coordinates else ""
            answer.checked_by = f"{over}each fit of `ep` is exact or checked"

    def _completed(self, answer: Answer, joint: Joint, draw: JointDraws, nodes: Weighted, options: Options) -> Answer:
        """The coordinates are unknowns of the forward program, like the hidden results."""
        if self.plan.inner.forward is None:
            names = list(answer.summaries)
            answer.sampler = lambda count, rng: {
                name: x for name, x in draw(count, rng, names).items() if name in names
            }
            return answer
        coordinates = {name: Summary(schema.Scalar("real"), "", (), (), None, None) for name, _ in self._columns()}
        answer.summaries = {**answer.summaries, **coordinates}
        size = sum(len(summary.mean) for summary in answer.summaries.values() if summary.mean is not None)
        needs_fits = not coordinates.keys() >= set(self.plan.inner.forward.unknowns)
        return self._completer.completed(
            Drawable(answer, draw, size * needs_fits), joint.data_at(nodes.points[0]), options
        )


def _fits(joint: Joint, nodes: Weighted) -> Iterator[tuple[Answer, float]]:
    for first in range(0, len(nodes.points), _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        yield from zip(joint.answers(nodes.points[some]), nodes.weights[some].tolist(), strict=True)


def _failures_among(joint: Joint, nodes: Weighted) -> int:
    """The points without an answer that lie within three standard deviations of the nodes' centre on every axis."""
    centre = nodes.weights @ nodes.points
    reach = 3.0 * np.sqrt(nodes.weights @ np.square(nodes.points - centre))
    return sum(bool((np.abs(point - centre) <= reach).all()) for point in joint.failures)
