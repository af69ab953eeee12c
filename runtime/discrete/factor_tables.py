"""The binder's tables over discrete variables, to which an engine may add its own.

Each case of a table has a *leaf*: one word, whose meaning is given by the table's `Role`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from funfer.runtime.abi import records
from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.discrete import FactorTable, Role
from funfer.runtime.abi.ragged import spans, starts
from funfer.runtime.native.structs import Ints, Reals


class _PendingTable(NamedTuple):
    role: Role
    origin: int
    mark: int
    scope: Sequence[int]
    leaves: Ints


class FactorTables:
    """`all` has a `FactorTable` record for each table, and `sizes` the number of values of each variable."""

    def __init__(self, binding: Binding) -> None:
        self.all = records(binding.factor_tables, FactorTable)
        self.sizes = binding.sizes.items[: binding.sizes.count]
        self._scopes = binding.scopes.items[: binding.scopes.count]
        self._leaves = binding.entries.items[: binding.entries.count]
        self._pending_tables: list[_PendingTable] = []
        self._pending_sizes: list[int] = []

    def new_variable(self, size: int) -> int:
        """Returns its number. It takes effect at `close`."""
        self._pending_sizes.append(size)
        return len(self.sizes) + len(self._pending_sizes) - 1

    def add(self, role: Role, origin: int, mark: int, scope: Sequence[int], leaves: Ints) -> int:
        """Returns the new table's number. It takes effect at `close`."""
        self._pending_tables.append(_PendingTable(role, origin, mark, scope, leaves))
        return len(self.all) + len(self._pending_tables) - 1

    def close(self) -> None:
        """Appends all that is pending. A variable with only one value is left out of the scopes."""
        tables = self._pending_tables
        self.sizes = np.append(self.sizes, np.array(self._pending_sizes, np.int64))
        scopes = [[variable for variable in table.scope if self.sizes[variable] > 1] for table in tables]
        added = np.zeros(len(tables), self.all.dtype)
        for field in ("role", "origin", "mark"):
            added[field] = [getattr(table, field) for table in tables]
        added["count"] = [len(scope) for scope in scopes]
        added["size"] = [len(table.leaves) for table in tables]
        variables = np.array([variable for scope in scopes for variable in scope], np.int64)
        self._append(added, variables, [table.leaves for table in tables])
        self._pending_tables, self._pending_sizes = [], []

    def add_weights(self, variables: Ints, log_weights: Reals) -> None:
        """Appends at once a table of weights over each of these variables. Their origin is −1."""
        added = np.zeros(len(variables), self.all.dtype)
        added["role"] = Role.WEIGHT
        added["origin"] = -1
        added["count"] = 1
        added["size"] = self.sizes[variables]
        self._append(added, variables, [log_weights.view(np.int64)])

    def _append(self, added: np.ndarray, variables: Ints, leaves: Sequence[Ints]) -> None:
        """Given records that lack only their places."""
        added["scope"] = len(self._scopes) + starts(added["count"])[:-1]
        added["first"] = len(self._leaves) + starts(added["size"])[:-1]
        self.all = np.append(self.all, added)
        self._scopes = np.append(self._scopes, variables)
        self._leaves = np.concatenate((self._leaves, *leaves))

    def having(self, *roles: Role) -> Ints:
        """The numbers of the tables with any of these roles. A mask of bits is much quicker than `np.isin`."""
        mask = sum([1 << role for role in roles])
        is_wanted: Ints = (mask >> self.all["role"]) & 1
        return is_wanted.nonzero()[0]

    def variables(self, numbers: Ints) -> tuple[Ints, Ints]:
        """The scopes of those tables end to end, and for each variable the position of its table in `numbers`."""
        at, owner = spans(self.all["scope"][numbers], self.all["count"][numbers])
        return self._scopes[at], owner

    def leaves(self, numbers: Ints) -> tuple[Ints, Ints]:
        """The leaves of those tables end to end, and for each leaf the position of its table in `numbers`."""
        at, owner = spans(self.all["first"][numbers], self.all["size"][numbers])
        return self._leaves[at], owner

    def leaves_of(self, number: int) -> Ints:
        """The leaves of one table, without a copy."""
        first = self.all["first"][number]
        return self._leaves[first : first + self.all["size"][number]]

    def first_variable(self, numbers: Ints) -> Ints:
        """Of each of those tables, or 0 if it has none."""
        has_one = self.all["count"][numbers] > 0
        return np.append(self._scopes, 0)[np.where(has_one, self.all["scope"][numbers], -1)]
