"""Reading a model's results off a fitted state."""

import dataclasses

import numpy as np

from funfer.runtime import schema
from funfer.runtime.answer import Summary
from funfer.runtime.errors import InferenceError
from funfer.runtime.frames import Ints, Reals
from funfer.runtime.library import Library
from funfer.runtime.messages.binding import heap_array
from funfer.runtime.messages.fitted import Fitted, mixed
from funfer.runtime.messages.layout import records
from funfer.runtime.messages.layout.binding import Binding, Table, column
from funfer.runtime.messages.layout.conjugates import Component, Wanted
from funfer.runtime.messages.plan import Plan, Result
from funfer.runtime.messages.quantities import Quantities
from funfer.runtime.messages.state import State
from funfer.runtime.messages.store import Store, Weights

_REAL, _BOOL = schema.Scalar("real"), schema.Scalar("bool")
_FAMILIES = {"beta": "Beta", "dirichlet": "Dirichlet", "component": "Beta", "gamma": "Gamma", "inverse": "InverseGamma"}
_MOST_CELLS = 10**8


def summarise(kernels: Library, plan: Plan, data: schema.Data, state: State, weights: Weights) -> dict[str, Summary]:
    binding = state.binding
    means, variances = _reals(binding.query, state.store)
    chances = _chances(kernels, binding, state.store, weights)
    arrays = iter(binding.results.tolist())
    summaries, quantities = {}, None
    for result in plan.results:
        offsets = tuple(heap_array(binding, next(arrays)) for _ in result.axes)
        count = int(offsets[-1][-1]) if offsets else 1
        summary = Summary(result.type, "Gaussian", result.axes, offsets, None, None)
        if result.kind == "gaussian":
            summary.mean, summary.variance = means[:count], variances[:count]
            means, variances = means[count:], variances[count:]
        elif result.kind == "event":
            summary, chances = _truths(summary, chances[:count]), chances[count:]
        elif result.kind == "known":
            summary = listed(summary, result, heap_array(binding, next(arrays)), state, data)
        elif result.kind == "quantity":
            quantities = quantities or Quantities(kernels, state)
            summary = quantities.summary(summary, result, heap_array(binding, next(arrays)))
        else:
            summary = _shares(summary, result, heap_array(binding, next(arrays)), state)
        summaries[result.name] = checked(summary, result)
    return summaries


def checked(summary: Summary, result: Result) -> Summary:
    mean, variance = summary.mean, summary.variance
    if mean is not None and variance is not None and not np.isfinite(mean + variance).all():
        what = "has no finite variance" if result.kind in ("inverse", "quantity") else "is not a finite number"
        hint = "return its logarithm or a comparison with it instead, or choose a prior with lighter tails"
        raise InferenceError(f"the result `{result.name}` {what}", result.span, hint if "variance" in what else None)
    return summary


def _reals(query: Table, store: Store) -> tuple[Reals, Reals]:
    report = store.forms(query)
    parameters = query.parameter[: 2 * query.count]
    return report.mean + parameters[1::2], np.maximum(report.variance, 0.0) + parameters[::2]


def _chances(kernels: Library, binding: Binding, store: Store, weights: Weights) -> Reals:
    if not binding.chance.count:
        return np.empty(0)
    report, given = store.forms(binding.chance), column(binding.chance, "chance", "given").astype(np.int64)
    rows = np.flatnonzero(given >= 0)
    lower, upper, site = (column(binding.constraint, "constraint", p)[given[rows]] for p in ("lower", "upper", "site"))
    is_bounded = np.isfinite(lower) & np.isfinite(upper)
    for name, chosen in (("between", is_bounded), ("above", ~is_bounded)):
        if chosen.any():
            # An upper bound alone is a site on minus the form.
            cavities, at, sign = (
                weights.by_row()[name],
                site[chosen].astype(np.int64),
                np.where(np.isfinite(lower), 1, -1),
            )
            report.mean[rows[chosen]] = sign[chosen] * cavities.mean[at]
            report.variance[rows[chosen]] = cavities.variance[at]
    kernels["chances"](binding.chance, binding.constraint, report)
    return report.mean


def _truths(summary: Summary, chance: Reals) -> Summary:
    chance = np.minimum(chance, 1.0)
    return dataclasses.replace(summary, family="Bernoulli", mean=chance, variance=chance * (1.0 - chance))


def listed(summary: Summary, result: Result, words: Ints, state: Fitted, data: schema.Data) -> Summary:
    """A value that is known, or known in each case."""
    count, (words, item, chance) = len(words), state.cases(words, result.is_cased)
    if isinstance(result.type, schema.Index):
        summary.values, positions = data.members[result.type.name], words
    else:
        numbers = words.view(np.float64) if result.type == _REAL else words.astype(np.float64)
        mean, summary.variance = mixed(numbers, 0.0, item, chance, count)
        summary.mean = mean
        if result.type == _BOOL:
            return _truths(summary, mean)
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


def _shares(summary: Summary, result: Result, words: Ints, state: State) -> Summary:
    if result.is_cased:
        moments = state.gating.frame.moments.reshape(-1, 2)[words] if state.gating else np.empty((0, 2))
        return dataclasses.replace(summary, family="Mixture", mean=moments[:, 0].copy(), variance=moments[:, 1].copy())
    return shares(summary, result, words, state)


def shares(summary: Summary, result: Result, words: Ints, state: Fitted) -> Summary:
    wanted, components = records(state.binding.wanted, Wanted)[words - 1], records(state.binding.components, Component)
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
