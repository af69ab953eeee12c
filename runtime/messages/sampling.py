"""Joint draws of the results from a fitted state. Variables in different stores are drawn independently."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import schema
from funfer.runtime.answer import Summary
from funfer.runtime.frames import Ints, Reals
from funfer.runtime.library import Library
from funfer.runtime.messages.binding import heap_array
from funfer.runtime.messages.fitted import Fitted
from funfer.runtime.messages.layout import records
from funfer.runtime.messages.layout.binding import Binding, Ends, Table, column
from funfer.runtime.messages.layout.conjugates import Component, Wanted
from funfer.runtime.messages.layout.discrete import Network
from funfer.runtime.messages.plan import Plan, Result
from funfer.runtime.messages.quantities import Quantities
from funfer.runtime.messages.state import State


def draw(
    kernels: Library, plan: Plan, state: State, summaries: dict[str, Summary], count: int, rng: np.random.Generator
) -> dict[str, NDArray[Any]]:
    """Arrays are built with one row per item, and turned at the end."""
    binding, variables = state.binding, state.store.sample(count, rng)
    reals = _forms(binding.query, "query", variables, rng) + column(binding.query, "query", "offset")[:, None]
    truths, is_given = _events(binding.chance, variables, rng), column(binding.chance, "chance", "given") >= 0
    values = choices(state.discrete.network, count, rng) if state.discrete else np.zeros((1, count), np.int64)
    wanted, arrays, draws = shares(binding, count, rng), iter(binding.results.tolist()), {}
    for result in plan.results:
        summary, _ = summaries[result.name], [next(arrays) for _ in result.axes]
        items = int(summary.offsets[-1][-1]) if result.axes else 1
        own: NDArray[Any]
        if result.kind == "gaussian":
            own, reals = reals[:items], reals[items:]
        elif result.kind == "event":
            # The Gaussian of a constrained form spills over its bounds, so such an event is drawn by its own chance.
            own = np.where(is_given[:items, None], rng.random((items, count)) < _means(summary), truths[:items])
            truths, is_given = truths[items:], is_given[items:]
        else:
            words = heap_array(binding, next(arrays))
            if result.kind == "known":
                own = typed(result, leaves(result, words, state, values))
            elif result.kind == "quantity":
                inputs = (
                    _forms(binding.aside, "aside", variables, rng) + column(binding.aside, "aside", "offset")[:, None]
                )
                own = Quantities(kernels, state).draws(result, leaves(result, words, state, values), inputs, rng)
            else:
                own = _matched(result, summary, rng, count) if result.is_cased else wanted[words - 1]
        draws[result.name] = np.ascontiguousarray(own.T)
    return draws


def _means(summary: Summary) -> Reals:
    assert summary.mean is not None
    return summary.mean[:, None]


def _forms(table: Table, name: str, variables: Reals, rng: np.random.Generator) -> Reals:
    total = np.sqrt(column(table, name, "noise"))[:, None] * rng.standard_normal((table.count, variables.shape[1]))
    first, widths = table.start[: table.count], np.diff(table.start[: table.count + 1])
    for j in range(widths.max(initial=0)):
        terms = first[widths > j] + j
        total[widths > j] += table.coefficient[terms, None] * variables[table.variable[terms]]
    return total


def _events(table: Table, variables: Reals, rng: np.random.Generator) -> NDArray[np.bool_]:
    x = _forms(table, "chance", variables, rng)
    lower, upper, ends = (column(table, "chance", name)[:, None] for name in ("lower", "upper", "ends"))
    has_lower, has_upper, is_outside = (
        ends.astype(np.int64) & flag != 0 for flag in (Ends.LOWER_INCLUDED, Ends.UPPER_INCLUDED, Ends.OUTSIDE)
    )
    inside = ((x > lower) | ((x == lower) & has_lower)) & ((x < upper) | ((x == upper) & has_upper))
    return np.asarray(inside ^ is_outside)


def choices(network: Network, count: int, rng: np.random.Generator) -> Ints:
    """The core's variables by their marginals, then each eliminated one given those that outlasted it."""
    values, sizes = np.zeros((network.variables, count), np.int64), network.sizes

    def pick(weights: Reals) -> Ints:
        totals = np.cumsum(weights, axis=0)
        return np.asarray((totals <= rng.random(count) * totals[-1]).sum(axis=0))

    for variable in np.flatnonzero(network.node >= 0) if network.core_count else ():
        logs = network.marginals[network.node[variable] :][: sizes[variable], None]
        values[variable] = pick(np.exp(logs - logs.max()))
    for message in range(network.count - 1, network.given - 1, -1):
        *scope, variable = network.scope[network.start[message] : network.stop[message] + 1]
        cluster = network.conditional[network.cluster[message] : network.cluster[message + 1]]
        chosen = pick(cluster.reshape(sizes[variable], -1)[:, case_of(scope, sizes, values)])
        values[variable] = np.minimum(chosen, sizes[variable] - 1)
    return values


def case_of(scope: Any, sizes: Ints, values: Ints) -> Ints:
    case = np.zeros(values.shape[1], np.int64)
    for variable in reversed(scope):
        case = case * sizes[variable] + values[variable]
    return case


def shares(binding: Binding, count: int, rng: np.random.Generator) -> Reals:
    """Each wanted share. Gammas are drawn as logarithms, since one of a small shape underflows."""
    components, wanted = records(binding.components, Component), records(binding.wanted, Wanted)
    if not len(components):
        return np.empty((0, count))
    counts, first, is_gamma = components["posterior"][:, None], components["first"], components["width"] == 0
    logs = (
        np.log(rng.standard_gamma(counts + 1.0, (len(counts), count)))
        - rng.exponential(size=(len(counts), count)) / counts
    )
    starts, owner = np.unique(first, return_inverse=True)
    divisors = np.where(is_gamma[:, None], np.log(counts[first + is_gamma]), np.logaddexp.reduceat(logs, starts)[owner])
    at, scale = wanted["component"], wanted["scale"][:, None]
    drawn = np.exp((logs - divisors)[at] * np.where(wanted["is_inverse"], -1.0, 1.0)[:, None])
    return np.where(at[:, None] < 0, scale, np.where(is_gamma[at, None], scale * drawn, drawn))


def leaves(result: Result, words: Ints, state: Fitted, values: Ints) -> Ints:
    found = np.repeat(words[:, None], values.shape[1], axis=1)
    for item in range(len(words) if result.is_cased else 0):
        scope, own = (read(words[item : item + 1])[0] for read in (state.listings.variables, state.listings.leaves))
        found[item] = own[case_of(scope, state.listings.sizes, values)]
    return found


def typed(result: Result, words: Ints) -> NDArray[Any]:
    if result.type == schema.Scalar("real"):
        return words.view(np.float64)
    return words != 0 if result.type == schema.Scalar("bool") else words


def _matched(result: Result, summary: Summary, rng: np.random.Generator, count: int) -> Reals:
    """Of a share that a gate chooses, EP keeps only the moments."""
    assert summary.variance is not None
    mean, variance, shape = _means(summary), summary.variance[:, None], (len(summary.variance), count)
    if result.kind in ("gamma", "inverse"):
        drawn = rng.standard_gamma(np.where(variance > 0.0, mean * mean / variance, 1.0), shape) * variance / mean
    else:
        total = np.where(variance > 0.0, mean * (1.0 - mean) / variance - 1.0, 1.0)
        drawn = rng.beta(np.maximum(mean * total, 1e-9), np.maximum((1.0 - mean) * total, 1e-9), shape)
    return np.where(variance > 0.0, drawn, mean)
