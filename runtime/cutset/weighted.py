"""A distribution as weighted points, and two ways to stand in for it with only a few, which are called *nodes*."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.native.structs import Ints, Reals

_FLATTENED_FALL = 10.0  # of the log density; lower points are favoured no further
_BITS = 12  # of a place on the curve that orders the points
_MOST_REWEIGHTING = 0.7  # of a node, as a share of its weight


class Weighted(NamedTuple):
    """The `weights` sum to 1. `heights` are the log density at the `points`, and `log_mass` is that of its integral."""

    points: Reals
    weights: Reals
    heights: Reals
    log_mass: float

    def taken(self, which: Ints | NDArray[np.bool_], weights: Reals) -> Weighted:
        return Weighted(self.points[which], weights / weights.sum(), self.heights[which], self.log_mass)


def effective_count(weights: Reals) -> float:
    """The number of independent draws that points with these weights are worth."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


def spread_levels(first: int, count: int, shift: Reals) -> Reals:
    """Points of the unit cube from a Kronecker sequence, whose steps are the powers of the root of xᵈ⁺¹ = x + 1."""
    root = 2.0
    for _ in range(60):
        root = (1.0 + root) ** (1.0 / (len(shift) + 1))
    unwrapped = shift + np.outer(np.arange(first, first + count), root ** -np.arange(1.0, len(shift) + 1))
    return np.asarray((unwrapped - np.floor(unwrapped)).clip(1e-12, 1.0 - 1e-12))


def along_a_curve(points: Reals, weights: Reals) -> Ints:
    """An order in which neighbours are near: Morton's, which interleaves the binary digits of each column's level."""
    size = points.shape[1]
    digits, places = math.ceil(_BITS / size), np.zeros(len(points), np.int64)
    for axis, column in enumerate(points.T):
        order, levels = np.argsort(column, kind="stable"), np.empty(len(points))
        levels[order] = (np.cumsum(weights[order]) - 0.5 * weights[order]) / weights.sum()
        cells = np.minimum(levels * 2**digits, 2**digits - 1).astype(np.int64)
        for digit in range(digits):
            places |= (cells >> digit & 1) << (digit * size + size - 1 - axis)
    return np.argsort(places, kind="stable")


def evenly_picked(order: Ints, weights: Reals, count: int) -> Ints:
    """Systematic resampling: the points at even steps of the total weight, in that order."""
    total = np.cumsum(weights[order])
    return np.asarray(order[np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])])


def strata(whole: Weighted, most: int) -> Weighted:
    """At most so many of its points: one from each of as many cells.

    The cells have equal weight under a flatter density, because a spread's tail can decide a result's variance.
    """
    if len(whole.points) <= most:
        return whole
    falls = np.minimum(whole.heights.max() - whole.heights, _FLATTENED_FALL)
    favour = np.exp(falls / (1.0 + 0.5 * whole.points.shape[1]))
    flatter = whole.weights * favour
    chosen, times = np.unique(evenly_picked(along_a_curve(whole.points, flatter), flatter, most), return_counts=True)
    weights = times / favour[chosen]
    return whole.taken(chosen, _matching_moments(whole, chosen, weights / weights.sum()))


def _matching_moments(whole: Weighted, chosen: Ints, weights: Reals) -> Reals:
    """The nearest weights that give each column its mean and variance, unless they are far from the given ones."""
    deviations = whole.points - whole.weights @ whole.points
    sds = np.sqrt(whole.weights @ np.square(deviations))
    scores = deviations[chosen][:, sds > 0.0] / sds[sds > 0.0]
    features = np.column_stack((np.ones(len(chosen)), scores, scores * scores - 1.0))
    shortfall = np.eye(features.shape[1])[0] - weights @ features
    change = features @ np.linalg.lstsq((features.T * weights) @ features, shortfall, rcond=1e-9)[0]
    return np.asarray(weights * (1.0 + change)) if np.abs(change).max() < _MOST_REWEIGHTING else weights


def corners(whole: Weighted) -> Reals:
    """Points of equal weight that integrate any cubic exactly if it is Gaussian, and that follow its skew if not.

    They are corners of the cube whose faces lie at the levels Φ(±1) of each whitened coordinate.
    """
    from scipy.special import ndtr

    centre = whole.weights @ whole.points
    deviations = whole.points - centre
    root = np.linalg.cholesky((deviations.T * whole.weights) @ deviations)
    whitened, levels = deviations @ np.linalg.inv(root).T, ndtr(corner_scores(len(centre)))
    for column, own_levels in zip(whitened.T, levels.T, strict=True):
        order = np.argsort(column)
        below = np.cumsum(whole.weights[order]) - 0.5 * whole.weights[order]
        own_levels[:] = np.interp(own_levels, below, column[order])
    return np.asarray(centre + levels @ root.T)


def corner_scores(size: int) -> Reals:
    """The rows of a Hadamard matrix and their negatives: each column is balanced, and any two or three are orthogonal.

    A line has too few corners, so it gets four points with the same mean and variance.
    """
    if size == 1:
        return np.array([[-math.sqrt(1.75)], [-0.5], [0.5], [math.sqrt(1.75)]])
    from scipy.linalg import hadamard

    half = hadamard(2 ** math.ceil(math.log2(size)))[:, :size]
    return np.concatenate((half, -half)).astype(float)
