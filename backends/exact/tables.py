"""Turning the sites on continuous variables into factor tables over their cells.

`fragment` writes these sites, where g is a transform of one variable x:

| Operation | Meaning | Its factor, at a cell |
|---|---|---|
| `drawn` | the draw of x | an interval's prior mass, or a point's prior density |
| `within` | whether g(x) lies between two bounds | 1 if that agrees with the site's value, and else 0 |
| `zero` | g(x) is observed to be 0 | 1 / abs(g′(x)) at a point where g(x) = 0, and else 0 |
| `mass` | a draw that is only observed to lie in an interval | the interval's mass; there is no variable |

Any other site is a result, g(x). Every site is read before any table is made, since each may add cuts to a partition.
"""

from __future__ import annotations

import math
import operator
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from funfer.backends.exact import transforms
from funfer.backends.exact.cells import CellPartition
from funfer.backends.exact.distributions import Prior
from funfer.backends.exact.transforms import Transform, Unsolvable, evaluate
from funfer.backends.nonlinear.expressions import NonlinearTerm, Op
from funfer.runtime.abi import records
from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.discrete import DEAD, NEVER, Role
from funfer.runtime.abi.nonlinear import NonlinearSite, SiteUse
from funfer.runtime.abi.plan import Plan
from funfer.runtime.discrete.factor_tables import FactorTables
from funfer.runtime.errors import Beyond
from funfer.runtime.native.structs import Reals

_ORDER = {"<": operator.lt, "<=": operator.le}
_TAKES_NO_WEIGHT = -1  # as a `FactorTable.mark`
_FREE, _PINNED = 0, 1  # whether a variable has been observed to be at a point


@dataclass(frozen=True)
class BoundSite:
    """A site with its known values filled in."""

    op: Op
    transform: Transform
    variable: int | None  # the number of the site that draws the transform's variable
    numbers: tuple[float, ...]  # the other arguments: bounds, and then a distribution's parameters
    crossings: Sequence[Sequence[float]]  # for each of the numbers, the x at which the transform equals it
    value: float  # the truth value of a `within`, or which observed real a `zero` is
    origin: int


@dataclass(frozen=True)
class SitesByCase:
    """A site for each case of the discrete variables in `scope`. `log_weights` is −∞ in the impossible cases."""

    scope: tuple[int, ...]
    sites: dict[int, BoundSite]
    log_weights: Reals

    @property
    def case_count(self) -> int:
        return len(self.log_weights)

    def by_variable(self) -> dict[int | None, dict[int, BoundSite]]:
        """The cases, grouped by the continuous variable that their site is on."""
        groups: defaultdict[int | None, dict[int, BoundSite]] = defaultdict(dict)
        for case, site in self.sites.items():
            groups[site.variable][case] = site
        return groups


