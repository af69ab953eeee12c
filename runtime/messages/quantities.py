"""Results that are nonlinear functions of the Gaussian variables, or predictions drawn around them."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import schema
from funfer.runtime.answer import Summary
from funfer.runtime.errors import InferenceError
from funfer.runtime.frames import Ints, Reals
from funfer.runtime.messages.layout import DEAD, NODES, Report, Site, Sweep, records
from funfer.runtime.messages.library import Library
from funfer.runtime.messages.plan import Result
from funfer.runtime.messages.state import State
from funfer.runtime.messages.store import new_report

_MOST_VALUES = 20_000
_ALL_BUT = 1e-7


class Quantities:
    def __init__(self, kernels: Library, state: State) -> None:
        self._kernels, self._state, self._sites = kernels, state, records(state.binding.sites, Site)
        self._forms = state.store.forms(state.binding.aside)
        self._moments = self._ask(-1.0)

    def _ask(self, value: float) -> Report:
        report = new_report(len(self._sites))
        self._kernels["curves ask"](
            Sweep(value=value, lists=np.empty(self._state.binding.variables, np.int64)),
            self._state.binding,
            self._forms,
            report,
        )
        return report

    def summary(self, summary: Summary, result: Result, words: Ints) -> Summary:
        """Where a quantity depends on discrete variables, each case counts by its chance."""
        count, state = len(words), self._state
        item, chance = np.arange(count), np.ones(count)
        if result.is_cased and state.discrete:
            chance, (words, item) = state.discrete.beliefs(words), state.listings.leaves(words)
            words, item, chance = (array[(chance > 0.0) & (words != DEAD)] for array in (words, item, chance))

        def mixed(values: Reals) -> Reals:
            return np.bincount(item, chance * values, count).astype(np.float64)

        means = self._moments.mean[words]
        mean = mixed(means)
        variance = mixed(self._moments.variance[words] + (means - mean[item]) ** 2)
        summary = dataclasses.replace(summary, family=result.family, mean=mean, variance=variance)
        if result.type == schema.Scalar("bool"):
            mean = np.clip(mean, 0.0, 1.0)
            return dataclasses.replace(summary, family="Bernoulli", mean=mean, variance=mean * (1.0 - mean))
        if result.type == schema.Scalar("real") or not np.isfinite(variance).all():
            return summary
        first, left = (
            int(max((mean - 12.0 * np.sqrt(variance)).min(initial=np.inf if count else 0.0), 0.0)),
            np.ones(count),
        )
        columns = [np.empty((count, 0))]
        while left.max(initial=0.0) > _ALL_BUT:
            if len(columns) > _MOST_VALUES:
                message = f"`ep` cannot list the more than {_MOST_VALUES:,} values of the result `{result.name}`"
                raise InferenceError(message, result.span, "return its rate or its mean instead")
            columns.append(mixed(self._ask(first + len(columns) - 1).mean[words])[:, None])
            left -= columns[-1][:, 0]
        probs = np.hstack(columns)
        summary.family, summary.values = "Categorical", tuple(range(first, first + probs.shape[1]))
        summary.probs = probs / probs.sum(axis=1, keepdims=True)
        return summary

    def draws(
        self, result: Result, summary: Summary, numbers: Ints, inputs: Reals, rng: np.random.Generator
    ) -> NDArray[Any]:
        """`numbers` has a site per item and draw, and `inputs` every row's draws. Noise is taken as Gaussian."""
        count = numbers.shape[1]
        if summary.probs is not None and summary.values is not None:
            passed = np.cumsum(summary.probs, axis=1)[:, :-1]
            places = [np.searchsorted(row, rng.random(count)) for row in passed]
            return np.array(summary.values)[np.array(places, np.int64).reshape(-1, count)]
        drawn, padded = np.empty(numbers.shape), count + -count % NODES
        for item, row in enumerate(numbers):
            for number in np.unique(row):
                first, rows = self._sites[["row", "rows"]][number].tolist()
                mean, spread = (np.resize(inputs[first + k * (rows > 1)], padded) for k in range(2))
                frames = Sweep(value=number, count=padded), self._state.binding, Report(mean=mean, variance=spread)
                self._kernels["curves evaluate"](*frames)
                noise = rng.standard_normal(count) * (result.type == schema.Scalar("real"))
                drawn[item, row == number] = (mean[:count] + np.sqrt(spread[:count]) * noise)[row == number]
        return rng.random(drawn.shape) < drawn if result.type == schema.Scalar("bool") else drawn
