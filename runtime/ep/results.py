"""Reading a model's results off a fitted state."""

import dataclasses

import numpy as np

from funfer.runtime import schema
from funfer.runtime.abi.binding import Binding, FormTable, column
from funfer.runtime.abi.plan import Plan, ResultSpec
from funfer.runtime.answer import Summary
from funfer.runtime.binder.bind import heap_array
from funfer.runtime.discrete.summaries import bernoulli_summary, checked, conjugate_summary, discrete_summary
from funfer.runtime.ep.quantities import Quantities
from funfer.runtime.ep.state import State
from funfer.runtime.ep.stores.store import Store, Weights
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals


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
            summary, chances = bernoulli_summary(summary, chances[:count]), chances[count:]
        elif result.kind == "known":
            summary = discrete_summary(summary, result, heap_array(binding, next(arrays)), state, data)
        elif result.kind == "quantity":
            quantities = quantities or Quantities(kernels, state)
            summary = quantities.summary(summary, result, heap_array(binding, next(arrays)))
        else:
            summary = _shares(summary, result, heap_array(binding, next(arrays)), state)
        summaries[result.name] = checked(summary, result)
    return summaries


def _reals(query: FormTable, store: Store) -> tuple[Reals, Reals]:
    report = store.forms(query)
    parameters = query.parameter[: 2 * query.count]
    return report.mean + parameters[1::2], np.maximum(report.variance, 0.0) + parameters[::2]


def _chances(kernels: Library, binding: Binding, store: Store, weights: Weights) -> Reals:
    if not binding.event.count:
        return np.empty(0)
    report, given = store.forms(binding.event), column(binding.event, "event", "given").astype(np.int64)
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
    kernels["event probabilities"](binding.event, binding.constraint, report)
    return report.mean


def _shares(summary: Summary, result: ResultSpec, words: Ints, state: State) -> Summary:
    if result.is_cased:
        moments = state.gating.struct.moments.reshape(-1, 2)[words] if state.gating else np.empty((0, 2))
        return dataclasses.replace(summary, family="Mixture", mean=moments[:, 0].copy(), variance=moments[:, 1].copy())
    return conjugate_summary(summary, result, words, state)
