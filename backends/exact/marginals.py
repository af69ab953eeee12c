"""The distribution of a real result: a mixture of atoms, and of transforms of a variable within one cell."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from funfer.backends.exact.cells import Cells
from funfer.backends.exact.transforms import Transform, evaluate
from funfer.runtime.frames import Reals


def _tanh_sinh(step: float, reach: float) -> tuple[Reals, Reals, Reals]:
    """Shares below and above each node, and its weight. The nodes crowd to both ends, where tails and poles lie."""
    t = np.arange(-reach, reach + step / 2, step)
    below, above = (1.0 / (1.0 + np.exp(sign * np.pi * np.sinh(t))) for sign in (-1, 1))
    return below, above, step * np.pi * np.cosh(t) * below * above


_NODES, _GRID = _tanh_sinh(1 / 32, 4.5), _tanh_sinh(1 / 1024, 3.0)
_LOST_IN_THE_TAIL = 1e-9


class Piece(NamedTuple):
    chance: float
    transform: Transform
    cells: Cells | None = None
    cell: int = 0

    def values(self, below: Reals, above: Reals) -> Reals:
        x = self.cells.values(self.cell, below, above) if self.cells else below
        return np.broadcast_to(evaluate(self.transform, x), len(below))


def moments(pieces: Sequence[Piece]) -> tuple[float, float]:
    """The variance is infinite if the outermost nodes still count."""
    values = np.array([piece.values(*_NODES[:2]) for piece in pieces])
    weights = np.outer([piece.chance for piece in pieces], _NODES[2])
    weights /= weights.sum()
    # Rounding may put a node just past where a transform is defined, but only one of no weight.
    values[np.isnan(values) & (_NODES[2] < 1e-13)] = 0.0
    centre = values[weights.argmax() // values.shape[1], values.shape[1] // 2]
    mean = centre + (weights * (values - centre)).sum()
    squares = weights * (values - mean) ** 2
    return float(mean), float(squares.sum()) if squares[
        :, [0, -1]
    ].sum() <= _LOST_IN_THE_TAIL * squares.sum() else np.inf


@np.errstate(all="ignore")
def quantiles(items: Sequence[Sequence[Piece]], levels: Reals, places: np.ndarray) -> Reals:
    return np.array([_quantiles(items[place], levels) for place in places]).reshape(len(places), len(levels)).T


def _quantiles(pieces: Sequence[Piece], levels: Reals) -> Reals:
    """Each piece is taken as uniform between the nodes of a fine grid, so the distribution function is a polyline."""
    values = np.array([piece.values(*_GRID[:2]) for piece in pieces])
    masses = np.outer([piece.chance for piece in pieces], np.diff(_GRID[0])).ravel()
    low, high = (pick(values[:, :-1], values[:, 1:]).ravel() for pick in (np.minimum, np.maximum))
    low, high, masses = (array[np.isfinite(low + high) & (masses > 0.0)] for array in (low, high, masses))
    # An atom is a step, so each corner is taken twice: just before it, and at it.
    corners = np.unique(np.concatenate((low, high)))
    first, last = np.searchsorted(corners, low), np.searchsorted(corners, high)
    is_atom = first == last
    steps = np.bincount(first[is_atom], masses[is_atom], len(corners))
    widths = (last - first)[~is_atom]
    owner = np.repeat(np.flatnonzero(~is_atom), widths)
    at = first[owner] + np.arange(len(owner)) - np.repeat(np.cumsum(widths) - widths, widths)
    ramps = np.bincount(at + 1, masses[owner] * np.diff(corners)[at] / (high - low)[owner], len(corners))
    totals = np.cumsum(np.column_stack((ramps, steps)).ravel())
    found = np.minimum(np.searchsorted(totals, np.maximum(levels, 1e-300) * totals[-1]), len(totals) - 1)
    before, points = np.maximum(found - 1, 0), np.repeat(corners, 2)
    share = np.nan_to_num((levels * totals[-1] - totals[before]) / (totals[found] - totals[before]), nan=0.0)
    return np.asarray(points[before] + np.clip(share, 0.0, 1.0) * (points[found] - points[before]))
