"""The corrected marginals of skewed and bounded forms, as quantile functions.

EP's Gaussian q has about the right means and variances, but not the right shapes. Three kinds of form get theirs back:

- A form with observed bounds and no noise has its cavity, cut at the bounds.
- A variable x with nonlinear sites on it alone has p(x) ∝ q(x) Π site(x) / message(x), as quantities of it do.
  Bounds on x are one more such site.
- A variable whose prior has an unknown parameter has that site's tilted marginal, unless it is a quantity's only input.

`selection` finds those forms. A level is given by its score, as in `tabulation`.
"""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from funfer.runtime.abi import new_row_moments
from funfer.runtime.abi.binding import Binding, column
from funfer.runtime.abi.nonlinear import DensityRequest
from funfer.runtime.ep.selection import Selection
from funfer.runtime.ep.stores.store import SiteEvidence, Store
from funfer.runtime.ep.tabulation import SCORES, interpolated, tabulate
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals

_GUESSES, _FLATTEST = 40, 0.01  # the latter is a precision, relative to q's
_SLIGHT = 0.01  # sds
_MOST_WIDENING = 9.0  # of a variance
_TABLES_AT_ONCE = 4096
_FOR_DENSITIES = ("variables", "nonlinear", "nonlinear_sites", "givens", "rules", "tasks")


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
        is_gated = column(table, "constraint", "site")[rows] < 0
        self._guess_cavities(bounded[is_gated])
        bounded, rows, multiple = bounded[~is_gated], rows[~is_gated], multiple[~is_gated]
        mean, variance = cavities_of_constraints(binding, sites, rows)
        is_proper = (variance > 0.0) & np.isfinite(mean + variance)
        self._cavity_mean[bounded[is_proper]] = (mean / multiple)[is_proper]
        self._cavity_sd[bounded[is_proper]] = (np.sqrt(variance) / np.abs(multiple))[is_proper]

    def _guess_cavities(self, which: Ints) -> None:
        """Bounds that are part of a gate have no cavity of their own, so one is sought whose cut has q's moments.

        Each step adds to its natural parameters what the cut's fall short of q's. All is measured in q's sds.
        """
        mean, sd, weights = self.mean[which], self.sd[which], np.exp(-0.5 * SCORES**2)
        precision, shift = np.ones(len(which)), np.zeros(len(which))
        for _ in range(_GUESSES if len(which) else 0):
            x = (self._cut_cavities(which, SCORES[None]) - mean[:, None]) / sd[:, None]
            cut_mean = np.average(x, axis=1, weights=weights)
            cut_variance = np.average((x - cut_mean[:, None]) ** 2, axis=1, weights=weights)
            step = np.maximum(1.0 - 1.0 / cut_variance, _FLATTEST - precision)
            precision, shift = precision + step, shift - cut_mean * (1.0 - step)
            self._cavity_mean[which], self._cavity_sd[which] = mean + sd * shift / precision, sd / np.sqrt(precision)

    def moments(self, which: Ints) -> tuple[Reals, Reals]:
        """The corrected means and variances of variables with nonlinear sites.

        Those of q stand where a tail is too heavy. They also do where the correction is slight, so that the answer is
        the same as that of a fit in batches, which keeps only the sites' messages.
        """
        mean, variance, found = self.mean[which], self.sd[which] ** 2, new_row_moments(len(which))
        bounds = np.column_stack((self.lower[which] - mean, self.upper[which] - mean))
        with self._lock:
            self._kernels["nonlinear moments"](self._request(which, bounds), self._binding, found)
        is_sound = (found.variance > 0.0) & (found.variance < _MOST_WIDENING * variance)
        moved = np.maximum(np.abs(found.mean), np.abs(np.sqrt(found.variance) - self.sd[which]))
        is_taken = is_sound & (moved > _SLIGHT * self.sd[which])
        return np.where(is_taken, mean + found.mean, mean), np.where(is_taken, found.variance, variance)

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
        request = self._request(which, in_sds * self.sd[which, None])
        with self._lock:
            self._kernels["nonlinear densities"](request, self._binding)
        return np.where(request.log_density < np.inf, request.log_density, -np.inf)

    def _request(self, which: Ints, x: Reals) -> DensityRequest:
        sd, cavity_variance = self.sd[which], self._cavity_sd[which] ** 2
        return DensityRequest(
            count=len(which),
            points=x.shape[1],
            variable=self.selection.variables[which],
            prior_site=self.selection.prior_site[which],
            variance=sd * sd,
            fraction_left=sd * sd / cavity_variance,
            shift=(self._cavity_mean[which] - self.mean[which]) / cavity_variance,
            x=np.ascontiguousarray(x),
            log_density=np.empty(x.shape),
            lists=np.empty(self._binding.variables, np.int64),
        )
