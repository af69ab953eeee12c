"""Anderson's extrapolation of a fixed-point iteration, on the means alone: it needs no memory per row.

A sweep takes x to g(x), with the residual f = (g(x) − x) / sd. Let the rows of ΔF and ΔG be the changes of f and of g
from each recent sweep to the next. The weights γ that minimise |f − ΔFᵀ γ| solve ΔF ΔFᵀ γ = ΔF f. If g is linear, the
same combination of the ends, g(x) − ΔGᵀ γ, is the image of the point with that least residual.

Products avoid BLAS, whose threads would keep spinning on the cores that the sweeps need.
"""

import math
from typing import NamedTuple

import numpy as np

from funfer.runtime.native.structs import Reals

_MEMORY = 20  # sweeps
_RIDGE = 1e-10


class _Sweep(NamedTuple):
    residual: Reals
    end: Reals


class AndersonHistory:
    """Rows of ΔF are scaled to length 1, and those of ΔG alike. The newest overwrites the oldest."""

    def __init__(self, sd: Reals) -> None:
        self._inverse_sd = 1.0 / sd
        self._last: _Sweep | None = None
        self._residual_changes, self._end_changes = np.empty((2, _MEMORY, len(sd)))
        self._gram = np.empty((_MEMORY, _MEMORY))  # ΔF ΔFᵀ
        self._last_projections = np.empty(_MEMORY)  # ΔF times the last residual
        self._changes_seen = 0

    def extrapolate(self, before: Reals, after: Reals) -> Reals:
        """Records a sweep, and returns how far beyond `after` the fixed point seems to lie."""
        residual, last = (after - before) * self._inverse_sd, self._last
        self._last = _Sweep(residual, after)
        if last is None:
            return np.zeros(len(after))
        newest = self._changes_seen % _MEMORY
        self._changes_seen += 1
        kept = min(self._changes_seen, _MEMORY)

        change = residual - last.residual
        scale = 1.0 / (math.sqrt(_inner(change, change)) + 1e-300)
        self._residual_changes[newest] = scale * change
        self._end_changes[newest] = scale * (after - last.end)

        # ΔF times the new change is ΔF f less ΔF times the last f, which saves a pass over ΔF.
        projections = np.einsum("ik,k->i", self._residual_changes[:kept], residual)
        self._last_projections[newest] = _inner(self._residual_changes[newest], last.residual)
        with_newest = scale * (projections - self._last_projections[:kept])
        self._gram[newest, :kept] = self._gram[:kept, newest] = with_newest
        self._gram[newest, newest] = 1.0
        self._last_projections[:kept] = projections

        weights = np.linalg.solve(self._gram[:kept, :kept] + _RIDGE * np.eye(kept), projections)
        jump: Reals = np.einsum("i,ik->k", -weights, self._end_changes[:kept])
        return jump


def _inner(first: Reals, second: Reals) -> float:
    return float(np.einsum("k,k->", first, second))
