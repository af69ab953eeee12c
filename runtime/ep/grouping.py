"""Which sites share a gate.

Sites in one gate are treated jointly and so more accurately, but a gate has a case for every combination of its
discrete variables. A small model is one gate. Otherwise sites that share a discrete variable or a form go together
while that stays cheap, and failing that, those with the very same variables.
"""

from dataclasses import dataclass

import numpy as np

from funfer.runtime.abi import Groups, records
from funfer.runtime.abi.binding import Binding, FormTable, column
from funfer.runtime.abi.conjugates import Component, ConjugateQuery, Statistic
from funfer.runtime.abi.discrete import DEAD, Role
from funfer.runtime.abi.nonlinear import NonlinearSite
from funfer.runtime.abi.ragged import grouped, spans
from funfer.runtime.discrete.factor_tables import FactorTables
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals

_MOST_CASES = 4096
_CHEAP = 3e7  # multiplications in a sweep
_CURVE_WORK = 5000
_MOST_OVERHEAD = 16  # times the work of keeping the sites apart


@dataclass(frozen=True)
class Grouping:
    """Each gate's listings, discrete variables, Gaussian variables and components, and the work of updating it."""

    sites: Groups
    scopes: Groups
    gaussians: Groups
    components: Groups
    work: Reals
    has_curves: bool


class _Sites:
    """What each site touches, as pairs of arrays: the things, and the sites that they belong to."""

    def __init__(self, binding: Binding, factor_tables: FactorTables) -> None:
        self.numbers, self._sizes = (
            factor_tables.having(Role.GAUSSIAN, Role.STATISTIC, Role.CONJUGATE_QUERY, Role.NONLINEAR),
            factor_tables.sizes,
        )
        self.variables = factor_tables.variables(self.numbers)
        leaves, owner = factor_tables.leaves(self.numbers)
        roles = np.where((leaves > 0) & (leaves != DEAD), factor_tables.all["role"][self.numbers][owner], -1)
        rows, sites = leaves[roles == Role.GAUSSIAN] - 1, owner[roles == Role.GAUSSIAN]
        gated = binding.gated
        self.gaussians = _terms(gated, rows, np.ones_like(rows), sites)
        self._has_curves = bool((roles == Role.NONLINEAR).any())
        if self._has_curves:
            curves = records(binding.nonlinear_sites, NonlinearSite)[leaves[roles == Role.NONLINEAR] - 1]
            variables, owners = _terms(binding.auxiliary, curves["row"], curves["rows"], owner[roles == Role.NONLINEAR])
            self.gaussians = np.append(self.gaussians[0], variables), np.append(self.gaussians[1], owners)
        forms = column(gated, "gated", "site")[rows].astype(np.int64)
        self.forms = forms[forms >= 0], sites[forms >= 0]
        named = np.full(len(leaves), -1)
        for role, vector, struct in (
            (Role.STATISTIC, binding.statistics, Statistic),
            (Role.CONJUGATE_QUERY, binding.conjugate_queries, ConjugateQuery),
        ):
            named[roles == role] = records(vector, struct)["component"][leaves[roles == role] - 1]
        self._components = records(binding.components, Component)
        self.conjugates = self._components["first"][named[named >= 0]], owner[named >= 0]

    def grouping(self, labels: Ints) -> Grouping:
        distinct, gate = np.unique(labels, return_inverse=True)
        count = len(distinct)
        scopes, gaussians, conjugates = (
            grouped(count, gate[site], member) for member, site in (self.variables, self.gaussians, self.conjugates)
        )
        widths = self._components["width"][conjugates.member]
        members, owner = spans(conjugates.member, np.where(widths > 0, widths, 2))
        components = grouped(count, _group_of(conjugates)[owner], members)
        sites, size = grouped(count, gate, self.numbers), np.diff(gaussians.start) + 4.0
        per_case = (np.diff(sites.start) + 2) * (size**2 + _CURVE_WORK * self._has_curves) + 50.0 * np.diff(
            components.start
        )
        return Grouping(
            sites, scopes, gaussians, components, self.cases(scopes) * per_case + 3 * size**3, self._has_curves
        )

    def cases(self, scopes: Groups) -> Reals:
        logs = np.bincount(_group_of(scopes), np.log2(self._sizes[scopes.member]), scopes.count)
        return np.rint(np.exp2(np.minimum(logs, 100.0)))

    def by_scope(self) -> Ints:
        """Labels that are equal for equal sets of variables, and but for a chance of 2⁻⁶⁴ for no others."""
        variables, site = self.variables
        keys = np.zeros(len(self.numbers), np.int64)
        np.add.at(keys, site, np.random.default_rng(0).integers(2**63, size=len(self._sizes))[variables])
        return np.unique(keys, return_inverse=True)[1]

    def by_connection(self, kernels: Library) -> Ints:
        count = len(self.numbers)
        nodes = np.concatenate((count + self.variables[0], count + len(self._sizes) + self.forms[0]))
        pairs = np.column_stack((nodes, np.concatenate((self.variables[1], self.forms[1])))).ravel()
        roots = np.arange(max(count, int(nodes.max(initial=0)) + 1))
        kernels["discrete connect"](Groups(count=len(nodes), start=roots, member=pairs))
        return np.unique(roots[:count], return_inverse=True)[1]


def _terms(table: FormTable, first: Ints, rows: Ints, owner: Ints) -> tuple[Ints, Ints]:
    terms, run = spans(table.start[first], table.start[first + rows] - table.start[first])
    return table.variable[terms].astype(np.int64), owner[run]


def _group_of(groups: Groups) -> Ints:
    return np.repeat(np.arange(groups.count), np.diff(groups.start))


def group(kernels: Library, binding: Binding, factor_tables: FactorTables) -> Grouping:
    sites = _Sites(binding, factor_tables)
    whole = sites.grouping(np.zeros(len(sites.numbers), np.int64))
    if (sites.cases(whole.scopes) <= _MOST_CASES).all() and (whole.work <= _CHEAP).all():
        return whole
    apart, together = sites.by_scope(), sites.by_connection(kernels)
    joined, separate = sites.grouping(together), sites.grouping(apart)
    least = np.bincount(together, (separate.work / np.diff(separate.sites.start))[apart])
    allowed = np.maximum(_MOST_OVERHEAD * least, _CHEAP / len(least))
    is_cheap = (sites.cases(joined.scopes) <= _MOST_CASES) & (joined.work <= allowed)
    return joined if is_cheap.all() else sites.grouping(np.where(is_cheap[together], together, -1 - apart))
