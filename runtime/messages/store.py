"""What the driver needs of a store of Gaussian variables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from funfer.runtime.frames import Reals
from funfer.runtime.messages.layout import LANES, Report, Table


@dataclass(frozen=True)
class Weights:
    """The terms of the log evidence: one per variable, and the `total` over all rows.

    `by_row` gives each table's own terms and cavities, in the order of its rows. That takes time, so it is lazy.
    """

    variables: Reals
    total: float
    by_row: Callable[[], dict[str, Report]]
    improper: bool


class Store(Protocol):
    """`is_direct` says that one sweep gives the exact posterior."""

    is_direct: bool

    def sweep(self, damping: float) -> None:
        """Updates every site once, moving its message that share of the way."""

    def moments(self) -> tuple[Reals, Reals]:
        """Every variable's mean and variance, which are not finite and positive if the sweep failed."""

    def watched(self) -> tuple[Reals, Reals]:
        """The means and variances that must all settle, starting with the variables'."""

    def forms(self, table: Table) -> Report:
        """The posterior of each row's form."""

    def weigh(self) -> Weights: ...


def new_report(rows: int) -> Report:
    """Zeros, with room for a last whole vector."""
    mean, variance, log_weight = np.zeros((3, rows + LANES))[:, :rows]
    return Report(mean=mean, variance=variance, log_weight=log_weight)
