"""Solving with the precision matrix Λ, with its hubs and its slowest directions taken out.

For any matrix W of *modes* with Wᵀ Λ W = I, the covariance splits exactly into two covariances,

    Λ⁻¹ = W Wᵀ + R,    where R b = Λ⁻¹ (b − Λ W Wᵀ b).

If W spans Λ⁻¹ eₕ for a hub h, the *rest* R has nothing of that hub. If W spans the directions of greatest variance, R
is nearly diagonal, and conjugate gradients reach R b in few steps.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from funfer.runtime.abi.precision import COLUMNS
from funfer.runtime.ep.stores.corrected.precision import Precision, Preconditioner
from funfer.runtime.native.structs import Ints, Reals

_MOST_HUBS, _MOST_SLOW_MODES, _MOST_ENTRIES = 256, 64, 3 * 10**7  # the last is of W
_HUB_DEGREE = 20  # times the median
_LOST_IN_ROUNDING = 1e-13  # an eigenvalue of a matrix with a unit diagonal
_MOST_STEPS = 1000
_TOLERANCE = 1e-3  # of a residual, as a fraction of the right side
_SLOW = 0.3  # a mode's precision, as a fraction of what Λ's diagonal gives it
_NOTABLE = 0.01  # the share that a mode adds to some variance


class Unsolved(Exception):
    """The matrix is too ill-conditioned."""


class Solver:
    """`modes` has a row for each column of W. `explained` is the diagonal of W Wᵀ Λ, which is 1 at a hub in W."""

    def __init__(self, precision: Precision) -> None:
        self.precision = precision
        self.diagonal, degree = precision.diagonal_and_degrees()
        self.diagonal[0] = 1.0
        if not (np.isfinite(self.diagonal).all() and (self.diagonal > 0.0).all()):
            raise Unsolved
        self.modes, self.explained = np.empty((0, precision.size)), np.zeros(precision.size)
        self._slowest_left = 1.0
        degree[0] = 0.0
        hubs = np.flatnonzero(degree > _HUB_DEGREE * max(float(np.median(degree)), 1.0))
        self.hubs = hubs[np.argsort(-degree[hubs], kind="stable")[:_MOST_HUBS]]
        of_others = 1.0 / self.diagonal
        of_others[0] = of_others[self.hubs] = 0.0
        self._preconditioner = Preconditioner(of_others, self.hubs, self._inverse_of_block(self.hubs))

    @property
    def tolerance_for_draws(self) -> float:
        """A slow direction that is not in W is only one of a random right side's many, and must be resolved too.

        If its precision is the fraction λ of what Λ's diagonal gives it, its part of a draw from N(0, Λ) is only √λ.
        """
        return self._tolerance_for_noise * math.sqrt(min(self._slowest_left / _SLOW, 1.0))

    @property
    def _tolerance_for_noise(self) -> float:
        return min(3.0 * _TOLERANCE, 0.1 / math.sqrt(self.precision.size))

    def _units(self, variables: Ints) -> Reals:
        units = np.zeros((self.precision.size, COLUMNS))
        units[variables, np.arange(len(variables))] = 1.0
        return units

    def _inverse_of_block(self, hubs: Ints) -> Reals:
        """Uncentred columns are nearly collinear, which a diagonal preconditioner would not see."""
        block = np.empty((len(hubs), len(hubs)))
        for first in range(0, len(hubs), COLUMNS):
            some = hubs[first : first + COLUMNS]
            block[:, first : first + COLUMNS] = self.precision.times(self._units(some))[hubs, : len(some)]
        scale = self.diagonal[hubs] ** -0.5
        values, vectors = np.linalg.eigh(block * scale * scale[:, None])
        if not (values > _LOST_IN_ROUNDING).all():
            raise Unsolved
        root = scale[:, None] * vectors / np.sqrt(values)
        return np.asarray(root @ root.T)

    def rest_times(self, columns: Reals, tolerance: float = _TOLERANCE) -> tuple[Reals, bool]:
        """R times `COLUMNS` columns, and whether that met the tolerance."""
        if len(self.modes):
            columns = columns - self.precision.times(self.along_modes(columns))
        for step in itertools.islice(self.precision.descend(columns, self._preconditioner), _MOST_STEPS):
            if np.isnan(step.left).any() or (step.left <= tolerance**2).all():
                break
        return step.solution, bool((step.left <= tolerance**2).all())

    def surely_rest_times(self, columns: Reals, tolerance: float = _TOLERANCE) -> Reals:
        solution, is_solved = self.rest_times(columns, tolerance)
        if not is_solved:
            raise Unsolved
        return solution

    def along_modes(self, columns: Reals) -> Reals:
        """W Wᵀ times the columns."""
        return self.modes.T @ (self.modes @ columns)

    def take_out_hubs(self, most_products: float) -> None:
        """The busiest come first. Those that are left over are estimated as any other variable is."""
        for first in range(0, len(self.hubs), COLUMNS):
            if first and not self._has_room(most_products):
                return
            modes, images = self._orthonormal(self.surely_rest_times(self._units(self.hubs[first : first + COLUMNS])))
            self._add(modes, images)

    def take_out_slow_modes(self, most_products: float, rng: np.random.Generator) -> None:
        """Two steps of inverse iteration from random columns, again and again until some of them find nothing slow."""
        diagonal = self.diagonal[:, None]
        for _ in range(_MOST_SLOW_MODES // COLUMNS):
            noise = np.sqrt(diagonal) * rng.standard_normal((self.precision.size, COLUMNS))
            smoothed = self.surely_rest_times(noise, 3.0 * self._tolerance_for_noise)
            modes, images = self._orthonormal(self.surely_rest_times(diagonal * smoothed, 10.0 * _TOLERANCE))
            variance, rotation = np.linalg.eigh(modes.T @ (diagonal * modes))
            modes, images = modes @ rotation, images @ rotation
            is_kept = (variance > 1.0 / _SLOW) & ((diagonal * modes * modes).max(axis=0) > _NOTABLE)
            self._add(modes[:, is_kept], images[:, is_kept])
            left = variance if is_kept.all() else variance[~is_kept]
            self._slowest_left = 1.0 / left.max(initial=1.0)
            if is_kept.sum() < COLUMNS or not self._has_room(most_products):
                return

    def _has_room(self, most_products: float) -> bool:
        return self.precision.products < most_products and self.modes.size < _MOST_ENTRIES

    def _orthonormal(self, columns: Reals) -> tuple[Reals, Reals]:
        """A basis V of what the columns add to W, with Vᵀ Λ V = I and Wᵀ Λ V = 0; and Λ V."""
        if len(self.modes):
            columns = columns - self.along_modes(self.precision.times(columns))
        images = self.precision.times(columns)
        gram = columns.T @ images
        scale = np.maximum(np.diag(gram), np.finfo(float).tiny) ** -0.5
        values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
        is_new = values > 100.0 * _LOST_IN_ROUNDING
        change = scale[:, None] * vectors[:, is_new] / np.sqrt(values[is_new])
        return columns @ change, images @ change

    def _add(self, modes: Reals, images: Reals) -> None:
        self.modes = np.concatenate((self.modes, modes.T))
        self.explained += np.einsum("jk,jk->j", modes, images)
