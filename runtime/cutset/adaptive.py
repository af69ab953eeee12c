"""The integral of a density of a few coordinates, by adaptive importance sampling.

Each round takes evenly spread points from a mixture of heavy-tailed components, and fits the next mixture to all the
weighted points so far. A point's weight is the density over that of all the rounds' mixtures together (Cornuet, Marin,
Mira and Robert, 2012). With weights w, the *effective* number of points is (Σ w)² / Σ w².
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from funfer.runtime.cutset.modes import LogDensity, Mode
from funfer.runtime.cutset.weighted import Weighted, effective_count, spread_levels
from funfer.runtime.native.structs import Reals

_DEGREES = 4.0  # of the Student's t along each axis of a component
_FIRST_WIDENING = 1.25
_FLATTENING = 0.6  # mixtures are fitted to this power of the density, so that the points follow a ridge to its ends
_FIRST_ROUND, _GROWTH = 24, 0.7  # points for each coordinate; the share of the points so far that a round adds
_POINTS_PER_COMPONENT, _MOST_COMPONENTS = 25, 6  # effective points, for each coordinate
_EM_STEPS = 15
_PRIOR_POINTS = 3.0  # the weight of a component's earlier shape, for each coordinate


class _Mixture(NamedTuple):
    """Each component is centre + root t, for independent Student's t."""

    shares: Reals
    centres: Reals
    roots: Reals

    def points(self, levels: Reals) -> Reals:
        """The last level of each row picks its component."""
        from scipy.special import stdtrit

        which = np.searchsorted(np.cumsum(self.shares)[:-1], levels[:, -1])
        return np.asarray(
            self.centres[which] + np.einsum("nij,nj->ni", self.roots[which], stdtrit(_DEGREES, levels[:, :-1]))
        )

    def by_component(self, points: Reals) -> Reals:
        """The log of each one's share times its density, with a column for each point."""
        t = np.linalg.solve(self.roots, (points[None] - self.centres[:, None]).transpose(0, 2, 1))
        constant = math.lgamma((_DEGREES + 1) / 2) - math.lgamma(_DEGREES / 2) - 0.5 * math.log(_DEGREES * math.pi)
        log_density = (constant - 0.5 * (_DEGREES + 1) * np.log1p(t * t / _DEGREES)).sum(axis=1)
        return np.asarray(log_density + (np.log(self.shares) - np.linalg.slogdet(self.roots)[1])[:, None])


def sampled(
    log_density: LogDensity, modes: list[Mode], wanted: float, most_points: int, rng: np.random.Generator
) -> Weighted:
    """It stops at the `wanted` number of effective points, or at `most_points`, but not within the first round."""
    size, shift = len(modes[0].point), rng.random(len(modes[0].point) + 1)
    log_masses = np.array([mode.log_mass for mode in modes])
    shares = np.exp(log_masses - log_masses.max()) + 0.1
    roots = _FIRST_WIDENING * np.array([mode.basis for mode in modes])
    mixture = _Mixture(shares / shares.sum(), np.array([mode.point for mode in modes]), roots)
    rounds: list[tuple[int, _Mixture]] = []
    points, heights, count = np.empty((0, size)), np.empty(0), _FIRST_ROUND * size * len(modes)
    while True:
        new = mixture.points(spread_levels(len(points), count, shift))
        points, heights = np.concatenate((points, new)), np.concatenate((heights, log_density(new)))
        rounds.append((count, mixture))
        proposed = np.logaddexp.reduce(np.concatenate([math.log(n) + one.by_component(points) for n, one in rounds]))
        log_weights = heights - proposed
        log_mass = float(np.logaddexp.reduce(log_weights))
        found = Weighted(points, np.exp(log_weights - log_mass), heights, log_mass)
        shortfall = wanted / effective_count(found.weights) - 1.0
        count = min(math.ceil(min(_GROWTH, max(shortfall, 0.1)) * len(points)), most_points - len(points))
        if not shortfall > 0.0 or count <= 0:
            return found
        mixture = _refitted(mixture, points, tempered(_FLATTENING * heights - proposed, _FIRST_ROUND * size / 2))


def tempered(log_weights: Reals, least_effective: float) -> Reals:
    """Their highest power, up to 1, that leaves enough of them effective to fit a mixture to."""
    for power in 0.7 ** np.arange(40):
        weights = np.exp(power * (log_weights - log_weights.max()))
        if effective_count(weights) >= least_effective:
            break
    return np.asarray(weights / weights.sum())


def _refitted(mixture: _Mixture, points: Reals, weights: Reals) -> _Mixture:
    """By expectation maximisation, after splitting the largest component if the points can bear one more."""
    size, effective = points.shape[1], effective_count(weights)
    if len(mixture.shares) < min(_MOST_COMPONENTS, effective / (_POINTS_PER_COMPONENT * size)):
        mixture = _split(mixture)
    earlier = mixture.roots @ mixture.roots.transpose(0, 2, 1)
    for _ in range(_EM_STEPS):
        log_parts = mixture.by_component(points)
        parts = effective * weights * np.exp(log_parts - np.logaddexp.reduce(log_parts))
        counts, prior = parts.sum(axis=1), _PRIOR_POINTS * size
        centres = (parts @ points + mixture.centres) / (counts + 1.0)[:, None]
        deviations = points[None] - centres[:, None]
        scatter = np.einsum("kn,kni,knj->kij", parts, deviations, deviations)
        covariances = (scatter + prior * earlier) / (counts + prior)[:, None, None]
        shares = counts / effective + 0.02
        mixture = _Mixture(shares / shares.sum(), centres, np.linalg.cholesky(covariances))
    return mixture


def _split(mixture: _Mixture) -> _Mixture:
    """Along its longest axis."""
    k = int(np.argmax(np.log(mixture.shares) + np.linalg.slogdet(mixture.roots)[1]))
    directions, lengths, _ = np.linalg.svd(mixture.roots[k])
    offset = 0.6 * lengths[0] * directions[:, 0]
    both = np.append(np.arange(len(mixture.shares)), k)
    shares, centres, roots = (array[both] for array in mixture)
    shares[[k, -1]] /= 2
    centres[k] -= offset
    centres[-1] += offset
    return _Mixture(shares, centres, roots)
