"""One continuous variable, cut into the intervals and the points that the program tells apart.

Every comparison has one truth value throughout a cell, so it is evaluated once, at the cell's representative.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from funfer.backends.exact.distributions import Prior, TruncatedPrior
from funfer.runtime.locks import cached_property
from funfer.runtime.native.structs import Reals

_SAME = 2.0**-46  # two cuts that are relatively this near are one
# Far from any simple fraction, so a representative is unlikely to be a point at which a transform is singular.
_GOLDEN_SECTION, _TENTH_OF_GOLDEN_SECTION = 0.381966, 0.0381966


class CellPartition:
    """The cells of one variable: first the intervals between the `cuts`, and then the `observed` points.

    Both lists must be complete before any property is read.
    """

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        self.cuts: list[float] = prior.kinks
        self.observed: list[float] = []
        self.selector = 0  # the number of the discrete variable that picks a cell, once there is one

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
    def representatives(self) -> Reals:
        """One value in each cell. In an interval it is near the point nearest 0, where transforms overflow least."""
        low, high = self.edges[:-1], self.edges[1:]
        nearest_zero = np.clip(0.0, low, high)
        scale = np.maximum(abs(nearest_zero), 1.0)
        step = np.minimum(_GOLDEN_SECTION * (high - low), _TENTH_OF_GOLDEN_SECTION * scale)
        stepped = np.where(nearest_zero + step < high, nearest_zero + step, nearest_zero - step)
        is_inside = (low < stepped) & (stepped < high)
        of_intervals = np.where(is_inside, stepped, 0.5 * (low + high))
        return np.concatenate((of_intervals, self.points))

    def log_weights(self) -> Reals:
        """For each cell, the logarithm of an interval's prior mass or of a point's prior density."""
        if not self.prior.is_valid:
            return np.where(self.is_point, -math.inf, 0.0)
        masses = map(self.prior.log_mass, self.edges[:-1], self.edges[1:])
        densities = map(self.prior.log_density, self.points)
        return np.array([*masses, *densities])

    def are_among(self, roots: Sequence[float]) -> np.ndarray:
        """For each cell, whether it is a point that equals one of the roots, up to rounding."""
        x = self.representatives[:, None]
        is_near = abs(x - np.array(roots)) <= _SAME * abs(x)
        return np.asarray(self.is_point & is_near.any(axis=1))

    def quantiles(self, cell: int, below: Reals, above: Reals) -> Reals:
        """The values that have these fractions of the cell's mass below and above them."""
        if self.is_point[cell]:
            return np.full(len(below), self.representatives[cell])
        return TruncatedPrior(self.prior, self.edges[cell], self.edges[cell + 1]).quantiles(below, above)


def distinct(values: Iterable[float]) -> list[float]:
    """The values in order, without those that differ from the one before only by rounding."""
    kept: list[float] = []
    for x in sorted(values):
        if not kept or x - kept[-1] > _SAME * abs(x):
            kept.append(x)
    return kept
