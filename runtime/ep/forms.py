"""Linear forms Σ aⱼ xⱼ of the Gaussian variables, evaluated at draws that have a row per variable."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from funfer.runtime.abi.binding import FormTable
from funfer.runtime.abi.ragged import spans, starts
from funfer.runtime.native.structs import Ints, Reals

_ROUNDING = 1e-11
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

    @classmethod
    def single(cls, variables: Ints) -> Forms:
        return cls(np.arange(len(variables) + 1), variables, np.ones(len(variables)))

    def table(self) -> FormTable:
        variable = self.variable.astype(np.int32)
        return FormTable(count=len(self.start) - 1, start=self.start, variable=variable, coefficient=self.coefficient)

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

    def multiples_of(self, others: Forms) -> tuple[Ints, Reals]:
        """For each form, which of the others it is a multiple of, or −1, and by what factor.

        Two forms are proportional if their values at a few random points are. The ratio of two values sorts them.
        """
        variables = max(self.variable.max(initial=0), others.variable.max(initial=0)) + 1
        points = np.random.default_rng(0).standard_normal((variables, 3))
        own, other = self.at(points), others.at(points)
        keys = other[:, 1] / other[:, 0]
        order = np.argsort(keys)
        between = 0.5 * (keys[order][1:] + keys[order][:-1])
        nearest = order[np.searchsorted(between, own[:, 1] / own[:, 0])]
        factor = (own * other[nearest]).sum(axis=1) / (other[nearest] ** 2).sum(axis=1)
        error = np.abs(own - factor[:, None] * other[nearest]).sum(axis=1)
        return np.where(error < _ROUNDING * np.abs(own).sum(axis=1), nearest, -1), factor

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
