"""The sparse store: one Gaussian over all the variables, held as a sparse factor of its precision matrix.

A site needs only the mean and variance of its own form. Each pair in a form is an entry of the factor, so a sweep takes
one factorisation and the covariances at those entries. Any other form, and a draw, takes a solve.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi import Groups, RowMoments
from funfer.runtime.abi.binding import SITES, Binding, FormTable, column
from funfer.runtime.abi.gates import GaussianBlocks
from funfer.runtime.abi.ragged import spans, starts
from funfer.runtime.abi.sparse import SparsePattern
from funfer.runtime.ep.stores.incoming import IncomingRows
from funfer.runtime.ep.stores.row_messages import outgoing_message
from funfer.runtime.ep.stores.row_sites import RowSiteStore
from funfer.runtime.ep.stores.sparse.block_rows import BlockRows, as_table
from funfer.runtime.ep.stores.sparse.factor import Rows, SparseFactor
from funfer.runtime.ep.stores.sparse.pattern import Analysis, Budget
from funfer.runtime.ep.stores.store import Gaussian, SiteEvidence
from funfer.runtime.errors import InferenceError
from funfer.runtime.library import Library
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.shared_variables import SharedVariables
from funfer.runtime.native.structs import Ints, Reals
from funfer.runtime.options import Options

AT_MOST = Budget(entries=4e8, operations=1e13)
_SURELY_FITTING = 30_000  # variables, which are ordered whatever the forecast
_OPERATIONS_PER_VARIABLE = 500
_FEW_CONSTRAINTS = 16  # so many are rotated into a factor that has been made from the other rows
_PATIENCE_WITHOUT_NOISE = 100.0
_MOST_TERMS_JOINED = 4  # of a result


def analysis(kernels: Library, binding: Binding, groups: Groups | None, incoming: IncomingRows | None) -> Analysis:
    """Of the sites, the gates' groups of variables and the incoming message."""
    tables = [table for name in SITES if (table := getattr(binding, name))]
    tables += [*_results_about_one_variable(binding), *([as_table(groups)] if groups else [])]
    tables += [incoming.table] if incoming else []
    return Analysis(kernels, binding.variables - 1, tables, partial(_steps_along_chains, binding))


def _steps_along_chains(binding: Binding) -> Ints:
    """For each variable, how many were made since the last that no link defines. In a chain that is its time."""
    made_as = binding.made_as if binding.left_out else np.arange(binding.variables)
    is_start = np.isfinite(binding.prior[: binding.variables])
    return np.subtract(made_as, np.maximum.accumulate(np.where(is_start, made_as, 0)), dtype=np.int64)


def in_reverse(of: Analysis, binding: Binding) -> SparsePattern | None:
    """A link without noise is best solved for the variable that it defines, as it is in the reversed order."""
    if band := of.as_band():
        return band
    has_noiseless_link = not column(binding.link, "link", "noise").all()
    return of.in_reverse(_PATIENCE_WITHOUT_NOISE if has_noiseless_link else 1.0)


def _results_about_one_variable(binding: Binding) -> Iterator[FormTable]:
    """Short results that share a variable with very many others, as each level's gain on the first does.

    Outside the pattern, each would take a solve. Within it, they make that variable a hub.
    """
    for table in (binding.query, binding.event):
        least = 10 * math.sqrt(binding.variables)
        if not table or table.start[table.count] - table.count <= least:
            continue
        variable, first = table.variable[: table.start[table.count]], table.start[: table.count]
        is_shared = np.bincount(variable, minlength=binding.variables) > least
        if is_shared.any():
            widths = np.diff(table.start[: table.count + 1])
            has_shared = np.logical_or.reduceat(np.append(is_shared[variable], False), first)
            rows = np.flatnonzero(has_shared & (widths <= _MOST_TERMS_JOINED))
            terms, _ = spans(first[rows], widths[rows])
            yield FormTable(count=len(rows), start=starts(widths[rows]), variable=variable[terms])


