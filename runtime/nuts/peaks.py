"""Looking for the posterior's peaks, by climbing from many random starts.

Peaks are compared by their mass, which in Laplace's approximation is the height times the volume of the Gaussian that
has the same curvature. A model with many coordinates is judged by the heights alone. The chains start on the heaviest
peaks, and so their agreement tests whether those are joined.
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
_OVERHEAD = 20_000  # the work of a start, apart from its gradients
_SHARE_OF_BUDGET = 0.2

_NEGLIGIBLE = math.log(1000.0)  # a peak with less than a thousandth of the best one's mass
_FAR_BELOW = 30.0  # in height, for a peak's mass to be worth measuring
_MOST_MEASURED = 24
_SAME_HEIGHT = 0.01
_SAME_PLACE = 0.5  # in sds


class _Effort(NamedTuple):
    """The search makes at least `least` climbs, and more while it has work left, up to `most`."""

    least: int
    most: int
    work: float


_WHILE_ONE_PEAK, _AMONG_SEVERAL = _Effort(6, 64, 0.1 * SECOND), _Effort(12, 2000, 1.0 * SECOND)


@dataclass
class Peak:
    position: Floats
    height: float
    whitening: Whitening
    log_mass: float = -math.inf

    def holds(self, position: Floats) -> bool:
        return bool(np.abs(self.whitening.whitened(position - self.position)).max(initial=0.0) < _SAME_PLACE)


class Survey(NamedTuple):
    """The `peaks` that may matter, the heaviest first. If it `is_relabelled`, copies of them were left out."""

    peaks: list[Peak]
    starts: int
    is_relabelled: bool


def survey(
    kernel: Kernel,
    target: Target,
    is_mixture: bool,
    rng: np.random.Generator,
    budget: Budget,
    report: Callable[[], None],
) -> Survey:
    search = _Search(kernel, target, rng, budget)
    while search.goes_on():
        search.climb()
        report()
    if not search.peaks:
        raise search.nowhere_finite()

    highest = sorted(search.peaks, key=lambda peak: -peak.height)[:_MOST_MEASURED]
    distinct: list[Peak] = []
    is_relabelled = False
    for peak in highest:
        if peak.height < highest[0].height - _FAR_BELOW or any(other.holds(peak.position) for other in distinct):
            continue
        if is_mixture and any(_is_relabelling(target, peak, other) for other in distinct):
            is_relabelled = True
            continue
        _measure(target, peak, budget)
        distinct.append(peak)
    distinct.sort(key=lambda peak: -peak.log_mass)
    heavy = [peak for peak in distinct if peak.log_mass >= distinct[0].log_mass - _NEGLIGIBLE]
    return Survey(heavy, search.climbs, is_relabelled)


class _Search:
    def __init__(self, kernel: Kernel, target: Target, rng: np.random.Generator, budget: Budget) -> None:
        self._kernel, self._target, self._rng, self._budget = kernel, target, rng, budget
        width = padded(target.size)
        self._run = Climb(
            density=target.density,
            evaluate=target.kernel.address,
            position=aligned_zeros(width),
            variances=aligned_zeros(width),
            slope=aligned_zeros(width),
            direction=aligned_zeros(width),
            moves=aligned_zeros(CLIMB_MEMORY * width),
            changes=aligned_zeros(CLIMB_MEMORY * width),
        )
        self.peaks: list[Peak] = []
        self.climbs = self._attempts = 0
        self._heights_at_rest: list[float] = []  # the different ones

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
        budget.spend(run.gradients + _OVERHEAD / budget.per_gradient)
        if not math.isfinite(run.height):
            return
        self.climbs += 1
        if is_at_rest and all(abs(run.height - height) > _SAME_HEIGHT for height in self._heights_at_rest[:2]):
            self._heights_at_rest.append(run.height)
        found = Peak(run.position[:size].copy(), run.height, Whitening.diagonal(np.sqrt(run.variances[:size])))
        level = (peak for peak in self.peaks if abs(peak.height - found.height) < _SAME_HEIGHT)
        if not any(peak.holds(found.position) for peak in level):
            self.peaks = sorted([*self.peaks, found], key=lambda peak: -peak.height)[:_MOST_MEASURED]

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


def _measure(target: Target, peak: Peak, budget: Budget) -> None:
    """Sets the peak's mass, and its whitening if the curvature gives one."""
    if target.size > MOST_DENSE:
        peak.log_mass = peak.height
        return
    precision = np.empty((target.size, target.size))
    for k, step in enumerate(np.diag(1e-3 * np.minimum(peak.whitening.scales, 1.0))):
        precision[k] = (target(peak.position - step)[1] - target(peak.position + step)[1]) / (2.0 * step[k])
    budget.spend(2 * target.size)
    # At a wall or on a plateau the curvature says nothing, and the climb's own estimate may be anything.
    modest = Whitening.diagonal(peak.whitening.scales.clip(1e-8, 1.0))
    peak.whitening = of_precision(0.5 * (precision + precision.T)) or modest
    peak.log_mass = peak.height + peak.whitening.log_volume


def _is_relabelling(target: Target, one: Peak, other: Peak) -> bool:
    """Whether they are equally high, and some draws have traded their values."""
    if abs(one.height - other.height) > _SAME_HEIGHT:
        return False
    values = []
    for peak in (one, other):
        target(peak.position)
        values.append(target.draws())
    here, there = values
    has_moved = np.abs(one.position - other.position) > _SAME_PLACE * other.whitening.scales
    here, there = here[has_moved][:MOST_DENSE], there[has_moved][:MOST_DENSE]
    is_traded = np.abs(here[:, None] - there) < 0.01 * np.abs(here - there)[:, None]
    return int(is_traded.any(axis=1).sum()) >= 2
