"""Whether weighted points keep the promise of `checked`. The weights w sum to 1.

They are judged as if they were independent, by `diagnostics/precision.py`. The effective number 1 / Σ w² speaks only
for a typical event, though. The probability p of a rare one has the variance Σ w² over its points, which is greatest
if those are the heaviest. So the heaviest points that hold a tail's mass p must also be worth enough draws, p / Σ w².
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.answer import Floats
from funfer.runtime.cutset.weighted import effective_count
from funfer.runtime.diagnostics.precision import ENOUGH_EFFECTIVE, doubt_of_sd

_TAIL = 0.025
_ENOUGH_IN_THE_WORST_TAIL = 2500  # a probability of 0.05 is then within its promise by 3.5 standard errors at worst
_ROUNDING = 1e-13  # an item that varies by a smaller share of itself is constant


def shortfall(weights: Floats) -> float:
    """The factor by which the number of points must grow, or at most 1 if they are enough."""
    at_most = int(_TAIL * len(weights))  # since the heaviest have at least the mean weight
    heaviest = np.sort(np.partition(weights, -at_most)[-at_most:])[::-1]
    tail = heaviest[: np.searchsorted(np.cumsum(heaviest), _TAIL) + 1]
    in_worst_tail = float(tail.sum() / (tail @ tail))
    return max(ENOUGH_EFFECTIVE / effective_count(weights), _ENOUGH_IN_THE_WORST_TAIL / in_worst_tail)


class Moments(NamedTuple):
    """Of each item of a number. `doubt` is a clause, and is empty if they can be trusted."""

    mean: Floats
    variance: Floats
    doubt: str


def moments(name: str, draws: NDArray[Any], weights: Floats, is_random: bool) -> Moments:
    """`draws` have a row per point. A result that `is_random` must be seen to vary."""
    items = np.ascontiguousarray(draws.T, np.float64)
    typical = items[:, weights.argmax()]
    mean = typical + (items - typical[:, None]) @ weights  # which is exact for a constant
    terms = weights * np.square(items - mean[:, None])
    variance = terms.sum(axis=1)
    if not np.isfinite(variance).all():
        return Moments(mean, variance, f"`{name}` is not always a finite number")
    varying = terms[np.sqrt(variance) > _ROUNDING * np.abs(mean)]
    if is_random and len(items) and not len(varying):
        return Moments(mean, variance, f"`{name}` had one value at every point")
    doubts = (doubt_of_sd(name, own, weights) for own in varying)
    return Moments(mean, variance, next(filter(None, doubts), ""))
