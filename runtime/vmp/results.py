"""Reading a model's results off a variational fit.

A Gaussian result is the residual of a quadratic term that has no weight. A conjugate one is a `ConjugateQuery`.
"""

from __future__ import annotations

import dataclasses
from functools import partial

import numpy as np

from funfer.runtime import schema
from funfer.runtime.abi import records
from funfer.runtime.abi.conjugates import ConjugateQuery
from funfer.runtime.abi.plan import Plan, ResultSpec
from funfer.runtime.answer import Summary
from funfer.runtime.binder.bind import result_words
from funfer.runtime.discrete.fitted import mixed
from funfer.runtime.discrete.mixtures import MixtureQuantiles
from funfer.runtime.discrete.summaries import checked, conjugate_summary, discrete_summary
from funfer.runtime.native.structs import Ints
from funfer.runtime.results.intervals import knows_quantiles, quantiles
from funfer.runtime.vmp.labels import label_summary
from funfer.runtime.vmp.state import VariationalState


def summarise(plan: Plan, data: schema.Data, state: VariationalState) -> dict[str, Summary]:
    state.conjugates.publish()
    summaries = {}
    for result, offsets, words in result_words(plan, state.binding):
        blank = Summary(result.type, "Gaussian", result.axes, offsets, None, None)
        if result.kind == "known":
            summary = discrete_summary(blank, result, words, state, data)
        elif result.kind == "label":
            summary = label_summary(blank, result, state, data)
        else:
            summary = _continuous_summary(blank, result, words, state)
        summaries[result.name] = checked(summary, result)
    return summaries


def _continuous_summary(blank: Summary, result: ResultSpec, words: Ints, state: VariationalState) -> Summary:
    """Each case of each item is summarised alone, and then an item's cases are mixed."""
    leaves, item, probability = state.cases(words, result.is_cased)
    if result.kind == "gaussian":
        mean, variance = state.log_joint.residual_moments()
        summary = dataclasses.replace(blank, mean=mean[leaves], variance=variance[leaves])
    elif result.kind in ("wishart", "element"):
        summary = _wishart_summary(blank, leaves, state)
    else:
        summary = conjugate_summary(blank, result, leaves, state)
    if not result.is_cased:
        return summary
    assert summary.mean is not None and summary.variance is not None
    mean, variance = mixed(summary.mean, summary.variance, item, probability, len(words))
    quantile = MixtureQuantiles(partial(quantiles, summary), item, probability) if knows_quantiles(summary) else None
    return dataclasses.replace(
        summary, family="Mixture", mean=mean, variance=variance, parameters={}, quantile=quantile
    )


def _wishart_summary(blank: Summary, leaves: Ints, state: VariationalState) -> Summary:
    queries = records(state.binding.conjugate_queries, ConjugateQuery)[leaves - 1]
    component = queries["component"]
    is_random = component >= 0
    means, variances = state.conjugate_moments()
    mean = np.where(is_random, means[component], queries["scale"])
    return dataclasses.replace(blank, family="Wishart", mean=mean, variance=variances[component] * is_random)
