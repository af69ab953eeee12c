"""The corrected marginals of skewed and bounded forms, as quantile functions.

EP's Gaussian q has about the right means and variances, but not the right shapes. Three kinds of form get theirs back:

- A form with observed bounds and no noise has its cavity, cut at the bounds.
- A variable x with nonlinear sites on it alone has p(x) ∝ q(x) Π site(x) / message(x), as quantities of it do.
  Bounds on x are one more such site.
- A variable whose prior has an unknown parameter has that site's tilted marginal, unless it is a quantity's only input.

Only forms whose variables all appear in results are corrected. A level is given by its score, as in `tabulation`.
"""

from __future__ import annotations

import threading
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi import records
from funfer.runtime.abi.binding import Binding, Ends, FormTable, column
from funfer.runtime.abi.nonlinear import DensityRequest, NonlinearSite, SiteUse
from funfer.runtime.abi.ragged import starts
from funfer.runtime.ep.forms import Forms
from funfer.runtime.ep.stores.store import SiteEvidence, Store
from funfer.runtime.ep.tabulation import SCORES, interpolated, tabulate
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals

_TABLES_AT_ONCE = 4096
_FOR_DENSITIES = ("variables", "nonlinear", "nonlinear_sites", "givens", "rules", "tasks")


class Matches(NamedTuple):
    """For each of some forms, `which` corrected form it is `factor` times, or −1."""

    which: Ints
    factor: Reals


def cavities_of_constraints(binding: Binding, sites: SiteEvidence, rows: Ints) -> tuple[Reals, Reals]:
    """The mean and variance of each one's form, without the message of its bounds."""
    lower, upper, site_row = (
        column(binding.constraint, "constraint", name)[rows] for name in ("lower", "upper", "site")
    )
    is_between = np.isfinite(lower) & np.isfinite(upper)
    sign = np.where(np.isfinite(lower), 1, -1)  # an upper bound alone is a site on minus the form
    mean, variance = np.empty((2, len(rows)))
    for table, is_in_table in (("between", is_between), ("above", ~is_between)):
        if is_in_table.any():
            cavities, at = sites.by_row()[table], site_row[is_in_table].astype(np.int64)
            mean[is_in_table], variance[is_in_table] = sign[is_in_table] * cavities.mean[at], cavities.variance[at]
    return mean, variance


class Selection:
    """The `forms` that are corrected: first some single `variables`, then forms of several.

    The arrays have an entry for each. `constraint` is a row of that table, and `prior_site` a site's number, or −1.
    """

    def __init__(self, binding: Binding, store: Store) -> None:
        is_wanted = _appear_in_results(binding) & np.append(False, store.moments()[1] > 0.0)
        bounded = _bounded_rows(binding.constraint, is_wanted)
        bounded_forms = Forms.of(binding.constraint, bounded) if len(bounded) else Forms.single(bounded)
        is_single = bounded_forms.widths == 1
        constraint_of = np.full(binding.variables, -1)
        constraint_of[bounded_forms.variable[bounded_forms.start[:-1][is_single]]] = bounded[is_single]
        has_sites, prior_site_of = _nonlinear_sites_by_variable(binding)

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


def may_have_corrections(binding: Binding) -> bool:
    """A quick test, which spares most models the search."""
    return bool(binding.tasks.count or (binding.constraint and binding.constraint.count))


def _appear_in_results(binding: Binding) -> NDArray[np.bool_]:
    appears = np.zeros(binding.variables, bool)
    for table in (binding.query, binding.event, binding.auxiliary):
        if table:
            appears[table.variable[: table.start[table.count]]] = True
    return appears


