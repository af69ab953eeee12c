"""The integral over the continuous coordinates: of a surrogate if that passes its test, or else by sampling."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from funfer.runtime.cutset.adaptive import sampled
from funfer.runtime.cutset.modes import LogDensity, Mode
from funfer.runtime.cutset.profiles import product_of_profiles
from funfer.runtime.cutset.surrogate import Surrogate
from funfer.runtime.cutset.weighted import Weighted, corners, effective_count

WANTED_POINTS = 1200  # effective

_SURROGATE_POINTS, _FEWEST_SURROGATE_POINTS = 2**13, 2**8
_LEAST_EFFECTIVE_SHARE = 0.08  # of the surrogate's points


class Integral(NamedTuple):
    """The coordinates are distributed as `whole`. A surrogate can also give its `corners`.

    `effective` is how many independent draws it is worth, and is infinite if no sampling was needed.
    """

    whole: Weighted
    effective: float
    corners: Callable[[], Weighted] | None = None


def integrate(
    log_density: LogDensity,
    modes: list[Mode],
    share: float,
    most_points: int,
    rng: np.random.Generator,
    must_sample: bool = False,
) -> Integral:
    """`share` is about that of the whole posterior which this integral has, and so of the points that it needs."""
    if not len(modes[0].point):
        height = modes[0].log_density
        return Integral(Weighted(modes[0].point[None], np.ones(1), np.array([height]), height), math.inf)
    if len(modes) == 1 and not must_sample and (found := _of_surrogate(log_density, modes[0], share, rng)):
        return found
    whole = sampled(log_density, modes, share * WANTED_POINTS, most_points, rng)
    return Integral(whole, effective_count(whole.weights))


def _of_surrogate(log_density: LogDensity, mode: Mode, share: float, rng: np.random.Generator) -> Integral | None:
    product = product_of_profiles(log_density, mode)
    if product is None:
        return None
    count = max(int(share * _SURROGATE_POINTS), _FEWEST_SURROGATE_POINTS)
    surrogate = Surrogate(product, count, rng)
    whole = surrogate.integral(log_density)
    if whole is None or effective_count(whole.weights) < _LEAST_EFFECTIVE_SHARE * count:
        return None

    def at_corners() -> Weighted:
        points = corners(whole)
        return Weighted(points, np.full(len(points), 1.0 / len(points)), surrogate.heights(points), whole.log_mass)

    return Integral(whole, math.inf, at_corners)
