"""A corrected fit as a `Gaussian`, for draws and for products with its covariance W Wᵀ + R."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from funfer.runtime.abi.precision import COLUMNS
from funfer.runtime.ep.stores.corrected.covariance import covariance_times
from funfer.runtime.ep.stores.corrected.solver import Solver
from funfer.runtime.native.structs import Reals


def _along_modes(mean: Reals, modes: Reals, count: int, rng: np.random.Generator) -> Reals:
    draws = modes.T @ rng.standard_normal((len(modes), count))
    draws += mean[:, None]
    return draws


class Solved(NamedTuple):
    """Each draw takes a solve, so this keeps the rows."""

    mean: Reals
    solver: Solver

    def draw(self, count: int, rng: np.random.Generator) -> Reals:
        draws = _along_modes(self.mean, self.solver.modes, count, rng)
        for first in range(0, count, COLUMNS):
            rest, _ = self.solver.rest_times(self.solver.precision.perturbation(rng), self.solver.tolerance_for_draws)
            draws[:, first : first + COLUMNS] += rest[:, : count - first]
        return draws

    def covariance_times(self, matrix: Reals) -> Reals:
        return covariance_times(self.solver, matrix)


class ModesAndDiagonal(NamedTuple):
    """Where solves would take too long, R is replaced by its diagonal."""

    mean: Reals
    modes: Reals
    rest_variance: Reals

    def draw(self, count: int, rng: np.random.Generator) -> Reals:
        draws = _along_modes(self.mean, self.modes, count, rng)
        draws += np.sqrt(self.rest_variance)[:, None] * rng.standard_normal(draws.shape)
        return draws

    def covariance_times(self, matrix: Reals) -> Reals:
        return self.modes.T @ (self.modes @ matrix) + self.rest_variance[:, None] * matrix
