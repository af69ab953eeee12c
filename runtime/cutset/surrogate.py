"""The integral of a density with one peak, from a cheap stand-in that is tested at points which it has not seen.

The stand-in's logarithm is that of the product of the profiles, plus a Gaussian process in their scores for what that
misses. Each round measures the density at new points, spread more widely than the stand-in itself. If it foretold them
well, it is integrated; if not, it learns from them and tries again.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from funfer.runtime.cutset.modes import LogDensity
from funfer.runtime.cutset.profiles import WIDEST_SCORE, Product
from funfer.runtime.cutset.weighted import Weighted, along_a_curve, corner_scores, evenly_picked, spread_levels
from funfer.runtime.native.structs import Reals

# A test allows a root mean square miss of the log density of so much, and so much more for each unit of its fall.
_MISS, _MISS_PER_FALL = 0.08, 0.04
_MOST_ROUNDS, _POINTS_PER_AXIS = 10, 4
_OUTER_CORNER = 1.75
_TEST_POWER = 0.4  # the test's points are drawn from this power of the density
_LENGTHS, _SIZES = (1.2, 2.0, 3.2, 5.0), (0.3, 3.0, 20.0)  # of the process, among which the likeliest is chosen
_DEEPEST_FALL = 16.0  # a lower density is as good as 0
_EDGE, _MOST_AT_THE_EDGE = 4.3, 0.002  # a score, and the share of the mass beyond it


class _Process(NamedTuple):
    """The mean of a Gaussian process: Σ coefficient × exp(−½ |s − centre|² / length²)."""

    centres: Reals
    coefficients: Reals
    length: float

    def __call__(self, scores: Reals) -> Reals:
        return np.asarray(_kernel(scores, self.centres, self.length) @ self.coefficients)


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
    return _Process(scores, _SIZES[size] ** 2 * solved[size, length], _LENGTHS[length])


class Surrogate:
    """It is integrated over `count` evenly spread points, whose scores are Gaussian and somewhat too wide."""

    def __init__(self, product: Product, count: int, rng: np.random.Generator) -> None:
        from scipy.special import ndtri

        self._product, self._size = product, len(product.profiles)
        widening = 1.0 + 1.0 / math.sqrt(self._size)
        standard = ndtri(spread_levels(0, count, rng.random(self._size)))
        self._scores = widening * standard[np.abs(widening * standard).max(axis=1) < WIDEST_SCORE]
        self._points, self._product_heights = product.at_scores(self._scores)
        # The product's density of the scores, over that from which they were taken.
        exponent = -0.5 * (1.0 - widening**-2) * np.square(self._scores).sum(axis=1)
        self._product_log_weights = exponent + self._size * math.log(widening) - math.log(count)

        self._seen = product.scores_of_knots()
        self._seen_heights = product.at_scores(self._seen)[1]
        self._process = _Process(self._seen[:0], np.empty(0), 1.0)

    def heights(self, points: Reals) -> Reals:
        return self._heights_at(self._product.scores_of(points))

    def _heights_at(self, scores: Reals) -> Reals:
        return np.asarray(self._product.at_scores(scores)[1] + self._process(scores))

    def integral(self, log_density: LogDensity) -> Weighted | None:
        """`None` if it fails all its tests, meets an edge of the support, or has mass beyond its profiles' reach."""
        scores = self._first_test()
        for _ in range(_MOST_ROUNDS):
            heights = log_density(self._product.at_scores(scores)[0])
            if not np.isfinite(heights).all():
                return None
            has_passed = self._miss(scores, heights) <= 1.0
            self._learn(scores, heights)
            whole = self._weighted()
            if whole.weights[np.abs(self._scores).max(axis=1) > _EDGE].sum() > _MOST_AT_THE_EDGE and has_passed:
                return None
            if has_passed:
                return whole
            scores = self._next_test(whole)
        return None

    def _first_test(self) -> Reals:
        """The corners of a cube, which no profile comes near. A line is tested between its knots."""
        corners = corner_scores(self._size)
        return np.concatenate((corners, _OUTER_CORNER * corners)) if self._size <= 2 else 1.3 * corners

    def _next_test(self, whole: Weighted) -> Reals:
        """Points that the process has seen are left out."""
        weights = whole.weights * np.exp((_TEST_POWER - 1.0) * np.maximum(whole.heights - whole.heights.max(), -30.0))
        weights[_kernel(self._scores, self._seen, 0.05).max(axis=1) > 0.5] = 0.0
        order = along_a_curve(self._scores, weights)
        order = np.roll(order, len(self._seen) * 7919)  # so that each round picks elsewhere
        return np.asarray(self._scores[evenly_picked(order, weights, _POINTS_PER_AXIS * (self._size + 1))])

    def _miss(self, scores: Reals, heights: Reals) -> float:
        """As a multiple of what is allowed."""
        foretold, floor = self._heights_at(scores), self._seen_heights.max() - _DEEPEST_FALL
        falls = (self._seen_heights.max() - np.maximum(heights, foretold)).clip(0.0)
        allowed = _MISS + _MISS_PER_FALL * falls + np.exp(falls - 8.0)
        return float(np.sqrt(np.square((heights.clip(floor) - foretold.clip(floor)) / allowed).mean()))

    def _learn(self, scores: Reals, heights: Reals) -> None:
        self._seen = np.concatenate((self._seen, scores))
        self._seen_heights = np.concatenate((self._seen_heights, heights))
        peak, guessed = self._seen_heights.max(), self._product.at_scores(self._seen)[1]
        floored = np.maximum(self._seen_heights, np.minimum(guessed, peak - _DEEPEST_FALL))
        self._process = _fitted(self._seen, floored - guessed, peak - floored)

    def _weighted(self) -> Weighted:
        residuals = self._process(self._scores)
        log_weights = self._product_log_weights + residuals
        weights = np.exp(log_weights - log_weights.max())
        log_mass = self._product.log_mass + log_weights.max() + math.log(weights.sum())
        return Weighted(self._points, weights / weights.sum(), self._product_heights + residuals, float(log_mass))
