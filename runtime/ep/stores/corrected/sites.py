"""Reading the precision matrix off the factorised store's sites, and what the results will ask of it."""

import numpy as np

from funfer.runtime.abi.binding import CONJUGATE, PARAMETERS, Binding, FormTable, column
from funfer.runtime.ep.stores.corrected.precision import Precision, WeightedRows
from funfer.runtime.ep.stores.packing import ArrangedTable
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Reals

_MOST_DROPPED = 0.05  # of a variable's precision


def precision_of(kernels: Library, prior: Reals, tables: list[ArrangedTable], weights: dict[str, Reals]) -> Precision:
    """From each variable's `prior` precision, and each row's precision on its form.

    Draws need the square roots of those. So slightly negative ones count as 0.
    """
    own, rows = prior.copy(), list[WeightedRows]()
    for sites in tables:
        weight = weights[sites.name]
        if sites.name == "nonlinear":
            weight = _without_single_terms(sites.table, weight, own)
        rows.append(WeightedRows(_without_messages(sites), sites.lanes, weight))
    own[0] = 0.0
    as_fitted = Precision(kernels, own, rows)
    if as_fitted.has_root:
        return as_fitted
    clipped = [each._replace(weight=np.maximum(each.weight, 0.0)) for each in rows]
    positive = Precision(kernels, np.maximum(own, 0.0), clipped)
    kept = as_fitted.diagonal_and_degrees()[0] / positive.diagonal_and_degrees()[0]
    return positive if (kept[1:] > 1.0 - _MOST_DROPPED).all() else as_fitted


def _without_single_terms(table: FormTable, weight: Reals, own: Reals) -> Reals:
    """Adds the rows of one term to `own`. Of the many sites on a scale, some are negative, but their sum is not."""
    widths = np.diff(table.start[: table.count + 1])
    terms = table.start[: table.count][widths == 1]
    own += np.bincount(table.variable[terms], weight[widths == 1] * table.coefficient[terms] ** 2, len(own))
    return np.where(widths > 1, weight, 0.0)


def _without_messages(sites: ArrangedTable) -> FormTable:
    table = sites.table
    rows = FormTable(count=table.count, start=table.start, variable=table.variable, coefficient=table.coefficient)
    if sites.is_packed:
        rows.coefficient_at = table.coefficient_at
    return rows


def has_hard_constraints(binding: Binding) -> bool:
    """Whether an observation without noise does more than fix one variable.

    On several variables it leaves Λ singular to rounding. A bound's form would keep its factorised cavity.
    """
    exact = binding.exact
    fixed = int((np.diff(exact.start[: exact.count + 1]) == 1).sum()) if exact.count else 0
    return max(binding.constraint.count, exact.count) > fixed


def targets_of(binding: Binding, tables: list[ArrangedTable]) -> list[Reals] | None:
    """What each lane's form was observed to be, if the model is linear and Gaussian throughout."""
    if binding.nonlinear_sites.count or any(sites.name not in CONJUGATE for sites in tables):
        return None
    return [_targets(sites) for sites in tables]


def _targets(sites: ArrangedTable) -> Reals:
    table, parameters = sites.table, PARAMETERS[sites.name]
    if not sites.is_packed:
        return column(table, sites.name, "target")
    vectors = table.parameter_at[parameters.index("target") : table.count * len(parameters) : len(parameters)]
    return table.parameter.reshape(-1, sites.lanes)[vectors].ravel()


def most_forms(binding: Binding) -> int:
    """The most rows in a table of results that has a form of several terms."""
    results = (table for table in (binding.query, binding.event, binding.auxiliary) if table and table.count)
    return max((table.count for table in results if np.diff(table.start[: table.count + 1]).max() > 1), default=0)
