"""An order of elimination in which the factor stays sparse, and the pattern that it then has.

*Hubs*, such as an intercept, go last. For the rest, the reverse of the order in which the model made them is tried
first: it gives a chain or a hierarchy no new entries. Failing that, the order is SuperLU's multiple minimum degree.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from funfer.runtime.abi.binding import FormTable
from funfer.runtime.abi.sparse import NONE, Adjacency, SparsePattern
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ids, Ints

_MOST_EDGES, _MOST_DISTANCES = 2**31 - 1, 2**25
# Finding a better order takes as long as some thousands of operations for each variable.
_CHEAP_OPERATIONS, _CHEAP_ENTRIES = 500, 24
# The forecast reads so many rows for each variable. It leaves out some variables that are in far more rows than most.
_SAMPLED_ROWS, _MOST_LEFT_OUT, _BUSY = 2, 3000, 4
# It expects fill from a separator that is large, or that is a good part of all the variables.
_LARGE_SEPARATOR, _LEAST_SEPARATOR, _SEPARATOR_SHARE = 6000, 1200, 0.2
_SLOW_SEPARATOR, _SLOW_SHARE = 2500, 0.06
_NEAR_THE_LEAST = 10  # times the operations of the separator, which the forecast underestimates


class Budget(NamedTuple):
    """The most that a factor may cost: its `entries`, and its `operations`, which are Σ entries² over its columns."""

    entries: float
    operations: float


def record_distances(kernels: Library, pattern: SparsePattern) -> None:
    """Spares later factorisations their searches for entries, unless those are few or would take too much memory."""
    pattern.first_distance = np.empty(pattern.size, np.int64)
    count = kernels["sparse distances"](pattern)
    if pattern.size < count <= _MOST_DISTANCES:
        pattern.distances, pattern.has_distances = np.empty(count, np.int32), 1
        kernels["sparse distances"](pattern)


class Analysis:
    """For variables from 1 to `size`, which the rows of the `tables` join.

    `steps` gives each variable's place along its chain, which is 0 for one that starts a chain or is in none.
    """

    def __init__(
        self, kernels: Library, size: int, tables: Sequence[FormTable], steps: Callable[[], Ints] | None = None
    ) -> None:
        self._kernels, self.size, self._steps = kernels, size, steps
        self._tables = [table for table in tables if table.count]
        self.rows = sum(table.count for table in self._tables)
        self.terms = sum(int(table.start[table.count]) for table in self._tables)

    def _degrees(self, stride: int) -> Ids:
        counting = Adjacency(stride=stride, degree=np.zeros(self.size + 1, np.int32))
        for table in self._tables:
            self._kernels["sparse degrees"](counting, table)
        return counting.degree

    def _adjacency(self, position: Ids, stride: int, is_symmetric: bool) -> Adjacency:
        room = (1 + is_symmetric) * self.terms  # what is not used is never touched
        adjacency = Adjacency(vertices=len(position), stride=stride, position=position)
        adjacency.first = np.full(len(position), NONE, np.int32)
        adjacency.next, adjacency.target = np.empty(room, np.int32), np.empty(room, np.int32)
        for table in self._tables:
            self._kernels["sparse join both ways" if is_symmetric else "sparse join"](adjacency, table)
        return adjacency

    def seems_to_fill(self, operations: float = math.inf) -> bool:
        """A quick forecast from some of the rows. Ordering many players, paired at random, would take minutes.

        It also holds if the separator alone would take more than so many `operations`.
        """
        if 2 * self.terms > _MOST_EDGES:
            return True
        most = min(_LARGE_SEPARATOR, max(_LEAST_SEPARATOR, _SEPARATOR_SHARE * self.size))
        return self._separator > most or self._separator**3 / 3 > operations

    @cached_property
    def _separator(self) -> int:
        """Roughly how many variables end as a dense block of the factor, in any order."""
        separator = self._separator_by_search()
        return min(separator, self._separator_in_time()) if separator > _LEAST_SEPARATOR else separator

    def _separator_in_time(self) -> int:
        """Chains that run side by side are cut at any step by their starts, and a variable of each row that spans it.

        A search misses this where some chains have long gaps, since those are short cuts through time.
        """
        steps = self._steps() if self._steps else np.zeros(self.size + 1, np.int64)
        starts, end = np.count_nonzero(steps[1:] == 0), int(steps.max()) + 1
        if starts > _LARGE_SEPARATOR:
            return self.size
        change = np.zeros(end + 1, np.int64)
        for table in self._tables:
            first, stop = table.start[: table.count], table.start[1 : table.count + 1]
            first, of_terms = first[stop > first], steps[table.variable[: stop[-1]]]
            latest = np.maximum.reduceat(of_terms, first)
            earliest = np.minimum(latest, np.minimum.reduceat(np.where(of_terms > 0, of_terms, end), first))
            change += np.bincount(earliest, minlength=end + 1) - np.bincount(latest, minlength=end + 1)
        return int(starts + change.cumsum().max())

    def _separator_by_search(self) -> int:
        stride = max(1, self.rows // (_SAMPLED_ROWS * self.size))
        degree = self._degrees(stride)
        busy = np.flatnonzero(degree > _BUSY * max(degree.mean(), 1.0))
        left_out = busy[np.argsort(degree[busy])[-_MOST_LEFT_OUT:]]
        position = np.arange(self.size + 1, dtype=np.int32)
        position[left_out] = NONE
        # A wide row gives many edges, so fewer such rows will do.
        edges = int(degree.sum() - degree[left_out].sum()) - self.rows // stride
        stride *= max(1, edges // (_SAMPLED_ROWS * self.size))
        scratch = SparsePattern(parent=np.empty_like(position), visitor=np.empty_like(position))
        return self._kernels["sparse separator"](scratch, self._adjacency(position, stride, is_symmetric=True))

    def _rest_and_ending(self) -> tuple[Ints, Ints]:
        """The variables that are to be ordered, latest first, and those that follow them."""
        degree = self._degrees(stride=1)
        typical = np.median(degree[:: 1 + self.size // 1000])
        is_hub = degree > max(10 * math.sqrt(self.size), 8 * typical)
        is_rest = ~is_hub
        is_rest[0] = False
        return np.flatnonzero(is_rest)[::-1], np.flatnonzero(is_hub)[::-1]

    def as_band(self) -> SparsePattern | None:
        """The pattern in the reversed order, if each row joins only variables that were made at about the same time.

        It is far quicker to find than any other, but may have needless entries, so it must have no more than the rows.
        """
        size, kernels = self.size, self._kernels
        pattern = SparsePattern(size=size, last=np.zeros(size, np.int32))
        if not all(kernels["sparse reach"](pattern, table) for table in self._tables):
            return None
        pattern.start = np.empty(size + 1, np.int64)
        kernels["sparse count band"](pattern)
        if pattern.start[-1] > self.terms:
            return None
        pattern.order, pattern.position = np.empty(size, np.int32), np.empty(size + 1, np.int32)
        pattern.index = np.empty(pattern.start[-1], np.int32)
        kernels["sparse list band"](pattern)
        return pattern

    def in_reverse(self, patience: float = 1.0) -> SparsePattern | None:
        """The pattern in the reversed order, if no order could be much cheaper. `patience` multiplies that limit."""
        budget = Budget(
            entries=math.sqrt(patience) * _CHEAP_ENTRIES * self.size + self.terms,
            operations=patience * _CHEAP_OPERATIONS * self.size + 4 * self.terms**2 / max(self.rows, 1),
        )
        return self._pattern(np.concatenate(self._rest_and_ending()), budget)

    def by_minimum_degree(self, budget: Budget, is_patient: bool = True) -> SparsePattern | None:
        """With a wide separator, as of crossed effects, SuperLU is slow, and the first degrees often do as well.

        If they do not, and the separator is also a good part of all, it would take a minute and seldom succeed.
        """
        rest, ending = self._rest_and_ending()
        if self._separator > _LEAST_SEPARATOR:
            rising = rest[np.argsort(self._degrees(stride=1)[rest], kind="stable")]
            operations = min(budget.operations, _NEAR_THE_LEAST * self._separator**3 / 3)
            if pattern := self._pattern(np.concatenate((rising, ending)), budget._replace(operations=operations)):
                return pattern
            if not is_patient and self._separator > max(_SLOW_SEPARATOR, _SLOW_SHARE * self.size):
                return None
        return self._pattern(np.concatenate((rest[self._minimum_degree_order(rest)], ending)), budget)

    def _minimum_degree_order(self, variables: Ints) -> Ints:
        """SciPy gives the order only with a factorisation, so it is asked for an incomplete one that keeps nothing."""
        from scipy import sparse
        from scipy.sparse.linalg import spilu

        if not len(variables):
            return variables
        joined = sparse.csc_array((len(variables), len(variables)), dtype=bool)
        for table in self._tables:
            terms = table.start[table.count]
            entries = np.ones(terms, bool), table.variable[:terms], table.start[: table.count + 1]
            incidence = sparse.csr_array(entries, shape=(table.count, self.size + 1))[:, variables]
            joined = joined + incidence.T @ incidence
        matrix = sparse.csc_array(joined * (1e-3 / len(variables)) + sparse.eye_array(len(variables)))
        matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
        options = {"SymmetricMode": True}
        factors = spilu(matrix, 1.0, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
        return np.argsort(factors.perm_c)

    def _pattern(self, order: Ints, budget: Budget) -> SparsePattern | None:
        size = self.size
        if self.terms > _MOST_EDGES:
            return None
        position = np.full(size + 1, NONE, np.int32)
        position[order] = np.arange(size, dtype=np.int32)
        adjacency = self._adjacency(position, stride=1, is_symmetric=False)
        pattern = SparsePattern(size=size, order=order.astype(np.int32), position=position)
        pattern.start, pattern.most_entries = np.zeros(size + 1, np.int64), int(budget.entries)
        pattern.parent, pattern.visitor = np.empty(size, np.int32), np.empty(size, np.int32)
        if not self._kernels["sparse count"](pattern, adjacency) or pattern.operations > budget.operations:
            return None
        pattern.index, pattern.last = np.empty(pattern.start[-1], np.int32), np.zeros(size, np.int32)
        self._kernels["sparse list"](pattern, adjacency)
        pattern.parent = pattern.visitor = np.empty(0, np.int32)
        return pattern
