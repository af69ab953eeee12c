"""Looking for the posterior's peaks, by climbing from many random starts.

A peak is *Gaussian* if Laplace's approximation holds around it. Its mass is then its height times that Gaussian's
volume, and a chain may start on its summit. The summit of any other may be far from its mass, as in a hierarchy, so a
chain starts from the shoulder of the climb. The chains start on different peaks if several may matter, and so
their agreement tests whether those are joined.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from funfer.runtime.abi.nuts import CLIMB_MEMORY, Climb
from funfer.runtime.answer import Floats
from funfer.runtime.density.target import Target
from funfer.runtime.errors import InferenceError, impossible
from funfer.runtime.jit import Kernel
from funfer.runtime.native.structs import aligned_zeros
from funfer.runtime.nuts.chains import padded
from funfer.runtime.nuts.metric import MOST_DENSE, Whitening, of_precision
from funfer.runtime.nuts.work import SECOND, Budget

# A start has logistic coordinates, which are uniform between two bounds, times each of these in turn. The small ones
# serve vague priors, far out in which the density overflows.
_SPREADS = 1.0, 0.5, 1.0, 2.0, 1.0, 0.1, 1.0, 1e-3
_SPREADS_OF_LAST_RESORT = 1e-6, 1e-12, 0.0, 5.0, 20.0
_MOST_ATTEMPTS = 100_000  # at a start where the density is not 0
_GRADIENTS_PER_CLIMB = 1000
_OVERHEAD_OF_CLIMB, _OVERHEAD_OF_GRADIENT = 40_000, 7_000  # the work of a call from Python
_SHARE_OF_BUDGET = 0.2

NEGLIGIBLE = math.log(1000.0)  # a peak with less than a thousandth of the best one's mass
_MOST_ADDED_VARIANCE = 0.3  # the promise of `checked` allows 0.56
_FAR_BELOW = 30.0  # in height, for a peak to be worth measuring
_MOST_PEAKS = 24
_PROBES = 7
_DIFFERENCE = 1e-3  # in sds, between the gradients that give a curvature
_LEAST_SCALE = 1e-30
_VALLEY = 1.0  # the least depth of one
_SHARES_OF_THE_WAY = 0.5, 0.25, 0.75, 0.125, 0.375, 0.625, 0.875, 0.03, 0.97  # at which to look for it
_SAME_HEIGHT = 0.01
_LEVEL = 0.01  # a slope, for each sd
_SAME_PLACE = 0.5  # in sds


class _Effort(NamedTuple):
    """The search makes at least `least` climbs, and more while it has work left, up to `most`."""

    least: int
    most: int
    work: float


_WHILE_ONE_PEAK, _AMONG_SEVERAL = _Effort(6, 64, 0.1 * SECOND), _Effort(12, 2000, 0.6 * SECOND)
_BRIEFLY = _Effort(12, _WHILE_ONE_PEAK.most, 0.003 * SECOND)
_USUAL_GRADIENTS = 40  # of a climb with few coordinates


class Start(NamedTuple):
    position: Floats
    height: float
    whitening: Whitening


@dataclass
class Peak:
    """It has a `log_mass` only if it is Gaussian. The `room` of its start is as in `Climb`."""

    summit: Start
    start: Start
    room: float
    log_mass: float | None = None

    def holds(self, position: Floats) -> bool:
        apart = self.summit.whitening.whitened(position - self.summit.position)
        return bool(np.abs(apart).max(initial=0.0) < _SAME_PLACE)


class Survey(NamedTuple):
    """The `peaks` that may matter, the likeliest first. If it `is_relabelled`, copies of them were left out.

    It `has_outlier` if a peak that is too light for a chain is far enough away to change some sd.
    """

    peaks: list[Peak]
    starts: int
    is_relabelled: bool
    has_outlier: bool


def survey(
    kernel: Kernel,
    target: Target,
    is_mixture: bool,
    rng: np.random.Generator,
    budget: Budget,
    report: Callable[[], None],
) -> Survey:
    search = _Search(kernel, target, is_mixture, rng, budget)
    while search.goes_on():
        search.climb()
        report()
    if not search.peaks:
        raise search.nowhere_finite()
    return _surveyed(search)


def brief_survey(
    kernel: Kernel, target: Target, is_mixture: bool, rng: np.random.Generator, budget: Budget, most_peaks: int
) -> Survey | None:
    """For a small model. It is `None` if a start is hard to find, or if there are more peaks, or relabelled ones.

    Climbs that end at a wall all end at different heights, and are slow. They do not prolong this search, as a second
    peak does.
    """
    search = _Search(kernel, target, is_mixture, rng, budget)
    most_work = _BRIEFLY.work + _BRIEFLY.most * _USUAL_GRADIENTS * budget.per_gradient
    while search.goes_on():
        search.climb()
        is_hard = search.climbs < _BRIEFLY.least and budget.spent > _BRIEFLY.least * most_work
        if is_hard or search.is_relabelled or len(search.peaks) > most_peaks:
            return None
        has_done_enough = search.climbs >= _BRIEFLY.most or budget.spent >= most_work
        if has_done_enough and search.climbs >= _BRIEFLY.least and not search.has_several:
            break
    return _surveyed(search) if search.climbs >= _BRIEFLY.least else None


def _surveyed(search: _Search) -> Survey:
    best = search.peaks[0]
    gaussian = sorted((peak for peak in search.peaks if peak.log_mass is not None), key=lambda peak: -_mass(peak))
    heavy = [peak for peak in gaussian if _mass(peak) >= _mass(gaussian[0]) - NEGLIGIBLE]
    others = [peak for peak in search.peaks if peak.log_mass is None and peak.room >= best.room - 2 * search.far_below]
    others.sort(key=lambda peak: -(peak.start.height + peak.room))  # that is twice an estimate of the log mass
    likely = [peak for peak in (*heavy, *others) if peak.start.height >= best.start.height - search.far_below]
    likely = _with_highest(likely or heavy, search.peaks)
    has_outlier = any(_added_variance(gaussian[0], light) > _MOST_ADDED_VARIANCE for light in gaussian[len(heavy) :])
    return Survey(likely, search.climbs, search.is_relabelled, has_outlier)


def _with_highest(likely: list[Peak], every: list[Peak]) -> list[Peak]:
    """A roomy start may be on a plateau. So the second chain gets the highest one that is close below its summit."""
    size = len(likely[0].start.position)
    near = (peak for peak in every if peak.log_mass is None and peak.summit.height - peak.start.height <= size)
    highest = max(near, key=lambda peak: peak.start.height, default=likely[0])
    if highest.start.height <= likely[0].start.height:
        return likely
    return [likely[0], highest, *(peak for peak in likely[1:] if peak is not highest)]


def _added_variance(main: Peak, light: Peak) -> float:
    """As a share of the main peak's, in the direction between them."""
    apart = main.summit.whitening.whitened(light.summit.position - main.summit.position)
    return math.exp(_mass(light) - _mass(main)) * float(apart @ apart)


