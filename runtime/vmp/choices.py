"""The discrete variables outside mixtures. They keep their joint distribution, so that hidden states stay a chain.

Their best q is proportional to the product of their own tables and, in each case, exp(E log f) for the factor f that
the case switches on. Sum-product gives each case's probability, which is that factor's weight, and the normaliser,
whose logarithm is their term of the bound.
"""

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
from funfer.runtime.vmp.log_joint import ExpectedStatistics, LogJoint

_MOST_FEATURES = 16
_STARTING_LOG_ODDS = 10.0  # with which a start favours one value


class Choices:
    """`tables` are the factor tables whose cases switch factors on. They are the last tables of the `store`.

    `factors` are the factors that they switch on, and `table_of_factor` is the table of each.
    """

    def __init__(self, kernels: Library, factor_tables: FactorTables, log_joint: LogJoint) -> None:
        self._sizes, self._log_joint = factor_tables.sizes, log_joint
        self.tables = factor_tables.having(Role.STATISTIC)
        scope_lengths = factor_tables.all["count"][self.tables]
        scope_variables, _ = factor_tables.variables(self.tables)
        scopes = Groups(count=len(self.tables), start=starts(scope_lengths), member=scope_variables)
        self.store = DiscreteStore(kernels, factor_tables, scopes)

        network = self.store.network
        entries = slice(network.first[len(self.store.numbers)], network.first[network.given])
        self._log_table, self._belief = network.log_table[entries], network.belief[entries]
        leaves, owner = factor_tables.leaves(self.tables)
        self._log_table[leaves == NEVER] = -math.inf

        # These arrays have an item for each entry that switches a factor on.
        self._entries = np.flatnonzero(leaves > 0)
        self._owner = owner[self._entries]
        self.factors = leaves[self._entries] - 1
        self._factor_tables = factor_tables

    @property
    def table_of_factor(self) -> Ints:
        return self.tables[self._owner]

    def update(self, expected_logs: Reals, statistics: ExpectedStatistics) -> float:
        """Given each E log f, sets the factors' weights. Returns the discrete variables' term of the bound."""
        self._log_table[self._entries] = expected_logs[self.factors]
        log_mass = self.store.propagate(1.0)
        statistics.weights[self.factors] = self._belief[self._entries]
        return log_mass

    def least_certain_table(self) -> int:
        """The table that has the case whose probability is nearest to a half."""
        beliefs = self._belief[self._entries]
        return int(self.table_of_factor[np.abs(beliefs - 0.5).argmin()] if len(beliefs) else self.tables[0])

    def _sole_variables(self) -> Ints:
        """For each of `factors`, the one variable that switches it on, or 0 if its table has not exactly one."""
        has_one = self._factor_tables.all["count"][self.tables] == 1
        return np.where(has_one, self._factor_tables.first_variable(self.tables), 0)[self._owner]

    def is_symmetric(self, expected_logs: Reals) -> bool:
        """Whether two values of some variable explain its Gaussian observations alike, or there are none to go by."""
        variables = self._sole_variables()
        is_telling = (variables > 0) & np.isin(self.factors, self._log_joint.gaussians.factor)
        pairs = np.column_stack((variables, expected_logs[self.factors]))[is_telling]
        return not len(pairs) or len(np.unique(pairs, axis=0)) < len(pairs)

    def break_symmetry(self, statistics: ExpectedStatistics, rng: np.random.Generator) -> None:
        """Sets the weights by clustering the variables on what they observe. Each favours its cluster as its value."""
        # For each factor: the variable that switches it on, or 0, and the value at which it does.
        variable, value = np.zeros((2, self._log_joint.factor_count + 1), np.int64)
        variable[self.factors] = self._sole_variables()
        value[self.factors] = self._entries - starts(self._factor_tables.all["size"][self.tables])[self._owner]

        observers, features = self._observed_features(variable, value)
        favoured = np.full(len(self._sizes), -1)
        for size in np.unique(self._sizes[observers]):
            has_size = self._sizes[observers] == size
            favoured[observers[has_size]] = seeding.clusters(features[:, has_size], size, rng)
        self.update(np.where(favoured[variable] == value, _STARTING_LOG_ODDS, 0.0), statistics)
        if not len(observers):
            # With nothing Gaussian to cluster, random weights tell the values apart.
            statistics.weights[self.factors] *= rng.exponential(size=len(self.factors))

    def _observed_features(self, variable: Ints, value: Ints) -> tuple[Ints, Reals]:
        """The variables that switch quadratic terms on, and a column of features for each.

        The features are the mean residuals of the first few terms that the variable's value 0 switches on.
        """
        factor = self._log_joint.gaussians.factor
        terms = np.flatnonzero((variable[factor] > 0) & (value[factor] == 0))
        terms = terms[np.argsort(variable[factor[terms]], kind="stable")]
        observers, first_term, observer = np.unique(variable[factor[terms]], return_index=True, return_inverse=True)
        feature = np.arange(len(terms)) - first_term[observer]
        is_kept = feature < _MOST_FEATURES

        mean_residual, _ = self._log_joint.residual_moments()
        features = np.zeros((feature[is_kept].max(initial=0) + 1, len(observers)))
        features[feature[is_kept], observer[is_kept]] = mean_residual[terms[is_kept]]
        return observers, features
