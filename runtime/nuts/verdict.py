"""Whether the chains' draws keep the promise of `checked`.

A real needs 1,500 effective samples, both for its mean and for each end of its 95% interval. The mean's standard error
is then 0.026 sds, and the chance that the mass beyond an end is not between 1% and 5% is about one in a million.
Probabilities, and so all discrete results, need the 5,000 of `diagnostics/precision.py`, which also judges the sds.

The full diagnostics take milliseconds for each item. So a large result is screened by the means of batches of its
draws, and only the items that look worst get them.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import schema
from funfer.runtime.abi.plan import ForwardResult
from funfer.runtime.answer import Floats, MarkovChains
from funfer.runtime.diagnostics.mixing import effective_size, r_hat
from funfer.runtime.diagnostics.precision import ENOUGH_EFFECTIVE, MOST_ERROR_OF_VARIANCE, has_light_tail

ENOUGH_FOR_A_REAL = 1500
MOST_CHECKED_R_HAT, MOST_R_HAT, R_HAT_OF_CHAINS_APART = 1.01, 1.05, 1.3
_TAIL = 0.025
_STICKY = 0.4  # the acceptance in a tail, over that of all the draws
_VARIANCE_OF_A_RARE_EVENT = 0.05 * 0.95  # a rarer one's probability is known as well from fewer samples
_ROUNDING = 1e-13  # an item that varies by a smaller share of itself is constant
_WORST_OF_EACH_KIND = 4  # items of one result
_BATCHES = 16  # in each chain
_NUMBERS_AT_ONCE = 2**21


class Finding(NamedTuple):
    """Of one item of the named result. `shortfall` is the factor by which the chains must grow to settle it."""

    name: str
    effective: float
    r_hat: float
    shortfall: float
    doubt: str


class Verdict(NamedTuple):
    """The worst over the results. `doubt` is a clause for the user, and is empty if they keep the promise."""

    effective: float
    r_hat: float
    least_agreed: str  # the result that has that R-hat
    shortfall: float
    doubt: str
    is_sticky: bool  # whether smaller steps might mend it


def judged(chains: MarkovChains, results: Sequence[ForwardResult], random: Collection[str]) -> Verdict:
    """`random` are the names of the results that depend on some draw."""
    log_density = chains.statistics["lp"]
    findings = [one for result in results for one in _findings(result, chains.draws[result.name], random)]
    effective = min((finding.effective for finding in findings), default=float(log_density.size))
    findings.append(_of_log_density(log_density))
    least_agreed = max(findings[:-1], key=lambda finding: finding.r_hat, default=findings[-1])
    neediest = max(findings, key=lambda finding: (bool(finding.doubt), finding.shortfall))
    sticky = None if neediest.doubt else _result_with_a_sticky_tail(chains, results)
    doubt = f"its steps are too long for a tail of `{sticky}`, which may reach further" if sticky else neediest.doubt
    return Verdict(effective, least_agreed.r_hat, least_agreed.name, neediest.shortfall, doubt, bool(sticky))


def _result_with_a_sticky_tail(chains: MarkovChains, results: Sequence[ForwardResult]) -> str | None:
    """At the mouth of a funnel most steps are refused, often without any divergence. Single reals are tested."""
    acceptance = chains.statistics["acceptance_rate"].ravel()
    in_tail = int(_TAIL * len(acceptance))
    for result in results:
        draws = chains.draws[result.name]
        if in_tail and result.type == schema.Scalar("real") and draws.shape[2] == 1 and not _is_constant(draws)[0]:
            in_order = acceptance[np.argsort(draws.ravel())]
            if min(in_order[:in_tail].mean(), in_order[-in_tail:].mean()) < _STICKY * acceptance.mean():
                return result.name
    return None


def _of_log_density(chains: Floats) -> Finding:
    """It shows a disagreement about unknowns that are no results."""
    agreement = 1.0 if _is_constant(chains[:, :, None])[0] else r_hat(chains)
    if agreement <= MOST_R_HAT:
        return Finding("the log density", chains.size, agreement, 0.0, "")
    doubt = f"its chains disagree about the log density, with an R-hat of {agreement:.3g}"
    return Finding("the log density", chains.size, agreement, 2.0, doubt)


def _findings(result: ForwardResult, draws: NDArray[Any], random: Collection[str]) -> Iterator[Finding]:
    name, count = f"`{result.name}`", draws.shape[0] * draws.shape[1]
    is_real = result.type == schema.Scalar("real")
    is_number = is_real or result.type == schema.Scalar("int")
    varying = np.flatnonzero(~_is_constant(draws))
    if is_number and draws.size and not len(varying) and result.name in random:
        yield Finding(name, count, 1.0, 0.0, f"{name} had one value in every draw, which does not show it has no other")
    elif not is_real and result.name in random:
        yield _finding(name, count, 1.0, [_need_of_count(name, count, ENOUGH_EFFECTIVE)])
    for item in _suspects(draws, varying):
        chains = draws[:, :, item].astype(np.float64)
        effective = effective_size(chains)
        needs = [_need_of_interval(name, chains, effective) if is_real else _need_of_probabilities(name, chains)]
        if is_number:
            needs.append(_need_of_sd(name, chains))
        yield _finding(name, effective, r_hat(chains), needs)


class _Need(NamedTuple):
    """It is met if the `shortfall` is at most 1. Otherwise the `doubt` holds."""

    shortfall: float
    doubt: str


def _finding(name: str, effective: float, agreement: float, needs: list[_Need]) -> Finding:
    # R-hat − 1 falls as one over the length of the chains.
    excess = (agreement - 1.0) / (MOST_CHECKED_R_HAT - 1.0)
    worst = max(*needs, _Need(excess, f"its chains disagree about {name}, with an R-hat of {agreement:.3f}"))
    return Finding(name, effective, agreement, worst.shortfall, worst.doubt if worst.shortfall > 1.0 else "")


def _need_of_count(subject: str, effective: float, enough: int) -> _Need:
    return _Need(enough / effective, f"{subject} has {effective:,.0f} effective samples, and needs {enough:,}")


def _need_of_interval(name: str, chains: Floats, effective: float) -> _Need:
    low, high = np.quantile(chains, [_TAIL, 1.0 - _TAIL])
    in_tails = min(effective_size((chains <= low).astype(float)), effective_size((chains >= high).astype(float)))
    subject = name if effective <= in_tails else f"the interval of {name}"
    return _need_of_count(subject, min(effective, in_tails), ENOUGH_FOR_A_REAL)


def _need_of_probabilities(name: str, chains: Floats) -> _Need:
    """By the events that it has its commonest value, and that it lies above its mean."""
    values, counts = np.unique(chains, return_counts=True)
    events = [(chains == values[counts.argmax()]).astype(float), (chains > chains.mean()).astype(float)]
    worth = (effective_size(event) * max(1.0, _VARIANCE_OF_A_RARE_EVENT / event.var()) for event in events)
    return _need_of_count(name, min(worth), ENOUGH_EFFECTIVE)


def _need_of_sd(name: str, chains: Floats) -> _Need:
    deviations = chains - chains.mean()
    terms = np.square(deviations / np.abs(deviations).max())
    squared_error = terms.var() / terms.mean() ** 2 / effective_size(terms)
    shortfall = max(squared_error / MOST_ERROR_OF_VARIANCE**2, 0.0 if has_light_tail(terms.ravel()) else 2.0)
    return _Need(shortfall, f"the sd of {name} rests on a few far draws")


def _is_constant(draws: NDArray[Any]) -> NDArray[np.bool_]:
    low, high = draws.min(axis=(0, 1)), draws.max(axis=(0, 1))
    return np.asarray(high - low <= _ROUNDING * np.abs(high) if draws.dtype.kind == "f" else high == low)


def _suspects(draws: NDArray[Any], items: NDArray[np.intp]) -> NDArray[np.intp]:
    """Those among the items whose means, or whose variances, differ most between batches, or have the longest tails."""
    if len(items) <= 3 * _WORST_OF_EACH_KIND:
        return items
    chains, length = draws.shape[:2]
    batches = min(_BATCHES, length)
    at_once = max(1, _NUMBERS_AT_ONCE // (chains * length))
    scores = []
    for first in range(0, len(items), at_once):
        some = draws[:, : length - length % batches, items[first : first + at_once]].astype(np.float64)
        some -= some.mean(axis=(0, 1))
        if draws.dtype.kind != "b":  # an event matters less as it grows rarer
            some /= some.std(axis=(0, 1))
        batched = some.reshape(chains * batches, -1, some.shape[2])
        squares = np.square(batched)
        scores.append([batched.mean(axis=1).var(axis=0), squares.mean(axis=1).var(axis=0), squares.max(axis=(0, 1))])
    ranked = np.argsort(np.nan_to_num(np.concatenate(scores, axis=1)), axis=1)
    return np.asarray(items[np.unique(ranked[:, -_WORST_OF_EACH_KIND:])])
