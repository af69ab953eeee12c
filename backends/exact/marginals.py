"""The distribution of a real result: a mixture of atoms, and of transforms of a variable within one cell."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from funfer.backends.exact.cells import Partition, distinct
from funfer.backends.exact.distributions import TruncatedPrior
from funfer.backends.exact.transforms import Transform, Unsolvable, bends, evaluate
from funfer.runtime.native.structs import Ints, Reals


def _shares(t: Reals) -> tuple[Reals, Reals]:
    """Those below and above, in the tanh-sinh substitution. They crowd to both ends, where tails and poles lie."""
    return 1.0 / (1.0 + np.exp(-np.pi * np.sinh(t))), 1.0 / (1.0 + np.exp(np.pi * np.sinh(t)))


def _clenshaw_curtis(n: int) -> Reals:
    """The weights of the nodes −cos(k π / n), for an interval of length 1."""
    k = np.arange(n + 1)
    integrals = np.zeros(n + 1)
    integrals[::2] = 1.0 / (1.0 - k[::2] ** 2)
    return np.asarray(np.linalg.solve(np.cos(np.outer(k, k) * np.pi / n), integrals), np.float64)


_PANELS = np.array([-4.5, -3.0, -2.0, -1.25, -0.625, 0.0, 0.625, 1.25, 2.0, 3.0, 4.5])
_NODES, _WEIGHTS = 0.5 - 0.5 * np.cos(np.arange(33) * np.pi / 32), _clenshaw_curtis(32)
# The rule on every other node differs from the whole rule by more than the whole rule's error.
_ERRORS = _WEIGHTS - np.insert(_clenshaw_curtis(16), np.arange(1, 17), 0.0)
_GRID = _shares(np.linspace(-3.0, 3.0, 6 * 1024 + 1))
_MOST_ROUNDS, _MOST_HALVED = 50, 1000
# Shares of the variance: the error sought in a panel, that accepted in all, and that which shows a pole.
_SOUGHT, _ACCEPTED, _UNBOUNDED = 1e-9, 1e-6, 1e-2
_LOST_IN_THE_TAIL, _ROUNDING = 3e-8, 1e-15
# The outermost node's share of a smaller mass would underflow.
_LOG_LEAST_MASS, _LOG_LEAST_PART = np.log(1e-260), np.log(1e-200)


class Piece(NamedTuple):
    """Without an interval it is an atom, and its transform is a number."""

    chance: float
    transform: Transform
    interval: TruncatedPrior | None = None

    def values(self, below: Reals, above: Reals) -> Reals:
        return self.at(self.interval.points(below, above) if self.interval else below)

    def at(self, x: Reals) -> Reals:
        return np.broadcast_to(evaluate(self.transform, x), x.shape)


def pieces(transform: Transform, cells: Partition | None, chances: Reals) -> Iterator[Piece]:
    """Given each cell's chance. An interval is split where the transform bends, so that nodes crowd there too."""
    marks = distinct(bends(transform))
    for cell in np.flatnonzero(chances > 1e-250).tolist():
        if cells is None or cells.is_point[cell]:
            yield Piece(chances[cell], float(evaluate(transform, cells.members[cell] if cells else 0.0)))
            continue
        prior, (lower, upper) = cells.prior, cells.edges[cell : cell + 2]
        whole = TruncatedPrior(prior, lower, upper)
        if whole.log_mass < _LOG_LEAST_MASS:
            raise Unsolvable("it lies too far out in the tail of its distribution")
        inside = (x for x in marks if lower < x < upper)
        splits = (x for x in inside if min(prior.log_mass(lower, x), prior.log_mass(x, upper)) > _LOG_LEAST_PART)
        ends = [lower, *splits, upper]
        for part in [TruncatedPrior(prior, *pair) for pair in pairwise(ends)] if len(ends) > 2 else [whole]:
            yield Piece(chances[cell] * np.exp(part.log_mass - whole.log_mass), transform, part)


