"""Whether weighted points keep the promise of `checked`. The weights w sum to 1.

They are judged as if they were independent, by `diagnostics/precision.py`. The effective number 1 / Σ w² speaks only
for a typical event, though. The probability p of a rare one has the variance Σ w² over its points, which is greatest
if those are the heaviest. So the heaviest points that hold a tail's mass p must also be worth enough draws, p / Σ w².
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import schema
from funfer.runtime.abi.plan import ForwardResult
from funfer.runtime.answer import Floats
from funfer.runtime.cutset.weighted import effective_count
from funfer.runtime.diagnostics.precision import ENOUGH_EFFECTIVE, doubt_of_sd
from funfer.runtime.nuts.verdict import ENOUGH_FOR_A_REAL

_TAIL = 0.025
_FAR, _MOST_SHARE_FROM_AFAR = 50.0, 0.05  # in sds; of a variance
_ROUNDING = 1e-13  # an item that varies by a smaller share of itself is constant


class Need(NamedTuple):
    """Effective numbers of points: of them all, and of the heaviest that hold a tail's mass."""

    effective: int
    in_worst_tail: int


_OF_REALS = Need(2500, ENOUGH_FOR_A_REAL)  # a mean's standard error is then 0.02 sds
_OF_PROBABILITIES = Need(ENOUGH_EFFECTIVE, 2500)  # one of 0.05 may then be off by 3.5 standard errors at least


def need_of(results: Sequence[ForwardResult]) -> Need:
    return _OF_REALS if all(result.type == schema.Scalar("real") for result in results) else _OF_PROBABILITIES


def shortfall(weights: Floats, need: Need) -> float:
    """The factor by which the number of points must grow, or at most 1 if they are enough."""
    at_most = int(_TAIL * len(weights))  # since the heaviest have at least the mean weight
    heaviest = np.sort(np.partition(weights, -at_most)[-at_most:])[::-1]
    tail = heaviest[: np.searchsorted(np.cumsum(heaviest), _TAIL) + 1]
    in_worst_tail = float(tail.sum() / (tail @ tail))
    return max(need.effective / effective_count(weights), need.in_worst_tail / in_worst_tail)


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
    # The spokes reach so far that even the terms of an infinite variance may be even, and seem to have a light tail.
    is_far = terms > _FAR**2 * variance[:, None] * weights
    if ((terms * is_far).sum(axis=1) > _MOST_SHARE_FROM_AFAR * variance).any():
        return Moments(mean, variance, f"the sd of `{name}` rests on a few far points")
    doubts = (doubt_of_sd(name, own, weights) for own in varying)
    return Moments(mean, variance, next(filter(None, doubts), ""))