class CellTables:
    """`factor_tables` starts with the binder's tables, and gains the variables that pick cells and tables over them."""

    def __init__(self, plan: Plan, binding: Binding, terms: Sequence[NonlinearTerm]) -> None:
        self._plan = plan
        self._binding = binding
        self._terms = terms
        self._records = records(binding.nonlinear_sites, NonlinearSite)
        self._bound: dict[int, BoundSite] = {}
        # For each variable that may be observed, the Boolean that says whether any site so far has pinned it.
        self._is_pinned: dict[int, int] = {}
        self.factor_tables = FactorTables(binding)
        self.partitions: dict[int, CellPartition] = {}

        gated = self.factor_tables.having(Role.NONLINEAR)
        ungated = np.flatnonzero(self._records["use"] == SiteUse.ALWAYS)
        self._likelihoods = [self.by_case(int(table), first_leaf=1) for table in gated]
        self._likelihoods += [self.in_every_case(int(number)) for number in ungated]

    # Reading the sites

    def in_every_case(self, number: int) -> SitesByCase:
        return SitesByCase((), {0: self._site(number)}, np.zeros(1))

    def by_case(self, factor_table: int, first_leaf: int) -> SitesByCase:
        """The sites that a factor table names. Its leaves number them from `first_leaf`."""
        scope, _ = self.factor_tables.variables(np.array([factor_table]))
        leaves, _ = self.factor_tables.leaves(np.array([factor_table]))
        cases = np.flatnonzero((leaves >= first_leaf) & (leaves != DEAD)).tolist()
        sites = {case: self._site(int(leaves[case]) - first_leaf) for case in cases}
        return SitesByCase(tuple(scope.tolist()), sites, np.where(leaves == NEVER, -math.inf, 0.0))

    def _site(self, number: int) -> BoundSite:
        if number not in self._bound:
            record = self._records[number]
            rows = self._binding.nonlinear if record["use"] == SiteUse.ALWAYS else self._binding.auxiliary
            origin = int(rows.origin[record["row"]])
            try:
                site = self._bind(number, origin)
                self._add_cuts(site)
            except Unsolvable as error:
                raise Beyond(f"`exact` has no rule for {error}", self._plan.origins[origin].span) from None
            self._bound[number] = site
        return self._bound[number]

    def _known_values(self, number: int) -> list[float]:
        starts, givens = self._records["given"], self._binding.givens
        stop = starts[number + 1] if number + 1 < len(starts) else givens.count
        values: list[float] = givens.items[starts[number] : stop].view(np.float64).tolist()
        return values

    def _bind(self, number: int, origin: int) -> BoundSite:
        record, given = self._records[number], self._known_values(number)
        op = self._terms[record["rule"]].expression
        assert isinstance(op, Op)
        transform: Transform
        match op.name:
            case "drawn" | "mass":
                transform, others = 0.0, op.arguments
            case "within" | "zero":
                transform, others = transforms.specialise(op.arguments[0], given), op.arguments[1:]
            case _:
                transform, others = transforms.specialise(op, given), ()
        numbers = tuple(transforms.constant(other, given) for other in others)
        variable = transforms.variable_of(transform)
        crossings = [transforms.solve(transform, bound) for bound in numbers]
        return BoundSite(op, transform, variable, numbers, crossings, float(record["value"]), origin)

    def _add_cuts(self, site: BoundSite) -> None:
        """Refines the partition of the site's variable, so that the site is constant on each cell."""
        if site.variable is None:
            return
        if site.variable not in self.partitions:
            draw = self._site(site.variable)
            self.partitions[site.variable] = CellPartition(Prior(draw.op.detail, draw.numbers))
        partition = self.partitions[site.variable]
        partition.cuts += [*transforms.breaks(site.transform), *chain(*site.crossings)]
        if site.op.name == "zero":
            partition.observed += _roots(site.transform)

    # Making the tables

    def close(self, results: Sequence[SitesByCase]) -> list[dict[int | None, int]]:
        """Adds all the tables, once every site has been read.

        For each result, it gives the number of a table for each continuous variable. That table's belief is the joint
        posterior of the result's case and the variable's cell.
        """
        for variable, partition in self.partitions.items():
            partition.selector = self.factor_tables.new_variable(partition.size)
            prior = partition.log_weights()
            self._add(Role.WEIGHT, (partition.selector,), prior, self._site(variable), _TAKES_NO_WEIGHT)
        for likelihood in self._likelihoods:
            self._add_likelihood(likelihood)
        for variable in self._is_pinned:
            self._require_point_if_pinned(variable)
        result_tables = [self._add_result(result) for result in results]
        self.factor_tables.close()
        return result_tables

    def _add(self, role: Role, scope: Sequence[int], table: Reals, site: BoundSite, mark: int = 0) -> int:
        """The table's last axis is the scope's first variable. Any error is blamed on the site."""
        if np.isnan(table).any() or (table == math.inf).any():
            raise Beyond("a density here is not a finite number", self._plan.origins[site.origin].span)
        return self.factor_tables.add(role, site.origin, mark, scope, table.ravel().view(np.int64))

    def _add_result(self, result: SitesByCase) -> dict[int | None, int]:
        tables = {}
        for variable, sites in result.by_variable().items():
            scope, size = result.scope, result.case_count
            if variable is not None:
                scope += (self.partitions[variable].selector,)
                size *= self.partitions[variable].size
            tables[variable] = self._add(Role.RESULT, scope, np.zeros(size), _any_of(sites))
        return tables

    def _add_likelihood(self, likelihood: SitesByCase) -> None:
        """One table for the cases that have no continuous variable, and one for each variable of the other cases."""
        if not likelihood.sites:
            return
        example = _any_of(likelihood.sites)  # all its sites have one operation and one origin
        mark = _TAKES_NO_WEIGHT if example.op.name == "within" else 0
        groups = likelihood.by_variable()

        constant = likelihood.log_weights.copy()
        is_atom = np.zeros(likelihood.case_count)
        for case, site in groups.pop(None, {}).items():
            constant[case] = _log_likelihoods(site, np.zeros(1))[0]
            is_atom[case] = constant[case] == 0.0
        self._add(Role.WEIGHT, likelihood.scope, constant, example, mark)

        has_density = np.zeros(likelihood.case_count)
        for variable, sites in groups.items():
            assert variable is not None
            has_density[list(sites)] = 1.0
            if example.op.name == "zero":
                self._add_observed_real(likelihood, variable, sites)
            else:
                partition = self.partitions[variable]
                table = np.zeros((partition.size, likelihood.case_count))
                for case, site in sites.items():
                    table[:, case] = _log_likelihoods(site, partition.representatives)
                self._add(Role.WEIGHT, (*likelihood.scope, partition.selector), table, example, mark)

        # An atom outweighs any density, so the junction tree must know which cases are which.
        if example.op.name == "zero":
            self._add(Role.ATOM, likelihood.scope, is_atom, example, int(example.value))
            self._add(Role.DENSITY, likelihood.scope, has_density, example, int(example.value))

    def _add_observed_real(self, likelihood: SitesByCase, variable: int, sites: dict[int, BoundSite]) -> None:
        """The factor for g(x) = 0, which pins x to a root of g.

        The first observation of x has the Jacobian 1 / |g′(x)|, and a later one only tests the point. Which is first
        may depend on the case, so a chain of Booleans says whether x is pinned before and after each observation.
        """
        partition = self.partitions[variable]
        # The axes are: before, after, cell, case. A case without a site leaves the Boolean as it was.
        table = np.full((2, 2, partition.size, likelihood.case_count), -math.inf)
        table[_FREE, _FREE] = table[_PINNED, _PINNED] = 0.0
        for case, site in sites.items():
            is_root = partition.are_among(_roots(site.transform))
            log_indicator = np.where(is_root, 0.0, -math.inf)
            slopes = transforms.slope(site.transform, partition.representatives)
            table[_FREE, _FREE, :, case] = -math.inf
            table[_FREE, _PINNED, :, case] = log_indicator - np.where(is_root, np.log(abs(slopes)), 0.0)
            table[_PINNED, _PINNED, :, case] = log_indicator

        before = self._is_pinned.get(variable)
        after = self._is_pinned[variable] = self.factor_tables.new_variable(2)
        scope = (*likelihood.scope, partition.selector, after)
        if before is None:
            self._add(Role.WEIGHT, scope, table[_FREE], _any_of(sites))
        else:
            self._add(Role.WEIGHT, (*scope, before), table, _any_of(sites))

    def _require_point_if_pinned(self, variable: int) -> None:
        """Ends the chain of Booleans: a variable is at a point if it has been observed, and else in an interval."""
        partition = self.partitions[variable]
        table = np.empty((2, partition.size))
        table[_FREE] = np.where(partition.is_point, -math.inf, 0.0)
        table[_PINNED] = np.where(partition.is_point, 0.0, -math.inf)
        scope = partition.selector, self._is_pinned[variable]
        self._add(Role.WEIGHT, scope, table, self._site(variable), _TAKES_NO_WEIGHT)