def _mass(peak: Peak) -> float:
    assert peak.log_mass is not None
    return peak.log_mass


class _Search:
    """`peaks` are the best so far, by their room."""

    def __init__(
        self, kernel: Kernel, target: Target, is_mixture: bool, rng: np.random.Generator, budget: Budget
    ) -> None:
        self._is_mixture, self.is_relabelled = is_mixture, False
        self.far_below = _FAR_BELOW + target.size  # a shoulder may be so far below its summit
        self._kernel, self._target, self._rng, self._budget = kernel, target, rng, budget
        width = padded(target.size)
        self._run = Climb(
            density=target.density,
            evaluate=target.kernel.address,
            position=aligned_zeros(width),
            variances=aligned_zeros(width),
            shoulder=aligned_zeros(width),
            shoulder_variances=aligned_zeros(width),
            slope=aligned_zeros(width),
            direction=aligned_zeros(width),
            moves=aligned_zeros(CLIMB_MEMORY * width),
            changes=aligned_zeros(CLIMB_MEMORY * width),
        )
        self.peaks: list[Peak] = []
        self.climbs = self._attempts = 0
        self._heights_at_rest: list[float] = []  # the different ones
        self._heights_on_level_ground: list[float] = []  # likewise, without those at a wall

    @property
    def has_several(self) -> bool:
        """Whether it has seen a second peak, however low."""
        return len(self.peaks) > 1 or len(self._heights_on_level_ground) > 1

    def goes_on(self) -> bool:
        spent = self._budget.spent
        if not self._target.size:
            return not self._attempts
        if not self.peaks:
            is_early = self._attempts < len(_SPREADS) + 2 * len(_SPREADS_OF_LAST_RESORT)
            return is_early or (self._attempts < _MOST_ATTEMPTS and spent < min(2 * SECOND, self._budget.limit))
        if spent >= _SHARE_OF_BUDGET * self._budget.limit or self._attempts >= _MOST_ATTEMPTS:
            return False
        effort = _AMONG_SEVERAL if len(self._heights_at_rest) > 1 else _WHILE_ONE_PEAK
        has_few = self.climbs < effort.least and self._attempts < 100 * effort.least
        return has_few or (self.climbs < effort.most and spent < effort.work)

    def climb(self) -> None:
        run, size, budget = self._run, self._target.size, self._budget
        spreads = _SPREADS if self.peaks or self._attempts < len(_SPREADS) else _SPREADS + _SPREADS_OF_LAST_RESORT
        run.position[:size] = spreads[self._attempts % len(spreads)] * self._rng.logistic(size=size)
        run.most_gradients = min(_GRADIENTS_PER_CLIMB, int(_SHARE_OF_BUDGET * budget.gradients_left))
        is_at_rest = self._kernel(run)
        self._attempts += 1
        budget.spend(run.gradients + _OVERHEAD_OF_CLIMB / budget.per_gradient)
        if not math.isfinite(run.height):
            return
        self.climbs += 1
        if is_at_rest and _is_new(run.height, self._heights_at_rest):
            self._heights_at_rest.append(run.height)
        if _is_new(run.height, self._heights_on_level_ground) and run.slope**2 @ run.variances < _LEVEL**2:
            self._heights_on_level_ground.append(run.height)
        is_high = not self.peaks or run.height >= self.peaks[0].start.height - self.far_below
        if is_high and not any(peak.holds(run.position[:size]) for peak in self._level_with(run.height)):
            summit = self._start_at(run.position, run.height, run.variances)
            shoulder = self._start_at(run.shoulder, run.shoulder_height, run.shoulder_variances)
            self._add(Peak(summit, shoulder, run.shoulder_room))

    def _start_at(self, position: Floats, height: float, variances: Floats) -> Start:
        size = self._target.size
        # On a plateau the climb's estimate may be anything, and a coordinate's prior has a scale of about 1.
        scales = np.sqrt(variances[:size]).clip(_LEAST_SCALE, 1.0)
        return Start(position[:size].copy(), height, Whitening.diagonal(scales))

    def _level_with(self, height: float) -> list[Peak]:
        return [peak for peak in self.peaks if abs(peak.summit.height - height) < _SAME_HEIGHT]

    def _add(self, found: Peak) -> None:
        level = self._level_with(found.summit.height)
        if self._is_mixture and any(_is_relabelling(self._target, found.summit, peak.summit) for peak in level):
            self.is_relabelled = True
            return
        if self._target.size <= MOST_DENSE:
            self._measure(found)
        # Climbs that end at a wall or on a ridge all end at different places.
        for peak in self.peaks:
            if not self._has_valley_between(peak.start, found.start):
                if (found.log_mass is not None, found.room) <= (peak.log_mass is not None, peak.room):
                    return
                self.peaks = [other for other in self.peaks if other is not peak]
                break
        self.peaks = sorted([*self.peaks, found], key=lambda peak: -peak.room)[:_MOST_PEAKS]

    def _has_valley_between(self, one: Start, other: Start) -> bool:
        floor = min(one.height, other.height) - _VALLEY
        for share in _SHARES_OF_THE_WAY:
            self._spend_in_python(1)
            if self._target(one.position + share * (other.position - one.position))[0] < floor:
                return True
        return False

    def _spend_in_python(self, gradients: int) -> None:
        self._budget.spend(gradients * (1.0 + _OVERHEAD_OF_GRADIENT / self._budget.per_gradient))

    def _measure(self, peak: Peak) -> None:
        """Finds whether it is Gaussian, by the curvature at its summit and the heights of draws from that Gaussian."""
        target, (summit, height, guess) = self._target, peak.summit
        self._spend_in_python(2 * target.size + _PROBES)
        precision = np.empty((target.size, target.size))
        for k, step in enumerate(np.diag(_DIFFERENCE * guess.scales)):
            precision[k] = (target(summit - step)[1] - target(summit + step)[1]) / (2.0 * step[k])
        whitening = of_precision(0.5 * (precision + precision.T))
        if whitening is None:
            return
        probes = self._rng.standard_normal((_PROBES, target.size))
        errors = [abs(target(summit + whitening.shift(z))[0] - (height - z @ z / 2)) for z in probes]
        if np.median(errors) <= 1.0 + target.size / 2:
            peak.summit = peak.start = Start(summit, height, whitening)
            peak.log_mass, peak.room = height + whitening.log_volume, height + 2.0 * whitening.log_volume

    def nowhere_finite(self) -> InferenceError:
        """It blames the term that was most often no number."""
        target, terms = self._target, self._target.layout.terms
        failures = np.zeros(len(terms))
        for spread in _SPREADS:
            target(spread * self._rng.logistic(size=target.size))
            failures += [not np.isfinite(target.values[term.values]).all() for term in terms]
        span = terms[int(failures.argmax())].spec.span if failures.any() else None
        if not target.size:
            return impossible(span)
        message = f"`nuts` found no values of the unknowns that make this possible, in {self._attempts:,} tries"
        return InferenceError(message, span, "the observations may be impossible, or the priors far from the data")


def _is_new(height: float, known: list[float]) -> bool:
    """Only the first two heights matter."""
    return len(known) < 2 and all(abs(height - other) > _SAME_HEIGHT for other in known)


def _is_relabelling(target: Target, one: Start, other: Start) -> bool:
    """Whether some draws have traded their values."""
    values = []
    for peak in (one, other):
        target(peak.position)
        values.append(target.draws())
    here, there = values
    has_moved = np.abs(one.position - other.position) > _SAME_PLACE * other.whitening.scales
    here, there = here[has_moved][:MOST_DENSE], there[has_moved][:MOST_DENSE]
    is_traded = np.abs(here[:, None] - there) < 0.01 * np.abs(here - there)[:, None]
    return int(is_traded.any(axis=1).sum()) >= 2