class _Panels(NamedTuple):
    """A row for each range of t in some piece. `blurred` are the values at points kept to where they are resolved."""

    owners: Ints
    starts: Reals
    widths: Reals
    densities: Reals
    values: Reals
    blurred: Reals


def _panels(pieces: Sequence[Piece], owners: Ints, starts: Reals, widths: Reals) -> _Panels:
    t = starts[:, None] + widths[:, None] * _NODES
    below, above = _shares(t)
    densities, values, blurred = (
        widths[:, None] * np.pi * np.cosh(t) * below * above,
        np.empty_like(t),
        np.empty_like(t),
    )
    for owner in np.unique(owners).tolist():
        piece, own = pieces[owner], owners == owner
        x = piece.interval.points(below[own], above[own]) if piece.interval else t[own]
        values[own], blurred[own] = piece.at(x), piece.at(np.clip(x, *piece.interval.resolved) if piece.interval else x)
        densities[own] *= piece.chance
    for array in (values, blurred):
        # Rounding may put a node just past where a transform is defined, but only one of no weight.
        array[np.isnan(array) & (below * above < 1e-13)] = 0.0
    return _Panels(owners, starts, widths, densities, values, blurred)


def moments(pieces: Sequence[Piece]) -> tuple[float, float]:
    """Panels are halved until their two rules agree.

    The variance is infinite if what no node reaches may count, and the mean is NaN if some value is.
    """
    owners = np.repeat(np.arange(len(pieces)), len(_PANELS) - 1)
    panels = _panels(pieces, owners, np.tile(_PANELS[:-1], len(pieces)), np.tile(np.diff(_PANELS), len(pieces)))
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        densities = panels.densities / (panels.densities @ _WEIGHTS).sum()
        # About a likely value, so that a constant has no variance and a rare event keeps its digits.
        centre = panels.values.flat[densities.argmax()]
        shift = (densities * (panels.values - centre) @ _WEIGHTS).sum()
        apart = panels.values - centre - shift
        squares = densities * apart**2
        mean, variance = float(centre + shift), float((squares @ _WEIGHTS).sum())
        noise = _ROUNDING * abs(mean) * (np.sqrt(variance) + _ROUNDING * abs(mean))
        errors = abs(squares @ _ERRORS) + abs(densities * apart @ _ERRORS) * np.sqrt(variance)
        is_rough = errors > _SOUGHT * variance + noise
        if not (rounds_left and 0 < is_rough.sum() <= _MOST_HALVED * len(pieces)):
            break
        starts, widths = panels.starts[is_rough], panels.widths[is_rough] / 2
        halves = _panels(
            pieces, np.tile(panels.owners[is_rough], 2), np.r_[starts, starts + widths], np.tile(widths, 2)
        )
        panels = _Panels._make(np.concatenate((old[~is_rough], new)) for old, new in zip(panels, halves, strict=True))
    outermost = squares / panels.widths[:, None]
    tail = (
        outermost[panels.starts == _PANELS[0], 0].sum()
        + outermost[panels.starts + panels.widths == _PANELS[-1], -1].sum()
    )
    hidden = (abs(densities * (panels.blurred - centre - shift) ** 2 - squares) @ _WEIGHTS).sum()
    if not (tail <= _LOST_IN_THE_TAIL * variance and hidden <= _UNBOUNDED * variance + 64 * noise):
        return (np.nan if np.isnan(panels.values).any() else 0.0), np.inf
    if errors.sum() + hidden > _ACCEPTED * variance + 64 * noise:
        raise Unsolvable("rounding leaves too few of their digits")
    return mean, variance


@np.errstate(all="ignore")
def quantiles(items: Sequence[Sequence[Piece]], levels: Reals, places: np.ndarray) -> Reals:
    return np.array([_quantiles(items[place], levels) for place in places]).reshape(len(places), len(levels)).T


def _quantiles(pieces: Sequence[Piece], levels: Reals) -> Reals:
    """Each piece is taken as uniform between the nodes of a fine grid, so the distribution function is a polyline."""
    values = np.array([piece.values(*_GRID) for piece in pieces])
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
