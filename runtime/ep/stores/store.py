"""What the driver needs of a store of Gaussian variables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from funfer.runtime.abi import MonitoredMarginals, RowMoments
from funfer.runtime.abi.binding import FormTable
from funfer.runtime.native.structs import Reals


@dataclass(frozen=True)
class Weights:
    """`total` is the log evidence but for the priors' densities at the mean.

    `by_row` gives each table's own terms and cavities, in the order of its rows. That takes time, so it is lazy.
    """

    total: float
    by_row: Callable[[], dict[str, RowMoments]]
    improper: bool


class Store(Protocol):
    """`is_direct` says that one sweep gives the exact posterior. `tracks` starts with the variables."""

    is_direct: bool
    tracks: list[MonitoredMarginals]

    def sweep(self, damping: float) -> float:
        """Updates every site once, moving its message that share of the way. Returns how much of that it could."""

    def moments(self) -> tuple[Reals, Reals]:
        """Every variable's mean and variance, which are not finite and positive if the sweep failed."""

    def sample(self, count: int, rng: np.random.Generator) -> Reals:
        """A row of draws per variable, from variable 0."""

    def forms(self, table: FormTable) -> RowMoments:
        """The posterior of each row's form."""

    def weigh(self) -> Weights: ...