def _any_of(sites: dict[int, BoundSite]) -> BoundSite:
    return next(iter(sites.values()))


def _roots(transform: Transform) -> list[float]:
    return [x for x in transforms.solve(transform, 0.0) if np.isfinite(evaluate(transform, np.float64(x)))]


def _log_likelihoods(site: BoundSite, x: Reals) -> Reals:
    """The logarithm of a site's factor at each x. A `zero` comes here only if its transform is a constant."""
    if site.op.name == "mass":
        lower, upper, *parameters = site.numbers
        return np.array([Prior(site.op.detail, parameters).log_mass(lower, upper)])
    y = np.broadcast_to(evaluate(site.transform, x), len(x))
    if site.op.name == "zero":
        return np.where(y == 0.0, 0.0, -math.inf)
    for bound, crossings in zip(site.numbers, site.crossings, strict=True):
        # At a point that was observed to give a bound, rounding must not put the transform to one side of it.
        y = np.where(np.isin(x, crossings) & np.isfinite(y), bound, y)
    lower, upper = site.numbers
    lower_order, upper_order = (_ORDER[symbol] for symbol in site.op.detail)
    is_inside = lower_order(lower, y) & upper_order(y, upper)
    return np.where(is_inside == bool(site.value), 0.0, -math.inf)