def _bounded_rows(constraints: FormTable, is_wanted: NDArray[np.bool_]) -> Ints:
    """The constraints that became a site with bounds, and whose variables are all wanted."""
    if not (constraints and constraints.count):
        return np.empty(0, np.int64)
    is_point = column(constraints, "constraint", "ends").astype(np.int64) & int(Ends.POINT) != 0
    start = constraints.start[: constraints.count + 1]
    are_wanted = np.logical_and.reduceat(is_wanted[constraints.variable[: start[-1]]], start[:-1])
    return np.flatnonzero((column(constraints, "constraint", "site") >= 0) & ~is_point & are_wanted)


def _nonlinear_sites_by_variable(binding: Binding) -> tuple[NDArray[np.bool_], Ints]:
    """Whether any nonlinear site corrects each variable, and its prior's site if that has an unknown parameter."""
    has_sites, prior_site = np.zeros(binding.variables, bool), np.full(binding.variables, -1)
    if not binding.tasks.count:
        return has_sites, prior_site
    sites = records(binding.nonlinear_sites, NonlinearSite)
    row, has_two, always_holds = sites["row"], sites["rows"] > 1, sites["use"] == int(SiteUse.ALWAYS)
    has_sites[_only_variable(binding.nonlinear, (row + has_two)[always_holds])] = True
    is_closed = binding.rules[2 * sites["rule"] + 1] != 0
    priors = np.flatnonzero(always_holds & has_two & (sites["start"] > 0.0) & ~is_closed)
    prior_site[_only_variable(binding.nonlinear, row[priors])] = priors
    prior_site[_only_variable(binding.auxiliary, row[(sites["use"] == int(SiteUse.ASKED)) & ~has_two])] = -1
    return has_sites | (prior_site >= 0), prior_site


def _only_variable(table: FormTable, rows: Ints) -> Ints:
    """Of each row that is a multiple of one variable, without noise. It is 0, which is no variable, for any other."""
    found = np.zeros(len(rows), np.int64)
    if len(rows):
        first = table.start[rows]
        is_single = (table.start[rows + 1] == first + 1) & (column(table, "nonlinear", "noise")[rows] == 0.0)
        found[is_single] = table.variable[first[is_single]]
    return found


