"""One continuous variable, cut into the intervals and the points that the program tells apart."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from funfer.backends.exact.distributions import Prior, TruncatedPrior
from funfer.runtime.native.structs import Reals

_SAME = 2.0**-46  # two cuts that are relatively this near are one


class Partition:
    """The intervals come first, and then the points. `number` is that of the discrete variable that picks a cell."""

    number = 0

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        self.cuts: list[float] = prior.kinks
        self.observed: list[float] = []

    @cached_property
    def edges(self) -> Reals:
        low, high = self.prior.support if self.prior.is_valid else (0.0, 1.0)
        return np.array([low, *distinct(x for x in self.cuts if low < x < high), high])

    @cached_property
    def points(self) -> Reals:
        return np.array(distinct(self.observed))

    @property
    def size(self) -> int:
        return len(self.edges) - 1 + len(self.points)

    @property
    def is_point(self) -> np.ndarray:
        return np.arange(self.size) >= len(self.edges) - 1

    @cached_property
    def members(self) -> Reals:
        """One value in each cell. In an interval it is near the end that is nearer 0, so that it overflows least."""
        low, high = self.edges[:-1], self.edges[1:]
        start = np.clip(0.0, low, high)
        step = np.minimum(0.381966 * (high - low), 0.0381966 * np.maximum(abs(start), 1.0))
        inside = np.where(start + step < high, start + step, start - step)
        return np.concatenate((np.where((low < inside) & (inside < high), inside, 0.5 * (low + high)), self.points))

    def log_weights(self) -> Reals:
        """An interval's mass, and a point's density."""
        if not self.prior.is_valid:
            return np.where(self.is_point, -math.inf, 0.0)
        masses = map(self.prior.log_mass, self.edges[:-1], self.edges[1:])
        return np.array([*masses, *map(self.prior.log_density, self.points)])

    def are_among(self, roots: Sequence[float]) -> np.ndarray:
        apart = abs(self.members[:, None] - np.array(roots))
        return np.asarray(self.is_point & (apart <= _SAME * abs(self.members[:, None])).any(axis=1))

    def values(self, cell: int, below: Reals, above: Reals) -> Reals:
        if self.is_point[cell]:
            return np.full(len(below), self.members[cell])
        return TruncatedPrior(self.prior, self.edges[cell], self.edges[cell + 1]).points(below, above)


def distinct(values: Iterable[float]) -> list[float]:
    kept: list[float] = []
    for x in sorted(values):
        if not kept or x - kept[-1] > _SAME * abs(x):
            kept.append(x)
    return kept
