"""The proposal: a mixture whose components are centre + root t, for a vector t of *scores*.

| Component | Scores | Purpose |
|---|---|---|
| a peak's *core* | independent Student's t with 4 degrees of freedom | the bulk of the mass |
| its *halo* | independent Cauchy | skew and funnels |
| its *spokes* | as the core's, but one whose arcsinh is uniform, out to a million | showing a faint heavy tail |
| the *prior*, at the origin with the scale 1 | independent Cauchy | mass that the search for peaks missed |

Points have a row for each coordinate. They are evenly spread, which in few dimensions is far more precise than
independent draws, and each component gets a fixed share of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from funfer.runtime.answer import Floats
from funfer.runtime.cutset.adaptive import tempered
from funfer.runtime.cutset.weighted import spread_levels
from funfer.runtime.nuts.peaks import Peak

_SHARE_OF_CORES, _SHARE_OF_HALOS, _SHARE_OF_SPOKES, _SHARE_OF_PRIOR = 0.84, 0.08, 0.04, 0.04
_REACH = 1e6  # of a spoke
_WIDTH_OF_CORE, _WIDTH_OF_HALO = 0.9, 1.5  # in sds; the first gives a Gaussian peak the most effective points
_EVEN_SHARE = 0.25  # of the peaks' points are divided equally among them, and the rest by their masses
_EFFECTIVE_PER_COORDINATE = 12  # that a covariance is fitted to


class Bump(NamedTuple):
    """The mass around one peak: its share of the whole, its mean, and the lower Cholesky factor of its covariance."""

    mass: float
    centre: Floats
    root: Floats


class _Law(NamedTuple):
    """`scores` maps points of the unit cube to scores, and `density` takes the scores' squares."""

    scores: Callable[[Floats], Floats]
    density: Callable[[Floats], Floats]


def _t4_scores(levels: Floats) -> Floats:
    """With s = t / √(4 + t²), the level is ½ + (3 s − s³) / 4. So s is 2 sin(arcsin(2 level − 1) / 3)."""
    s = 2.0 * np.sin(np.arcsin(2.0 * levels - 1.0) / 3.0)
    return np.asarray(2.0 * s / np.sqrt(1.0 - s * s))


def _t4_density(squares: Floats) -> Floats:
    """Each score has the density 12 / (4 + t²)^(5/2)."""
    product = (4.0 + squares).prod(axis=0)
    return np.asarray(12.0 ** len(squares) / (product * product * np.sqrt(product)))


def _cauchy_scores(levels: Floats) -> Floats:
    return np.asarray(np.tan(math.pi * (levels - 0.5)))


def _cauchy_density(squares: Floats) -> Floats:
    return np.asarray(math.pi ** -len(squares) / (1.0 + squares).prod(axis=0))


def _spoke_scores(levels: Floats) -> Floats:
    """The axes take turns."""
    scores, points = _t4_scores(levels), np.arange(levels.shape[1])
    far = points % len(levels), points
    scores[far] = np.sinh(math.asinh(_REACH) * (2.0 * levels[far] - 1.0))
    return scores


def _spoke_density(squares: Floats) -> Floats:
    """The core's, times the mean over the axes of the far score's density over that of Student's t."""
    squares = np.minimum(squares, 4.0 * _REACH**2)  # against overflow
    far = (squares <= _REACH**2) / (2.0 * math.asinh(_REACH) * np.sqrt(1.0 + squares))
    ratios = far / _t4_density(squares[None])
    return np.asarray(_t4_density(squares) * ratios.mean(axis=0))


_T4, _CAUCHY = _Law(_t4_scores, _t4_density), _Law(_cauchy_scores, _cauchy_density)
_SPOKES = _Law(_spoke_scores, _spoke_density)


class _Component(NamedTuple):
    share: float
    centre: Floats
    root: Floats
    law: _Law

    def points(self, levels: Floats) -> Floats:
        return np.asarray(self.centre[:, None] + np.dot(self.root, self.law.scores(levels)))

    def density(self, points: Floats) -> Floats:
        """Times its share."""
        scores = np.dot(np.linalg.inv(self.root), points - self.centre[:, None])
        return np.asarray(self.share / self.root.diagonal().prod() * self.law.density(np.square(scores)))


class Proposal:
    def __init__(self, bumps: Sequence[Bump]) -> None:
        self.size = len(bumps[0].centre)
        self._cores, tails = [], []
        for mass, centre, root in bumps:
            share = (1.0 - _EVEN_SHARE) * mass + _EVEN_SHARE / len(bumps)
            self._cores.append(_Component(_SHARE_OF_CORES * share, centre, _WIDTH_OF_CORE * root, _T4))
            tails.append(_Component(_SHARE_OF_SPOKES * share, centre, _WIDTH_OF_CORE * root, _SPOKES))
            tails.append(_Component(_SHARE_OF_HALOS * share, centre, _WIDTH_OF_HALO * root, _CAUCHY))
        prior = _Component(_SHARE_OF_PRIOR, np.zeros(self.size), np.eye(self.size), _CAUCHY)
        self._components = [*self._cores, *tails, prior]

    @staticmethod
    def around(peaks: Sequence[Peak]) -> Proposal:
        bumps = []
        for peak in peaks:
            shifts = np.array([peak.start.whitening.shift(axis) for axis in np.eye(len(peak.start.position))])
            bumps.append(Bump(1.0 / len(peaks), peak.start.position, np.linalg.cholesky(shifts.T @ shifts)))
        return Proposal(bumps)

    def points(self, count: int, rng: np.random.Generator) -> Floats:
        levels = np.ascontiguousarray(spread_levels(0, count, rng.random(self.size)).T)
        ends = np.rint(count * np.cumsum([0.0, *(one.share for one in self._components)])).astype(int).tolist()
        parts = zip(self._components, ends, ends[1:], strict=False)
        return np.concatenate([one.points(levels[:, first:stop]) for one, first, stop in parts], axis=1)

    def log_density(self, points: Floats) -> Floats:
        return np.asarray(np.log(sum(one.density(points) for one in self._components)))

    def refitted(self, points: Floats, log_weights: Floats) -> Proposal:
        """One step of expectation maximisation. Uneven weights are tempered, so a poor proposal moves by stages."""
        log_shares = np.zeros((1, len(log_weights)))
        if len(self._cores) > 1:
            densities = np.array([core.density(points) for core in self._cores]) + np.finfo(float).tiny
            log_shares = np.log(densities / densities.sum(axis=0))
        masses = np.exp(log_shares + log_weights - log_weights.max()).sum(axis=1)
        bumps = []
        for mass, own in zip(masses / masses.sum(), log_shares + log_weights, strict=True):
            weights = tempered(own, _EFFECTIVE_PER_COORDINATE * (self.size + 1))
            centre = points @ weights
            deviations = points - centre[:, None]
            covariance: Floats = (deviations * weights) @ deviations.T
            bumps.append(Bump(mass, centre, np.asarray(np.linalg.cholesky(covariance), np.float64)))
        return Proposal(bumps)
