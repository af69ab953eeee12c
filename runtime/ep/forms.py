"""Linear forms Σ aⱼ xⱼ of the Gaussian variables, evaluated at draws that have a row per variable."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from funfer.runtime.abi.binding import FormTable
from funfer.runtime.abi.ragged import spans, starts
from funfer.runtime.native.structs import Ints, Reals

_LEAST_FILLED = 0.02  # a matrix with this share of its entries is multiplied faster whole than term by term


class Forms(NamedTuple):
    """Form i has the terms `start[i] : start[i + 1]`."""

    start: Ints
    variable: Ints
    coefficient: Reals

    @classmethod
    def of(cls, table: FormTable, rows: Ints) -> Forms:
        widths = table.start[rows + 1] - table.start[rows]
        terms, _ = spans(table.start[rows], widths)
        return cls(starts(widths), table.variable[terms].astype(np.int64), table.coefficient[terms])

    @property
    def widths(self) -> Ints:
        return np.diff(self.start)

    @property
    def owner(self) -> Ints:
        """The form of each term."""
        return np.repeat(np.arange(len(self.start) - 1), self.widths)

    def matrix(self, variables: int) -> Reals:
        matrix = np.zeros((len(self.start) - 1, variables))
        np.add.at(matrix, (self.owner, self.variable), self.coefficient)
        return matrix

    def at(self, variables: Reals) -> Reals:
        widths = self.widths
        if (widths == 1).all():
            values = variables[self.variable]
            values *= self.coefficient[:, None]
            return values
        if len(self.variable) > _LEAST_FILLED * len(widths) * len(variables):
            return self.matrix(len(variables)) @ variables
        values = np.zeros((len(widths), variables.shape[1]))
        for position in range(widths.max()):
            has_term = widths > position
            terms = self.start[:-1][has_term] + position
            values[has_term] += self.coefficient[terms, None] * variables[self.variable[terms]]
        return values
