"""Results that are nonlinear functions of the Gaussian variables, or predictions drawn around them."""

from __future__ import annotations

import dataclasses
from functools import partial

import numpy as np

from funfer.runtime import schema
from funfer.runtime.abi import RowMoments, new_row_moments, records
from funfer.runtime.abi.binding import column
from funfer.runtime.abi.nonlinear import MOMENTS_ONLY, MOST_ROWS, NonlinearSite, NonlinearSweep, SiteUse
from funfer.runtime.abi.plan import ResultSpec
from funfer.runtime.answer import Quantile, Summary
from funfer.runtime.discrete.fitted import mixed
from funfer.runtime.discrete.mixtures import MixtureQuantiles
from funfer.runtime.ep.kept import Kept
from funfer.runtime.ep.quantiles import Deferred, Inputs, QuantityQuantiles
from funfer.runtime.ep.remains import Remains
from funfer.runtime.ep.selection import Selection
from funfer.runtime.ep.state import State
from funfer.runtime.errors import CostlyResults
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals

_MOST_VALUES = 20_000
_MOST_UNLISTED = 1e-7  # a probability
_SDS_BELOW = 12.0

# The scores over which a function of a bounded input is summed.
_FURTHEST_SCORE, _LEAST_SCORES, _MOST_SCORES, _SCORES_IN_ALL = 6.5, 32, 4096, 2**22
_HEAVY_TAIL = 0.05  # the share of the variance in the outermost sd of the scores, on either side


