"""Looking for a density's other peaks, by scanning each coordinate and climbing from the local maxima.

A *gentle* coordinate, such as a spread, has at most a few broad peaks, so a few points will do. Any other, such as a
frequency, is scanned at even steps of its prior, which are halved until the line's peaks are resolved. That is done
through the best peak, and through the priors' centre, where a noise is still large enough to smooth the density.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from funfer.runtime.cutset.modes import FIRST_STEP, LogDensity, Mode, climb
from funfer.runtime.native.structs import Ints, Reals

_GENTLE_REACH = 5.0  # from the prior's centre, in the coordinate's own units
_FEWEST_STEPS, _USUAL_STEPS, _MOST_STEPS = 32, 1024, 2**15  # on a line of any other
_STEPS_PER_PEAK = 5  # resolve a line; among unresolved peaks every third point is a maximum
_NEGLIGIBLE, _FORGOTTEN = 10.0, 25.0  # a peak's log mass, below the highest
_MOST_FAINT = 3
_ALWAYS_CLIMBED, _MOST_CLIMBED = 3, 24  # of a line's maxima
_UNDECIDED, _ENTANGLED = 0.6, 2.0  # an sd; a variance over that given the other coordinates
_AMPLE = 10  # points on a gentle line; where so many are allowed, points are cheap
_SMALL = 1.0  # how far below both its peak and its prior's centre a coordinate is put
_WORTH_A_CLIMB, _SHOULDER, _BENT = 30.0, 9.0, 2.0  # in the log density: two falls from the peak, and an interaction
_OTHER_STARTS, _STEPS_OF_A_CLIMB = (6, 16), 6
_PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19, 23, 29])  # one for each coordinate that may be cut
_APART = 3.0  # standard deviations between different peaks


class Allowance(NamedTuple):
    """The numbers of points for a line: of a gentle coordinate, of any other, and of one that is still unresolved."""

    gentle: float
    usual: float
    unresolved: float


class Peaks(NamedTuple):
    """From the highest down. If they are not `complete`, there is reason to think that others matter.

    The `faint` ones add nothing to the integral, but one that lies far enough away could still widen a result.
    """

    modes: list[Mode]
    faint: list[Mode]
    complete: bool


class _Line(NamedTuple):
    axis: int
    points: Reals
    heights: Reals

    def maxima(self) -> Ints:
        """From the highest down."""
        padded = np.concatenate(([-np.inf], self.heights, [-np.inf]))
        found = np.flatnonzero((self.heights > padded[:-2]) & (self.heights >= padded[2:]))
        return np.asarray(found[np.argsort(-self.heights[found])])

    @property
    def is_resolved(self) -> bool:
        return len(self.maxima()) * _STEPS_PER_PEAK <= len(self.points)


def with_other_peaks(log_density: LogDensity, first: Mode, is_gentle: Sequence[bool], allowed: Allowance) -> Peaks:
    modes, complete, rugged_axes = [first], True, set[int]()
    others = [axis for axis, gentle in enumerate(is_gentle) if not gentle]
    for through_centre in (True, False):
        for axis in others:
            through = np.zeros_like(first.point) if through_centre else modes[0].point
            line = _resolved_line(log_density, through, axis, allowed)
            if len(line.maxima()) > 1:
                rugged_axes.add(axis)
            if len(line.maxima()) > 1 or not through_centre:
                modes, has_climbed_all = _climbed(log_density, line, modes)
                complete &= line.is_resolved and (has_climbed_all or through_centre)
    if len(others) > 1:
        modes = _from_other_starts(log_density, modes, others, allowed)
    gentle_axes = np.flatnonzero(is_gentle).tolist()
    places = np.linspace(-_GENTLE_REACH, _GENTLE_REACH, int(allowed.gentle) + 2)[1:-1]
    for axis in gentle_axes:
        line = _line(log_density, modes[0].point, axis, np.union1d(places, modes[0].point[axis]))
        modes, _ = _climbed(log_density, line, modes)
    if len(gentle_axes) > 1 and (allowed.gentle >= _AMPLE or _may_trade_places(modes[0])):
        modes = _with_rivals(log_density, modes, gentle_axes)
    least = max(mode.log_mass for mode in modes) - _NEGLIGIBLE
    return Peaks(
        modes=[mode for mode in modes if mode.log_mass > least],
        faint=[mode for mode in modes if not mode.log_mass > least][:_MOST_FAINT],
        complete=complete and len(rugged_axes) < 2,  # lines do not cover a plane
    )


def _from_other_starts(log_density: LogDensity, modes: list[Mode], axes: list[int], allowed: Allowance) -> list[Mode]:
    """Lines do not cover a plane, as where two components could swap. So it climbs from starts spread over the priors.

    They are the points of a Kronecker sequence, which is even in any number of dimensions.
    """
    size = len(modes[0].point)
    points_to_climb = _STEPS_OF_A_CLIMB * (size * (size + 3) // 2 + 1)
    count = int(np.clip(allowed.usual * len(axes) / points_to_climb, *_OTHER_STARTS))
    levels = (0.5 + np.outer(np.arange(1, count + 1), np.sqrt(_PRIMES[: len(axes)]))) % 1.0
    for level in levels:
        start = np.zeros(size)
        start[axes] = np.log(level / (1.0 - level))
        if np.isfinite(height := float(log_density(start[None])[0])):
            modes = _distinct([*modes, climb(log_density, start, height)])
    return modes


def _may_trade_places(mode: Mode) -> bool:
    """Whether the data hardly decides some coordinate, or decides only a combination of several."""
    covariance = mode.basis @ mode.basis.T
    given_the_others = 1.0 / np.linalg.inv(covariance).diagonal()
    return bool((covariance.diagonal() > np.minimum(_UNDECIDED**2, _ENTANGLED * given_the_others)).any())


def _with_rivals(log_density: LogDensity, modes: list[Mode], axes: list[int]) -> list[Mode]:
    """Two spreads may each explain the same variation, on arms of the posterior that no line through one peak meets.

    So each axis in turn gets the chance to explain it alone: it climbs with the others small, and then all climb. An
    arm may be only a shoulder of the peak. Its point is then kept as if it were a peak, so that sampling starts there.
    """
    best, shoulders = modes[0], []
    for axis in axes:
        start = best.point.copy()
        start[axes] = np.minimum(start[axes], 0.0) - _SMALL
        arm = _climbed_along(log_density, start, axis, max(best.point[axes].max(), 0.0))
        if not arm.log_density > best.log_density - _WORTH_A_CLIMB:
            continue
        modes = _distinct([*modes, climb(log_density, arm.point, arm.log_density)])
        if arm.log_density > best.log_density - _SHOULDER and _interaction(log_density, best, arm) > _BENT:
            shoulders.append(arm)
    return modes + shoulders


def _climbed_along(log_density: LogDensity, through: Reals, axis: int, first: float) -> Mode:
    def along(places: Reals) -> Reals:
        return _line(log_density, through, axis, places[:, 0]).heights

    start, point, sds = np.array([first]), through.copy(), np.ones(len(through))
    found = Mode(start, float(along(start[None])[0]), np.ones((1, 1)))
    if np.isfinite(found.log_density):
        found = climb(along, start, found.log_density)
    point[axis], sds[axis] = found.point[0], found.basis[0, 0]
    return Mode(point, found.log_density, np.diag(sds))


def _interaction(log_density: LogDensity, best: Mode, other: Mode) -> float:
    """How much higher the other point is than its parts suggest, whether along the coordinates or the peak's axes."""
    splits = np.diag(other.point - best.point), (best.basis * best.whitened(other.point)).T
    suggested = max((log_density(best.point + parts) - best.log_density).sum() for parts in splits)
    return float(other.log_density - best.log_density - suggested)


