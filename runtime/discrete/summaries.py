"""Summaries of the results that are discrete or conjugate, which every engine reads off its fit alike."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from funfer.runtime import schema
from funfer.runtime.abi import records
from funfer.runtime.abi.conjugates import Component, ConjugateQuery
from funfer.runtime.abi.plan import HIDDEN, ResultSpec
from funfer.runtime.answer import Summary
from funfer.runtime.discrete.fitted import Fitted, mixed
from funfer.runtime.discrete.mixtures import MixtureQuantiles, known_quantiles
from funfer.runtime.errors import InferenceError
from funfer.runtime.native.structs import Ints, Reals

_REAL, _BOOL = schema.Scalar("real"), schema.Scalar("bool")
_FAMILIES = {"beta": "Beta", "dirichlet": "Dirichlet", "component": "Beta", "gamma": "Gamma", "inverse": "InverseGamma"}
MOST_CELLS = 10**8


class HasCases(Protocol):
    def cases(self, words: Ints, is_cased: bool) -> tuple[Ints, Ints, Reals]:
        """As `Fitted.cases`."""


def require_listable(result: ResultSpec, items: int, values: int) -> None:
    """Refuses a result whose table of probabilities would be too large to hold."""
    if items * values > MOST_CELLS:
        message = f"the result `{result.name}` needs a table of {items:,} items by {values:,} values"
        raise InferenceError(message, result.span, "leave it out, or return it as a `real`")


def checked(summary: Summary, result: ResultSpec) -> Summary:
    """The same summary, unless a moment is not finite."""
    if summary.mean is None or summary.variance is None:
        return summary
    if np.isfinite(summary.mean).all() and np.isfinite(summary.variance).all():
        return summary
    if result.name.startswith(HIDDEN):
        return summary  # only its draws are wanted
    if result.kind in ("inverse", "quantity"):
        hint = "return its logarithm or a comparison with it instead, or choose a prior with lighter tails"
        raise InferenceError(f"the result `{result.name}` has no finite variance", result.span, hint)
    raise InferenceError(f"the result `{result.name}` is not a finite number", result.span)


def bernoulli_summary(summary: Summary, probability: Reals) -> Summary:
    p = np.minimum(probability, 1.0)  # a sum of beliefs may round above 1
    return dataclasses.replace(summary, family="Bernoulli", mean=p, variance=p * (1.0 - p))


def discrete_summary(summary: Summary, result: ResultSpec, words: Ints, state: HasCases, data: schema.Data) -> Summary:
    """Of a value that is known, or known in each case. It fills in the blank `summary`."""
    count = len(words)
    leaves, item, probability = state.cases(words, result.is_cased)

    def categorical(values: tuple[Any, ...], column: Ints) -> Summary:
        """`column` is each leaf's position among the values."""
        width = len(values)
        require_listable(result, count, width)
        probs = np.bincount(item * width + column, probability, count * width).astype(np.float64)
        summary.family = "Categorical"
        summary.values = values
        summary.probs = probs.reshape(count, width)
        return summary

    if isinstance(result.type, schema.Index):
        return categorical(data.members[result.type.name], leaves)
    numbers = leaves.view(np.float64) if result.type == _REAL else leaves.astype(np.float64)
    mean, variance = mixed(numbers, 0.0, item, probability, count)
    if result.type == _BOOL:
        return bernoulli_summary(summary, mean)
    summary.mean, summary.variance = mean, variance
    if result.type == _REAL:
        if not result.is_cased:
            return summary
        quantile = MixtureQuantiles(partial(known_quantiles, numbers), item, probability, are_cases_known=True)
        return dataclasses.replace(summary, family="Mixture", quantile=quantile)
    distinct, column = np.unique(leaves, return_inverse=True)
    return categorical(tuple(distinct.tolist()), column)


def conjugate_summary(summary: Summary, result: ResultSpec, words: Ints, state: Fitted) -> Summary:
    """Of queries of Dirichlet or Gamma variables, each named by its number plus 1. Some may be known numbers."""
    queries = records(state.binding.conjugate_queries, ConjugateQuery)[words - 1]
    is_random = queries["component"] >= 0
    component, scale = queries["component"][is_random], queries["scale"][is_random]
    if result.kind in ("gamma", "inverse"):
        moments = _gamma_moments(state, component, scale, is_inverse=result.kind == "inverse")
    else:
        moments = _dirichlet_moments(state, component, is_whole_vector=result.kind == "dirichlet")

    mean, variance = queries["scale"].copy(), np.zeros(len(words))
    mean[is_random] = moments.mean
    variance[is_random] = moments.variance
    parameters = moments.parameters if is_random.all() else summary.parameters
    family = _FAMILIES[result.kind]
    return dataclasses.replace(summary, family=family, mean=mean, variance=variance, parameters=parameters)


class _Moments(NamedTuple):
    mean: Reals
    variance: Reals
    parameters: dict[str, Reals]


def _gamma_moments(state: Fitted, component: Ints, scale: Reals, is_inverse: bool) -> _Moments:
    """Of c λ or c / λ, for λ with shape a and rate b.

    c λ is Gamma with scale θ = c / b, so its mean is a θ and its variance is mean² / a.
    c / λ is inverse Gamma with scale θ = c b, so its mean is θ / (a − 1) and its variance is mean² / (a − 2), if a > 2.
    """
    counts = records(state.binding.components, Component)["posterior"]
    shape, rate = counts[component], counts[component + 1]
    if is_inverse:
        theta = scale * rate
        mean = theta * (1.0 / (shape - 1.0))
        variance = mean**2 / np.maximum(shape - 2.0, 0.0)
    else:
        theta = scale / rate
        mean = theta * shape
        variance = mean**2 / shape
    return _Moments(mean, variance, {"shape": shape, "scale": theta})


def _dirichlet_moments(state: Fitted, component: Ints, is_whole_vector: bool) -> _Moments:
    """On its own, component k of a Dirichlet is Beta(αₖ, Σ α − αₖ)."""
    components = records(state.binding.components, Component)
    counts, first = components["posterior"], components["first"]
    if is_whole_vector:
        parameters = {"counts": counts[component]}
    else:
        totals = np.bincount(first, counts)[first[component]]
        parameters = {"a": counts[component], "b": totals - counts[component]}
    means, variances = state.component_moments()
    return _Moments(means[component], variances[component], parameters)
