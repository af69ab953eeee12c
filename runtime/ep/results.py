"""Reading the marginals of a model's results off a fitted state."""

import dataclasses
from functools import partial

import numpy as np

from funfer.runtime import schema
from funfer.runtime.abi import RowMoments
from funfer.runtime.abi.binding import Binding, FormTable, column
from funfer.runtime.abi.plan import Plan
from funfer.runtime.answer import Quantile, Summary
from funfer.runtime.discrete.summaries import bernoulli_summary, checked, conjugate_summary, discrete_summary
from funfer.runtime.ep.bound_results import bound_results
from funfer.runtime.ep.corrections import Corrections, cavities_of_constraints
from funfer.runtime.ep.kept import Kept
from funfer.runtime.ep.quantiles import Deferred, FormQuantiles, Inputs
from funfer.runtime.ep.quantities import Quantities
from funfer.runtime.ep.remains import Remains
from funfer.runtime.ep.selection import Matches, select
from funfer.runtime.ep.state import State
from funfer.runtime.ep.stores.store import SiteEvidence, Store
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals


def summarise(
    kernels: Library, plan: Plan, data: schema.Data, state: State, sites: SiteEvidence, kept: Kept[Remains]
) -> dict[str, Summary]:
    binding = state.binding
    forms = state.store.forms(binding.query)
    selection, is_corrected = select(binding, state.store, is_for_table=True), None
    if selection:
        matches = selection.match(binding.query, np.arange(binding.query.count))
        is_corrected = matches.which >= 0
        if len(several := np.flatnonzero(is_corrected & selection.has_several_sites[matches.which])):
            _correct_moments(forms, several, matches, Corrections(kernels, binding, state.store, sites, selection))
    means, variances = _query_moments(binding.query, forms, may_overwrite=not selection)
    probabilities = _event_probabilities(kernels, binding, state.store, sites)
    summaries: dict[str, Summary] = {}
    quantities: Quantities | None = None
    for result, offsets, rows, words in bound_results(plan, binding):
        summary = Summary(result.type, "Gaussian", result.axes, offsets, None, None)
        if result.kind == "gaussian":
            summary.mean, summary.variance = means[rows], variances[rows]
            if is_corrected is not None and is_corrected[rows].any():
                summary.quantile = Deferred(partial(_form_quantiles, kept, rows, forms))
        elif result.kind == "event":
            summary = bernoulli_summary(summary, probabilities[rows])
        elif result.kind == "known":
            summary = discrete_summary(summary, result, words, state, data)
        elif result.kind == "quantity":
            quantities = quantities or Quantities(kernels, state, selection, kept)
            summary = quantities.summary(summary, result, words)
        elif result.is_cased:
            summary = _gated_conjugate_summary(summary, words, state)
        else:
            summary = conjugate_summary(summary, result, words, state)
        summaries[result.name] = checked(summary, result)
    return summaries


def _correct_moments(forms: RowMoments, rows: Ints, matches: Matches, corrections: Corrections) -> None:
    """With one site on a variable, q has the corrected marginal's moments already. With several it has not."""
    which, position = np.unique(matches.which[rows], return_inverse=True)
    mean, variance = corrections.moments(which)
    factor = matches.factor[rows]
    forms.mean[rows], forms.variance[rows] = factor * mean[position], factor**2 * variance[position]


def _form_quantiles(kept: Kept[Remains], rows: slice, forms: RowMoments) -> Quantile:
    fit, numbers = kept.get(), np.arange(rows.start, rows.stop)
    return FormQuantiles(Inputs(fit.binding.query, "query", numbers, forms.mean, forms.variance, fit.corrections))


def _query_moments(query: FormTable, forms: RowMoments, may_overwrite: bool) -> tuple[Reals, Reals]:
    """The mean and variance of offset + form + noise, for each row."""
    mean, variance = (forms.mean, forms.variance) if may_overwrite else (forms.mean.copy(), forms.variance.copy())
    mean += column(query, "query", "offset")
    np.maximum(variance, 0.0, out=variance)
    variance += column(query, "query", "noise")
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
    if len(events):
        report.mean[events], report.variance[events] = cavities_of_constraints(binding, sites, given[events])


def _gated_conjugate_summary(summary: Summary, factor_tables: Ints, state: State) -> Summary:
    """A conjugate variable that a gate chooses is a mixture over the gate's cases."""
    mean, variance = state.gates.query_moments if state.gates else (np.empty(0), np.empty(0))
    return dataclasses.replace(summary, family="Mixture", mean=mean[factor_tables], variance=variance[factor_tables])
