"""The discrete variables. They keep their joint distribution, so that hidden states stay a chain."""

from __future__ import annotations

import math

import numpy as np

from funfer.runtime.frames import Ints, Reals
from funfer.runtime.library import Library
from funfer.runtime.messages.discrete import Discrete
from funfer.runtime.messages.layout import Groups
from funfer.runtime.messages.layout.discrete import NEVER, Role
from funfer.runtime.messages.listings import Listings
from funfer.runtime.messages.ragged import starts
from funfer.runtime.messages.variational import seeding
from funfer.runtime.messages.variational.terms import Statistics, Terms

_MOST_FEATURES = 16
_PUSH = 10.0  # the log odds with which a start favours one value


class Choices:
    """`numbers` are the listings of tallies, which are the last tables of the store."""

    def __init__(self, kernels: Library, listings: Listings, terms: Terms) -> None:
        self._listings, self._terms, self.numbers = listings, terms, listings.having(Role.TALLY)
        counts, variables = listings.all["count"][self.numbers], listings.variables(self.numbers)[0]
        self.discrete = Discrete(kernels, listings, Groups(count=len(counts), start=starts(counts), member=variables))
        network, (leaves, self._owner) = self.discrete.network, listings.leaves(self.numbers)
        own = slice(network.first[len(self.discrete.numbers)], network.first[network.given])
        self._table, self._belief = network.log_table[own], network.belief[own]
        self._table[leaves == NEVER] = -math.inf
        self._entries = np.flatnonzero(leaves > 0)
        self._tallies = leaves[self._entries] - 1

    def update(self, logs: Reals, statistics: Statistics) -> float:
        """Given each tally's expected logarithm. Returns the discrete variables' part in the bound."""
        self._table[self._entries] = logs[self._tallies]
        log_mass = self.discrete.propagate(1.0)
        statistics.weights[self._tallies] = self._belief[self._entries]
        return log_mass

    def tallies(self) -> tuple[Ints, Ints]:
        """Those that the choices switch on, and the listing of each."""
        return self._tallies, self.numbers[self._owner[self._entries]]

    def is_symmetric(self, logs: Reals) -> bool:
        """Whether two values of some variable explain its observations alike."""
        lone = self._listings.all["count"][self.numbers][self._owner[self._entries]] == 1
        squares = np.isin(self._tallies, self._terms.gaussians.tally)
        variables = self._listings.first_variable(self.numbers)[self._owner[self._entries]]
        pairs = np.column_stack((variables, logs[self._tallies]))[lone & squares]
        return not len(pairs) or len(np.unique(pairs, axis=0)) < len(pairs)

    def spread(self, statistics: Statistics, rng: np.random.Generator) -> None:
        """Clusters the variables by what was observed under their first value, and favours each one's cluster."""
        listings, gaussians, logs = self._listings, self._terms.gaussians, np.zeros(self._terms.count + 1)
        owner = self._owner[self._entries]
        is_lone = listings.all["count"][self.numbers][owner] == 1
        variable, value = np.zeros((2, self._terms.count + 1), np.int64)
        variable[self._tallies[is_lone]] = listings.first_variable(self.numbers)[owner[is_lone]]
        value[self._tallies] = self._entries - starts(listings.all["size"][self.numbers])[owner]
        squares = np.flatnonzero((variable[gaussians.tally] > 0) & (value[gaussians.tally] == 0))
        squares = squares[np.argsort(variable[gaussians.tally[squares]], kind="stable")]
        seen, first, row = np.unique(variable[gaussians.tally[squares]], return_index=True, return_inverse=True)
        feature = np.arange(len(squares)) - first[row]
        features = np.zeros((min(feature.max(initial=0) + 1, _MOST_FEATURES), len(seen)))
        features[feature[feature < _MOST_FEATURES], row[feature < _MOST_FEATURES]] = self._terms.misses()[0][
            squares[feature < _MOST_FEATURES]
        ]
        chosen = np.full(len(listings.sizes), -1)
        for size in np.unique(listings.sizes[seen]):
            own = features[:, listings.sizes[seen] == size]
            chosen[seen[listings.sizes[seen] == size]] = seeding.nearest(own, *seeding.centres(own, size, rng))
        logs[chosen[variable] == value] = _PUSH
        self.update(logs, statistics)
        # Choices with nothing Gaussian to cluster are told apart by chance instead.
        unseen = self._tallies[(chosen[variable[self._tallies]] < 0) & (len(seen) == 0)]
        statistics.weights[unseen] *= rng.exponential(size=len(unseen))
