"""Joint draws of the results from a fitted state.

The Gaussian, discrete and conjugate variables are drawn independently of each other, as EP approximates them. Skewed
and bounded forms have their corrected marginals, through `copula`. Arrays have a row per item and a column per draw,
and are transposed at the end.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import schema
from funfer.runtime.abi.binding import Ends, FormTable, column
from funfer.runtime.abi.plan import ResultSpec
from funfer.runtime.discrete.draws import draw_conjugates, draw_discrete, drawn_leaves, typed
from funfer.runtime.ep.forms import Forms
from funfer.runtime.ep.remains import Remains
from funfer.runtime.native.structs import Ints, Reals

_CASES_AT_ONCE = 2**14  # each takes a whole vector of nodes
_LEAST_COUNT = 1e-9  # of a Beta


@np.errstate(all="ignore")
def draw(
    fit: Remains, count: int, rng: np.random.Generator, names: Collection[str] | None = None
) -> dict[str, NDArray[Any]]:
    """Of the results with these names, or of all."""
    binding = fit.binding
    variables = (fit.copula or fit.gaussian).draw(count, rng)
    discrete = draw_discrete(fit.discrete.network, count, rng) if fit.discrete else np.zeros((1, count), np.int64)
    conjugates = draw_conjugates(binding, count, rng)

    draws = {}
    for result, _, rows, words in fit.results.values():
        if names is not None and result.name not in names:
            continue
        drawn: NDArray[Any]
        if result.kind == "gaussian":
            drawn = _draw_with_offsets(binding.query, "query", np.arange(rows.start, rows.stop), variables, rng)
        elif result.kind == "event":
            drawn = _draw_events(binding.event, np.arange(rows.start, rows.stop), variables, rng)
        elif result.kind == "known":
            drawn = typed(result, drawn_leaves(result, words, fit, discrete))
        elif result.kind == "quantity":
            sites = drawn_leaves(result, words, fit, discrete) if result.is_cased else words
            drawn = _draw_quantities(fit, result, sites, variables, rng)
        elif result.is_cased:
            drawn = _draw_by_moments(fit, result, words, rng, count)
        else:
            drawn = conjugates[words - 1]
        draws[result.name] = np.ascontiguousarray(drawn.T)
    return draws


def _draw_forms(table: FormTable, name: str, rows: Ints, variables: Reals, rng: np.random.Generator) -> Reals:
    """Each row's form at the variables' draws, plus its noise."""
    total = Forms.of(table, rows).at(variables)
    noise = column(table, name, "noise")[rows]
    noisy = np.flatnonzero(noise)
    total[noisy] += np.sqrt(noise[noisy, None]) * rng.standard_normal((len(noisy), variables.shape[1]))
    return total


def _draw_with_offsets(table: FormTable, name: str, rows: Ints, variables: Reals, rng: np.random.Generator) -> Reals:
    total = _draw_forms(table, name, rows, variables, rng)
    total += column(table, name, "offset")[rows, None]
    return total


def _draw_quantities(
    fit: Remains, result: ResultSpec, sites: Ints, variables: Reals, rng: np.random.Generator
) -> NDArray[Any]:
    """`sites` has a site's number for each item, or for each item and draw."""
    first_row = fit.rules.sites["row"][sites]
    last_row = first_row + (fit.rules.sites["rows"][sites] > 1)
    used, places = np.unique([first_row, last_row], return_inverse=True)
    first_row, last_row = places.reshape(2, *sites.shape)
    inputs = _draw_with_offsets(fit.binding.auxiliary, "auxiliary", used, variables, rng)
    if sites.ndim == 1:
        drawn = fit.rules.draws(sites, inputs[first_row], inputs[last_row], rng)
    else:
        u, v = (np.take_along_axis(inputs, rows, axis=0).reshape(-1, 1) for rows in (first_row, last_row))
        parts = (np.array_split(each, sites.size // _CASES_AT_ONCE + 1) for each in (sites.ravel(), u, v))
        drawn = np.concatenate(
            [fit.rules.draws(numbers, us, vs, rng) for numbers, us, vs in zip(*parts, strict=True)]
        ).reshape(sites.shape)
    # Where a parameter fell out of its range the run has no weight, so another draw stands in.
    is_lost = np.isnan(drawn)
    for item in np.flatnonzero(is_lost.any(axis=1) & ~is_lost.all(axis=1)):
        drawn[item, is_lost[item]] = rng.choice(drawn[item, ~is_lost[item]], is_lost[item].sum())
    if result.type == schema.Scalar("real"):
        return drawn
    return rng.random(drawn.shape) < drawn if result.type == schema.Scalar("bool") else drawn.astype(np.int64)


def _draw_events(table: FormTable, rows: Ints, variables: Reals, rng: np.random.Generator) -> NDArray[np.bool_]:
    x = _draw_forms(table, "event", rows, variables, rng)
    lower, upper, ends = (column(table, "event", name)[rows, None] for name in ("lower", "upper", "ends"))

    def has(flag: Ends) -> NDArray[np.bool_]:
        return np.asarray(ends.astype(np.int64) & flag != 0)

    is_above_lower = (x > lower) | ((x == lower) & has(Ends.LOWER_INCLUDED))
    is_below_upper = (x < upper) | ((x == upper) & has(Ends.UPPER_INCLUDED))
    return np.asarray((is_above_lower & is_below_upper) ^ has(Ends.OUTSIDE))


def _draw_by_moments(
    fit: Remains, result: ResultSpec, factor_tables: Ints, rng: np.random.Generator, count: int
) -> Reals:
    """Of a conjugate variable that a gate chooses, EP keeps only the mean m and the variance v.

    The Gamma with those has shape m² / v and scale v / m. The Beta has counts m n and (1 − m) n, with
    n = m (1 − m) / v − 1.
    """
    mean, variance = (moment[factor_tables, None] for moment in fit.gated_moments)
    size, varies = (len(variance), count), variance > 0.0
    if result.kind in ("gamma", "inverse"):
        shape = np.where(varies, mean * mean / variance, 1.0)
        drawn = rng.standard_gamma(shape, size) * variance / mean
    else:
        total = np.where(varies, mean * (1.0 - mean) / variance - 1.0, 1.0)
        drawn = rng.beta(np.maximum(mean * total, _LEAST_COUNT), np.maximum((1.0 - mean) * total, _LEAST_COUNT), size)
    return np.where(varies, drawn, mean)
