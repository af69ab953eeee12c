"""A sparse Gaussian from weighted rows: its factor, its moments, its draws.

Each row of a table has the message exp(shift u − ½ precision u²) on its form u. The precision may be negative, or
infinite for a row without noise, whose shift is then its target.

The rows are added into a precision matrix, which is factorised. If that loses too many digits, or many rows have no
noise, the factor turns *careful*: from then on it rotates each row in, which is slower and loses nothing.
"""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from funfer.runtime.abi import RowMoments
from funfer.runtime.abi.binding import FormTable
from funfer.runtime.abi.sparse import MOST_PANEL_COLUMNS, Columns, Pairs, SortedRows, SparseGaussian, SparsePattern
from funfer.runtime.abi.stores import Factorisation
from funfer.runtime.library import Library
from funfer.runtime.native import blas
from funfer.runtime.native.structs import Ints, Reals


class Rows(NamedTuple):
    """The `log_weight` of the `report` gets each rotated row's change to the log volume."""

    table: FormTable
    report: RowMoments


class SparseFactor:
    """The `pattern` must hold every pair of variables in every row. `prior` has each variable's own variance.

    `gaussian` has the factor and the moments of the last `solve`.
    """

    def __init__(self, kernels: Library, pattern: SparsePattern, prior: Reals, threads: int | None) -> None:
        self._kernels, self._threads = kernels, threads
        size, entries, widest = pattern.size, len(pattern.index), pattern.widest_below_panel
        self.gaussian = gaussian = SparseGaussian(
            pattern=pattern,
            factor=np.empty(entries),
            residual=np.empty(size),
            centre=np.empty(size),
            covariance=np.empty(entries),
            prior=prior,
            mean=np.zeros(size + 1),
            variance=np.zeros(size + 1),
            panel=np.empty(widest * MOST_PANEL_COLUMNS),
            product=np.empty(widest * MOST_PANEL_COLUMNS),
            square=np.empty(widest * widest),
            from_end=np.empty(size, np.int32),
            work=np.zeros(size),
            queue=np.empty(size, np.int32),
            is_queued=np.zeros(size, np.int32),
        )
        if widest:
            gaussian.dsyrk, gaussian.dsymm = _blas_routine("dsyrk"), _blas_routine("dsymm")
        self.is_careful = False
        self._sorted: dict[tuple[FormTable, ...], SortedRows] = {}

    def solve(self, noisy: Sequence[Rows], noiseless: Sequence[Rows] = (), shifts: Reals | None = None) -> bool:
        """Returns whether the posterior is proper. `shifts`, by variable, multiply it by exp(shifts · x).

        The `noiseless` rows are always rotated in. Unless it is careful, each of those may cost a pass over the factor.
        """
        with blas.limited_to(self._threads if self.gaussian.dsyrk else None):
            outcome = self._attempt(noisy, noiseless, shifts)
            if outcome == Factorisation.LOST_DIGITS and not self.is_careful:
                self.is_careful = True
                outcome = self._attempt(noisy, noiseless, shifts)
        if outcome != Factorisation.DONE:
            self.gaussian.variance[:] = np.nan
        return outcome == Factorisation.DONE

    def _attempt(self, noisy: Sequence[Rows], noiseless: Sequence[Rows], shifts: Reals | None) -> int:
        kernels, gaussian = self._kernels, self.gaussian
        gaussian.is_rotated = self.is_careful
        kernels["sparse prior"](gaussian)
        if not self.is_careful:
            for rows in noisy:
                kernels["sparse accumulate"](gaussian, rows.table)
            if (outcome := kernels["sparse factorise"](gaussian)) != Factorisation.DONE:
                return outcome
        kernels["sparse volume"](gaussian)
        if rotated := [*noisy, *noiseless] if self.is_careful else noiseless:
            kernels["sparse rotate"](gaussian, self._by_first_position(rotated))
        if shifts is not None:
            solved = self._solved("sparse solve", shifts[:, None].copy())
            gaussian.centre += gaussian.residual * solved[gaussian.pattern.order, 0]
        return kernels["sparse invert"](gaussian)

    def _by_first_position(self, parts: Sequence[Rows]) -> SortedRows:
        tables = tuple(part.table for part in parts)
        if tables not in self._sorted:
            firsts = np.concatenate([self._first_positions(table) for table in tables])
            order = np.argsort(firsts, kind="stable")
            counts = [table.count for table in tables]
            self._sorted[tables] = SortedRows(
                count=len(order),
                table=np.repeat(np.arange(len(tables), dtype=np.int32), counts)[order],
                row=np.concatenate([np.arange(count, dtype=np.int32) for count in counts])[order],
                tables=np.array([table.address for table in tables], np.int64),
            )
        self._sorted[tables].reports = np.array([part.report.address for part in parts], np.int64)
        return self._sorted[tables]

    def _first_positions(self, table: FormTable) -> Ints:
        """That of a row without terms means nothing."""
        pattern = self.gaussian.pattern
        positions = np.append(pattern.position[table.variable[: table.start[table.count]]], pattern.size)
        return np.asarray(np.minimum.reduceat(positions, table.start[: table.count]))

    def _solved(self, kernel: str, columns: Reals) -> Reals:
        self._kernels[kernel](self.gaussian, Columns(width=columns.shape[1], values=columns))
        return columns

    def _residuals_by_variable(self) -> Reals:
        residuals = np.zeros((self.gaussian.pattern.size + 1, 1))
        residuals[self.gaussian.pattern.order, 0] = self.gaussian.residual
        return residuals

    def covariances(self, first: Ints, second: Ints) -> Reals:
        """Of pairs of variables that some row joins."""
        pairs = Pairs(count=len(first), first=first, second=second, values=np.empty(len(first)))
        self._kernels["sparse covariances"](self.gaussian, pairs)
        return pairs.values

    def draw(self, count: int, rng: np.random.Generator) -> Reals:
        """mean + L⁻ᵀ √D z."""
        draws = rng.standard_normal((self.gaussian.pattern.size + 1, count))
        draws *= np.sqrt(self._residuals_by_variable())
        draws = self._solved("sparse solve transposed", draws)
        draws += self.gaussian.mean[:, None]
        return draws

    def covariance_times(self, matrix: Reals) -> Reals:
        """L⁻ᵀ D L⁻¹ times it."""
        columns = self._solved("sparse solve", np.array(matrix.reshape(len(matrix), -1), np.float64, order="C"))
        columns *= self._residuals_by_variable()
        return self._solved("sparse solve transposed", columns).reshape(matrix.shape)


def _blas_routine(name: str) -> int:
    """The address of one of the wrappers that SciPy exports for Cython, which take Fortran's arguments."""
    from scipy.linalg import cython_blas

    capsule, api = cython_blas.__pyx_capi__[name], ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return int(pointer(capsule, signature))
