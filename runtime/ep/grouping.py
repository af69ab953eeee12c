"""Which sites share a gate.

A site here is a factor table whose leaves say what holds of the continuous variables in each case of some discrete
ones. Sites in one gate are treated jointly and so more accurately, but a gate has a case for every combination of its
discrete variables. So the first of these that is cheap enough is used:

1. One gate for the whole model.
2. A gate for each connected set of sites, where sites are joined by a discrete variable or a constrained form.
3. Within such a set, a gate for the sites that have the very same discrete variables.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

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
_MOST_OVERHEAD = 16  # a connected set may take this many times the work of keeping its sites apart

# Work is counted in multiplications.
_CHEAP_SWEEP = 3e7
_NONLINEAR_SITE_WORK = 5000
_COMPONENT_WORK = 50.0
_PADDING = 4.0  # a gate's matrices cost as if they had this many more variables


@dataclass(frozen=True)
class Grouping:
    """Each gate's sites, discrete variables, Gaussian variables and components, and the work of updating it."""

    sites: Groups
    scopes: Groups
    gaussians: Groups
    components: Groups
    cases: Reals
    work: Reals
    has_nonlinear_sites: bool


class _Uses(NamedTuple):
    """Pairs of a numbered thing and a site that uses it. Sites are counted from 0, in the order of their tables."""

    thing: Ints
    site: Ints

    def joined(self, other: "_Uses") -> "_Uses":
        return _Uses(np.append(self.thing, other.thing), np.append(self.site, other.site))


def group(kernels: Library, binding: Binding, factor_tables: FactorTables, is_apart: NDArray[np.bool_]) -> Grouping:
    """The factor tables for which `is_apart` holds share no gate with the others."""
    sites = _Sites(binding, factor_tables, is_apart)
    whole = sites.grouping(sites.divided(np.zeros(sites.count, np.int64)))
    if (whole.cases <= _MOST_CASES).all() and (whole.work <= _CHEAP_SWEEP).all():
        return whole

    scope_label, connection_label = map(sites.divided, (sites.label_by_scope(), sites.label_by_connection(kernels)))
    connected, apart = sites.grouping(connection_label), sites.grouping(scope_label)
    work_per_site = (apart.work / np.diff(apart.sites.start))[scope_label]
    work_if_apart = np.bincount(connection_label, work_per_site)
    allowed = np.maximum(_MOST_OVERHEAD * work_if_apart, _CHEAP_SWEEP / len(work_if_apart))
    is_cheap = (connected.cases <= _MOST_CASES) & (connected.work <= allowed)
    if is_cheap.all():
        return connected
    # Negative labels keep the two kinds distinct.
    return sites.grouping(np.where(is_cheap[connection_label], connection_label, -1 - scope_label))


