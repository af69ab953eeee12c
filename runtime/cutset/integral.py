"""The integral over the continuous coordinates: by their profiles if those pass their test, or else by sampling."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from funfer.runtime.cutset.adaptive import Weighted, sampled, spread_levels
from funfer.runtime.cutset.modes import LogDensity, Mode
from funfer.runtime.cutset.profiles import corner_levels, product_of_profiles
from funfer.runtime.native.structs import Reals

WANTED_POINTS, ENOUGH_POINTS, FEWEST_POINTS = 1500, 600, 60  # effective
# The product of the profiles may miss the log density by so much, at the inner corners and at the outer ones.
_MOST_INNER_MISS, _MOST_OUTER_MISS = 0.15, 0.6
_SMOOTH_POINTS = 2**13


class Integral(NamedTuple):
    """The rest of the model is to be fitted at the `nodes`. The coordinates themselves are distributed as `smooth`.

    `effective` is how many independent draws that is worth, and is infinite if no sampling was needed.
    """

    nodes: Weighted
    smooth: Weighted
    effective: float

    @property
    def log_mass(self) -> float:
        return self.nodes.log_mass


def integrate(
    log_density: LogDensity, modes: list[Mode], share: float, most_points: int, rng: np.random.Generator
) -> Integral:
    """`share` is about that of the whole posterior which this integral has, and so of the points that it needs."""
    if not len(modes[0].point):
        single = Weighted(modes[0].point[None], np.ones(1), modes[0].log_density)
        return Integral(single, single, math.inf)
    if len(modes) == 1 and (by_profiles := _by_profiles(log_density, modes[0], rng)):
        return by_profiles
    found = sampled(log_density, modes, share * WANTED_POINTS, most_points, rng)
    return Integral(found, found, found.effective)


def _by_profiles(log_density: LogDensity, mode: Mode, rng: np.random.Generator) -> Integral | None:
    product = product_of_profiles(log_density, mode)
    if product is None:
        return None
    inner, outer = corner_levels(len(mode.point))

    def misses(levels: Reals) -> Reals:
        points, expected = product.points(levels)
        return np.asarray(log_density(points) - expected)

    inner_misses = misses(inner)
    if not _size(inner_misses) <= _MOST_INNER_MISS or not _size(misses(outer)) <= _MOST_OUTER_MISS:
        return None
    ratios = np.exp(inner_misses)
    log_mass = product.log_mass + math.log(ratios.mean())
    smooth, _ = product.points(spread_levels(0, _SMOOTH_POINTS, rng.random(len(mode.point))))
    return Integral(
        nodes=Weighted(product.points(inner)[0], ratios / ratios.sum(), log_mass),
        smooth=Weighted(smooth, np.full(len(smooth), 1.0 / len(smooth)), log_mass),
        effective=math.inf,
    )


def _size(misses: Reals) -> float:
    return float(np.sqrt(np.square(misses).mean()))
