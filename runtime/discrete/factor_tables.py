"""The binder's tables over discrete variables."""

from collections.abc import Sequence

import numpy as np

from funfer.runtime.abi import records
from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.discrete import FactorTable, Role
from funfer.runtime.abi.ragged import spans, starts
from funfer.runtime.native.structs import Ints, Reals


class FactorTables:
    def __init__(self, binding: Binding) -> None:
        self.all = records(binding.factor_tables, FactorTable)
        self.sizes = binding.sizes.items[: binding.sizes.count]
        self._scopes, self._entries = (
            binding.scopes.items[: binding.scopes.count],
            binding.entries.items[: binding.entries.count],
        )
        self._more: list[tuple[tuple[int, int, int], Sequence[int], Ints]] = []
        self._more_sizes: list[int] = []

    def new_variable(self, size: int) -> int:
        """It and the listings that are added take effect at `close`."""
        self._more_sizes.append(size)
        return len(self.sizes) + len(self._more_sizes) - 1

    def add(self, role: Role, origin: int, mark: int, scope: Sequence[int], leaves: Ints) -> int:
        self._more.append(((role, origin, mark), scope, leaves))
        return len(self.all) + len(self._more) - 1

    def close(self) -> None:
        self.sizes = np.append(self.sizes, np.array(self._more_sizes, np.int64))
        rows, scopes, entries, at = [], [self._scopes], [self._entries], [len(self._scopes), len(self._entries)]
        for facts, scope, leaves in self._more:
            scopes.append(np.array([variable for variable in scope if self.sizes[variable] > 1], np.int64))
            entries.append(leaves)
            rows.append((*facts, at[0], len(scopes[-1]), at[1], len(leaves)))
            at = [at[0] + len(scopes[-1]), at[1] + len(leaves)]
        self.all = np.append(self.all, np.array(rows, self.all.dtype))
        self._scopes, self._entries, self._more, self._more_sizes = (
            np.concatenate(scopes),
            np.concatenate(entries),
            [],
            [],
        )

    def add_weights(self, variables: Ints, log_weights: Reals) -> None:
        """Adds a table over each of these variables, with the origin −1."""
        rows, sizes = np.zeros(len(variables), self.all.dtype), self.sizes[variables]
        rows["role"], rows["origin"], rows["count"], rows["size"] = Role.WEIGHT, -1, 1, sizes
        rows["scope"], rows["first"] = len(self._scopes) + np.arange(len(rows)), len(self._entries) + starts(sizes)[:-1]
        self.all, self._scopes = np.append(self.all, rows), np.append(self._scopes, variables)
        self._entries = np.append(self._entries, log_weights.view(np.int64))

    def having(self, *roles: Role) -> Ints:
        bits: Ints = sum([1 << role for role in roles]) >> self.all["role"]
        return (bits & 1).nonzero()[0]

    def variables(self, numbers: Ints) -> tuple[Ints, Ints]:
        """The scopes of those listings end to end, and for each variable the position of its listing in `numbers`."""
        at, owner = spans(self.all["scope"][numbers], self.all["count"][numbers])
        return self._scopes[at], owner

    def first_variable(self, numbers: Ints) -> Ints:
        """Of each of those listings, or 0 if it has none."""
        has_one = self.all["count"][numbers] > 0
        return np.append(self._scopes, 0)[np.where(has_one, self.all["scope"][numbers], -1)]

    def own_leaves(self, number: int) -> Ints:
        first = self.all["first"][number]
        return self._entries[first : first + self.all["size"][number]]

    def leaves(self, numbers: Ints) -> tuple[Ints, Ints]:
        """Likewise their leaves."""
        at, owner = spans(self.all["first"][numbers], self.all["size"][numbers])
        return self._entries[at], owner
