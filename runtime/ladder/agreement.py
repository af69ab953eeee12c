"""How a first answer stands beside one that is vouched for.

It is *confirmed* if it lies so near that it keeps the promise of `checked` with room for the other's own error. It is
*refuted* if its means, sds or probabilities break that promise.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from funfer.runtime.answer import Floats, Summary
from funfer.runtime.results.intervals import is_bool, knows_quantiles, moments, quantiles
from funfer.runtime.schema import Scalar

_TAIL = 0.025
_LEAST_TAIL, _MOST_TAIL = 0.017, 0.035  # of the other's mass, beyond an end of the 95% interval
_NEAR_CERTAIN = 0.05  # within this of 0 or 1, a probability may be off by only half as much
_ROUNDING = 1e-12
_MOST_ITEMS = 2000  # of one result; with more, the other's own error alone would keep some from being confirmed


class _Limits(NamedTuple):
    mean: float  # in sds
    sd: float  # a ratio
    probability: float


_NEAR, _PROMISED = _Limits(0.06, 1.06, 0.016), _Limits(0.25, 1.25, 0.03)


def confirms(better: Mapping[str, Summary], first: Mapping[str, Summary]) -> bool:
    pairs = [(first[name], summary) for name, summary in better.items()]
    return all(_is_within(*pair, _NEAR) for pair in pairs) and all(_has_same_tails(*pair) for pair in pairs)


def refuted_result(better: Mapping[str, Summary], first: Mapping[str, Summary], may_be_relabelled: bool) -> str | None:
    if may_be_relabelled:
        better, first = _sorted_reals(better), _sorted_reals(first)
    return next((name for name, summary in better.items() if not _is_within(first[name], summary, _PROMISED)), None)


def _sorted_reals(summaries: Mapping[str, Summary]) -> dict[str, Summary]:
    """In the order of their means, the items of a real are the same in every labelling."""
    return {name: _in_order(summary) for name, summary in summaries.items() if summary.type == Scalar("real")}


def _in_order(summary: Summary) -> Summary:
    mean, variance = moments(summary)
    order = np.argsort(mean)
    return replace(summary, mean=mean[order], variance=variance[order])


def _is_within(first: Summary, better: Summary, limits: _Limits) -> bool:
    if not all(map(np.array_equal, first.offsets, better.offsets)):
        return False
    chances = _chances(first, better)
    return all(_are_near(*pair, limits.probability) for pair in chances) and _has_moments_within(first, better, limits)


def _chances(first: Summary, better: Summary) -> list[tuple[Floats, Floats]]:
    """For each value that either lists, its probabilities by both."""
    if is_bool(better) and first.mean is not None and better.mean is not None:
        return [(first.mean, better.mean)]
    if first.probs is None or first.values is None or better.probs is None or better.values is None:
        return []
    ours = dict(zip(first.values, first.probs.T, strict=True))
    theirs = dict(zip(better.values, better.probs.T, strict=True))
    never = np.zeros(len(better.probs))
    return [(ours.get(value, never), theirs.get(value, never)) for value in ours | theirs]


def _are_near(first: Floats, better: Floats, limit: float) -> bool:
    is_near_certain = np.minimum(better, 1.0 - better) < _NEAR_CERTAIN
    return bool((np.abs(first - better) <= np.where(is_near_certain, limit / 2, limit)).all())


def _has_moments_within(first: Summary, better: Summary, limits: _Limits) -> bool:
    if is_bool(better) or better.mean is None or better.variance is None:
        return True
    if first.mean is None or first.variance is None:
        return False
    first_sd, sd, rounding = np.sqrt(first.variance), np.sqrt(better.variance), _ROUNDING * np.abs(better.mean)
    has_mean = np.abs(first.mean - better.mean) <= limits.mean * sd + rounding
    has_sd = (first_sd <= limits.sd * sd + rounding) & (sd <= limits.sd * first_sd + rounding)
    return bool((has_mean & has_sd).all())


def _has_same_tails(first: Summary, better: Summary) -> bool:
    if better.mean is None or is_bool(better) or (better.probs is not None and first.probs is not None):
        return True
    is_listed = better.probs is not None or first.probs is not None
    if is_listed or not knows_quantiles(first) or len(better.mean) > _MOST_ITEMS:
        return False
    places = np.arange(len(better.mean))
    ends = quantiles(first, np.array([_TAIL, 1.0 - _TAIL]), places)
    bounds = quantiles(better, np.array([_LEAST_TAIL, 1.0 - _MOST_TAIL, _MOST_TAIL, 1.0 - _LEAST_TAIL]), places)
    rounding = _ROUNDING * np.abs(ends)
    return bool(((bounds[:2] - rounding <= ends) & (ends <= bounds[2:] + rounding)).all())
