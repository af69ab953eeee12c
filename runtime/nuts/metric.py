"""The metric: a linear map under which the posterior is close to a standard Gaussian.

It is fitted to draws and their gradients together (Seyboldt, Carlson and Carpenter, arXiv:2603.18845). If the draws
have the covariance X and the gradients G, then the best covariance Σ in Fisher's divergence solves Σ G Σ = X. For a
Gaussian posterior that is exact as soon as there are more draws than coordinates. For one coordinate it is √(X / G).

The scales come first. The scaled draws then get a full Σ if they are many. Otherwise Σ is fitted in a subspace: that
of the widest directions of the draws, and of the gradients, whose widest are the posterior's narrowest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from funfer.runtime.answer import Floats

MOST_DENSE = 200  # coordinates
_DRAWS_PER_DIMENSION = 3
_MOST_DIRECTIONS = 12  # of each kind, wide and narrow
_MOST_FOR_DIRECTIONS = 256  # draws
_RIDGE = 1e-9
# A direction costs time at every step, so it is kept only if it stretches or shrinks by this factor.
_LEAST_STRETCH_OF_FEW, _LEAST_STRETCH_OF_MANY = 1.1, 1.5


class Whitening(NamedTuple):
    """As `abi.nuts.Metric`, with a row of `directions` for each stretch."""

    scales: Floats
    directions: Floats
    stretches: Floats

    @staticmethod
    def diagonal(scales: Floats) -> Whitening:
        return Whitening(scales, np.empty((0, len(scales))), np.empty(0))

    @property
    def log_volume(self) -> float:
        return float(np.log(self.scales).sum() + np.log(self.stretches).sum())

    def whitened(self, shift: Floats) -> Floats:
        scaled = shift / self.scales
        return np.asarray(scaled + ((1.0 / self.stretches - 1.0) * (self.directions @ scaled)) @ self.directions)


def of_precision(precision: Floats) -> Whitening | None:
    """`None` unless the matrix is positive definite."""
    diagonal = np.diag(precision)
    if not (np.isfinite(precision).all() and (diagonal > 0.0).all()):
        return None
    scales = diagonal**-0.5
    values, vectors = np.linalg.eigh(precision * np.outer(scales, scales))
    return Whitening(scales, vectors.T, values**-0.5) if (values > 0.0).all() else None


def fitted(positions: Floats, slopes: Floats, fallback: Floats) -> Whitening:
    """The arguments are by chain, draw and coordinate. One that has not moved keeps its `fallback` scale."""
    size = positions.shape[2]
    # Each chain is measured from its own mean, since they may be on different peaks.
    draws, gradients = ((each - each.mean(axis=1, keepdims=True)).reshape(-1, size) for each in (positions, slopes))
    spread, steepness = draws.std(axis=0), gradients.std(axis=0)
    # Between walls the gradient may be 0, and say nothing of the width.
    scales = np.minimum(np.sqrt(spread / steepness), 2.0 * spread)
    has_moved = np.isfinite(scales) & (np.ptp(positions, axis=1).max(axis=0) > 0.0) & (scales > 0.0)
    scales = np.where(has_moved, scales, fallback)
    draws, gradients = draws / scales, gradients * scales
    if not (has_moved.all() and np.isfinite(gradients).all()):
        return Whitening.diagonal(scales)

    if size <= min(MOST_DENSE, len(draws) // _DRAWS_PER_DIMENSION):
        basis, least = np.eye(size), _LEAST_STRETCH_OF_FEW
    else:
        # A direction looks wider than it is in the draws that chose it, so other draws measure it.
        half = len(draws) // 2
        basis, least = _widest(draws[:half], gradients[:half]), _LEAST_STRETCH_OF_MANY
        draws, gradients = draws[half:] @ basis.T, gradients[half:] @ basis.T
    variances, vectors = np.linalg.eigh(_balanced(_covariance(draws), _covariance(gradients)))
    stretches = np.sqrt(np.maximum(variances, _RIDGE))
    stretches = np.minimum(stretches, 2.0 * np.sqrt(np.square(draws @ vectors).mean(axis=0)) + _RIDGE)
    is_kept = np.abs(np.log(stretches)) > np.log(least)
    return Whitening(scales, vectors.T[is_kept] @ basis, stretches[is_kept])


def _covariance(rows: Floats) -> Floats:
    return rows.T @ rows / len(rows) + _RIDGE * np.eye(rows.shape[1])


def _widest(draws: Floats, gradients: Floats) -> Floats:
    """Orthonormal rows that span the first principal components of each."""
    count = min(_MOST_DIRECTIONS, len(draws) // (2 * _DRAWS_PER_DIMENSION))
    components = []
    for rows in (draws, gradients):
        some = rows[:: -(-len(rows) // _MOST_FOR_DIRECTIONS)]
        _, mixtures = np.linalg.eigh(some @ some.T)
        components.append(mixtures[:, len(some) - count :].T @ some)
    return np.asarray(np.linalg.qr(np.concatenate(components).T)[0].T)


def _balanced(of_draws: Floats, of_gradients: Floats) -> Floats:
    """Σ = G^−½ (G^½ X G^½)^½ G^−½."""
    root, inverse_root = _power(of_gradients, 0.5), _power(of_gradients, -0.5)
    return inverse_root @ _power(root @ of_draws @ root, 0.5) @ inverse_root


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, _RIDGE**2) ** exponent @ vectors.T)