class _Sites:
    """What each site uses, in any of its cases."""

    def __init__(self, binding: Binding, factor_tables: FactorTables, is_apart: NDArray[np.bool_]) -> None:
        self._tables = factor_tables.having(Role.GAUSSIAN, Role.STATISTIC, Role.CONJUGATE_QUERY, Role.NONLINEAR)
        self.count, self._is_apart = len(self._tables), is_apart[self._tables]
        self._sizes = factor_tables.sizes
        self._components = records(binding.components, Component)
        self._discrete = _Uses(*factor_tables.variables(self._tables))

        leaves, site = factor_tables.leaves(self._tables)
        roles = factor_tables.all["role"][self._tables][site]
        names_something = (leaves > 0) & (leaves != DEAD)

        def named_by(role: Role) -> _Uses:
            is_chosen = names_something & (roles == role)
            return _Uses(leaves[is_chosen] - 1, site[is_chosen])

        rows = named_by(Role.GAUSSIAN)
        self._gaussians = _variables_of(binding.gated, rows, np.ones_like(rows.thing))
        constraint = column(binding.gated, "gated", "site")[rows.thing].astype(np.int64)
        self._constraints = _Uses(constraint[constraint >= 0], rows.site[constraint >= 0])

        nonlinear = named_by(Role.NONLINEAR)
        self._has_nonlinear_sites = len(nonlinear.thing) > 0
        if self._has_nonlinear_sites:
            used = records(binding.nonlinear_sites, NonlinearSite)[nonlinear.thing]
            inputs = _variables_of(binding.auxiliary, _Uses(used["row"], nonlinear.site), used["rows"])
            self._gaussians = self._gaussians.joined(inputs)

        statistics, queries = named_by(Role.STATISTIC), named_by(Role.CONJUGATE_QUERY)
        counted = records(binding.statistics, Statistic)["component"][statistics.thing]
        asked = records(binding.conjugate_queries, ConjugateQuery)["component"][queries.thing]
        components = _Uses(counted, statistics.site).joined(_Uses(asked, queries.site))
        exists = components.thing >= 0
        # A conjugate variable goes by its first component.
        self._conjugates = _Uses(self._components["first"][components.thing[exists]], components.site[exists])

    def grouping(self, labels: Ints) -> Grouping:
        """A gate for each distinct label, in rising order."""
        distinct, gate = np.unique(labels, return_inverse=True)
        count = len(distinct)
        sites = grouped(count, gate, self._tables)
        scopes = grouped(count, gate[self._discrete.site], self._discrete.thing)
        gaussians = grouped(count, gate[self._gaussians.site], self._gaussians.thing)
        components = self._components_of(grouped(count, gate[self._conjugates.site], self._conjugates.thing))

        # In each case, every site updates the covariance, which is also copied and mixed. Each gate inverts it thrice.
        cases, size = self._cases(scopes), np.diff(gaussians.start) + _PADDING
        per_site = size**2 + (_NONLINEAR_SITE_WORK if self._has_nonlinear_sites else 0)
        per_case = (np.diff(sites.start) + 2) * per_site + _COMPONENT_WORK * np.diff(components.start)
        work = cases * per_case + 3 * size**3
        return Grouping(sites, scopes, gaussians, components, cases, work, self._has_nonlinear_sites)

    def divided(self, labels: Ints) -> Ints:
        """Labels from 0 up, which also tell the sites that are to be kept apart."""
        return np.unique(2 * labels + self._is_apart, return_inverse=True)[1] if self._is_apart.any() else labels

    def _components_of(self, conjugates: Groups) -> Groups:
        widths = self._components["width"][conjugates.member]
        members, owner = spans(conjugates.member, np.where(widths > 0, widths, 2))  # a Gamma has a shape and a rate
        return grouped(conjugates.count, _group_of_members(conjugates)[owner], members)

    def _cases(self, scopes: Groups) -> Reals:
        """The product of the sizes of each gate's discrete variables, capped so that it cannot overflow."""
        bits = np.bincount(_group_of_members(scopes), np.log2(self._sizes[scopes.member]), scopes.count)
        return np.rint(np.exp2(np.minimum(bits, 100.0)))

    def label_by_scope(self) -> Ints:
        """Equal for equal sets of discrete variables. Different sets collide with a probability of about 2⁻⁶³."""
        variable_hashes = np.random.default_rng(0).integers(2**63, size=len(self._sizes))
        hashes = np.zeros(self.count, np.int64)
        np.add.at(hashes, self._discrete.site, variable_hashes[self._discrete.thing])
        return np.unique(hashes, return_inverse=True)[1]

    def label_by_connection(self, kernels: Library) -> Ints:
        """The connected components of a graph whose nodes are the sites, the discrete variables and the constraints."""
        first_variable, first_constraint = self.count, self.count + len(self._sizes)
        things = np.concatenate((first_variable + self._discrete.thing, first_constraint + self._constraints.thing))
        edges = np.column_stack((things, np.concatenate((self._discrete.site, self._constraints.site))))
        roots = np.arange(max(self.count, int(things.max(initial=0)) + 1))
        kernels["discrete connect"](Groups(count=len(edges), start=roots, member=edges.ravel()))
        return np.unique(roots[: self.count], return_inverse=True)[1]


def _variables_of(table: FormTable, first_rows: _Uses, row_counts: Ints) -> _Uses:
    """The Gaussian variables in each run of rows."""
    first_term = table.start[first_rows.thing]
    terms, run = spans(first_term, table.start[first_rows.thing + row_counts] - first_term)
    return _Uses(table.variable[terms].astype(np.int64), first_rows.site[run])


def _group_of_members(groups: Groups) -> Ints:
    return np.repeat(np.arange(groups.count), np.diff(groups.start))
