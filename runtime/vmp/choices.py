"""The discrete variables. They keep their joint distribution, so that hidden states stay a chain."""

from __future__ import annotations

import math

import numpy as np

from funfer.runtime.abi import Groups
from funfer.runtime.abi.discrete import NEVER, Role
from funfer.runtime.abi.ragged import starts
from funfer.runtime.discrete.factor_tables import FactorTables
from funfer.runtime.discrete.junction_tree import DiscreteStore
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals
from funfer.runtime.vmp import seeding
from funfer.runtime.vmp.terms import Responsibilities, Terms

_MOST_FEATURES = 16
_PUSH = 10.0  # the log odds with which a start favours one value


class Choices:
    """`numbers` are the listings of tallies, which are the last tables of the store."""

    def __init__(self, kernels: Library, factor_tables: FactorTables, terms: Terms) -> None:
        self._factor_tables, self._terms, self.numbers = factor_tables, terms, factor_tables.having(Role.STATISTIC)
        counts, variables = factor_tables.all["count"][self.numbers], factor_tables.variables(self.numbers)[0]
        self.discrete = DiscreteStore(
            kernels, factor_tables, Groups(count=len(counts), start=starts(counts), member=variables)
        )
        network, (leaves, self._owner) = self.discrete.network, factor_tables.leaves(self.numbers)
        own = slice(network.first[len(self.discrete.numbers)], network.first[network.given])
        self._table, self._belief = network.log_table[own], network.belief[own]
        self._table[leaves == NEVER] = -math.inf
        self._entries = np.flatnonzero(leaves > 0)
        self._statistics = leaves[self._entries] - 1

    def update(self, logs: Reals, responsibilities: Responsibilities) -> float:
        """Given each tally's expected logarithm. Returns the discrete variables' part in the bound."""
        self._table[self._entries] = logs[self._statistics]
        log_mass = self.discrete.propagate(1.0)
        responsibilities.weights[self._statistics] = self._belief[self._entries]
        return log_mass

    def statistics(self) -> tuple[Ints, Ints]:
        """Those that the choices switch on, and the listing of each."""
        return self._statistics, self.numbers[self._owner[self._entries]]

    def is_symmetric(self, logs: Reals) -> bool:
        """Whether two values of some variable explain its observations alike."""
        lone = self._factor_tables.all["count"][self.numbers][self._owner[self._entries]] == 1
        squares = np.isin(self._statistics, self._terms.gaussians.statistic)
        variables = self._factor_tables.first_variable(self.numbers)[self._owner[self._entries]]
        pairs = np.column_stack((variables, logs[self._statistics]))[lone & squares]
        return not len(pairs) or len(np.unique(pairs, axis=0)) < len(pairs)

    def spread(self, responsibilities: Responsibilities, rng: np.random.Generator) -> None:
        """Clusters the variables by what was observed under their first value, and favours each one's cluster."""
        factor_tables, gaussians, logs = self._factor_tables, self._terms.gaussians, np.zeros(self._terms.count + 1)
        owner = self._owner[self._entries]
        is_lone = factor_tables.all["count"][self.numbers][owner] == 1
        variable, value = np.zeros((2, self._terms.count + 1), np.int64)
        variable[self._statistics[is_lone]] = factor_tables.first_variable(self.numbers)[owner[is_lone]]
        value[self._statistics] = self._entries - starts(factor_tables.all["size"][self.numbers])[owner]
        squares = np.flatnonzero((variable[gaussians.statistic] > 0) & (value[gaussians.statistic] == 0))
        squares = squares[np.argsort(variable[gaussians.statistic[squares]], kind="stable")]
        seen, first, row = np.unique(variable[gaussians.statistic[squares]], return_index=True, return_inverse=True)
        feature = np.arange(len(squares)) - first[row]
        features = np.zeros((min(feature.max(initial=0) + 1, _MOST_FEATURES), len(seen)))
        features[feature[feature < _MOST_FEATURES], row[feature < _MOST_FEATURES]] = self._terms.misses()[0][
            squares[feature < _MOST_FEATURES]
        ]
        chosen = np.full(len(factor_tables.sizes), -1)
        for size in np.unique(factor_tables.sizes[seen]):
            own = features[:, factor_tables.sizes[seen] == size]
            chosen[seen[factor_tables.sizes[seen] == size]] = seeding.nearest(own, *seeding.centres(own, size, rng))
        logs[chosen[variable] == value] = _PUSH
        self.update(logs, responsibilities)
        # Choices with nothing Gaussian to cluster are told apart by chance instead.
        unseen = self._statistics[(chosen[variable[self._statistics]] < 0) & (len(seen) == 0)]
        responsibilities.weights[unseen] *= rng.exponential(size=len(unseen))
