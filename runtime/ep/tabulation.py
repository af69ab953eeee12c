"""Quantiles of densities on the line that are known only up to a constant, many at a time.

A level p is given by its *score* z, with p = Φ(z), and a table has the quantiles at `SCORES`. Each x is measured in sds
from the mean of a Gaussian that roughly fits the density.

Where a polynomial fits the log density, 16 values of it are enough. Otherwise a scan in t = asinh x finds where the
mass lies, any edge of the support is closed in on, and cells that shrink towards both ends are summed. So heavy tails,
cliffs and mild poles are all handled.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from funfer.runtime.abi.nonlinear import NODES
from funfer.runtime.native.structs import Ints, Reals

# Given some of the densities, and a row of points for each. A row's length is a multiple of `NODES`.
LogDensity: TypeAlias = Callable[[Ints, Reals], Reals]

FURTHEST_SCORE, _STEP = 8.0, 0.125
SCORES = np.arange(-FURTHEST_SCORE, FURTHEST_SCORE + _STEP, _STEP)

_CELLS = 16 * NODES
_POLYNOMIAL_REACH = 7.0  # sds
_ROUGH, _LOW_END, _NEGLIGIBLE = 0.02, 12.0, 36.0  # in the log density
_SCANNED, _FURTHEST_T = 4 * NODES, 8.0
_ZOOMS = 10


def interpolated(tables: Reals, scores: Reals) -> Reals:
    """Each table at its own row of scores."""
    position = np.clip(scores, -FURTHEST_SCORE, FURTHEST_SCORE)
    position += FURTHEST_SCORE
    position /= _STEP
    knot = position.astype(np.int64)
    position -= knot
    knot += len(SCORES) * np.arange(len(tables))[:, None]
    position *= np.diff(tables, append=tables[:, -1:]).take(knot)
    position += tables.take(knot)
    return position


def tabulate(log_density: LogDensity, lower: Reals, upper: Reals) -> Reals:
    """A table for each density, which is cut at these bounds."""
    tables = np.empty((len(lower), len(SCORES)))
    is_smooth, edges, log_masses = _cells_by_polynomial(log_density, len(lower))
    is_smooth &= (lower < -_POLYNOMIAL_REACH) & (upper > _POLYNOMIAL_REACH)
    if is_smooth.any():
        tables[is_smooth] = _inverted(np.tile(edges, (is_smooth.sum(), 1)), log_masses[is_smooth])
    if len(rough := np.flatnonzero(~is_smooth)):
        first, last = _range_of_mass(log_density, rough, lower[rough], upper[rough])
        tables[rough] = _inverted(*_cells_between(log_density, rough, first, last))
    return tables


def _cells_by_polynomial(log_density: LogDensity, count: int) -> tuple[np.ndarray, Reals, Reals]:
    """Whether interpolation at Chebyshev's nodes can be trusted, the edges of even cells, and their log masses."""
    from numpy.polynomial import chebyshev

    nodes = chebyshev.chebpts1(NODES)
    logs = log_density(np.arange(count), np.tile(_POLYNOMIAL_REACH * nodes, (count, 1)))
    logs -= logs.max(axis=1, keepdims=True)
    coefficients = logs @ np.linalg.inv(chebyshev.chebvander(nodes, NODES - 1)).T
    is_smooth = (np.abs(coefficients[:, -2:]) < _ROUGH).all(axis=1) & (logs[:, [0, -1]] < -_LOW_END).all(axis=1)
    edges = np.linspace(-1.0, 1.0, _CELLS + 1)
    log_masses = coefficients @ chebyshev.chebvander(0.5 * (edges[1:] + edges[:-1]), NODES - 1).T
    return np.asarray(is_smooth), _POLYNOMIAL_REACH * edges, np.asarray(log_masses)


def _range_of_mass(log_density: LogDensity, which: Ints, lower: Reals, upper: Reals) -> tuple[Reals, Reals]:
    """The least and the greatest t between which all the mass lies."""
    least, most = (np.clip(np.arcsinh(bound), -_FURTHEST_T, _FURTHEST_T) for bound in (lower, upper))
    t = np.linspace(least, most, _SCANNED, axis=1)
    logs = log_density(which, np.sinh(t)) + np.log(np.cosh(t))
    has_mass = logs >= logs.max(axis=1, keepdims=True) - _NEGLIGIBLE

    def end(inside: Ints, outwards: int) -> Reals:
        each, outside = np.arange(len(which)), np.clip(inside + outwards, 0, _SCANNED - 1)
        found: Reals = t[each, outside]
        if len(cut := np.flatnonzero(logs[each, outside] == -np.inf)):
            found[cut] = _edge_of_support(log_density, which[cut], t[cut, inside[cut]], found[cut])
        return found

    return end(has_mass.argmax(axis=1), -1), end(_SCANNED - 1 - has_mass[:, ::-1].argmax(axis=1), 1)


def _edge_of_support(log_density: LogDensity, which: Ints, inside: Reals, outside: Reals) -> Reals:
    """The last t with any density, on the way from inside to outside."""
    each = np.arange(len(which))
    for _ in range(_ZOOMS):
        t = np.linspace(inside, outside, NODES + 2, axis=1)
        has_density = log_density(which, np.sinh(t[:, 1:-1])) > -np.inf
        last = np.logical_and.accumulate(has_density, axis=1).sum(axis=1)
        inside, outside = t[each, last], t[each, last + 1]
    return inside


def _cells_between(log_density: LogDensity, which: Ints, first: Reals, last: Reals) -> tuple[Reals, Reals]:
    """Edges and log masses, by the midpoint rule in w, where t goes the fraction w³ / (w³ + (1 − w)³) of the way."""
    w = np.linspace(0.0, 1.0, 2 * _CELLS + 1)
    total = w**3 + (1.0 - w) ** 3
    t = first[:, None] + (last - first)[:, None] * (w**3 / total)
    edges, middles, slope = t[:, ::2], t[:, 1::2], ((w * (1.0 - w) / total) ** 2)[1::2]
    return np.sinh(edges), log_density(which, np.sinh(middles)) + np.log(np.cosh(middles) * slope)


def _inverted(edges: Reals, log_masses: Reals) -> Reals:
    """The score of each edge comes from its nearer tail. Rows are laid end to end, to be interpolated in one call."""
    from scipy.special import ndtri

    masses = np.exp(log_masses - log_masses.max(axis=1, keepdims=True))
    masses /= masses.sum(axis=1, keepdims=True)
    below = np.pad(masses.cumsum(axis=1), ((0, 0), (1, 0)))
    above = np.pad(masses[:, ::-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
    scores = np.where(below < above, 1.0, -1.0) * ndtri(np.minimum(below, above))
    reach = FURTHEST_SCORE + 1.0
    apart = 3.0 * reach * np.arange(len(edges))[:, None]
    scores = np.clip(np.nan_to_num(scores), -reach, reach) + apart
    tables = np.interp(SCORES + apart, scores.ravel(), edges.ravel())
    return np.where(np.isnan(masses[:, :1]), SCORES, tables)  # without any mass in sight, the Gaussian stands
