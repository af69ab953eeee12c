"""Results that are nonlinear functions of the Gaussian variables, or predictions drawn around them."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import schema
from funfer.runtime.abi import RowMoments, new_row_moments, records
from funfer.runtime.abi.nonlinear import (
    MOMENTS_ONLY,
    NODES,
    WHICH_PREDICTION,
    NonlinearSite,
    NonlinearSweep,
    parameter_request,
)
from funfer.runtime.abi.plan import Plan, ResultSpec
from funfer.runtime.answer import Summary
from funfer.runtime.discrete.fitted import mixed
from funfer.runtime.distributions import DRAWS
from funfer.runtime.ep.remains import Remains
from funfer.runtime.ep.state import State
from funfer.runtime.errors import InferenceError
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals

_MOST_VALUES = 20_000
_MOST_UNLISTED = 1e-7  # a probability
_SDS_BELOW = 12.0


class Quantities:
    def __init__(self, kernels: Library, plan: Plan, state: State) -> None:
        self._kernels, self._state = kernels, state
        self._sites = records(state.binding.nonlinear_sites, NonlinearSite)
        self._forms = state.store.forms(state.binding.auxiliary)
        if (self._sites["rows"] > 1).any() and kernels["nonlinear rebalance"](state.binding, self._forms):
            self._forms = state.store.forms(state.binding.auxiliary)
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
        return report

    def summary(self, summary: Summary, result: ResultSpec, words: Ints) -> Summary:
        """Where a quantity depends on discrete variables, each case counts by its probability."""
        count = len(words)
        sites, item, probability = self._state.cases(words, result.is_cased)
        mean, variance = mixed(self._moments.mean[sites], self._moments.variance[sites], item, probability, count)
        summary = dataclasses.replace(summary, family=result.family, mean=mean, variance=variance)
        if result.type == schema.Scalar("bool"):
            mean = np.clip(mean, 0.0, 1.0)
            return dataclasses.replace(summary, family="Bernoulli", mean=mean, variance=mean * (1.0 - mean))
        if result.type == schema.Scalar("real") or not np.isfinite(variance).all():
            return summary

        # A count's values are listed upwards, from far below its mean, until hardly any mass is left.
        first = int(max((mean - _SDS_BELOW * np.sqrt(variance)).min(), 0.0)) if count else 0
        unlisted, columns = np.ones(count), list[Reals]()
        while unlisted.max(initial=0.0) > _MOST_UNLISTED:
            if len(columns) >= _MOST_VALUES:
                message = f"`ep` cannot list the more than {_MOST_VALUES:,} values of the result `{result.name}`"
                raise InferenceError(message, result.span, "return its rate or its mean instead")
            in_each_case = self._ask(first + len(columns)).mean[sites]
            columns.append(mixed(in_each_case, 0.0, item, probability, count)[0])
            unlisted -= columns[-1]
        probs = np.column_stack(columns) if columns else np.empty((count, 0))
        summary.family, summary.values = "Categorical", tuple(range(first, first + len(columns)))
        summary.probs = probs / probs.sum(axis=1, keepdims=True)
        return summary


def draw_quantities(
    fit: Remains, result: ResultSpec, numbers: Ints, inputs: Reals, rng: np.random.Generator
) -> NDArray[Any]:
    """`numbers` has a site per item and draw, and `inputs` every row's draws."""
    drawn = np.empty(numbers.shape)
    for item, row in enumerate(numbers):
        for number in np.unique(row):
            drawn[item, row == number] = _draw(fit, int(number), inputs, row == number, rng)
    if result.type == schema.Scalar("real"):
        return drawn
    return rng.random(drawn.shape) < drawn if result.type == schema.Scalar("bool") else drawn.astype(np.int64)


def _draw(fit: Remains, number: int, inputs: Reals, is_drawn: NDArray[np.bool_], rng: np.random.Generator) -> Reals:
    rule, first, rows = records(fit.binding.nonlinear_sites, NonlinearSite)[["rule", "row", "rows"]][number].tolist()
    count = int(is_drawn.sum())
    padded = count + -count % NODES

    def evaluate(value: float) -> Reals:
        u, v = (np.resize(inputs[first + k * (rows > 1)][is_drawn], padded) for k in range(2))
        sweep = NonlinearSweep(site=number, value=value, count=padded)
        fit.kernels["nonlinear evaluate"](sweep, fit.binding, RowMoments(mean=u, variance=v))
        return u[:count]

    # A result that is no prediction is its own mean.
    drawn, which = evaluate(MOMENTS_ONLY), evaluate(WHICH_PREDICTION)
    for position, (family, *names) in enumerate(fit.plan.rules[rule].predictions):
        if (is_this := which == position + 1).any():
            parameters = (evaluate(parameter_request(k))[is_this] for k in range(len(names)))
            drawn[is_this] = DRAWS[family, names[-1]](rng, *parameters)
    # Where a parameter fell out of its range the run has no weight, so another draw stands in.
    if 0 < (is_lost := np.isnan(drawn)).sum() < count:
        drawn[is_lost] = rng.choice(drawn[~is_lost], is_lost.sum())
    return drawn