def _line(log_density: LogDensity, through: Reals, axis: int, places: Reals) -> _Line:
    points = np.tile(through, (len(places), 1))
    points[:, axis] = places
    return _Line(axis, points, log_density(points))


def _resolved_line(log_density: LogDensity, through: Reals, axis: int, allowed: Allowance) -> _Line:
    """The steps are even in logistic(u). Halving them keeps the earlier points, whose density is remembered."""
    steps = _FEWEST_STEPS
    while True:
        levels = np.arange(1, steps) / steps
        line = _line(log_density, through, axis, np.log(levels / (1.0 - levels)))
        steps *= 2
        if steps > (min(allowed.usual, _USUAL_STEPS) if line.is_resolved else min(allowed.unresolved, _MOST_STEPS)):
            return line


def _climbed(log_density: LogDensity, line: _Line, modes: list[Mode]) -> tuple[list[Mode], bool]:
    """Adds the peaks above the line's maxima. It also returns whether it climbed all that may matter."""
    maxima = line.maxima()
    is_high = line.heights[maxima] > line.heights.max() - _NEGLIGIBLE
    for at in maxima[: np.clip(is_high.sum(), _ALWAYS_CLIMBED, _MOST_CLIMBED)]:
        if not any(np.linalg.norm(mode.whitened(line.points[at])) < _APART for mode in modes):
            steps = np.full(line.points.shape[1], FIRST_STEP)
            steps[line.axis] = min(np.ptp(line.points[max(at - 1, 0) : at + 2, line.axis]) / 4, FIRST_STEP)
            modes = _distinct([*modes, climb(log_density, line.points[at], float(line.heights[at]), np.diag(steps))])
    return modes, bool(is_high.sum() <= _MOST_CLIMBED)


def _distinct(modes: list[Mode]) -> list[Mode]:
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.log_density):
        if not any(np.linalg.norm(other.whitened(mode.point)) < _APART for other in kept):
            kept.append(mode)
    highest = max(mode.log_mass for mode in kept)
    return [mode for mode in kept if mode.log_mass > highest - _FORGOTTEN]
