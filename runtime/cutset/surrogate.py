"""The integral of a density with one peak, from a cheap stand-in that is tested at points which it has not seen.

The stand-in's logarithm is that of the product of the profiles, plus a Gaussian process in their scores for what that
misses. Each round measures the density at new points, spread more widely than the stand-in itself. If it foretold them
well, and the process has little doubt left, it is integrated. If not, it learns from them and tries again.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from funfer.runtime.cutset.modes import LogDensity
from funfer.runtime.cutset.profiles import Product
from funfer.runtime.cutset.weighted import Weighted, along_a_curve, corner_scores, evenly_picked, spread_levels
from funfer.runtime.native.structs import Reals

# A test allows a root mean square miss of the log density of so much, and so much more for each unit of its fall.
_MISS, _MISS_PER_FALL = 0.08, 0.04
_MOST_ROUNDS, _POINTS_PER_AXIS = 10, 4
_CORNER, _OUTER_CORNER = 1.3, 1.9  # in standard deviations
_TEST_POWER = 0.4  # the test's points are drawn from this power of the density
_LENGTHS, _SIZES = (0.7, 1.2, 2.0, 3.4), (0.3, 3.0, 20.0)  # of the process, among which the likeliest is chosen
_HARMLESS_FALL, _DEEPEST_FALL = 8.0, 16.0  # below these a miss soon stops mattering, and a density is as good as 0
_MOST_DOUBT = 0.3  # what the log mass gains if the process is two standard deviations higher everywhere
_EDGE, _MOST_AT_THE_EDGE = 2.6, 0.006  # a score, and the share of the mass beyond it
_STRAYED, _MOST_STRAYED = 2.0, 0.2  # a residual, and the share of the mass where it is higher


class _Process(NamedTuple):
    """A Gaussian process with the covariance size² exp(−½ |s − t|² / length²), given its values at the `centres`.

    `precision` is the inverse of those values' covariance.
    """

    centres: Reals
    values: Reals
    precision: Reals
    size: float
    length: float

    def moments(self, scores: Reals) -> tuple[Reals, Reals]:
        """Its means and standard deviations there."""
        between = self.size**2 * _kernel(scores, self.centres, self.length)
        regression = between @ self.precision
        return regression @ self.values, np.sqrt((self.size**2 - np.einsum("ij,ij->i", regression, between)).clip(0.0))


def _kernel(left: Reals, right: Reals, length: float) -> Reals:
    left, right = left / length, right / length
    exponent = left @ right.T
    exponent -= 0.5 * np.square(left).sum(axis=1)[:, None]
    exponent -= 0.5 * np.square(right).sum(axis=1)
    return np.asarray(np.exp(exponent, out=exponent))


def _fitted(scores: Reals, residuals: Reals, falls: Reals) -> _Process:
    """A point far down the tail is given much noise, so that a cliff there does not ripple through the peak."""
    noise = np.diag(np.square(0.01 + 0.004 * falls * falls))
    kernels = np.array([_kernel(scores, scores, length) for length in _LENGTHS])
    covariances = np.square(_SIZES)[:, None, None, None] * kernels + noise
    solved = np.linalg.solve(covariances, residuals[:, None])[..., 0]
    deviances = solved @ residuals + np.linalg.slogdet(covariances)[1]
    size, length = np.unravel_index(np.argmin(deviances), deviances.shape)
    return _Process(scores, residuals, np.linalg.inv(covariances[size, length]), _SIZES[size], _LENGTHS[length])


class Surrogate:
    """It is integrated over `count` evenly spread points of the product's cover."""

    def __init__(self, product: Product, count: int, rng: np.random.Generator) -> None:
        from scipy.special import ndtri

        self._product, self._size = product, len(product.profiles)
        self._scores = ndtri(spread_levels(0, count, rng.random(self._size)))
        self._points, self._guesses = product.at_scores(self._scores)
        self._log_cover = product.log_cover(self._guesses)
        self._seen = product.scores_of_knots()
        self._seen_heights = product.at_scores(self._seen)[1]
        self._process = _Process(self._seen[:0], np.empty(0), np.empty((0, 0)), 1.0, 1.0)

    def heights(self, points: Reals) -> Reals:
        return self._heights_at(self._product.scores_of(points))

    def _heights_at(self, scores: Reals) -> Reals:
        return np.asarray(self._product.at_scores(scores)[1] + self._process.moments(scores)[0])

    def integral(self, log_density: LogDensity) -> Weighted | None:
        """`None` if it fails all its tests, meets an edge of the support, or has mass at the edge of the cover."""
        scores = self._first_test()
        for _ in range(_MOST_ROUNDS):
            heights = log_density(self._product.at_scores(scores)[0])
            if not np.isfinite(heights).all():
                return None
            has_passed = self._miss(scores, heights) <= 1.0
            self._learn(scores, heights)
            residuals, sds = self._process.moments(self._scores)
            whole = self._weighted(self._guesses + residuals)
            hopeful = self._weighted(np.minimum(whole.heights + 2.0 * sds, self._seen_heights.max() + 1.0))
            if has_passed and hopeful.log_mass - whole.log_mass <= _MOST_DOUBT:
                return whole if self._is_covered(hopeful, residuals) else None
            scores = self._next_test(hopeful, sds)
        return None

    def _is_covered(self, whole: Weighted, residuals: Reals) -> bool:
        """A ridge that bends away from the axes may run on beyond the cover, where no test can see it."""
        at_the_edge = whole.weights[np.abs(self._scores).max(axis=1) > _EDGE].sum()
        return bool(at_the_edge <= _MOST_AT_THE_EDGE and whole.weights[residuals > _STRAYED].sum() <= _MOST_STRAYED)

    def _first_test(self) -> Reals:
        """The corners of a cube, which no profile comes near. A line is tested between its knots."""
        corners = math.sqrt(self._product.power) * corner_scores(self._size)
        return np.concatenate((corners, _OUTER_CORNER * corners)) if self._size <= 2 else _CORNER * corners

    def _next_test(self, hopeful: Weighted, sds: Reals) -> Reals:
        """Points where the density may be high and the process is unsure."""
        log_weights = _TEST_POWER * hopeful.heights - self._log_cover
        weights = np.exp(log_weights - log_weights.max()) * sds.clip(1e-6, 1.0)
        order = np.roll(along_a_curve(self._scores, weights), len(self._seen) * 7919)  # each round starts elsewhere
        return np.asarray(self._scores[np.unique(evenly_picked(order, weights, _POINTS_PER_AXIS * (self._size + 1)))])

    def _miss(self, scores: Reals, heights: Reals) -> float:
        """As a multiple of what is allowed."""
        foretold, floor = self._heights_at(scores), self._seen_heights.max() - _DEEPEST_FALL
        falls = (self._seen_heights.max() - np.maximum(heights, foretold)).clip(0.0)
        allowed = _MISS + _MISS_PER_FALL * falls + np.exp(falls - _HARMLESS_FALL)
        return float(np.sqrt(np.square((heights.clip(floor) - foretold.clip(floor)) / allowed).mean()))

    def _learn(self, scores: Reals, heights: Reals) -> None:
        self._seen = np.concatenate((self._seen, scores))
        self._seen_heights = np.concatenate((self._seen_heights, heights))
        peak, guessed = self._seen_heights.max(), self._product.at_scores(self._seen)[1]
        floored = np.maximum(self._seen_heights, np.minimum(guessed, peak - _DEEPEST_FALL))
        self._process = _fitted(self._seen, floored - guessed, peak - floored)

    def _weighted(self, heights: Reals) -> Weighted:
        log_weights = heights - self._log_cover
        weights = np.exp(log_weights - log_weights.max())
        return Weighted(self._points, weights / weights.sum(), heights, log_weights.max() + math.log(weights.mean()))
