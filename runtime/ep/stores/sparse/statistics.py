"""The integral of Gaussian priors times linear Gaussian rows, of which most come as sufficient statistics.

Rows with the coefficients A, the targets y and the precisions W have the statistics Aᵀ W A, Aᵀ W y, yᵀ W y and
log det W. Let Λ and h be the posterior's precision matrix and shift, and c the sum of all the yᵀ W y. With a
normaliser √(2π variance) for each row and each prior,

    log integral = −Σ log normalisers − ½ (c − hᵀ Λ⁻¹ h) + ½ log det (2π Λ⁻¹).

The last two terms need only the factor of Λ.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from funfer.runtime.abi.binding import Binding, FormTable, column
from funfer.runtime.abi.sparse import SparseGaussian, SparsePattern
from funfer.runtime.abi.stores import Factorisation
from funfer.runtime.ep.stores.sparse.factor import SparseFactor
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals

_MOST_SQUARES = 1e10  # c, beyond which c − hᵀ Λ⁻¹ h is lost in rounding


class Statistics(NamedTuple):
    """The first three are laid out as in a `SparseGaussian`."""

    off_diagonal: Reals
    diagonal: Reals
    shifts: Reals
    squares: float
    log_normaliser: float
    rows: int


def _log_normaliser(variances: Reals) -> float:
    return 0.5 * float(np.log(2.0 * math.pi * variances).sum())


class GaussianIntegral:
    """The `pattern` must hold every pair of variables in every row. Threads may share it."""

    def __init__(self, kernels: Library, pattern: SparsePattern) -> None:
        self._kernels, self._pattern = kernels, pattern
        self.operations = pattern.operations
        self._spare: list[SparseGaussian] = []

    def _started(self, prior: Reals) -> SparseGaussian:
        try:
            gaussian = self._spare.pop()
        except IndexError:
            gaussian = SparseFactor(self._kernels, self._pattern, prior, threads=1).gaussian
        gaussian.prior = prior
        self._kernels["sparse prior"](gaussian)
        return gaussian

    def _add_rows(
        self, gaussian: SparseGaussian, table: FormTable, name: str, rows: Ints | slice
    ) -> tuple[float, float]:
        """Returns their squares and their log normaliser."""
        noises, targets = column(table, name, "noise")[rows], column(table, name, "target")[rows]
        messages = np.zeros((table.count, 2))
        messages[rows, 0], messages[rows, 1] = 1.0 / noises, targets / noises
        table.message = messages.reshape(-1)
        self._kernels["sparse accumulate"](gaussian, table)
        return float((targets * targets / noises).sum()), _log_normaliser(noises)

    def statistics(self, equal: FormTable, rows: Ints) -> Statistics:
        sums = self._started(prior=np.full(self._pattern.size + 1, math.inf))
        squares, log_normaliser = self._add_rows(sums, equal, "equal", rows)
        return Statistics(sums.factor, sums.residual, sums.centre, squares, log_normaliser, len(rows))

    def __call__(self, binding: Binding, scaled: Sequence[tuple[Statistics, float]]) -> float | None:
        """Of the binding's priors and rows, and of statistics whose precisions are multiplied by their scales.

        `None` if it would lose too many digits.
        """
        prior = binding.prior[1 : binding.variables]
        gaussian, squares = self._started(binding.prior), 0.0
        log_normaliser = _log_normaliser(prior[np.isfinite(prior)])
        for name in ("link", "equal"):
            if (table := getattr(binding, name)) and table.count:
                own_squares, own_normaliser = self._add_rows(gaussian, table, name, slice(None))
                squares, log_normaliser = squares + own_squares, log_normaliser + own_normaliser
        for statistics, scale in scaled:
            gaussian.factor[:] += scale * statistics.off_diagonal
            gaussian.residual[:] += scale * statistics.diagonal
            gaussian.centre[:] += scale * statistics.shifts
            squares += scale * statistics.squares
            log_normaliser += statistics.log_normaliser - 0.5 * statistics.rows * float(np.log(scale))

        total = math.nan
        if squares < _MOST_SQUARES and self._kernels["sparse factorise"](gaussian) == Factorisation.DONE:
            self._kernels["sparse volume"](gaussian)
            explained = float((np.square(gaussian.centre) / gaussian.residual).sum())
            total = gaussian.log_volume - log_normaliser - 0.5 * (squares - explained)
        self._spare.append(gaussian)
        return total if math.isfinite(total) else None
