"""Deciding, from the marginals after each sweep, how hard to damp and when to stop; and hurrying slow modes.

A small step does not mean a small distance. If each sweep leaves a share ρ of the distance to the fixed point, the
distance is the step over 1 − ρ, and ρ can be 0.999: in a rating model, only the prior holds the players' common level.
"""

import math
from collections.abc import Sequence

import numpy as np

from funfer.runtime.abi import MonitoredMarginals
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Reals
from funfer.runtime.options import Options

_LEAST_DAMPING = 1 / 64
_SLOW = 0.6
_MEMORY = 20
_SETTLED = 1e-6
_ASTRAY = 5.0
_FAR, _NEAR = 3.0, 1.0  # steps, in sds


def goal(options: Options) -> float:
    """The distance that counts as converged, even where a tolerance of 0 asks for every sweep."""
    return options.tolerance or Options.tolerance


def shortfall(distance: float, options: Options) -> tuple[str, ...]:
    """A warning, if the fit stopped short by a distance that is known."""
    if goal(options) < distance < math.inf:
        return (f"the means and sds may still be {distance:.2g} sds from their fixed point",)
    return ()


def tracks(marginals: Sequence[tuple[Reals, Reals]]) -> list[MonitoredMarginals]:
    """A linked list over these means and variances, which their owner updates in place."""
    linked: list[MonitoredMarginals] = []
    for mean, variance in reversed(marginals):
        following = linked[0].address if linked else 0
        linked.insert(
            0,
            MonitoredMarginals(
                count=len(mean), mean=mean, variance=variance, memory=np.empty(5 * len(mean)), next=following
            ),
        )
    return linked


class ConvergenceMonitor:
    """Where `may_creep`, a slow mode can hide behind faster ones, with 1 / (1 − ρ) up to what has been learned."""

    def __init__(
        self, kernels: Library, head: MonitoredMarginals, damping: float, may_creep: bool, may_brake: bool = True
    ) -> None:
        self._may_brake = may_brake
        self.damping, self._head, self._may_creep = damping, head, may_creep
        self.distance = self.size = math.inf
        self.ratio, self._slowest, self._calm, self._ceiling = 0.0, 1.0, 0, 1.0
        self._look, self._has_jumped, head.is_first = kernels["monitor"].on(head), False, 1
        self.is_proper = bool(self._look())
        self._first_damping, self._braked_at, self._may_forgive = damping, 0.0, True

    def see(self, share: float) -> None:
        """`share` is how much of its step the sweep could take."""
        self.is_proper, head = bool(self._look()), self._head
        size, along = head.size, head.along
        if size > 0.0 and along == along and not self._has_jumped:
            self._adapt(along, size)
        hidden = min(head.learned, 1e3) if self._may_creep else 1.0
        self.distance, self.size, self._has_jumped = (
            size * max(self._slowest, hidden / self.damping) / share,
            size,
            False,
        )

    def jumped(self, step: Reals) -> None:
        """The means were moved between sweeps, so the last step says nothing about the next."""
        self._head.memory[: len(step)] += step
        self._has_jumped = True

    def _adapt(self, along: float, size: float) -> None:
        self.ratio = size / self.size
        self._slowest = 1.0 / (1.0 - min(max(along, 0.0), 0.999))
        self._calm += 1
        if self._may_brake and (along < -0.5 or (self.ratio > 1.0 and along < 0.5)):
            self._brake()
            self._braked_at = max(size, self._braked_at)
        elif self._may_forgive and self._braked_at > _FAR and size < _NEAR and along > 0.0:
            # Overshooting on the way from a vague prior says nothing about the neighbourhood of the fixed point.
            self.damping, self._ceiling, self._may_forgive = self._first_damping, 1.0, False
        elif self._calm >= 5 and along > 0.5:
            self.damping, self._calm = min(1.2 * self.damping, self._ceiling), 0

    def _brake(self) -> None:
        """Damping relaxes again later, but never quite to where it has already failed."""
        self._ceiling = max(0.9 * self.damping, self._ceiling * 0.8)
        self.damping, self._calm = max(0.7 * self.damping, _LEAST_DAMPING), 0

    @property
    def is_slow(self) -> bool:
        return self.ratio > _SLOW and self.size < 0.5


class AndersonAcceleration:
    """Says when to jump, and how far. The means are not the whole state, so a run of jumps can go astray.

    It is then given up, and each time the plain sweeps get twice as long to recover.
    """

    def __init__(self, tolerance: float) -> None:
        self._settled = max(tolerance, _SETTLED)
        self._mixing: Mixing | None = None
        self._least, self._wait, self._pause = math.inf, 0, 4

    def step(self, watch: ConvergenceMonitor, before: Reals, after: Reals, variance: Reals) -> Reals | None:
        self._wait -= 1
        if self._mixing and watch.size > _ASTRAY * self._least:
            self._mixing, self._wait, self._pause = None, self._pause, 2 * self._pause
        if not self._mixing and watch.is_slow and self._wait <= 0:
            self._mixing, self._least = Mixing(np.sqrt(variance)), math.inf
        if not self._mixing or watch.distance <= self._settled:
            return None
        self._least, step = min(self._least, watch.size), self._mixing.step(before, after)
        # A jump costs a pass over the messages, so it must go further than the next sweeps would.
        return step if (step * step / variance).max() > 4.0 * watch.size**2 else None


class Mixing:
    """Anderson's method on the means alone: it costs memory per variable, and none per row."""

    def __init__(self, sd: Reals) -> None:
        self._unit = 1.0 / sd
        self._last: tuple[Reals, Reals] | None = None
        # From one sweep to the next: how its move changed, scaled to length 1, and how its end changed with that.
        self._moves, self._ends = np.empty((2, _MEMORY, len(sd)))
        self._gram, self._along = np.empty((_MEMORY, _MEMORY)), np.empty(_MEMORY)
        self._seen = 0

    def step(self, before: Reals, after: Reals) -> Reals:
        """How far beyond `after` the fixed point seems to lie."""
        move, last = (after - before) * self._unit, self._last
        self._last = move, after
        if last is None:
            return np.zeros(len(after))
        newest, self._seen = self._seen % _MEMORY, self._seen + 1
        kept = min(self._seen, _MEMORY)
        change, moves = move - last[0], self._moves[:kept]
        scale = 1.0 / (math.sqrt(_inner(change, change)) + 1e-300)
        moves[newest], self._ends[newest] = scale * change, scale * (after - last[1])
        # The change's inner products follow from this move's and the last one's, which saves a pass over them all.
        along, self._along[newest] = np.einsum("ik,k->i", moves, move), _inner(moves[newest], last[0])
        self._gram[newest, :kept] = self._gram[:kept, newest] = scale * (along - self._along[:kept])
        self._gram[newest, newest], self._along[:kept] = 1.0, along
        weights = np.linalg.solve(self._gram[:kept, :kept] + 1e-10 * np.eye(kept), along)
        step: Reals = np.einsum("i,ik->k", -weights, self._ends[:kept])
        return step


def _inner(first: Reals, second: Reals) -> float:
    """Not by BLAS, whose threads would keep spinning on the cores that the sweeps need."""
    return float(np.einsum("k,k->", first, second))
