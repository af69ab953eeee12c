"""The dense store: one Gaussian over all the variables, with every covariance.

The rows' messages are added into a precision matrix, which is factorised as `DenseGaussian` describes, and inverted.
If a pivot loses too many digits, or a link has no noise, the store turns *careful* for the rest of the run: it rotates
each row into the factor instead, which is slower and loses nothing. Rows of the table `exact` are always rotated.

The gates' messages, each on a *block* of variables, come last, as a correction to the posterior of the rows.

The factorisation and the inverse use NumPy only for large matrix products, because its solvers are slower. NumPy has
no inverse from a Cholesky factor, so on a full matrix it takes two to four times as long. It also skips none of the
zeros of a chain or a hierarchy, where it can take over twenty times as long. SciPy has that inverse, but gains little
even on a full matrix, and takes longer to import than most fits take to run.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi import Groups, RowMoments
from funfer.runtime.abi.binding import Binding, FormTable
from funfer.runtime.abi.gates import GaussianBlocks
from funfer.runtime.abi.stores import CHUNK, DenseGaussian, Factorisation
from funfer.runtime.ep.stores.blocks import coupled_blocks
from funfer.runtime.ep.stores.dense_root import DenseRoot, root_from_inverse
from funfer.runtime.ep.stores.incoming import IncomingRows
from funfer.runtime.ep.stores.row_messages import outgoing_message
from funfer.runtime.ep.stores.row_sites import RowSiteStore
from funfer.runtime.ep.stores.store import Gaussian, SiteEvidence
from funfer.runtime.library import Library
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.shared_variables import SharedVariables
from funfer.runtime.native.structs import Reals, aligned_zeros
from funfer.runtime.options import Options

# Kernels work through this many rows at a time. Between such panels, NumPy's matrix products use the cache far better.
_PANEL = 2 * CHUNK
_VECTORS = 6  # in a `DenseGaussian`


class _Natural(NamedTuple):
    """The factor exp(shift · x − ½ xᵀ precision x)."""

    precision: Reals
    shift: Reals


class _Rooted(NamedTuple):
    """The Gaussian N(mean, root rootᵀ)."""

    mean: Reals
    root: Reals


def _new_gaussian(binding: Binding) -> DenseGaussian:
    size = binding.variables
    stride = (size // CHUNK + 1) * CHUNK
    memory = aligned_zeros((2 * size + _VECTORS) * stride).reshape(-1, stride)
    residual, mean, variance, log_volume, work, sources = memory[2 * size :]
    return DenseGaussian(
        size=size,
        stride=stride,
        prior=binding.prior,
        factor=memory[:size],
        second_order=memory[size : 2 * size],
        residual=residual,
        mean=mean,
        variance=variance,
        log_volume=log_volume,
        work=work,
        sources=sources.view(np.int64),
    )


class DenseStore(RowSiteStore):
    label = "joint"
    is_reusable = True

    def __init__(self, kernels: Library, binding: Binding, options: Options) -> None:
        self._gaussian = gaussian = _new_gaussian(binding)
        self.operations = gaussian.size**3 / 4
        self._moments = gaussian.mean[1 : gaussian.size], gaussian.variance[1 : gaussian.size]
        super().__init__(kernels, binding, options)
        # The calls of every sweep are bound once, since in a small model passing their arguments is much of their cost.
        self._set_prior = kernels["dense prior"].on(gaussian, binding.link)
        self._accumulations = [
            kernels["dense accumulate"].on(gaussian, table) for name, table in self._tables.items() if name != "exact"
        ]
        self._factorise_panel = kernels["dense factorise"].on(gaussian)
        self._invert_panel = kernels["dense invert"].on(gaussian)
        self._form_reports = [
            kernels["dense forms"].on(gaussian, self._tables[name], self._reports[name]) for name in self._iterated
        ]

    def begin(self, shared: SharedVariables | None) -> None:
        self._incoming = IncomingRows(shared) if shared else None
        self._incoming_triangle = self._precision_matrix(self._incoming.table) if self._incoming else None
        self._blocks: GaussianBlocks | None = None
        self._block_message: _Natural | None = None
        self._block_log_volume = 0.0
        self._gaussian.is_careful = self._reset_messages()
        self._solve_first()

    def _precision_matrix(self, table: FormTable) -> Reals:
        """Its lower triangle, with minus the shifts in column 0."""
        size = self._gaussian.size
        triangle = np.zeros((size, size))
        self._kernels["dense accumulate"](DenseGaussian(size=size, stride=size, factor=triangle), table)
        return triangle

    # Solving

    def _solve(self) -> None:
        gaussian = self._gaussian
        self._set_prior()
        if not gaussian.is_careful:
            self._accumulate()
            outcome = self._factorise()
            if outcome == Factorisation.IMPROPER:
                self._mark_improper()
                return
            if outcome == Factorisation.LOST_DIGITS:
                gaussian.is_careful = 1
                self._set_prior()
        needs_rotation = gaussian.is_careful or "exact" in self._tables
        is_proper = self._rotate() if needs_rotation else True
        gaussian.holds_inverse = needs_rotation or self._block_message is not None
        self._invert()
        if self._block_message is not None:
            self._without_blocks = _Rooted(gaussian.mean[: gaussian.size].copy(), root_from_inverse(self._gaussian))
            self._multiply_by_blocks(self._block_message)
        self._report_iterated()
        if not is_proper:
            self._mark_improper()

    def _mark_improper(self) -> None:
        self._gaussian.variance[:] = np.nan

    def _is_proper(self) -> bool:
        return not np.isnan(self._gaussian.variance[0])

    def _accumulate(self) -> None:
        for accumulate in self._accumulations:
            accumulate()
        if self._incoming_triangle is not None:
            self._gaussian.factor[:, : self._gaussian.size] += self._incoming_triangle

    def _factorise(self) -> int:
        """Turns the precision matrix into the factor, from its last panel to its first. Returns a `Factorisation`."""
        gaussian = self._gaussian
        factor, size = gaussian.factor, gaussian.size
        for first in reversed(range(0, size, _PANEL)):
            stop = min(first + _PANEL, size)
            if stop < size:
                # The Schur complement: each later row ℓ that touches the panel takes away ℓᵀ ℓ / residual.
                touching = stop + np.flatnonzero(factor[stop:, first:stop].any(axis=1))
                later = factor[touching, :stop]
                factor[first:stop, :stop] -= (later[:, first:].T / gaussian.residual[touching]) @ later
            gaussian.first, gaussian.stop = first, stop
            outcome = self._factorise_panel()
            if outcome != Factorisation.DONE:
                break
        return outcome

    def _rotate(self) -> bool:
        """Conditions the factor on the rows that it lacks. Returns whether the posterior is proper."""
        gaussian = self._gaussian
        names = [name for name in self._tables if name != "link"] if gaussian.is_careful else ["exact"]
        rotated = [(self._tables[name], self._reports[name]) for name in names]
        if self._incoming and gaussian.is_careful:
            rotated.append((self._incoming.table, self._incoming.report))
        for _, report in rotated:
            report.log_weight[:] = 0.0
        # Negative precisions go last, so that the factor is proper after every row if it is in the end.
        for sign in (1.0, -1.0):
            gaussian.sign = sign
            for table, report in rotated:
                self._kernels["dense rotate"](gaussian, table, report)
        return not any(np.isnan(report.log_weight).any() for _, report in rotated)

    def _invert(self) -> None:
        """Computes the moments, panel by panel. Left of the diagonal, row i of `second_order` is −Σⱼ L[i, j] row j."""
        gaussian = self._gaussian
        factor, second_order = gaussian.factor, gaussian.second_order
        for first in range(0, gaussian.size, _PANEL):
            stop = min(first + _PANEL, gaussian.size)
            if first:
                # The terms of the rows j above the panel. Picking those out copies them, which pays only for a few.
                used = np.flatnonzero(factor[first:stop, :first].any(axis=0))
                earlier = used if 2 * len(used) < first else slice(first)
                second_order[first:stop, :first] = -factor[first:stop, earlier] @ second_order[earlier, :first]
            gaussian.first, gaussian.stop = first, stop
            self._invert_panel()
            if first and not gaussian.holds_inverse:
                second_order[:first, first:stop] = second_order[first:stop, :first].T

    def _report_iterated(self) -> None:
        for report_forms in self._form_reports:
            report_forms()

    # Blocks

    def open_blocks(self, groups: Groups) -> GaussianBlocks:
        blocks, entries = coupled_blocks(groups)
        self._in_precision = entries.row * self._gaussian.size + entries.column
        self._in_covariance = entries.row * self._gaussian.stride + entries.column
        self._blocks = blocks
        self.absorb_blocks(blocks)
        return blocks

    def read_blocks(self, blocks: GaussianBlocks) -> None:
        blocks.mean[:] = self._gaussian.mean[blocks.groups.member]
        blocks.covariance[:] = self._gaussian.second_order.take(self._in_covariance)

    def absorb_blocks(self, blocks: GaussianBlocks) -> bool:
        if not len(blocks.shift):
            return True
        size, is_first = self._gaussian.size, self._block_message is None
        precision = np.asarray(np.bincount(self._in_precision, blocks.precision, size * size), np.float64)
        shift = np.asarray(np.bincount(blocks.groups.member, blocks.shift, size), np.float64)
        self._block_message = _Natural(precision.reshape(size, size), shift)
        if is_first:
            self._solve()  # for `_without_blocks`
        is_proper = self._multiply_by_blocks(self._block_message)
        self._report_iterated()
        return is_proper

    def _multiply_by_blocks(self, message: _Natural) -> bool:
        """Multiplies N(m, R Rᵀ), the posterior without the blocks, by their precision P and shift h.

        With C Cᵀ = I + Rᵀ P R and H = C⁻¹ Rᵀ, the covariance is Hᵀ H and the mean is m + Hᵀ H (h − P m). R is never
        inverted, so it may be singular. The volume shrinks by the determinant of C.
        """
        gaussian, size = self._gaussian, self._gaussian.size
        mean, root = self._without_blocks
        try:
            cholesky = np.linalg.cholesky(np.eye(size) + root.T @ message.precision @ root)
        except np.linalg.LinAlgError:
            self._mark_improper()
            return False
        half = np.linalg.solve(cholesky, root.T)
        gaussian.second_order[:size, :size] = half.T @ half
        gaussian.holds_inverse = False
        gaussian.mean[:size] = mean + half.T @ (half @ (message.shift - message.precision @ mean))
        gaussian.variance[:size] = gaussian.second_order.diagonal()
        self._block_log_volume = -float(np.log(cholesky.diagonal()).sum())
        return True

    # Reading the posterior

    def moments(self) -> tuple[Reals, Reals]:
        return self._moments

    def _report_forms(self, table: FormTable, report: RowMoments) -> None:
        self._kernels["dense forms"](self._gaussian, table, report)

    def gaussian(self) -> Gaussian:
        return DenseRoot(self._gaussian)

    def outgoing(self, shared: SharedVariables, is_base_block: NDArray[np.bool_]) -> Message:
        return outgoing_message(
            shared, self._tables.values(), self._blocks, is_base_block, self._binding.prior, self.moments()[0]
        )

    def weigh(self) -> SiteEvidence:
        """−log q at its mean is the log volume. A row that was rotated in has its change to that in its report."""
        gaussian = self._gaussian
        total = self._block_log_volume + gaussian.log_volume[1 : gaussian.size].sum()
        if self._incoming:
            rotated_volume = self._incoming.report.log_weight.sum() if gaussian.is_careful else 0.0
            total += self._incoming.log_at(self.moments()[0]) + rotated_volume
        return self._weigh_rows(total)
