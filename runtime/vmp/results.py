"""Reading a model's results, and draws of them, off a variational fit."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import schema
from funfer.runtime.abi import records
from funfer.runtime.abi.conjugates import ConjugateQuery
from funfer.runtime.abi.plan import Plan
from funfer.runtime.answer import Summary
from funfer.runtime.binder.bind import result_words
from funfer.runtime.discrete.draws import draw_conjugates, draw_discrete, drawn_leaves, typed
from funfer.runtime.discrete.fitted import mixed
from funfer.runtime.discrete.summaries import checked, conjugate_summary, discrete_summary
from funfer.runtime.vmp.state import Variational


def summarise(plan: Plan, data: schema.Data, state: Variational) -> dict[str, Summary]:
    summaries, components = {}, None
    state.conjugates.publish()
    for result, offsets, words in result_words(plan, state.binding):
        summary = Summary(result.type, "Gaussian", result.axes, offsets, None, None)
        if result.kind == "known":
            summary = discrete_summary(summary, result, words, state, data)
        else:
            numbers, item, chance = state.cases(words, result.is_cased)
            if result.kind == "gaussian":
                summary.mean, summary.variance = (moments[numbers] for moments in state.terms.misses())
            elif result.kind in ("wishart", "element"):
                components, wanted = (
                    components or state.marginals(),
                    records(state.binding.conjugate_queries, ConjugateQuery)[numbers - 1],
                )
                is_drawn, summary.family = wanted["component"] >= 0, "Wishart"
                summary.mean = np.where(is_drawn, components[0][wanted["component"]], wanted["scale"])
                summary.variance = components[1][wanted["component"]] * is_drawn
            else:
                summary = conjugate_summary(summary, result, numbers, state)
            if result.is_cased and summary.mean is not None and summary.variance is not None:
                mean, variance = mixed(summary.mean, summary.variance, item, chance, len(words))
                summary = dataclasses.replace(summary, family="Mixture", mean=mean, variance=variance, parameters={})
        summaries[result.name] = checked(summary, result)
    return summaries


def draw(plan: Plan, state: Variational, count: int, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
    values = draw_discrete(state.discrete.network, count, rng) if state.discrete else np.zeros((1, count), np.int64)
    conjugates, wanted = (
        draw_conjugates(state.binding, count, rng),
        records(state.binding.conjugate_queries, ConjugateQuery)["component"],
    )
    for places, half_df, scale in state.conjugates.wisharts():
        size, (rows, columns) = scale.shape[1], np.tril_indices(scale.shape[1])
        # Bartlett's decomposition.
        root = np.tril(rng.standard_normal((count, *scale.shape)), -1)
        root[..., range(size), range(size)] = np.sqrt(
            rng.chisquare(2 * half_df[:, None] - np.arange(size), root.shape[:-1])
        )
        root = np.linalg.cholesky(0.5 * scale) @ root
        drawn, is_own = (root @ root.swapaxes(-1, -2))[..., rows, columns].reshape(count, -1).T, np.isin(wanted, places)
        conjugates[is_own] = drawn[np.searchsorted(places.ravel(), wanted[is_own])]
    asked = np.flatnonzero(state.gaussians.precision == 0.0)
    forms, draws = state.gaussians.sample(count, rng, asked), {}
    for result, _, words in result_words(plan, state.binding):
        own: NDArray[Any] = drawn_leaves(result, words, state, values)
        if result.kind == "known":
            own = typed(result, own)
        else:
            own = (
                forms[np.searchsorted(asked, own), np.arange(count)]
                if result.kind == "gaussian"
                else conjugates[own - 1, np.arange(count)]
            )
        draws[result.name] = np.ascontiguousarray(own.T)
    return draws
