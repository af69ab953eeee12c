"""Summaries of the results that are discrete or conjugate, which every engine reads off its fit alike."""

import dataclasses

import numpy as np

from funfer.runtime import schema
from funfer.runtime.abi import records
from funfer.runtime.abi.conjugates import Component, ConjugateQuery
from funfer.runtime.abi.plan import ResultSpec
from funfer.runtime.answer import Summary
from funfer.runtime.discrete.fitted import Fitted, mixed
from funfer.runtime.errors import InferenceError
from funfer.runtime.native.structs import Ints, Reals

_REAL, _BOOL = schema.Scalar("real"), schema.Scalar("bool")
_FAMILIES = {"beta": "Beta", "dirichlet": "Dirichlet", "component": "Beta", "gamma": "Gamma", "inverse": "InverseGamma"}
_MOST_CELLS = 10**8


def checked(summary: Summary, result: ResultSpec) -> Summary:
    mean, variance = summary.mean, summary.variance
    if mean is not None and variance is not None and not np.isfinite(mean + variance).all():
        what = "has no finite variance" if result.kind in ("inverse", "quantity") else "is not a finite number"
        hint = "return its logarithm or a comparison with it instead, or choose a prior with lighter tails"
        raise InferenceError(f"the result `{result.name}` {what}", result.span, hint if "variance" in what else None)
    return summary


def bernoulli_summary(summary: Summary, chance: Reals) -> Summary:
    chance = np.minimum(chance, 1.0)
    return dataclasses.replace(summary, family="Bernoulli", mean=chance, variance=chance * (1.0 - chance))


def discrete_summary(summary: Summary, result: ResultSpec, words: Ints, state: Fitted, data: schema.Data) -> Summary:
    """A value that is known, or known in each case."""
    count, (words, item, chance) = len(words), state.cases(words, result.is_cased)
    if isinstance(result.type, schema.Index):
        summary.values, positions = data.members[result.type.name], words
    else:
        numbers = words.view(np.float64) if result.type == _REAL else words.astype(np.float64)
        mean, summary.variance = mixed(numbers, 0.0, item, chance, count)
        summary.mean = mean
        if result.type == _BOOL:
            return bernoulli_summary(summary, mean)
        if result.type == _REAL:
            return dataclasses.replace(summary, family="Mixture") if result.is_cased else summary
        distinct, positions = np.unique(words, return_inverse=True)
        summary.values = tuple(distinct.tolist())
    width = len(summary.values)
    if count * width > _MOST_CELLS:
        message = f"the result `{result.name}` needs a table of {count:,} items by {width:,} values"
        raise InferenceError(message, result.span, "leave it out, or return it as a `real`")
    summary.family = "Categorical"
    summary.probs = (
        np.bincount(item * width + positions, chance, count * width).astype(np.float64).reshape(count, width)
    )
    return summary


def conjugate_summary(summary: Summary, result: ResultSpec, words: Ints, state: Fitted) -> Summary:
    wanted, components = (
        records(state.binding.conjugate_queries, ConjugateQuery)[words - 1],
        records(state.binding.components, Component),
    )
    is_drawn, scale = wanted["component"] >= 0, wanted["scale"]
    at, mean, variance = wanted["component"][is_drawn], scale.copy(), np.zeros(len(words))
    counts = components["posterior"]
    mean[is_drawn], variance[is_drawn] = (moments[at] for moments in state.component_moments())
    parameters = {"counts" if result.kind == "dirichlet" else "a": counts[at]}
    if result.kind in ("gamma", "inverse"):
        shape, rate, scale = counts[at], counts[at + 1], scale[is_drawn]
        unit = scale / rate if result.kind == "gamma" else scale * rate
        mean[is_drawn] = unit * (shape if result.kind == "gamma" else 1.0 / (shape - 1.0))
        variance[is_drawn] = mean[is_drawn] ** 2 / (shape if result.kind == "gamma" else np.maximum(shape - 2.0, 0.0))
        parameters = {"shape": shape, "scale": unit}
    elif result.kind != "dirichlet":
        parameters["b"] = np.bincount(components["first"], counts)[components["first"][at]] - counts[at]
    if is_drawn.all():
        summary.parameters = parameters
    return dataclasses.replace(summary, family=_FAMILIES[result.kind], mean=mean, variance=variance)
