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
    """`last_sites` has a listing for each table of `discrete` that stands for sites."""

    factor_tables: FactorTables
    last_sites: Ints

    def __init__(self, kernels: Library, binding: Binding) -> None:
        self._kernels, self.binding, self.log_mass = kernels, binding, 0.0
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
        """The leaves that a result's items may be, the item of each, and its chance."""
        if not (is_cased and self.discrete):
            return words, np.arange(len(words)), np.ones(len(words))
        if len(words) == 1:  # a network has hundreds of such results, and slices are far quicker than `spans`
            chance, words = self.discrete.own_beliefs(words[0]), self.factor_tables.own_leaves(words[0])
            item = np.zeros(len(words), np.int64)
        else:
            chance, (words, item) = self.discrete.beliefs(words), self.factor_tables.leaves(words)
        is_possible = (chance > 0.0) & (words != DEAD)
        return words[is_possible], item[is_possible], chance[is_possible]


def mixed(means: Reals, variances: Reals | float, item: Ints, chance: Reals, count: int) -> tuple[Reals, Reals]:
    """Each item's mean and variance, from those of its cases."""
    mean = np.bincount(item, chance * means, count).astype(np.float64)
    return mean, np.bincount(item, chance * (variances + (means - mean[item]) ** 2), count).astype(np.float64)