class Corrections:
    """Each selected form's `mean` and `sd` under q, its bounds, and its quantiles. It can be pickled."""

    def __init__(
        self, kernels: Library, binding: Binding, store: Store, sites: SiteEvidence, chosen: Selection
    ) -> None:
        self.selection = chosen
        moments = store.forms(chosen.forms.table())
        self.mean, self.sd = moments.mean, np.sqrt(moments.variance)
        self.variable_mean = np.append(0.0, store.moments()[0])
        self.lower, self.upper = np.full(len(chosen), -np.inf), np.full(len(chosen), np.inf)
        self._cavity_mean, self._cavity_sd = self.mean.copy(), self.sd.copy()
        if len(bounded := np.flatnonzero(chosen.constraint >= 0)):
            self._read_bounds(binding, sites, bounded)

        tabulated = int(chosen.has_sites.sum())
        self._table_of = np.cumsum(chosen.has_sites) - 1
        self._tables, self._is_filled = np.empty((tabulated, len(SCORES))), np.zeros(tabulated, bool)
        if tabulated:
            self._kernels = kernels
            self._binding = Binding(**{name: getattr(binding, name) for name in _FOR_DENSITIES})
            self._lock = threading.Lock()  # the kernel writes to the saved tasks

    def _read_bounds(self, binding: Binding, sites: SiteEvidence, bounded: Ints) -> None:
        """A constraint on a single variable may be on a multiple of it."""
        table, rows = binding.constraint, self.selection.constraint[bounded]
        multiple = np.where(bounded < len(self.selection.variables), table.coefficient[table.start[rows]], 1.0)
        ends = [column(table, "constraint", name)[rows] / multiple for name in ("lower", "upper")]
        self.lower[bounded], self.upper[bounded] = np.minimum(*ends), np.maximum(*ends)
        mean, variance = cavities_of_constraints(binding, sites, rows)
        is_proper = (variance > 0.0) & np.isfinite(mean + variance)
        self._cavity_mean[bounded[is_proper]] = (mean / multiple)[is_proper]
        self._cavity_sd[bounded[is_proper]] = (np.sqrt(variance) / np.abs(multiple))[is_proper]

    def __getstate__(self) -> dict[str, Any]:
        self.tables(np.flatnonzero(self.selection.has_sites))
        return {name: value for name, value in vars(self).items() if name not in ("_kernels", "_binding", "_lock")}

    def quantiles(self, which: Ints, scores: Reals) -> Reals:
        """Of each of those forms, at its own row of scores."""
        has_sites = self.selection.has_sites[which]
        if scores.shape[1] > len(SCORES) or has_sites.all():
            return interpolated(self.tables(which), scores)
        found = np.empty(scores.shape)
        found[has_sites] = interpolated(self.tables(which[has_sites]), scores[has_sites])
        found[~has_sites] = self._cut_cavities(which[~has_sites], scores[~has_sites])
        return found

    @np.errstate(all="ignore")
    def tables(self, which: Ints) -> Reals:
        """Their quantiles at `SCORES`."""
        has_sites = self.selection.has_sites[which]
        tabulated = which[has_sites]
        missing = np.unique(tabulated[~self._is_filled[self._table_of[tabulated]]])
        for first in range(0, len(missing), _TABLES_AT_ONCE):
            self._fill(missing[first : first + _TABLES_AT_ONCE])
        tables = np.empty((len(which), len(SCORES)))
        tables[has_sites] = self._tables[self._table_of[tabulated]]
        if not has_sites.all():
            tables[~has_sites] = self._cut_cavities(which[~has_sites], SCORES[None])
        return tables

    def _cut_cavities(self, which: Ints, scores: Reals) -> Reals:
        """With the bounds a and b in sds, the quantile x has Φ(x) = Φ(−z) Φ(a) + Φ(z) Φ(b).

        It is solved in logarithms, mirrored so that the interval is on the side where Φ is small and keeps its digits.
        """
        from scipy.special import log_ndtr, ndtri_exp

        mean, sd, lower, upper = (x[which, None] for x in (self._cavity_mean, self._cavity_sd, self.lower, self.upper))
        sd = np.where(lower + upper > 2.0 * mean, -sd, sd)
        from_lower = log_ndtr(-scores) + log_ndtr((lower - mean) / sd)
        from_upper = log_ndtr(scores) + log_ndtr((upper - mean) / sd)
        return np.asarray(np.clip(mean + sd * ndtri_exp(np.logaddexp(from_lower, from_upper)), lower, upper))

    def _fill(self, which: Ints) -> None:
        mean, sd, lower, upper = self.mean[which], self.sd[which], self.lower[which], self.upper[which]
        in_sds = tabulate(lambda some, x: self._log_density(which[some], x), (lower - mean) / sd, (upper - mean) / sd)
        self._tables[self._table_of[which]] = np.clip(mean + sd * in_sds.T, lower, upper).T
        self._is_filled[self._table_of[which]] = True

    def _log_density(self, which: Ints, in_sds: Reals) -> Reals:
        sd, cavity_variance = self.sd[which], self._cavity_sd[which] ** 2
        request = DensityRequest(
            count=len(which),
            points=in_sds.shape[1],
            variable=self.selection.variables[which],
            prior_site=self.selection.prior_site[which],
            variance=sd * sd,
            fraction_left=sd * sd / cavity_variance,
            shift=(self._cavity_mean[which] - self.mean[which]) / cavity_variance,
            x=np.ascontiguousarray(in_sds * sd[:, None]),
            log_density=np.empty(in_sds.shape),
            lists=np.empty(self._binding.variables, np.int64),
        )
        with self._lock:
            self._kernels["nonlinear densities"](request, self._binding)
        return np.where(request.log_density < np.inf, request.log_density, -np.inf)
