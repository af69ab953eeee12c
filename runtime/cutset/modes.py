"""Climbing to a peak of a log density of a few coordinates, from its values alone.

Newton's method takes differences along a *basis*, whose columns it keeps at about one standard deviation. Far from the
peak it uses only the curvature along each column, which takes 2 d values and not d (d + 3) / 2.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from funfer.runtime.native.structs import Reals

LogDensity: TypeAlias = Callable[[Reals], Reals]  # of each row

FIRST_STEP, _LONGEST_COLUMN, _LONGEST_MOVE = 0.3, 1.5, 2.0  # in the coordinates' own units
_MOST_ITERATIONS, _MOST_DIAGONAL_ITERATIONS = 40, 4
_NEAR, _SETTLED = 8.0, 0.7  # moves, in standard deviations
_MOST_STRETCH = 1.6  # of the basis, once it has settled
_MOST_HALVINGS, _MOST_DOUBLINGS = 8, 6


class Mode(NamedTuple):
    """Near it, the density is about that of `point` + `basis` z for a standard Gaussian z."""

    point: Reals
    log_density: float
    basis: Reals

    @property
    def log_mass(self) -> float:
        """By Laplace's method."""
        return float(
            self.log_density + np.linalg.slogdet(self.basis)[1] + 0.5 * len(self.point) * math.log(2 * math.pi)
        )

    def whitened(self, points: Reals) -> Reals:
        return np.asarray(np.linalg.solve(self.basis, (points - self.point).T).T)


def climb(log_density: LogDensity, start: Reals, height: float, basis: Reals | None = None) -> Mode:
    """From a point whose log density, `height`, is finite. It may end at an edge of the support."""
    mode = Mode(start, height, FIRST_STEP * np.eye(len(start)) if basis is None else basis)
    for iteration in range(_MOST_ITERATIONS if len(start) else 0):
        ups, downs = log_density(np.concatenate((mode.point + mode.basis.T, mode.point - mode.basis.T))).reshape(2, -1)
        slope, curvature = _differences(mode.log_density, ups, downs)
        is_near = np.abs(slope / np.sqrt(np.maximum(curvature, 1e-12))).max() < _NEAR
        is_full = is_near or iteration >= _MOST_DIAGONAL_ITERATIONS
        hessian = _hessian(log_density, mode, ups, curvature) if is_full else np.diag(np.abs(curvature))
        stretch = _inverse_root(hessian, mode.basis)
        move = stretch.T @ slope
        before, mode = mode, _moved(log_density, mode._replace(basis=mode.basis @ stretch), move)
        sizes = np.linalg.svd(stretch, compute_uv=False)
        has_arrived = np.linalg.norm(move) < _SETTLED or mode.log_density - before.log_density < 0.05
        if is_full and has_arrived and sizes.min() > 1 / _MOST_STRETCH and sizes.max() < _MOST_STRETCH:
            break
    return mode


def _differences(height: float, ups: Reals, downs: Reals) -> tuple[Reals, Reals]:
    """The slope and minus the second derivative along each column.

    A side beyond an edge of the support is taken to fall as the other side does, or else steeply.
    """

    def filled(side: Reals, other: Reals) -> Reals:
        return np.where(np.isfinite(side), side, np.where(np.isfinite(other) & (other < height), other, height - 4.0))

    ups, downs = filled(ups, downs), filled(downs, ups)
    return 0.5 * (ups - downs), 2.0 * height - ups - downs


def _hessian(log_density: LogDensity, mode: Mode, ups: Reals, curvature: Reals) -> Reals:
    """Minus the second derivatives, in the basis."""
    hessian, pairs = np.diag(curvature), list(itertools.combinations(range(len(ups)), 2))
    if pairs:
        first, second = np.array(pairs).T
        both = log_density(mode.point + mode.basis.T[first] + mode.basis.T[second])
        mixed = ups[first] + ups[second] - both - mode.log_density
        hessian[first, second] = hessian[second, first] = np.where(np.isfinite(mixed), mixed, 0.0)
    return hessian


def _inverse_root(hessian: Reals, basis: Reals) -> Reals:
    """S with S Sᵀ = H⁻¹, after H has been made to curve downwards enough that no column grows too long."""
    values, vectors = np.linalg.eigh(hessian)
    least = np.square(basis @ vectors).sum(axis=0) / _LONGEST_COLUMN**2
    covariance = (vectors / np.maximum(np.abs(values), least)) @ vectors.T
    return np.asarray(np.linalg.cholesky(covariance))


def _moved(log_density: LogDensity, mode: Mode, move: Reals) -> Mode:
    """As far along the move, which is in the basis, as keeps raising the density."""
    step = mode.basis @ move
    is_shortened = np.abs(step).max() > _LONGEST_MOVE
    step *= _LONGEST_MOVE / np.abs(step).max() if is_shortened else 1.0

    def stepped(origin: Mode, step: Reals) -> Mode:
        return origin._replace(
            point=origin.point + step, log_density=float(log_density((origin.point + step)[None])[0])
        )

    for _ in range(_MOST_HALVINGS if np.linalg.norm(move) > _SETTLED else 1):
        if (best := stepped(mode, step)).log_density > mode.log_density:
            break
        step, is_shortened = 0.5 * step, False
    else:
        return mode
    for _ in range(_MOST_DOUBLINGS if is_shortened else 0):
        if (further := stepped(best, step)).log_density <= best.log_density:
            break
        best, step = further, 2.0 * step
    return best
