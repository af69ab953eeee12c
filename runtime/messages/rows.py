"""A Gaussian factor in square-root form: sparse weighted rows, in place of the precision matrix Aᵀ W A.

Forming that matrix squares the condition number, so a regression on timestamps would lose all its digits. The rows
lose no more than the data itself does.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi.binding import FormTable
from funfer.runtime.abi.ragged import spans, starts
from funfer.runtime.native.structs import Ints, Reals

# A store cannot rotate in a slope without any precision, so such a row gets this much for each squared slope.
_LEAST_PRECISION = 1e-14
_WIDE = 4  # with so many terms to a row, it pays to sum the rows one at a time


class Rows(NamedTuple):
    """The factor exp Σ (`slope` u − ½ `precision` u²) over the rows' forms u. A precision may be negative or 0.

    Row r has the terms `start[r] : start[r + 1]`, each of which is `coefficient` times a `variable`.
    """

    start: Ints
    variable: Ints
    coefficient: Reals
    precision: Reals
    slope: Reals

    @classmethod
    def none(cls) -> Rows:
        return cls.single(np.empty(0, np.int64), np.empty(0), np.empty(0))

    @classmethod
    def single(cls, variables: Ints, precision: Reals, slope: Reals) -> Rows:
        """A row for each variable by itself."""
        return cls(np.arange(len(variables) + 1), variables, np.ones(len(variables)), precision, slope)

    @classmethod
    def stacked(cls, variables: Ints, matrices: Reals, precision: Reals, slope: Reals) -> Rows:
        """The rows of several matrices of one shape. The columns of matrix m are the `variables[m]`."""
        count, height, width = matrices.shape
        terms = np.repeat(variables, height, axis=0).ravel()
        return cls(np.arange(count * height + 1) * width, terms, matrices.ravel(), precision.ravel(), slope.ravel())

    @classmethod
    def joined(cls, parts: Sequence[Rows]) -> Rows:
        if len(filled := [part for part in parts if part.height]) == 1:
            return filled[0]
        return cls(
            starts(np.concatenate([part.widths for part in parts])),
            np.concatenate([part.variable for part in parts]),
            np.concatenate([part.coefficient for part in parts]),
            np.concatenate([part.precision for part in parts]),
            np.concatenate([part.slope for part in parts]),
        )

    @property
    def height(self) -> int:
        return len(self.precision)

    @property
    def widths(self) -> Ints:
        return np.diff(self.start)

    @property
    def owner(self) -> Ints:
        """The row of each term."""
        return np.repeat(np.arange(self.height), self.widths)

    def forms_at(self, point: Reals) -> Reals:
        return self.totals(self.coefficient * point[self.variable])

    def totals(self, terms: Reals) -> Reals:
        """For each row, the sum of a number for each of its terms."""
        if len(terms) < _WIDE * self.height or not self.widths.all():
            return sums(self.owner, terms, self.height)
        return np.add.reduceat(terms, self.start[:-1]) if self.height else np.empty(0)

    def diagonal(self, size: int) -> Reals:
        """Of the precision matrix."""
        return sums(self.variable, self.precision[self.owner] * self.coefficient**2, size)

    def gradient(self, size: int) -> Reals:
        """Of the factor's logarithm, where every variable is 0."""
        return sums(self.variable, self.slope[self.owner] * self.coefficient, size)

    def about(self, point: Reals) -> Rows:
        """The same factor, but for a constant, with the variables measured from this point."""
        return self._replace(slope=self.slope - self.precision * self.forms_at(point))

    def log_at(self, point: Reals) -> float:
        forms = self.forms_at(point)
        return float((forms * (self.slope - 0.5 * self.precision * forms)).sum())

    def to_the(self, power: float) -> Rows:
        return self._replace(precision=power * self.precision, slope=power * self.slope)

    def renumbered(self, numbers: Ints) -> Rows:
        return self._replace(variable=numbers[self.variable])

    def taken(self, rows: Ints) -> Rows:
        widths = self.widths[rows]
        terms, _ = spans(self.start[rows], widths)
        return Rows(
            starts(widths), self.variable[terms], self.coefficient[terms], self.precision[rows], self.slope[rows]
        )

    def with_terms(self, is_kept: NDArray[np.bool_]) -> Rows:
        start = starts(np.bincount(self.owner[is_kept], minlength=self.height))
        return self._replace(start=start, variable=self.variable[is_kept], coefficient=self.coefficient[is_kept])

    def table(self) -> FormTable:
        """For the kernels of a store."""
        precision = np.where(self.precision == 0.0, _LEAST_PRECISION * self.slope**2, self.precision)
        return FormTable(
            count=self.height,
            start=self.start,
            variable=self.variable.astype(np.int32),
            coefficient=self.coefficient,
            message=np.column_stack((precision, self.slope)),
        )


def sums(places: Ints, values: Reals, size: int) -> Reals:
    """The total of the values at each place."""
    return np.bincount(places, values, size).astype(np.float64, copy=False)
