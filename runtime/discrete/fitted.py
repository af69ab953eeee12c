"""What every engine's fit holds: a binding, and the beliefs of its discrete variables."""

import numpy as np

from funfer.runtime.abi import RowMoments
from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.conjugates import Component
from funfer.runtime.abi.discrete import DEAD
from funfer.runtime.discrete.factor_tables import FactorTables
from funfer.runtime.discrete.junction_tree import DiscreteStore
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals


class Fitted:
    """Some of the tables of `discrete` stand for sites.

    `first_sites` and `last_sites` have the first and the last factor table behind each of those.
    """

    factor_tables: FactorTables
    first_sites: Ints
    last_sites: Ints

    def __init__(self, kernels: Library, binding: Binding) -> None:
        self._kernels, self.binding = kernels, binding
        self.log_mass = 0.0  # of the discrete variables
        self.discrete: DiscreteStore | None = None

    def network_tables(self) -> Ints:
        """The number among `factor_tables` of each table that the network was given."""
        assert self.discrete
        return np.concatenate((self.discrete.numbers, self.last_sites))

    def component_moments(self) -> tuple[Reals, Reals]:
        """The mean and variance of each Dirichlet component. Both components of a Gamma have the variable's."""
        mean, variance = np.zeros((2, self.binding.components.count // len(Component.fields)))
        if len(mean):
            self._kernels["monitor components"](self.binding, RowMoments(mean=mean, variance=variance))
        return mean, variance

    def cases(self, words: Ints, is_cased: bool) -> tuple[Ints, Ints, Reals]:
        """The leaves that a result's items may be, the item of each, and its probability.

        An item's word is its one leaf, or if the result `is_cased`, the number of a factor table.
        """
        if not (is_cased and self.discrete):
            return words, np.arange(len(words)), np.ones(len(words))
        if len(words) == 1:  # a network has hundreds of such results, and slices are far quicker than `spans`
            probability = self.discrete.beliefs_of(words[0])
            leaves = self.factor_tables.leaves_of(words[0])
            item = np.zeros(len(leaves), np.int64)
        else:
            probability = self.discrete.beliefs(words)
            leaves, item = self.factor_tables.leaves(words)
        is_possible = (probability > 0.0) & (leaves != DEAD)
        return leaves[is_possible], item[is_possible], probability[is_possible]


def mixed(means: Reals, variances: Reals | float, item: Ints, probability: Reals, count: int) -> tuple[Reals, Reals]:
    """The moments of each of `count` items from those of its cases: m = Σ pₖ mₖ, and v = Σ pₖ (vₖ + (mₖ − m)²)."""
    mean = np.bincount(item, probability * means, count).astype(np.float64)
    about_mean = variances + (means - mean[item]) ** 2
    return mean, np.bincount(item, probability * about_mean, count).astype(np.float64)
