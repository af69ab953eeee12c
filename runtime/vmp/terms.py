"""The terms of the log joint that discrete choices switch on and off."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi import records
from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.conjugates import Statistic
from funfer.runtime.native.structs import Reals
from funfer.runtime.vmp.conjugates import Conjugates
from funfer.runtime.vmp.gaussians import Gaussians

Picked: TypeAlias = NDArray[np.bool_] | bool


@dataclass
class Responsibilities:
    """What the choices say to the continuous variables.

    `weights` is each tally's expected count, with a last 1 for what always holds. A square stands for values with that
    mean `shift` and that `scatter` about it. `counts` go straight to the components.
    """

    weights: Reals
    shift: Reals
    scatter: Reals
    counts: Reals


class Terms:
    def __init__(self, binding: Binding, gaussians: Gaussians, conjugates: Conjugates) -> None:
        self.gaussians, self.conjugates = gaussians, conjugates
        statistics = records(binding.statistics, Statistic)
        self.count, self._log_scale = len(statistics), statistics["log_scale"].copy()
        self.added = [
            (statistics[name].copy(), statistics[count].copy())
            for name, count in (("component", "count"), ("other", "other_count"))
        ]
        self._offset = gaussians.offset.copy()

    def nothing(self) -> Responsibilities:
        weights, squares = np.append(np.zeros(self.count), 1.0), len(self._offset)
        return Responsibilities(weights, np.zeros(squares), np.zeros(squares), np.zeros(len(self.conjugates.base) + 1))

    def precisions(self) -> Reals:
        gaussians = self.gaussians
        return gaussians.precision * np.where(
            gaussians.component < 0, 1.0, -self.conjugates.expected[gaussians.component]
        )

    def misses(self) -> tuple[Reals, Reals]:
        """The mean and the variance of each square's form."""
        return self.gaussians.struct.form_mean + self._offset, self.gaussians.struct.form_variance

    def constants(self) -> Reals:
        """Each tally's expected logarithm, without its squares."""
        expected = self.conjugates.expected
        return np.asarray(self._log_scale + sum(count * expected[component] for component, count in self.added))

    def logs(self) -> Reals:
        """Each tally's expected logarithm, and last that of the squares that always hold."""
        mean, variance = self.misses()
        squares = total_by(self.gaussians.statistic, self.precisions() * (mean * mean + variance), self.count + 1)
        return np.asarray(np.append(self.constants(), 0.0) - 0.5 * squares)

    def update(self, responsibilities: Responsibilities) -> None:
        """The Gaussians, and then the conjugate variables."""
        gaussians = self.gaussians
        np.subtract(self._offset, responsibilities.shift, out=gaussians.offset)
        gaussians.update(responsibilities.weights[gaussians.statistic] * self.precisions())
        counts = np.empty_like(responsibilities.counts)
        counts[-1] = 0.0
        np.add(responsibilities.counts[:-1], self.conjugates.base, out=counts[:-1])
        self.conjugates.set(self.add_counts(counts, responsibilities))

    def add_counts(
        self, counts: Reals, responsibilities: Responsibilities, squares: Picked = True, statistics: Picked = True
    ) -> Reals:
        """Adds what these squares and tallies say to the components. The last count, for −1, is then left out."""
        gaussians, (mean, variance) = self.gaussians, self.misses()
        spread = (
            responsibilities.weights[gaussians.statistic] * ((mean - responsibilities.shift) ** 2 + variance)
            + responsibilities.scatter
        )
        np.add.at(counts, gaussians.component, 0.5 * gaussians.precision * spread * squares)
        for components, count in self.added:
            np.add.at(counts, components, count * responsibilities.weights[:-1] * statistics)
        return counts[:-1]


def total_by(places: np.ndarray, values: Reals, count: int) -> Reals:
    """The place −1 is the last."""
    return np.bincount(places % count, values, count).astype(np.float64, copy=False)
