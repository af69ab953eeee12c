"""A first guess at a density with one peak: the product of its *profiles* along some axes through its mode.

Each profile is a spline through the log density at a few points, out to where it has fallen away. That takes in
skewness, such as that of a spread which may be near 0. A power of the product, which is wider, *covers* the density.
A point's *score* on an axis is Φ⁻¹ of the share of the cover below it, so the cover's scores are standard Gaussians.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from funfer.runtime.cutset.modes import LogDensity, Mode
from funfer.runtime.native.structs import Reals

_FIRST_REACH, _GROWTH, _MOST_KNOTS = 1.6, 2.0, 5  # on each side, in standard deviations
_ENOUGH_FALL = 4.0  # of the log density; the rest of the tail is taken to go on falling as steeply
_MOST_RISE = 1.0  # above the mode; more is a spline that overshoots beside a cliff
_TAIL_FALL, _GRID = 10.0, 1201  # of the cover
_LEAST_EIGENVALUE = 0.4  # of the correlation matrix of coordinates that serve as axes


class Profile(NamedTuple):
    """On a grid `z` along one axis: the log density less the mode's, and the scores. `knots` were measured.

    `log_mass` is that of the cover.
    """

    z: Reals
    log_ratios: Reals
    scores: Reals
    knots: Reals
    log_mass: float


class Product(NamedTuple):
    mode: Mode
    profiles: list[Profile]
    power: float

    def log_cover(self, heights: Reals) -> Reals:
        """The cover's normalised log density, where the product's log density has these values."""
        volume = np.linalg.slogdet(self.mode.basis)[1]
        log_mass = volume + sum(profile.log_mass for profile in self.profiles)
        return np.asarray(self.power * (heights - self.mode.log_density) - log_mass)

    def at_scores(self, scores: Reals) -> tuple[Reals, Reals]:
        """The points that have them, and the product's log density there."""
        columns = list(zip(self.profiles, scores.T, strict=True))
        z = np.column_stack([np.interp(column, one.scores, one.z) for one, column in columns])
        log_ratio = sum(np.interp(column, one.scores, one.log_ratios) for one, column in columns)
        return self.mode.point + z @ self.mode.basis.T, np.asarray(self.mode.log_density + log_ratio)

    def scores_of(self, points: Reals) -> Reals:
        columns = zip(self.profiles, self.mode.whitened(points).T, strict=True)
        return np.column_stack([np.interp(column, one.z, one.scores) for one, column in columns])

    def scores_of_knots(self) -> Reals:
        axes = zip(self.profiles, np.eye(len(self.profiles)), strict=True)
        z = np.concatenate([np.outer(one.knots, axis) for one, axis in axes])
        return self.scores_of(self.mode.point + z @ self.mode.basis.T)


def product_of_profiles(log_density: LogDensity, mode: Mode) -> Product | None:
    """`None` if some profile meets an edge of the support, does not fall away, or is too abrupt for its spline."""
    size = len(mode.point)
    mode, narrowing = _with_axes(mode)
    power = (narrowing / (1.0 + 1.0 / math.sqrt(size))) ** 2
    knots: list[dict[float, float]] = [{0.0: 0.0} for _ in range(size)]
    unfinished = [(axis, side * _FIRST_REACH) for axis in range(size) for side in (-1.0, 1.0)]
    for _ in range(_MOST_KNOTS):
        heights = log_density(np.array([mode.point + z * mode.basis[:, axis] for axis, z in unfinished]))
        if not np.isfinite(heights).all():
            return None
        for (axis, z), height in zip(unfinished, heights, strict=True):
            knots[axis][z] = height - mode.log_density
        unfinished = [(axis, _further(z, -knots[axis][z])) for axis, z in unfinished if knots[axis][z] > -_ENOUGH_FALL]
        if not unfinished:
            profiles = [_profile(each, power) for each in knots]
            return (
                Product(mode, profiles, power) if all(one.log_ratios.max() < _MOST_RISE for one in profiles) else None
            )
    return None


def _with_axes(mode: Mode) -> tuple[Mode, float]:
    """The axes are the coordinates themselves, unless they are strongly correlated.

    As a spread nears 0 it stops mattering to the others, so a tilted axis would leave its long tail. It also returns
    about how much narrower the density is along an axis than in its marginal.
    """
    covariance = mode.basis @ mode.basis.T
    sds = np.sqrt(covariance.diagonal())
    if np.linalg.eigvalsh(covariance / np.outer(sds, sds))[0] < _LEAST_EIGENVALUE:
        return mode, 1.0
    given_the_others = np.linalg.inv(covariance).diagonal() ** -0.5
    return mode._replace(basis=np.diag(given_the_others)), float((given_the_others / sds).mean())


def _further(z: float, fall: float) -> float:
    """The next knot. A side that is already steep may be a cliff, such as a spread's upper one, so it goes less far."""
    return z * min(_GROWTH, math.sqrt(1.6 * _ENOUGH_FALL / max(fall, 1e-3)))


def _profile(measured: dict[float, float], power: float) -> Profile:
    from scipy.interpolate import CubicSpline
    from scipy.special import ndtri

    knots, log_ratios = np.array(sorted(measured.items())).T
    spline = CubicSpline(knots, log_ratios)
    ends = knots[[0, -1]]
    # Beyond the last knot it falls at least as steeply as the chord to that knot does.
    left, right = np.maximum(spline(ends, 1) * np.array([1.0, -1.0]), np.abs(log_ratios[[0, -1]] / ends))
    z = np.linspace(ends[0] - _TAIL_FALL / (power * left), ends[1] + _TAIL_FALL / (power * right), _GRID)
    on_grid = spline(z.clip(*ends)) - left * (ends[0] - z).clip(0.0) - right * (z - ends[1]).clip(0.0)
    masses = np.exp(power * on_grid) * (z[1] - z[0])
    below = (np.cumsum(masses) - 0.5 * masses) / masses.sum()
    return Profile(z, on_grid, ndtri(below.clip(1e-12, 1.0 - 1e-12)), knots, math.log(masses.sum()))
