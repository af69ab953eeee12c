"""Reading a model's results off a fitted store."""

import numpy as np

from funfer.runtime import schema
from funfer.runtime.answer import Summary
from funfer.runtime.errors import InferenceError
from funfer.runtime.frames import Ints, Reals
from funfer.runtime.messages.binding import heap_array
from funfer.runtime.messages.layout import Binding, Table, column
from funfer.runtime.messages.library import Library
from funfer.runtime.messages.plan import Plan, Result
from funfer.runtime.messages.store import Store, Weights

_REAL, _BOOL = schema.Scalar("real"), schema.Scalar("bool")
_MOST_CELLS = 10**8


def summarise(
    kernels: Library, plan: Plan, data: schema.Data, binding: Binding, store: Store, weights: Weights
) -> dict[str, Summary]:
    means, variances = _reals(binding.query, store)
    chances = _chances(kernels, binding, store, weights)
    arrays = iter(binding.results.tolist())
    summaries = {}
    for result in plan.results:
        offsets = tuple(heap_array(binding, next(arrays)) for _ in result.axes)
        count = int(offsets[-1][-1]) if offsets else 1
        if not result.random:
            summary = _known(result, offsets, heap_array(binding, next(arrays)), data)
        elif result.type == _REAL:
            summary = Summary(result.type, "Gaussian", result.axes, offsets, means[:count], variances[:count])
            means, variances = means[count:], variances[count:]
        else:
            summary, chances = _truths(result, offsets, chances[:count]), chances[count:]
        summaries[result.name] = summary
    return summaries


def _reals(query: Table, store: Store) -> tuple[Reals, Reals]:
    report = store.forms(query)
    return report.mean + column(query, "query", "offset"), np.maximum(report.variance, 0.0) + column(
        query, "query", "noise"
    )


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


def _truths(result: Result, offsets: tuple[Ints, ...], chance: Reals) -> Summary:
    return Summary(result.type, "Bernoulli", result.axes, offsets, chance, chance * (1.0 - chance))


def _known(result: Result, offsets: tuple[Ints, ...], words: Ints, data: schema.Data) -> Summary:
    if result.type == _BOOL:
        return _truths(result, offsets, words.astype(np.float64))
    if result.type == _REAL:
        if not np.isfinite(words.view(np.float64)).all():
            raise InferenceError(f"the result `{result.name}` is not a finite number", result.span)
        return Summary(result.type, "Gaussian", result.axes, offsets, words.view(np.float64), np.zeros(len(words)))
    values: tuple[int | str, ...]
    if isinstance(result.type, schema.Index):
        values, positions, mean, variance = data.members[result.type.name], words, None, None
    else:
        distinct, positions = np.unique(words, return_inverse=True)
        values, mean, variance = tuple(distinct.tolist()), words.astype(np.float64), np.zeros(len(words))
    if len(words) * len(values) > _MOST_CELLS:
        message = f"the result `{result.name}` needs a table of {len(words):,} items by {len(values):,} values"
        raise InferenceError(message, result.span, "leave it out, or return it as a `real`")
    probs = np.zeros((len(words), len(values)))
    probs[np.arange(len(words)), positions] = 1.0
    return Summary(result.type, "Categorical", result.axes, offsets, mean, variance, values, probs)
