"""Joint draws of the results from a fitted state.

The Gaussian, discrete and conjugate variables are drawn independently of each other, as EP approximates them. Arrays
have a row per item and a column per draw, and are transposed at the end.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi.binding import Ends, FormTable, column
from funfer.runtime.abi.plan import Plan, ResultSpec
from funfer.runtime.answer import Summary
from funfer.runtime.discrete.draws import draw_conjugates, draw_discrete, drawn_leaves, typed
from funfer.runtime.ep.bound_results import bound_results
from funfer.runtime.ep.quantities import Quantities
from funfer.runtime.ep.state import State
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Reals

_LEAST_COUNT = 1e-9  # of a Beta


def draw(
    kernels: Library, plan: Plan, state: State, summaries: dict[str, Summary], count: int, rng: np.random.Generator
) -> dict[str, NDArray[Any]]:
    binding = state.binding
    variables = state.store.sample(count, rng)
    queries = _draw_with_offsets(binding.query, "query", variables, rng)
    events = _draw_events(binding.event, variables, rng)
    is_constrained = column(binding.event, "event", "given") >= 0
    discrete = draw_discrete(state.discrete.network, count, rng) if state.discrete else np.zeros((1, count), np.int64)
    conjugates = draw_conjugates(binding, count, rng)

    draws = {}
    for result, _, rows, words in bound_results(plan, binding):
        summary = summaries[result.name]
        drawn: NDArray[Any]
        if result.kind == "gaussian":
            drawn = queries[rows]
        elif result.kind == "event":
            # The Gaussian of a constrained form spills over its bounds, so such an event is drawn on its own.
            on_its_own = rng.random(events[rows].shape) < _means(summary)
            drawn = np.where(is_constrained[rows, None], on_its_own, events[rows])
        elif result.kind == "known":
            drawn = typed(result, drawn_leaves(result, words, state, discrete))
        elif result.kind == "quantity":
            inputs = _draw_with_offsets(binding.auxiliary, "auxiliary", variables, rng)
            sites = drawn_leaves(result, words, state, discrete)
            drawn = Quantities(kernels, plan, state).draws(result, sites, inputs, rng)
        elif result.is_cased:
            drawn = _draw_by_moments(result, summary, rng, count)
        else:
            drawn = conjugates[words - 1]
        draws[result.name] = np.ascontiguousarray(drawn.T)
    return draws


def _means(summary: Summary) -> Reals:
    assert summary.mean is not None
    return summary.mean[:, None]


def _draw_forms(table: FormTable, name: str, variables: Reals, rng: np.random.Generator) -> Reals:
    """Each row's form at the variables' draws, plus its noise."""
    noise_sd = np.sqrt(column(table, name, "noise"))
    total = noise_sd[:, None] * rng.standard_normal((table.count, variables.shape[1]))
    first_term, widths = table.start[: table.count], np.diff(table.start[: table.count + 1])
    for j in range(widths.max(initial=0)):
        has_term = widths > j
        terms = first_term[has_term] + j
        total[has_term] += table.coefficient[terms, None] * variables[table.variable[terms]]
    return total


def _draw_with_offsets(table: FormTable, name: str, variables: Reals, rng: np.random.Generator) -> Reals:
    return _draw_forms(table, name, variables, rng) + column(table, name, "offset")[:, None]


def _draw_events(table: FormTable, variables: Reals, rng: np.random.Generator) -> NDArray[np.bool_]:
    x = _draw_forms(table, "event", variables, rng)
    lower, upper, ends = (column(table, "event", name)[:, None] for name in ("lower", "upper", "ends"))

    def has(flag: Ends) -> NDArray[np.bool_]:
        return np.asarray(ends.astype(np.int64) & flag != 0)

    is_above_lower = (x > lower) | ((x == lower) & has(Ends.LOWER_INCLUDED))
    is_below_upper = (x < upper) | ((x == upper) & has(Ends.UPPER_INCLUDED))
    return np.asarray((is_above_lower & is_below_upper) ^ has(Ends.OUTSIDE))


def _draw_by_moments(result: ResultSpec, summary: Summary, rng: np.random.Generator, count: int) -> Reals:
    """Of a conjugate variable that a gate chooses, EP keeps only the mean m and the variance v.

    The Gamma with those has shape m² / v and scale v / m. The Beta has counts m n and (1 − m) n, with
    n = m (1 − m) / v − 1.
    """
    assert summary.variance is not None
    mean, variance = _means(summary), summary.variance[:, None]
    size, varies = (len(variance), count), variance > 0.0
    if result.kind in ("gamma", "inverse"):
        shape = np.where(varies, mean * mean / variance, 1.0)
        drawn = rng.standard_gamma(shape, size) * variance / mean
    else:
        total = np.where(varies, mean * (1.0 - mean) / variance - 1.0, 1.0)
        drawn = rng.beta(np.maximum(mean * total, _LEAST_COUNT), np.maximum((1.0 - mean) * total, _LEAST_COUNT), size)
    return np.where(varies, drawn, mean)
