"""Turning the sites on continuous variables into tables over their cells."""

from __future__ import annotations

import math
import operator
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from funfer.backends.exact import transforms
from funfer.backends.exact.cells import Partition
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


@dataclass(frozen=True)
class BoundSite:
    """A site with its values filled in. `variable` is the number of the site that draws it, if it has one.

    `crossings` has, for each of the `numbers`, the values of that variable at which the transform is that number.
    """

    op: Op
    transform: Transform
    variable: int | None
    numbers: tuple[float, ...]
    crossings: Sequence[Sequence[float]]
    value: float
    origin: int


@dataclass(frozen=True)
class SitesByCase:
    """A site for each case of the scope. `log_weights` is −∞ in the cases that cannot be."""

    scope: tuple[int, ...]
    readings: dict[int, BoundSite]
    log_weights: Reals

    def by_variable(self) -> dict[int | None, dict[int, BoundSite]]:
        groups: defaultdict[int | None, dict[int, BoundSite]] = defaultdict(dict)
        for case, reading in self.readings.items():
            groups[reading.variable][case] = reading
        return groups


class CellTables:
    """`factor_tables` has all that the binder listed, and gains the cells' variables and the tables over them."""

    def __init__(self, plan: Plan, binding: Binding, curves: Sequence[NonlinearTerm]) -> None:
        self._plan, self._binding, self._curves = plan, binding, curves
        self._sites, self.factor_tables = records(binding.nonlinear_sites, NonlinearSite), FactorTables(binding)
        self.cells: dict[int, Partition] = {}
        self._readings: dict[int, BoundSite] = {}
        self._pinned: dict[int, int] = {}
        effects = [self.cased(int(number), 1) for number in self.factor_tables.having(Role.NONLINEAR)]
        for number in np.flatnonzero(self._sites["use"] == SiteUse.ALWAYS):
            effects.append(self.alone(int(number)))
        self._effects = effects

    def reading(self, number: int) -> BoundSite:
        if number not in self._readings:
            site, binding = self._sites[number], self._binding
            origin = int(
                (binding.nonlinear if site["use"] == SiteUse.ALWAYS else binding.auxiliary).origin[site["row"]]
            )
            try:
                self._readings[number] = self._read(number, origin)
            except Unsolvable as error:
                raise Beyond(f"`exact` has no rule for {error}", self._plan.origins[origin].span) from None
        return self._readings[number]

    def _read(self, number: int, origin: int) -> BoundSite:
        site, binding = self._sites[number], self._binding
        stop = self._sites["given"][number + 1] if number + 1 < len(self._sites) else binding.givens.count
        op = self._curves[site["rule"]].expression
        given = binding.givens.items[site["given"] : stop].view(np.float64).tolist()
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
        if variable is not None:
            if variable not in self.cells:
                drawn = self.reading(variable)
                self.cells[variable] = Partition(Prior(drawn.op.detail, drawn.numbers))
            cells = self.cells[variable]
            cells.cuts += [*transforms.breaks(transform), *chain(*crossings)]
            cells.observed += _roots(transform) if op.name == "zero" else []
        return BoundSite(op, transform, variable, numbers, crossings, float(site["value"]), origin)

    def alone(self, number: int) -> SitesByCase:
        return SitesByCase((), {0: self.reading(number)}, np.zeros(1))

    def cased(self, factor_table: int, first: int) -> SitesByCase:
        """Its leaves count the sites from `first`."""
        scope, leaves = (
            read(np.array([factor_table]))[0] for read in (self.factor_tables.variables, self.factor_tables.leaves)
        )
        cases = np.flatnonzero((leaves >= first) & (leaves != DEAD)).tolist()
        readings = {case: self.reading(int(leaves[case]) - first) for case in cases}
        return SitesByCase(tuple(scope.tolist()), readings, np.where(leaves == NEVER, -math.inf, 0.0))

    def close(self, results: Sequence[SitesByCase]) -> list[dict[int | None, int]]:
        """Lists all the tables, once every site has been read. For each result, gives each variable's listing."""
        for number, cells in self.cells.items():
            cells.number = self.factor_tables.new_variable(cells.size)
            self._list(Role.WEIGHT, (cells.number,), cells.log_weights(), self.reading(number), -1)
        for effect in self._effects:
            self._weigh(effect)
        for number, pinned in self._pinned.items():
            cells = self.cells[number]
            agrees = np.array([~cells.is_point, cells.is_point])
            self._list(Role.WEIGHT, (cells.number, pinned), np.where(agrees, 0.0, -math.inf), self.reading(number), -1)
        asked = [dict(self._ask(result)) for result in results]
        self.factor_tables.close()
        return asked

    def _list(self, role: Role, scope: Sequence[int], table: Reals, reading: BoundSite, mark: float = 0) -> int:
        """The table's last axis is the scope's first variable."""
        if np.isnan(table).any() or (table == math.inf).any():
            raise Beyond("a density here is not a finite number", self._plan.origins[reading.origin].span)
        return self.factor_tables.add(role, reading.origin, int(mark), scope, table.ravel().view(np.int64))

    def _ask(self, result: SitesByCase) -> Iterator[tuple[int | None, int]]:
        for variable, readings in result.by_variable().items():
            scope, size = result.scope, len(result.log_weights)
            if variable is not None:
                scope, size = (*scope, self.cells[variable].number), size * self.cells[variable].size
            yield variable, self._list(Role.RESULT, scope, np.zeros(size), next(iter(readings.values())))

    def _weigh(self, effect: SitesByCase) -> None:
        if not effect.readings:
            return
        first, groups, fixed = next(iter(effect.readings.values())), effect.by_variable(), effect.log_weights.copy()
        mark, representations = -1 if first.op.name == "within" else 0, np.zeros((2, len(fixed)))
        for case, reading in groups.pop(None, {}).items():
            fixed[case] = _log_weights(reading, np.zeros(1))[0]
            representations[0, case] = fixed[case] == 0.0
        self._list(Role.WEIGHT, effect.scope, fixed, first, mark)
        for variable, readings in groups.items():
            assert variable is not None
            cells, representations[1, list(readings)] = self.cells[variable], 1.0
            if first.op.name == "zero":
                self._pin(effect, variable, readings)
                continue
            table = np.zeros((cells.size, len(fixed)))
            for case, reading in readings.items():
                table[:, case] = _log_weights(reading, cells.members)
            self._list(Role.WEIGHT, (*effect.scope, cells.number), table, first, mark)
        for role, marked in (
            zip((Role.ATOM, Role.DENSITY), representations, strict=True) if first.op.name == "zero" else ()
        ):
            self._list(role, effect.scope, marked, first, first.value)

    def _pin(self, effect: SitesByCase, variable: int, readings: dict[int, BoundSite]) -> None:
        """A Boolean says whether the variable has been observed so far. Only the first time has a Jacobian."""
        cells, before = self.cells[variable], self._pinned.get(variable)
        table = np.full((2, 2, cells.size, len(effect.log_weights)), -math.inf)
        table[0, 0] = table[1, 1] = 0.0
        for case, reading in readings.items():
            holds = np.where(cells.are_among(_roots(reading.transform)), 0.0, -math.inf)
            jacobian = np.where(holds == 0.0, np.log(abs(transforms.slope(reading.transform, cells.members))), 0.0)
            table[0, 0, :, case], table[0, 1, :, case], table[1, 1, :, case] = -math.inf, holds - jacobian, holds
        self._pinned[variable] = after = self.factor_tables.new_variable(2)
        scope = (*effect.scope, cells.number, after, *([before] if before else []))
        self._list(Role.WEIGHT, scope, table if before else table[0], next(iter(readings.values())))


def _roots(transform: Transform) -> list[float]:
    return [x for x in transforms.solve(transform, 0.0) if np.isfinite(evaluate(transform, np.float64(x)))]


def _log_weights(reading: BoundSite, members: Reals) -> Reals:
    op, numbers = reading.op, reading.numbers
    if op.name == "mass":
        return np.array([Prior(op.detail, numbers[2:]).log_mass(*numbers[:2])])
    x = np.broadcast_to(evaluate(reading.transform, members), len(members))
    if op.name == "zero":
        return np.where(x == 0.0, 0.0, -math.inf)
    for bound, crossings in zip(numbers, reading.crossings, strict=True):
        # At a point that was observed to give a bound, rounding must not put the transform to one side of it.
        x = np.where(np.isin(members, crossings) & np.isfinite(x), bound, x)
    is_inside = _ORDER[op.detail[0]](numbers[0], x) & _ORDER[op.detail[1]](x, numbers[1])
    return np.where(is_inside == bool(reading.value), 0.0, -math.inf)
