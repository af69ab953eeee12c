"""Which forms get a corrected marginal: the skewed and bounded ones whose variables all appear in results."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi import records
from funfer.runtime.abi.binding import Binding, Ends, FormTable, column
from funfer.runtime.abi.nonlinear import NonlinearSite, SiteUse
from funfer.runtime.abi.ragged import starts
from funfer.runtime.ep.forms import Forms
from funfer.runtime.ep.stores.store import Store
from funfer.runtime.native.structs import Ints, Reals


class Matches(NamedTuple):
    """For each of some forms, `which` corrected form it is `factor` times, or −1."""

    which: Ints
    factor: Reals


class Selection:
    """The `forms` that are corrected: first some single `variables`, then forms of several.

    The arrays have an entry for each. `constraint` is a row of that table, and `prior_site` a site's number, or −1.
    """

    def __init__(self, binding: Binding, is_wanted: NDArray[np.bool_], bounded: Ints) -> None:
        bounded_forms = Forms.of(binding.constraint, bounded) if len(bounded) else Forms.single(bounded)
        is_single = bounded_forms.widths == 1
        constraint_of = np.full(binding.variables, -1)
        constraint_of[bounded_forms.variable[bounded_forms.start[:-1][is_single]]] = bounded[is_single]
        site_counts, prior_site_of = _nonlinear_sites_by_variable(binding)
        has_sites = (site_counts > 0) | (prior_site_of >= 0)

        self.variables = np.flatnonzero(is_wanted & (has_sites | (constraint_of >= 0)))
        several = bounded[~is_single]
        self._several = Forms.of(binding.constraint, several) if len(several) else Forms.single(several)
        self.forms = Forms(
            starts(np.append(np.ones_like(self.variables), self._several.widths)),
            np.append(self.variables, self._several.variable),
            np.append(np.ones(len(self.variables)), self._several.coefficient),
        )
        self.constraint = np.append(constraint_of[self.variables], several)
        self.has_sites = np.append(has_sites[self.variables], np.zeros(len(several), bool))
        has_several = (site_counts + (constraint_of >= 0) > 1) & (prior_site_of < 0)
        self.has_several_sites = np.append(has_several[self.variables], np.zeros(len(several), bool))
        self.prior_site = np.append(prior_site_of[self.variables], np.full(len(several), -1))

    def __len__(self) -> int:
        return len(self.constraint)

    def match(self, table: FormTable, rows: Ints) -> Matches:
        forms = Forms.of(table, rows)
        which, factor = np.full(len(rows), -1), np.zeros(len(rows))
        if len(self.variables):
            single = np.flatnonzero(forms.widths == 1)
            variable = forms.variable[forms.start[single]]
            at = np.minimum(np.searchsorted(self.variables, variable), len(self.variables) - 1)
            which[single] = np.where(self.variables[at] == variable, at, -1)
            factor[single] = forms.coefficient[forms.start[single]]
        if len(self) > len(self.variables):
            several = np.flatnonzero(forms.widths > 1)
            at, ratio = forms.multiples_of(self._several)
            which[several] = np.where(at >= 0, at + len(self.variables), -1)[several]
            factor[several] = ratio[several]
        return Matches(which, factor)


def select(binding: Binding, store: Store, is_for_table: bool = False) -> Selection | None:
    """The table needs a selection only for bounds and for Gaussian results, so a plain fit is often spared the work."""
    if not (binding.tasks.count or (binding.constraint and binding.constraint.count)):
        return None
    is_wanted = _appear_in_results(binding)
    is_wanted[0], is_wanted[1:] = False, is_wanted[1:] & (store.moments()[1] > 0.0)
    bounded = _bounded_rows(binding.constraint, is_wanted)
    if not len(bounded) and (not binding.tasks.count or (is_for_table and not _has_sites_on_queries(binding))):
        return None
    return Selection(binding, is_wanted, bounded) or None


def _has_sites_on_queries(binding: Binding) -> bool:
    """Whether a Gaussian result has a variable that is all of some nonlinear site's input, other than a location."""
    table, sites = binding.nonlinear, records(binding.nonlinear_sites, NonlinearSite)
    if not table:
        return False
    sites = sites[sites["use"] == int(SiteUse.ALWAYS)]
    rows = np.append(sites["row"] + (sites["rows"] > 1), sites["row"][sites["start"] > 0.0])
    has_sites = np.zeros(binding.variables, bool)
    has_sites[_only_variable(table, rows)] = True
    has_sites[0] = False
    return bool(has_sites[binding.query.variable[: binding.query.start[binding.query.count]]].any())


def _appear_in_results(binding: Binding) -> NDArray[np.bool_]:
    appears = np.zeros(binding.variables, bool)
    for table in (binding.query, binding.event, binding.auxiliary):
        if table:
            appears[table.variable[: table.start[table.count]]] = True
    return appears


def _bounded_rows(constraints: FormTable, is_wanted: NDArray[np.bool_]) -> Ints:
    """The constraints that have bounds in every case, and whose variables are all wanted."""
    if not (constraints and constraints.count):
        return np.empty(0, np.int64)
    is_point = column(constraints, "constraint", "ends").astype(np.int64) & int(Ends.POINT) != 0
    start = constraints.start[: constraints.count + 1]
    are_wanted = np.logical_and.reduceat(is_wanted[constraints.variable[: start[-1]]], start[:-1])
    lower, upper = column(constraints, "constraint", "lower"), column(constraints, "constraint", "upper")
    return np.flatnonzero(((lower > -np.inf) | (upper < np.inf)) & ~is_point & are_wanted)


def _nonlinear_sites_by_variable(binding: Binding) -> tuple[Ints, Ints]:
    """How many nonlinear sites correct each variable, and its prior's site if that has an unknown parameter."""
    counts, prior_site = np.zeros(binding.variables, np.int64), np.full(binding.variables, -1)
    if not binding.tasks.count:
        return counts, prior_site
    sites = records(binding.nonlinear_sites, NonlinearSite)
    row, has_two, always_holds = sites["row"], sites["rows"] > 1, sites["use"] == int(SiteUse.ALWAYS)
    np.add.at(counts, _only_variable(binding.nonlinear, (row + has_two)[always_holds]), 1)
    is_closed = binding.rules[2 * sites["rule"] + 1] != 0
    priors = np.flatnonzero(always_holds & has_two & (sites["start"] > 0.0) & ~is_closed)
    prior_site[_only_variable(binding.nonlinear, row[priors])] = priors
    prior_site[_only_variable(binding.auxiliary, row[(sites["use"] == int(SiteUse.ASKED)) & ~has_two])] = -1
    return counts, prior_site


def _only_variable(table: FormTable, rows: Ints) -> Ints:
    """Of each row that is a multiple of one variable, without noise. It is 0, which is no variable, for any other."""
    found = np.zeros(len(rows), np.int64)
    if len(rows):
        first = table.start[rows]
        is_single = (table.start[rows + 1] == first + 1) & (column(table, "nonlinear", "noise")[rows] == 0.0)
        found[is_single] = table.variable[first[is_single]]
    return found
