"""The integral of a density that is a product along the axes of its mode, as that of much data is.

The density is measured along each axis, out to where it has fallen away, and a spline goes through each such *profile*.
That takes in skewness, such as that of a spread which may be near 0. The product of the profiles is then tested at the
corners of a cube, which no axis comes near. The inner corners also serve as the nodes of a rule of degree 3.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from funfer.runtime.cutset.modes import LogDensity, Mode
from funfer.runtime.native.structs import Reals

_FIRST_REACH, _GROWTH, _MOST_KNOTS = 1.6, 2.0, 5  # on each side, in standard deviations
_ENOUGH_FALL = 4.5  # of the log density; the rest of the tail is taken to go on falling as steeply
_TAIL_FALL, _GRID = 8.0, 1001
_OUTER_CORNER = 1.75


class Profile(NamedTuple):
    """The log density less the mode's along one axis, and the share of its mass below each point."""

    z: Reals
    log_ratio: Reals
    below: Reals
    log_mass: float

    def at_levels(self, levels: Reals) -> Reals:
        return np.asarray(np.interp(levels, self.below, self.z))


class Product(NamedTuple):
    mode: Mode
    profiles: list[Profile]

    @property
    def log_mass(self) -> float:
        volume = np.linalg.slogdet(self.mode.basis)[1]
        return float(self.mode.log_density + volume + sum(profile.log_mass for profile in self.profiles))

    def points(self, levels: Reals) -> tuple[Reals, Reals]:
        """At these levels of each profile, a row for each point. It also gives the product's log density there."""
        z = np.column_stack(
            [profile.at_levels(column) for profile, column in zip(self.profiles, levels.T, strict=True)]
        )
        log_ratios = [np.interp(column, one.z, one.log_ratio) for one, column in zip(self.profiles, z.T, strict=True)]
        return self.mode.point + z @ self.mode.basis.T, self.mode.log_density + np.sum(log_ratios, axis=0)


def product_of_profiles(log_density: LogDensity, mode: Mode) -> Product | None:
    """`None` if some profile meets an edge of the support, or does not fall away."""
    size = len(mode.point)
    knots: list[dict[float, float]] = [{0.0: 0.0} for _ in range(size)]
    unfinished = [(axis, side * _FIRST_REACH) for axis in range(size) for side in (-1.0, 1.0)]
    for _ in range(_MOST_KNOTS):
        heights = log_density(np.array([mode.point + z * mode.basis[:, axis] for axis, z in unfinished]))
        if not np.isfinite(heights).all():
            return None
        for (axis, z), height in zip(unfinished, heights, strict=True):
            knots[axis][z] = height - mode.log_density
        unfinished = [(axis, _GROWTH * z) for axis, z in unfinished if knots[axis][z] > -_ENOUGH_FALL]
        if not unfinished:
            return Product(mode, [_profile(*np.array(sorted(each.items())).T) for each in knots])
    return None


def _profile(knots: Reals, log_ratios: Reals) -> Profile:
    from scipy.interpolate import CubicSpline

    if len(knots) == 3:
        log_ratios = log_ratios.clip(min=-(_TAIL_FALL**2))
    spline = CubicSpline(knots, log_ratios)
    ends = knots[[0, -1]]
    # Beyond the last knot it falls at least as steeply as the chord to that knot does.
    slopes = np.maximum(spline(ends, 1) * np.array([1.0, -1.0]), np.abs(log_ratios[[0, -1]] / ends))
    z = np.linspace(ends[0] - _TAIL_FALL / slopes[0], ends[1] + _TAIL_FALL / slopes[1], _GRID)
    log_ratio = spline(z.clip(*ends)) - slopes[0] * (ends[0] - z).clip(0.0) - slopes[1] * (z - ends[1]).clip(0.0)
    density = np.exp(log_ratio)
    below = np.concatenate(([0.0], np.cumsum(0.5 * (density[1:] + density[:-1]) * np.diff(z))))
    return Profile(z, log_ratio, below / below[-1], math.log(below[-1]))


def corner_levels(size: int) -> tuple[Reals, Reals]:
    """The inner corners and the outer, as levels of a Gaussian. The signs are the rows of a folded Hadamard matrix.

    So each coordinate is balanced, any two are orthogonal, and so are the products of any three.
    """
    from scipy.linalg import hadamard
    from scipy.special import ndtr

    half = hadamard(2 ** math.ceil(math.log2(size)))[:, :size]
    signs = np.concatenate((half, -half)).astype(float)
    if size == 1:
        return ndtr(np.vstack([0.5 * signs, math.sqrt(1.75) * signs])), ndtr(
            2.4 * signs
        )  # a line has no corners to test
    return ndtr(signs), ndtr(_OUTER_CORNER * signs)
