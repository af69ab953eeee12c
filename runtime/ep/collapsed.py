"""The evidence of a series of linear Gaussian fits to the same rows, without a pass over those rows.

That works where the fits differ only in their priors and in the scale of the rows' noise. Each fit then binds just the
first few rows. They show the scale of the noise at each *origin*, or observation in the source, and all the later rows
of that origin come in as sufficient statistics. The caller must test that its fits are of this kind.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi.binding import SITES, Binding, FormTable, column
from funfer.runtime.abi.plan import Plan
from funfer.runtime.ep.stores.sparse.statistics import GaussianIntegral
from funfer.runtime.ep.work import Weighed, work_of_collapsed
from funfer.runtime.ep.workspace import Workspace
from funfer.runtime.schema import Column, Data

FEWEST_ROWS = 1000  # that are worth it

_ROWS_BOUND = 32
_MOST_ORIGINS = 8
_TABLES = ("link", "equal")


def observed_inputs(plan: Plan, data: Data) -> list[str]:
    """Those that are read only row by row, and that have many rows."""
    names = (name for group in plan.split.groups if group.is_observed for name in group.inputs)
    return [
        name for name in names if all(own.offsets and own.offsets[0][-1] >= FEWEST_ROWS for own in data.columns[name])
    ]


def is_linear_gaussian(binding: Binding) -> bool:
    others = (
        getattr(binding, name) for name in (*SITES, "gated", "factor_tables", "components") if name not in _TABLES
    )
    return not any(table and table.count for table in others)


def _first_rows(whole: Column) -> Column:
    count, offsets = _ROWS_BOUND, [np.array([0, _ROWS_BOUND], np.int64)]
    for level in whole.offsets[1:]:
        offsets.append(level[: count + 1])
        count = int(level[count])
    return Column(whole.values[:count], tuple(offsets))


def _structure(table: FormTable) -> list[NDArray[np.integer]]:
    count = table.count
    return [np.diff(table.start[: count + 1]), table.variable[: table.start[count]], table.origin[:count]]


class CollapsedRows:
    """`bind` fills a workspace with some data. Threads may share this, once it has `learned`."""

    def __init__(
        self,
        new_workspace: Callable[[], Workspace],
        bind: Callable[[Workspace, Data], Binding],
        first_rows: dict[str, tuple[Column, ...]],
    ) -> None:
        self._new_workspace, self._bind, self._first_rows = new_workspace, bind, first_rows
        self._spare: list[Workspace] = []

    @staticmethod
    def first_rows(data: Data, inputs: list[str]) -> dict[str, tuple[Column, ...]]:
        return {name: tuple(map(_first_rows, data.columns[name])) for name in inputs}

    def _bound(self, workspace: Workspace, data: Data) -> Binding:
        return self._bind(workspace, replace(data, columns={**data.columns, **self._first_rows}))

    def learned(self, data: Data, whole: Binding, integral: GaussianIntegral) -> bool:
        """Sums the later rows of the `whole` binding of that data. Returns whether the first rows match them."""
        few = self._bound(self._new_workspace(), data)
        self._variables, self._integral = whole.variables, integral
        self._structure = [array.copy() for table in _tables(few) for array in _structure(table)]
        origins, own_origins = whole.equal.origin[: whole.equal.count], few.equal.origin[: few.equal.count]
        later = {}
        for origin in np.flatnonzero(np.bincount(origins)).tolist():
            rows, own = np.flatnonzero(origins == origin), np.flatnonzero(own_origins == origin)
            if not len(own):
                return False
            if len(rows) > len(own):
                later[int(own[0])] = rows[len(own) :]
        if few.variables != whole.variables or not 0 < len(later) <= _MOST_ORIGINS:
            return False
        if not self._are_the_rest(whole, np.concatenate(list(later.values()))):
            return False
        self._statistics = [self._integral.statistics(whole.equal, rows) for rows in later.values()]
        self._witnesses = np.array(list(later))  # a row among the first for each of those sums
        self._noises = column(few.equal, "equal", "noise")[self._witnesses]
        return True

    def _are_the_rest(self, whole: Binding, later: NDArray[np.intp]) -> bool:
        """Whether the first rows join just the variables that the whole's other rows do, and so fit its pattern."""
        is_first = np.ones(whole.equal.count, bool)
        is_first[later] = False
        widths, variables, origins = _structure(whole.equal)
        rest = [widths[is_first], variables[np.repeat(is_first, widths)], origins[is_first]]
        return self._has_the_structure([*(_structure(whole.link) if whole.link else ()), *rest])

    def _has_the_structure(self, arrays: list[NDArray[np.integer]]) -> bool:
        return all(np.array_equal(one, other) for one, other in zip(arrays, self._structure, strict=True))

    def weigh(self, data: Data) -> Weighed | None:
        """`None` if this fit has other terms than the one that was learned, or would lose too many digits."""
        try:
            workspace = self._spare.pop()
        except IndexError:
            workspace = self._new_workspace()
        few, log_integral = self._bound(workspace, data), None
        is_alike = few.variables == self._variables and is_linear_gaussian(few)
        if is_alike and self._has_the_structure([array for table in _tables(few) for array in _structure(table)]):
            scales = self._noises / column(few.equal, "equal", "noise")[self._witnesses]
            log_integral = self._integral(few, list(zip(self._statistics, scales.tolist(), strict=True)))
        log_weight = few.log_weight
        self._spare.append(workspace)
        work = work_of_collapsed(self._variables, self._integral.operations)
        return None if log_integral is None else Weighed(log_weight + log_integral, work)


def _tables(binding: Binding) -> list[FormTable]:
    return [table for name in _TABLES if (table := getattr(binding, name))]
