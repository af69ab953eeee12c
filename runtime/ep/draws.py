"""Joint draws of the results from a fitted state. Variables in different stores are drawn independently."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi.binding import Ends, FormTable, column
from funfer.runtime.abi.plan import Plan, ResultSpec
from funfer.runtime.answer import Summary
from funfer.runtime.binder.bind import heap_array
from funfer.runtime.discrete.draws import draw_conjugates, draw_discrete, drawn_leaves, typed
from funfer.runtime.ep.quantities import Quantities
from funfer.runtime.ep.state import State
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Reals


def draw(
    kernels: Library, plan: Plan, state: State, summaries: dict[str, Summary], count: int, rng: np.random.Generator
) -> dict[str, NDArray[Any]]:
    """Arrays are built with one row per item, and turned at the end."""
    binding, variables = state.binding, state.store.sample(count, rng)
    reals = _forms(binding.query, "query", variables, rng) + column(binding.query, "query", "offset")[:, None]
    truths, is_given = _events(binding.event, variables, rng), column(binding.event, "event", "given") >= 0
    values = draw_discrete(state.discrete.network, count, rng) if state.discrete else np.zeros((1, count), np.int64)
    wanted, arrays, draws = draw_conjugates(binding, count, rng), iter(binding.results.tolist()), {}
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
                own = typed(result, drawn_leaves(result, words, state, values))
            elif result.kind == "quantity":
                inputs = (
                    _forms(binding.auxiliary, "auxiliary", variables, rng)
                    + column(binding.auxiliary, "auxiliary", "offset")[:, None]
                )
                own = Quantities(kernels, state).draws(result, drawn_leaves(result, words, state, values), inputs, rng)
            else:
                own = _matched(result, summary, rng, count) if result.is_cased else wanted[words - 1]
        draws[result.name] = np.ascontiguousarray(own.T)
    return draws


def _means(summary: Summary) -> Reals:
    assert summary.mean is not None
    return summary.mean[:, None]


def _forms(table: FormTable, name: str, variables: Reals, rng: np.random.Generator) -> Reals:
    total = np.sqrt(column(table, name, "noise"))[:, None] * rng.standard_normal((table.count, variables.shape[1]))
    first, widths = table.start[: table.count], np.diff(table.start[: table.count + 1])
    for j in range(widths.max(initial=0)):
        terms = first[widths > j] + j
        total[widths > j] += table.coefficient[terms, None] * variables[table.variable[terms]]
    return total


def _events(table: FormTable, variables: Reals, rng: np.random.Generator) -> NDArray[np.bool_]:
    x = _forms(table, "event", variables, rng)
    lower, upper, ends = (column(table, "event", name)[:, None] for name in ("lower", "upper", "ends"))
    has_lower, has_upper, is_outside = (
        ends.astype(np.int64) & flag != 0 for flag in (Ends.LOWER_INCLUDED, Ends.UPPER_INCLUDED, Ends.OUTSIDE)
    )
    inside = ((x > lower) | ((x == lower) & has_lower)) & ((x < upper) | ((x == upper) & has_upper))
    return np.asarray(inside ^ is_outside)


def _matched(result: ResultSpec, summary: Summary, rng: np.random.Generator, count: int) -> Reals:
    """Of a share that a gate chooses, EP keeps only the moments."""
    assert summary.variance is not None
    mean, variance, shape = _means(summary), summary.variance[:, None], (len(summary.variance), count)
    if result.kind in ("gamma", "inverse"):
        drawn = rng.standard_gamma(np.where(variance > 0.0, mean * mean / variance, 1.0), shape) * variance / mean
    else:
        total = np.where(variance > 0.0, mean * (1.0 - mean) / variance - 1.0, 1.0)
        drawn = rng.beta(np.maximum(mean * total, 1e-9), np.maximum((1.0 - mean) * total, 1e-9), shape)
    return np.where(variance > 0.0, drawn, mean)
