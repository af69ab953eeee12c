"""The metric: a linear map under which the posterior is close to a standard Gaussian.

It is fitted to draws and their gradients together (Seyboldt, Carlson and Carpenter, arXiv:2603.18845). If the draws
have the covariance X and the gradients G, then the best covariance Σ in Fisher's divergence solves Σ G Σ = X. For a
Gaussian posterior that is exact as soon as there are more draws than coordinates. For one coordinate it is √(X / G).

The scales come first. The scaled draws then get a full Σ if they are many. Otherwise Σ is fitted in a subspace: that
of the widest directions of the draws, and of the gradients, whose widest are the posterior's narrowest.

With many coordinates, it is their number that limits the step size, and their bulk that ends a trajectory. The few
that are tied to many others, like a hierarchy's sd, then move too little. So their scales are raised towards √X, and
trajectories go on after the bulk has turned.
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
_LOOSE, _VERY_LOOSE = 1.2, 2.0  # values of √(X G), which is 1 for a Gaussian coordinate that is independent of the rest
_LONG_TIME = 1.3 * np.pi  # a standard Gaussian turns after π
# A direction costs time at every step, so it is kept only if it stretches or shrinks by this factor.
_LEAST_STRETCH_OF_FEW, _LEAST_STRETCH_OF_MANY = 1.1, 1.5


class Whitening(NamedTuple):
    """As `abi.nuts.Metric`, with a row of `directions` for each stretch. No trajectory is to turn in `least_time`."""

    scales: Floats
    directions: Floats
    stretches: Floats
    least_time: float = 0.0

    @staticmethod
    def diagonal(scales: Floats) -> Whitening:
        return Whitening(scales, np.empty((0, len(scales))), np.empty(0))

    @property
    def log_volume(self) -> float:
        return float(np.log(self.scales).sum() + np.log(self.stretches).sum())

    def shift(self, whitened: Floats) -> Floats:
        return self.scales * (whitened + ((self.stretches - 1.0) * (self.directions @ whitened)) @ self.directions)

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


def fitted_scales(positions: Floats, slopes: Floats, before: Floats) -> Floats:
    """The draws are by chain, draw and coordinate. One that has not moved keeps the scale that it had `before`."""
    spread, steepness = _pooled(positions).std(axis=0), _pooled(slopes).std(axis=0)
    # Between walls the gradient may be 0, and say nothing of the width.
    scales = np.minimum(np.sqrt(spread / steepness), np.maximum(2.0 * spread, before))
    return np.where(np.isfinite(scales) & (scales > 0.0) & np.ptp(positions, axis=1).any(axis=0), scales, before)


def _pooled(chains: Floats) -> Floats:
    """Each is measured from its own mean, since they may be on different peaks."""
    return np.asarray(chains - chains.mean(axis=1, keepdims=True)).reshape(-1, chains.shape[2])


def fitted(positions: Floats, slopes: Floats, before: Floats, is_settled: bool) -> Whitening:
    """Unless the chains are settled, the draws' spread may be that of a drift, and no scale is raised towards it."""
    size, scales = positions.shape[2], fitted_scales(positions, slopes, before)
    draws, gradients = _pooled(positions) / scales, _pooled(slopes) * scales
    looseness, least_time = draws.std(axis=0) * gradients.std(axis=0), 0.0
    if not (np.ptp(positions, axis=1).any() and np.isfinite(looseness).all()):
        return Whitening.diagonal(scales)

    if size <= min(MOST_DENSE, len(draws) // _DRAWS_PER_DIMENSION):
        basis, least = np.eye(size), _LEAST_STRETCH_OF_FEW
    else:
        if is_settled and size > MOST_DENSE:
            scales = scales * np.sqrt(np.clip(looseness / _LOOSE, 1.0, 1.0 + np.sqrt(size) / 8))
            least_time = _LONG_TIME if looseness.max() > _VERY_LOOSE else 0.0
        # A direction looks wider than it is in the draws that chose it, so other draws measure it.
        half = len(draws) // 2
        basis, least = _widest(draws[:half], gradients[:half]), _LEAST_STRETCH_OF_MANY
        draws, gradients = draws[half:] @ basis.T, gradients[half:] @ basis.T
    variances, vectors = np.linalg.eigh(_balanced(_covariance(draws), _covariance(gradients)))
    stretches = np.sqrt(np.maximum(variances, _RIDGE))
    stretches = np.minimum(stretches, np.maximum(2.0 * (draws @ vectors).std(axis=0), 1.0))
    is_kept = np.abs(np.log(stretches)) > np.log(least)
    return Whitening(scales, vectors.T[is_kept] @ basis, stretches[is_kept], least_time)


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
