"""The quantiles of a real that is a mixture over the cases of some discrete variables.

Each case is cut into slices at even steps of the standard Gaussian's quantiles, so the tails get fine ones. A slice
counts as a point at its middle, and an item's points are pooled. A case that is one known number is thus exact.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from funfer.runtime.abi.ragged import spans
from funfer.runtime.answer import Quantile
from funfer.runtime.native.structs import Ints, Reals

_LEAST_SLICES, _MOST_SLICES, _SLICES_IN_ALL = 2**6, 2**12, 2**22
_FURTHEST = 5.0  # sds


def known_quantiles(numbers: Reals, levels: Reals, places: Ints) -> Reals:
    return np.tile(numbers[places], (len(levels), 1))


@dataclass(frozen=True, eq=False)
class MixtureQuantiles:
    """The places of `of_cases` are the cases, each with its `item`, in rising order, and its `probability`."""

    of_cases: Quantile
    item: Ints
    probability: Reals
    are_cases_known: bool = False

    def __call__(self, levels: Reals, places: Ints) -> Reals:
        first = np.searchsorted(self.item, places)
        widths = np.searchsorted(self.item, places, side="right") - first
        slices = int(np.clip(_SLICES_IN_ALL // max(widths.sum(), 1), _LEAST_SLICES, _MOST_SLICES))
        middles, shares = _slices(1 if self.are_cases_known else slices)
        found = np.empty((len(levels), len(places)))
        for width in np.unique(widths):
            alike = np.flatnonzero(widths == width)
            step = max(_SLICES_IN_ALL // (width * len(middles)), 1)
            for part in np.split(alike, range(step, len(alike), step)):
                cases, _ = spans(first[part], widths[part])
                points = self.of_cases(middles, cases).T.reshape(len(part), -1)
                weights = np.outer(self.probability[cases], shares).reshape(points.shape)
                found[:, part] = _pooled(points, weights, levels)
        return found


def _slices(count: int) -> tuple[Reals, Reals]:
    """The level at the middle of each, and its probability."""
    levels = np.array([0.5 * math.erfc(-z / math.sqrt(2.0)) for z in np.linspace(-_FURTHEST, _FURTHEST, 2 * count + 1)])
    return levels[1::2], np.diff(levels[::2])


def _pooled(points: Reals, weights: Reals, levels: Reals) -> Reals:
    """For each level and row, the least point at which the weights reach that level."""
    order = np.argsort(points, axis=1, kind="stable")
    cumulative = np.take_along_axis(weights, order, axis=1).cumsum(axis=1)
    cumulative /= cumulative[:, -1:]
    if len(points) < len(levels):
        reached = np.array([np.searchsorted(row, levels) for row in cumulative])
    else:
        reached = np.array([(cumulative < level).sum(axis=1) for level in levels]).T
    return np.take_along_axis(points, np.take_along_axis(order, reached, axis=1), axis=1).T