class SparseStore(RowSiteStore):
    """A `pattern` that is given must hold the message that `begin` will get, and the groups that `open_blocks` will."""

    label = "sparse"
    is_reusable = False

    def __init__(
        self,
        kernels: Library,
        binding: Binding,
        options: Options,
        pattern: SparsePattern | None = None,
        wants_variances: bool = True,
    ) -> None:
        self._is_pattern_given = pattern is not None
        self._factor = _new_factor(kernels, binding, options, pattern or required_pattern(kernels, binding, None, None))
        self.operations = self._factor.gaussian.pattern.operations + _OPERATIONS_PER_VARIABLE * binding.variables
        self._factor.gaussian.skips_variances = not wants_variances
        super().__init__(kernels, binding, options)

    def begin(self, shared: SharedVariables | None) -> None:
        self._incoming = IncomingRows(shared) if shared else None
        if shared:
            self._make_room(None)
        self._block_rows: BlockRows | None = None
        self._block_shifts: Reals | None = None
        self._factor.is_careful = self._reset_messages() or self._binding.exact.count > _FEW_CONSTRAINTS
        self._solve_first()

    def _make_room(self, groups: Groups | None) -> None:
        """For the incoming message and these groups, unless the pattern was given. The moments keep their memory."""
        if not self._is_pattern_given:
            old, pattern = self._factor, required_pattern(self._kernels, self._binding, groups, self._incoming)
            self._factor = _new_factor(self._kernels, self._binding, self._options, pattern)
            self._factor.is_careful = old.is_careful
            self._factor.gaussian.mean, self._factor.gaussian.variance = old.gaussian.mean, old.gaussian.variance

    def _rows_besides_sites(self) -> list[Rows]:
        incoming = [Rows(self._incoming.table, self._incoming.report)] if self._incoming else []
        return [*incoming, *([self._block_rows.rows] if self._block_rows else [])]

    def _solve(self) -> None:
        rows = {name: Rows(table, self._reports[name]) for name, table in self._tables.items()}
        noiseless = [rows.pop("exact")] if "exact" in rows else []
        noisy = [*rows.values(), *self._rows_besides_sites()]
        self._has_solution = self._factor.solve(noisy, noiseless, self._block_shifts)
        for name in self._iterated:
            self._report_forms(self._tables[name], self._reports[name])

    def _is_proper(self) -> bool:
        return self._has_solution

    def open_blocks(self, groups: Groups) -> GaussianBlocks:
        if not self._is_pattern_given:
            self._make_room(groups)
            self._solve()
        self._block_rows = BlockRows(groups)
        return self._block_rows.blocks

    def read_blocks(self, blocks: GaussianBlocks) -> None:
        assert self._block_rows
        blocks.mean[:] = self._factor.gaussian.mean[blocks.groups.member]
        blocks.covariance[:] = self._factor.covariances(*self._block_rows.entries)

    def absorb_blocks(self, blocks: GaussianBlocks) -> bool:
        assert self._block_rows
        if len(blocks.shift):
            self._block_rows.take_precisions(blocks)
            self._block_shifts = np.asarray(np.bincount(blocks.groups.member, blocks.shift, self._binding.variables))
            self._solve()
        return self._has_solution

    def moments(self) -> tuple[Reals, Reals]:
        return self._factor.gaussian.mean[1:], self._factor.gaussian.variance[1:]

    def _report_forms(self, table: FormTable, report: RowMoments) -> None:
        self._kernels["sparse forms"](self._factor.gaussian, table, report)

    def gaussian(self) -> Gaussian:
        return self._factor

    def outgoing(self, shared: SharedVariables, is_base_block: NDArray[np.bool_]) -> Message:
        blocks = self._block_rows.blocks if self._block_rows else None
        return outgoing_message(
            shared, self._tables.values(), blocks, is_base_block, self._binding.prior, self.moments()[0]
        )

    def weigh(self) -> SiteEvidence:
        """−log q at its mean is the log volume. A row that was rotated in has its change to that in its report."""
        total = self._factor.gaussian.log_volume + sum(
            rows.report.log_weight.sum() for rows in self._rows_besides_sites()
        )
        if self._incoming:
            total += self._incoming.log_at(self.moments()[0])
        return self._weigh_rows(total)


def _new_factor(kernels: Library, binding: Binding, options: Options, pattern: SparsePattern) -> SparseFactor:
    return SparseFactor(kernels, pattern, binding.prior, options.threads)


def required_pattern(
    kernels: Library, binding: Binding, groups: Groups | None, incoming: IncomingRows | None
) -> SparsePattern:
    """For a user who has asked for this store."""
    of = analysis(kernels, binding, groups, incoming)
    pattern = in_reverse(of, binding)
    if pattern is None and not (of.size > _SURELY_FITTING and of.seems_to_fill()):
        pattern = of.by_minimum_degree(AT_MOST)
    if pattern is None:
        message = f"this data joins its {of.size:,} variables so widely that their factor would not be sparse"
        raise InferenceError(message, hint="use `--gaussians factorised`")
    return pattern
