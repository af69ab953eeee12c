"""The proposal: a mixture whose components are centre + root t, for a vector t of independent Student's t.

Each peak has a *core* with 4 degrees of freedom, and a *halo* with 1, which reaches hundreds of sds along each axis and
so shows a heavy tail. One more Cauchy component lies at the origin with the scale 1, where the priors are.

Points have a row for each coordinate. They are evenly spread, which in few dimensions is far more precise than
independent draws, and each component gets a fixed share of them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from funfer.runtime.answer import Floats
from funfer.runtime.cutset.adaptive import tempered
from funfer.runtime.cutset.weighted import spread_levels
from funfer.runtime.nuts.peaks import Peak

_SHARE_OF_CORES, _SHARE_OF_HALOS, _SHARE_OF_PRIOR = 0.86, 0.1, 0.04
_WIDTH_OF_CORE, _WIDTH_OF_HALO = 0.9, 1.5  # in sds; the first gives a Gaussian peak the most effective points
_EVEN_SHARE = 0.25  # of the peaks' points are divided equally among them, and the rest by their masses
_EFFECTIVE_PER_COORDINATE = 12  # that a covariance is fitted to


class Bump(NamedTuple):
    """The mass around one peak: its share of the whole, its mean, and the lower Cholesky factor of its covariance."""

    mass: float
    centre: Floats
    root: Floats


class _Component(NamedTuple):
    share: float
    centre: Floats
    root: Floats
    is_cauchy: bool

    def points(self, levels: Floats) -> Floats:
        scores = np.tan(math.pi * (levels - 0.5)) if self.is_cauchy else _quantiles_of_t4(levels)
        return np.asarray(self.centre[:, None] + np.dot(self.root, scores))

    def density(self, points: Floats) -> Floats:
        """Times its share. The densities of t are 1 / π (1 + t²) and 12 / (4 + t²)^(5/2)."""
        squares = np.square(np.dot(np.linalg.inv(self.root), points - self.centre[:, None]))
        size, height = len(points), self.share / self.root.diagonal().prod()
        if self.is_cauchy:
            return np.asarray(height / math.pi**size / (1.0 + squares).prod(axis=0))
        product = (4.0 + squares).prod(axis=0)
        return np.asarray(height * 12.0**size / (product * product * np.sqrt(product)))


def _quantiles_of_t4(levels: Floats) -> Floats:
    """With s = t / √(4 + t²), the level is ½ + (3 s − s³) / 4. So s is 2 sin(arcsin(2 level − 1) / 3)."""
    s = 2.0 * np.sin(np.arcsin(2.0 * levels - 1.0) / 3.0)
    return np.asarray(2.0 * s / np.sqrt(1.0 - s * s))


class Proposal:
    def __init__(self, bumps: Sequence[Bump]) -> None:
        self.size = len(bumps[0].centre)
        self._cores, halos = [], []
        for mass, centre, root in bumps:
            share = (1.0 - _EVEN_SHARE) * mass + _EVEN_SHARE / len(bumps)
            self._cores.append(_Component(_SHARE_OF_CORES * share, centre, _WIDTH_OF_CORE * root, is_cauchy=False))
            halos.append(_Component(_SHARE_OF_HALOS * share, centre, _WIDTH_OF_HALO * root, is_cauchy=True))
        prior = _Component(_SHARE_OF_PRIOR, np.zeros(self.size), np.eye(self.size), is_cauchy=True)
        self._components = [*self._cores, *halos, prior]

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
