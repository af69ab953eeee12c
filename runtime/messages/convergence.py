"""Deciding, from the marginals after each sweep, how hard to damp, when to stop, and when to extrapolate.

A step is the largest change that a sweep makes to any mean or sd, measured in sds. A small step does not mean a small
distance. If each sweep leaves a fraction ρ of the distance to the fixed point, the distance is step / (1 − ρ), and ρ
can be 0.999: in a rating model, only the prior holds the players' common level.

ρ is estimated by the *contraction*: the projection of a sweep's changes on those of the sweep before, as a multiple of
those. It is negative when the sweeps oscillate.
"""

import math
from collections.abc import Sequence

import numpy as np

from funfer.runtime.abi import MonitoredMarginals
from funfer.runtime.library import Library
from funfer.runtime.messages.anderson import AndersonHistory
from funfer.runtime.native.structs import Reals
from funfer.runtime.options import Options

_MOST_CONTRACTION = 0.999
_MOST_HIDDEN_SLOWNESS = 1e3

_LEAST_DAMPING = 1 / 64
_CALM_SWEEPS = 5  # before damping is relaxed
_FAR, _NEAR = 3.0, 1.0  # steps

# Acceleration begins when a step is small, and yet more than this fraction of the one before.
_SMALL_STEP, _SLOW_RATIO = 0.5, 0.6
_CLOSE_ENOUGH = 1e-6  # a distance, within which there are no more jumps
_ASTRAY = 5.0  # times the least step since the jumps began
_FIRST_PAUSE = 4  # sweeps


def goal(options: Options) -> float:
    """The distance that counts as converged, even where a tolerance of 0 asks for every sweep."""
    return options.tolerance or Options.tolerance


def shortfall(distance: float, options: Options) -> tuple[str, ...]:
    """A warning, if the fit stopped short by a distance that is known."""
    if goal(options) < distance < math.inf:
        return (f"the means and sds may still be {distance:.2g} sds from their fixed point",)
    return ()


def monitored_list(marginals: Sequence[tuple[Reals, Reals]]) -> list[MonitoredMarginals]:
    """A linked list over these means and variances, which their owner updates in place."""
    links: list[MonitoredMarginals] = []
    for mean, variance in marginals:
        first_sd, last_mean, last_sd, last_mean_step, last_sd_step = np.empty((5, len(mean)))
        link = MonitoredMarginals(
            count=len(mean),
            mean=mean,
            variance=variance,
            first_sd=first_sd,
            last_mean=last_mean,
            last_sd=last_sd,
            last_mean_step=last_mean_step,
            last_sd_step=last_sd_step,
        )
        if links:
            links[-1].next = link.address
        links.append(link)
    return links


class ConvergenceMonitor:
    """Follows a list of marginals. Its `damping` is the fraction of the way that the next sweep should move.

    `size` is the last step, and `distance` the estimated distance to the fixed point.

    Where `may_creep`, a slow mode can hide behind faster ones. Its 1 / (1 − ρ) can be as large as the greatest ratio of
    prior to posterior variance, so that is assumed. Unless it `may_brake`, the damping never gets heavier.
    """

    def __init__(
        self, kernels: Library, head: MonitoredMarginals, damping: float, may_creep: bool, may_brake: bool = True
    ) -> None:
        self._head, self._may_creep, self._may_brake = head, may_creep, may_brake
        self.distance = self.size = math.inf
        self._step_ratio = 0.0
        self._slowness = 1.0  # 1 / (1 − ρ)
        self._has_jumped = False

        self.damping = self._first_damping = damping
        self._ceiling = 1.0  # the damping relaxes no further than this
        self._calm_sweeps = 0
        self._largest_braked_step = 0.0
        self._may_reset = True

        head.is_first = 1
        self._measure = kernels["monitor"].on(head)
        self.is_proper = bool(self._measure())

    def record_sweep(self, taken: float) -> None:
        """Measures a sweep, which took that fraction of its step."""
        self.is_proper = bool(self._measure())
        size, contraction = self._head.largest_step, self._head.contraction
        if size > 0.0 and not math.isnan(contraction) and not self._has_jumped:
            self._step_ratio = size / self.size
            self._slowness = 1.0 / (1.0 - min(max(contraction, 0.0), _MOST_CONTRACTION))
            self._adapt_damping(contraction, size)
        hidden_slowness = min(self._head.narrowing, _MOST_HIDDEN_SLOWNESS) if self._may_creep else 1.0
        self.distance = size * max(self._slowness, hidden_slowness / self.damping) / taken
        self.size = size
        self._has_jumped = False

    def jumped(self, step: Reals) -> None:
        """The first means were moved between sweeps, so the last step says nothing about the next."""
        self._head.last_mean[: len(step)] += step
        self._has_jumped = True

    def _adapt_damping(self, contraction: float, size: float) -> None:
        self._calm_sweeps += 1
        is_oscillating = contraction < -0.5
        is_diverging = self._step_ratio > 1.0 and contraction < 0.5
        has_come_near = self._largest_braked_step > _FAR and size < _NEAR and contraction > 0.0
        if self._may_brake and (is_oscillating or is_diverging):
            self._brake()
            self._largest_braked_step = max(size, self._largest_braked_step)
        elif self._may_reset and has_come_near:
            # Overshooting on the way from a vague prior says nothing about the neighbourhood of the fixed point.
            self.damping = self._first_damping
            self._ceiling = 1.0
            self._may_reset = False
        elif self._calm_sweeps >= _CALM_SWEEPS and contraction > 0.5:
            self.damping = min(1.2 * self.damping, self._ceiling)
            self._calm_sweeps = 0

    def _brake(self) -> None:
        """Damping relaxes again later, but never quite to where it has already failed."""
        self._ceiling = max(0.9 * self.damping, self._ceiling * 0.8)
        self.damping = max(0.7 * self.damping, _LEAST_DAMPING)
        self._calm_sweeps = 0

    @property
    def is_slow(self) -> bool:
        return self._step_ratio > _SLOW_RATIO and self.size < _SMALL_STEP


class AndersonAcceleration:
    """Says when to jump, and how far. The means are not the whole state, so a run of jumps can go astray.

    It is then given up, and each time the plain sweeps get twice as long to recover.
    """

    def __init__(self, tolerance: float) -> None:
        self._close_enough = max(tolerance, _CLOSE_ENOUGH)
        self._history: AndersonHistory | None = None  # during a run of jumps
        self._least_step = math.inf
        self._sweeps_to_wait = 0
        self._next_pause = _FIRST_PAUSE

    def step(self, monitor: ConvergenceMonitor, before: Reals, after: Reals, variance: Reals) -> Reals | None:
        """The jump to make, if any, after a sweep that took the means from `before` to `after`."""
        self._sweeps_to_wait -= 1
        if self._history and monitor.size > _ASTRAY * self._least_step:
            self._history = None
            self._sweeps_to_wait = self._next_pause
            self._next_pause *= 2
        if not self._history and monitor.is_slow and self._sweeps_to_wait <= 0:
            self._history = AndersonHistory(np.sqrt(variance))
            self._least_step = math.inf
        if not self._history or monitor.distance <= self._close_enough:
            return None
        self._least_step = min(self._least_step, monitor.size)
        jump = self._history.extrapolate(before, after)
        # A jump costs a pass over the messages, so it must go further than the next two sweeps would.
        return jump if (jump * jump / variance).max() > 4.0 * monitor.size**2 else None