class Quantities:
    def __init__(self, kernels: Library, state: State, selection: Selection | None, kept: Kept[Remains]) -> None:
        self._kernels, self._state, self._kept = kernels, state, kept
        self._sites = records(state.binding.nonlinear_sites, NonlinearSite)
        self._forms = state.store.forms(state.binding.auxiliary)
        if (self._sites["rows"] > 1).any() and kernels["nonlinear rebalance"](state.binding, self._forms):
            self._forms = state.store.forms(state.binding.auxiliary)
        self._bounded = self._with_bounded_input(selection)
        self._moments = self._ask(MOMENTS_ONLY)

    def _ask(self, value: float) -> RowMoments:
        """By site, each quantity's mean and variance, or the probability that it is the count `value`."""
        report = new_row_moments(len(self._sites))
        self._kernels["nonlinear ask"](
            NonlinearSweep(value=value, lists=np.empty(self._state.binding.variables, np.int64)),
            self._state.binding,
            self._forms,
            report,
        )
        if len(self._bounded):
            self._ask_within_bounds(value, report)
        return report

    def _with_bounded_input(self, selection: Selection | None) -> Ints:
        """The quantities whose one input has observed bounds, over which its Gaussian spills."""
        if not (selection and (selection.constraint >= 0).any()):
            return np.empty(0, np.int64)
        table = self._state.binding.auxiliary
        numbers = np.flatnonzero((self._sites["use"] == SiteUse.ASKED) & (self._sites["rows"] == 1))
        rows = self._sites["row"][numbers]
        which, _ = selection.match(table, rows)
        is_bounded = (which >= 0) & (selection.constraint[which] >= 0)
        return np.compress(is_bounded & (column(table, "auxiliary", "noise")[rows] == 0.0), numbers)

    def _ask_within_bounds(self, value: float, report: RowMoments) -> None:
        """Sums those quantities over their inputs' corrected quantiles, at evenly spaced scores."""
        fit, count = self._kept.get(), int(np.clip(_SCORES_IN_ALL // len(self._bounded), _LEAST_SCORES, _MOST_SCORES))
        scores = np.linspace(-_FURTHEST_SCORE, _FURTHEST_SCORE, count)
        weights = np.exp(-0.5 * scores**2)
        weights /= weights.sum()
        rows, forms = self._sites["row"][self._bounded], self._forms
        inputs = Inputs(fit.binding.auxiliary, "auxiliary", rows, forms.mean, forms.variance, fit.corrections)
        for part in np.array_split(np.arange(len(rows)), len(rows) * count // _SCORES_IN_ALL + 1):
            numbers, u = self._bounded[part], inputs.at(part, scores)
            means, variances = fit.rules.moments(numbers, u, u, value)
            report.mean[numbers] = mean = means @ weights
            shares = (variances + (means - mean[:, None]) ** 2) * weights
            total, in_tails = shares.sum(axis=1), shares[:, np.abs(scores) > _FURTHEST_SCORE - 1.0].sum(axis=1)
            # A rare event also has all its variance in a tail, but there it stays level.
            outermost, next_in = np.abs(means[:, [0, -1]]), np.abs(means[:, [1, -2]])
            is_heavy = (in_tails > _HEAVY_TAIL * total) & (outermost.max(axis=1) > next_in.max(axis=1))
            report.variance[numbers] = np.where(is_heavy, np.inf, total)

    def summary(self, summary: Summary, result: ResultSpec, words: Ints) -> Summary:
        """Where a quantity depends on discrete variables, each case counts by its probability."""
        count = len(words)
        sites, item, probability = self._state.cases(words, result.is_cased)
        mean, variance = mixed(self._moments.mean[sites], self._moments.variance[sites], item, probability, count)
        summary = dataclasses.replace(summary, family=result.family, mean=mean, variance=variance)
        if result.type == schema.Scalar("bool"):
            mean = np.clip(mean, 0.0, 1.0)
            return dataclasses.replace(summary, family="Bernoulli", mean=mean, variance=mean * (1.0 - mean))
        if result.type == schema.Scalar("real"):
            of_sites = Deferred(partial(_quantiles, self._kept, sites, self._forms, self._sites["balance"][sites]))
            summary.quantile = MixtureQuantiles(of_sites, item, probability) if result.is_cased else of_sites
            return summary
        if not np.isfinite(variance).all():
            return summary

        # A count's values are listed upwards, from far below its mean, until hardly any mass is left.
        first = int(max((mean - _SDS_BELOW * np.sqrt(variance)).min(), 0.0)) if count else 0
        unlisted, columns = np.ones(count), list[Reals]()
        while unlisted.max(initial=0.0) > _MOST_UNLISTED:
            if len(columns) >= _MOST_VALUES:
                message = f"`ep` cannot list the more than {_MOST_VALUES:,} values of the result `{result.name}`"
                raise CostlyResults(message, result.span, "return its rate or its mean instead")
            in_each_case = self._ask(first + len(columns)).mean[sites]
            columns.append(mixed(in_each_case, 0.0, item, probability, count)[0])
            unlisted -= columns[-1]
        probs = np.column_stack(columns) if columns else np.empty((count, 0))
        summary.family, summary.values = "Categorical", tuple(range(first, first + len(columns)))
        summary.probs = probs / probs.sum(axis=1, keepdims=True)
        return summary


def _quantiles(kept: Kept[Remains], numbers: Ints, forms: RowMoments, balance: Reals) -> Quantile:
    """The covariance of two inputs is (var(u + κ v) − var u − κ² var v) / 2κ, where κ is the site's `balance`."""
    fit = kept.get()
    first, has_two = fit.rules.sites["row"][numbers], fit.rules.sites["rows"][numbers] > 1
    u, v = (
        Inputs(fit.binding.auxiliary, "auxiliary", rows, forms.mean, forms.variance, fit.corrections)
        for rows in (first, first + has_two)
    )
    of_u, of_v, of_sum = (forms.variance[first + k * has_two] for k in range(MOST_ROWS))
    with np.errstate(all="ignore"):
        correlation = (of_sum - of_u - balance**2 * of_v) / (2.0 * balance * u.sd * v.sd)
    return QuantityQuantiles(fit.rules, numbers, u, v, np.clip(np.nan_to_num(correlation), -1.0, 1.0))
