"""Reading the marginals of a model's results off a fitted state."""

import dataclasses

import numpy as np

from funfer.runtime import schema
from funfer.runtime.abi import RowMoments
from funfer.runtime.abi.binding import Binding, FormTable, column
from funfer.runtime.abi.plan import Plan
from funfer.runtime.answer import Summary
from funfer.runtime.discrete.summaries import bernoulli_summary, checked, conjugate_summary, discrete_summary
from funfer.runtime.ep.bound_results import bound_results
from funfer.runtime.ep.quantities import Quantities
from funfer.runtime.ep.state import State
from funfer.runtime.ep.stores.store import SiteEvidence, Store
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals


def summarise(kernels: Library, plan: Plan, data: schema.Data, state: State, sites: SiteEvidence) -> dict[str, Summary]:
    binding = state.binding
    means, variances = _query_moments(binding.query, state.store)
    probabilities = _event_probabilities(kernels, binding, state.store, sites)
    summaries: dict[str, Summary] = {}
    quantities: Quantities | None = None
    for result, offsets, rows, words in bound_results(plan, binding):
        summary = Summary(result.type, "Gaussian", result.axes, offsets, None, None)
        if result.kind == "gaussian":
            summary.mean, summary.variance = means[rows], variances[rows]
        elif result.kind == "event":
            summary = bernoulli_summary(summary, probabilities[rows])
        elif result.kind == "known":
            summary = discrete_summary(summary, result, words, state, data)
        elif result.kind == "quantity":
            quantities = quantities or Quantities(kernels, plan, state)
            summary = quantities.summary(summary, result, words)
        elif result.is_cased:
            summary = _gated_conjugate_summary(summary, words, state)
        else:
            summary = conjugate_summary(summary, result, words, state)
        summaries[result.name] = checked(summary, result)
    return summaries


def _query_moments(query: FormTable, store: Store) -> tuple[Reals, Reals]:
    """The mean and variance of offset + form + noise, for each row."""
    forms = store.forms(query)
    mean = forms.mean + column(query, "query", "offset")
    variance = np.maximum(forms.variance, 0.0) + column(query, "query", "noise")
    return mean, variance


def _event_probabilities(kernels: Library, binding: Binding, store: Store, sites: SiteEvidence) -> Reals:
    if not binding.event.count:
        return np.empty(0)
    report = store.forms(binding.event)
    _use_cavities_where_constrained(report, binding, sites)
    kernels["event probabilities"](binding.event, binding.constraint, report)
    return report.mean


def _use_cavities_where_constrained(report: RowMoments, binding: Binding, sites: SiteEvidence) -> None:
    """The Gaussian of a form with observed bounds spills over them. Its cavity, cut at the bounds, does not."""
    given = column(binding.event, "event", "given").astype(np.int64)
    events = np.flatnonzero(given >= 0)
    lower, upper, site_row = (
        column(binding.constraint, "constraint", parameter)[given[events]] for parameter in ("lower", "upper", "site")
    )
    is_bounded = np.isfinite(lower) & np.isfinite(upper)
    sign = np.where(np.isfinite(lower), 1, -1)  # an upper bound alone is a site on minus the form
    for table, is_in_table in (("between", is_bounded), ("above", ~is_bounded)):
        if is_in_table.any():
            cavities, rows = sites.by_row()[table], site_row[is_in_table].astype(np.int64)
            report.mean[events[is_in_table]] = sign[is_in_table] * cavities.mean[rows]
            report.variance[events[is_in_table]] = cavities.variance[rows]


def _gated_conjugate_summary(summary: Summary, factor_tables: Ints, state: State) -> Summary:
    """A conjugate variable that a gate chooses is a mixture over the gate's cases."""
    mean, variance = state.gates.query_moments if state.gates else (np.empty(0), np.empty(0))
    return dataclasses.replace(summary, family="Mixture", mean=mean[factor_tables], variance=variance[factor_tables])
