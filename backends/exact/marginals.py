"""The distribution of a real result, as a mixture of *pieces*, and its quantiles.

A piece is an atom, or a transform of a variable whose prior is truncated to an interval within one cell.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from funfer.backends.exact.cells import CellPartition, distinct
from funfer.backends.exact.distributions import TruncatedPrior
from funfer.backends.exact.transforms import Transform, Unsolvable, bends, evaluate
from funfer.runtime.native.structs import Reals

_NEGLIGIBLE_PROBABILITY = 1e-250
# The prior masses of a cell and of a part of one. The outermost node's fraction of a smaller mass would underflow.
_LOG_LEAST_CELL = np.log(1e-260)
_LOG_LEAST_PART = np.log(1e-200)


def tanh_sinh_levels(t: Reals) -> tuple[Reals, Reals]:
    """u = 1 / (1 + exp(−π sinh t)) and 1 − u, each with all its digits when it is small."""
    exponent = np.pi * np.sinh(t)
    return 1.0 / (1.0 + np.exp(-exponent)), 1.0 / (1.0 + np.exp(exponent))


_GRID_BELOW, _GRID_ABOVE = tanh_sinh_levels(np.linspace(-3.0, 3.0, 6 * 1024 + 1))


class Piece(NamedTuple):
    """Without an interval it is an atom, and its transform is a number."""

    probability: float
    transform: Transform
    interval: TruncatedPrior | None = None

    def at(self, x: Reals) -> Reals:
        return np.broadcast_to(evaluate(self.transform, x), x.shape)

    def on_grid(self) -> Reals:
        """Its values at a fine grid of the variable's quantiles."""
        return self.at(self.interval.quantiles(_GRID_BELOW, _GRID_ABOVE) if self.interval else _GRID_BELOW)


def pieces(transform: Transform, partition: CellPartition | None, probabilities: Reals) -> Iterator[Piece]:
    """The pieces of a transform, given each cell's posterior probability. A constant has no partition, and one cell."""
    bend_points = distinct(bends(transform))
    for cell in np.flatnonzero(probabilities > _NEGLIGIBLE_PROBABILITY).tolist():
        if partition is None or partition.is_point[cell]:
            x = 0.0 if partition is None else partition.representatives[cell]
            yield Piece(probabilities[cell], float(evaluate(transform, x)))
            continue
        whole = TruncatedPrior(partition.prior, partition.edges[cell], partition.edges[cell + 1])
        if whole.log_mass < _LOG_LEAST_CELL:
            raise Unsolvable("it lies too far out in the tail of its distribution")
        for part in _split(whole, bend_points):
            yield Piece(probabilities[cell] * np.exp(part.log_mass - whole.log_mass), transform, part)


def _split(whole: TruncatedPrior, bend_points: Sequence[float]) -> list[TruncatedPrior]:
    """Quadrature crowds its nodes to the ends of an interval, so each point where the transform bends is made one."""
    prior, lower, upper = whole.prior, whole.lower, whole.upper
    splits = [
        x
        for x in bend_points
        if lower < x < upper and min(prior.log_mass(lower, x), prior.log_mass(x, upper)) > _LOG_LEAST_PART
    ]
    if not splits:
        return [whole]
    return [TruncatedPrior(prior, start, stop) for start, stop in pairwise([lower, *splits, upper])]


@np.errstate(all="ignore")
def quantiles(items: Sequence[Sequence[Piece]], levels: Reals, places: np.ndarray) -> Reals:
    """A row for each level, and a column for the item at each place."""
    columns = [_invert(_distribution_function(items[place]), levels) for place in places]
    return np.array(columns).reshape(len(places), len(levels)).T


class _Polyline(NamedTuple):
    """The vertices of a distribution function, which is not normalised."""

    points: Reals
    cumulative: Reals


def _segments(pieces: Sequence[Piece]) -> tuple[Reals, Reals, Reals]:
    """The lower end, the upper end and the mass of what lies between each two neighbouring nodes of the grid."""
    values = np.array([piece.on_grid() for piece in pieces])
    low = np.minimum(values[:, :-1], values[:, 1:]).ravel()
    high = np.maximum(values[:, :-1], values[:, 1:]).ravel()
    masses = np.outer([piece.probability for piece in pieces], np.diff(_GRID_BELOW)).ravel()
    counts = np.isfinite(low + high) & (masses > 0.0)
    return low[counts], high[counts], masses[counts]


def _distribution_function(pieces: Sequence[Piece]) -> _Polyline:
    """Each segment is taken as uniform, so the function is linear between the segments' ends, and steps at atoms."""
    low, high, masses = _segments(pieces)
    corners = np.unique(np.concatenate((low, high)))
    first_corner, last_corner = np.searchsorted(corners, low), np.searchsorted(corners, high)
    is_atom = first_corner == last_corner
    mass_at_corner = np.bincount(first_corner[is_atom], masses[is_atom], len(corners))

    # Any other segment spans some gaps between corners. List every pair of a segment and a gap that it spans.
    gap_counts = (last_corner - first_corner)[~is_atom]
    segment = np.repeat(np.flatnonzero(~is_atom), gap_counts)
    place_in_segment = np.arange(len(segment)) - np.repeat(np.cumsum(gap_counts) - gap_counts, gap_counts)
    gap = first_corner[segment] + place_in_segment
    mass_in_gap = masses[segment] * np.diff(corners)[gap] / (high - low)[segment]
    mass_before_corner = np.bincount(gap + 1, mass_in_gap, len(corners))

    # Each corner is a vertex twice: without its atom, and with it.
    increments = np.column_stack((mass_before_corner, mass_at_corner)).ravel()
    return _Polyline(np.repeat(corners, 2), np.cumsum(increments))


def _invert(function: _Polyline, levels: Reals) -> Reals:
    points, cumulative = function
    total = cumulative[-1]
    after = np.minimum(np.searchsorted(cumulative, np.maximum(levels, 1e-300) * total), len(cumulative) - 1)
    before = np.maximum(after - 1, 0)
    fraction = (levels * total - cumulative[before]) / (cumulative[after] - cumulative[before])
    fraction = np.clip(np.nan_to_num(fraction, nan=0.0), 0.0, 1.0)
    return np.asarray(points[before] + fraction * (points[after] - points[before]))
