"""The factorised store: an independent Gaussian per variable, in time and memory proportional to the data.

Each term of each row sends a message to its variable, and a marginal is the sum of their natural parameters and the
prior's. Rows are updated in turn. With several threads, each takes a shard of a table's blocks and its own copy of the
marginals. Their changes are added up, always in one order, a few times in each sweep.

Where `auto` has chosen this store, the package `corrected` recovers the covariance from the converged sites.
"""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi import Groups, RowMoments, new_row_moments
from funfer.runtime.abi.binding import Binding, FormTable, column
from funfer.runtime.abi.gates import GaussianBlocks
from funfer.runtime.abi.nonlinear import NonlinearSweep
from funfer.runtime.abi.ragged import spans
from funfer.runtime.abi.stores import FactorisedShard
from funfer.runtime.ep.stores.blocks import uncoupled_blocks
from funfer.runtime.ep.stores.corrected.correction import Correction, SweptFit, correct, left_alone
from funfer.runtime.ep.stores.corrected.sites import has_hard_constraints, most_forms, precision_of, targets_of
from funfer.runtime.ep.stores.packing import ArrangedTable, arrange
from funfer.runtime.ep.stores.store import Gaussian, SiteEvidence, Store, Verdict
from funfer.runtime.jit import Kernel
from funfer.runtime.library import Library
from funfer.runtime.messages.convergence import monitored_list
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.shared_variables import SharedVariables, without_rounding
from funfer.runtime.native import threads
from funfer.runtime.native.structs import Reals, aligned_zeros
from funfer.runtime.options import Options

_PRECISION, _SHIFT = 0, 1  # the columns of an array of natural parameters
_PRIOR_DEPTH = 3  # how many alternating levels of nonlinear priors and links the start reaches
_LEAST_MOVABLE = 1e-6  # a variable whose messages hold less than this fraction of its precision is not translated

# A precision cannot be infinite here, so an exact observation gets noise: this fraction of its prior second moment.
_EXACT_NOISE = 1e-22


def _new_natural(variables: int) -> Reals:
    return aligned_zeros(2 * variables, is_scattered=True).reshape(-1, 2)


def _release_rows(table: FormTable) -> None:
    """Frees all but the rows' origins."""
    table.start, table.variable = table.start[:0].copy(), table.variable[:0].copy()
    table.coefficient = table.parameter = np.empty(0)
    table.room = table.term_room = 0


class _Independent:
    def __init__(self, natural: Reals) -> None:
        self._precision, self._shift = natural[:, _PRECISION, None], natural[:, _SHIFT, None]

    def draw(self, count: int, rng: np.random.Generator) -> Reals:
        draws = rng.standard_normal((len(self._precision), count))
        draws *= self._precision**-0.5
        draws += self._shift / self._precision
        return draws

    def covariance_times(self, matrix: Reals) -> Reals:
        return matrix / self._precision


class FactorisedStore(Store):
    label = "factorised"
    keeps_covariance = False
    has_slow_modes = True
    is_reusable = False
    is_direct = False

    def __init__(self, kernels: Library, binding: Binding, options: Options) -> None:
        super().__init__(kernels, binding, options)
        self._natural = _new_natural(binding.variables)
        self.monitored = monitored_list([(np.empty(binding.variables - 1), np.empty(binding.variables - 1))])
        self._arranged = [self._arrange(name, table) for name, table in self._tables.items()]
        self._links = [sites for sites in self._arranged if sites.name == "link"]
        self._observations = [sites for sites in self._arranged if sites.name != "link"]

        shards = max((sites.threads for sites in self._arranged), default=1)
        most_terms = max((sites.most_terms_in_a_block for sites in self._arranged), default=0)
        self._copies = [_new_natural(binding.variables) for _ in range(shards)] if shards > 1 else []
        # A cavity is two numbers, and a nonlinear site keeps those of two rows.
        self._shards = [
            FactorisedShard(natural=self._natural, scratch=aligned_zeros(4 * most_terms)) for _ in range(shards)
        ]
        self._row_precisions = {sites.name: aligned_zeros(sites.table.count * sites.lanes) for sites in self._arranged}

    def _arrange(self, name: str, table: FormTable) -> ArrangedTable:
        sites = arrange(self._kernels, name, table, self._binding.variables, threads.allowed(self._options))
        # Only the search for a contradiction reads the rows again, and that takes two constraints or an exact row.
        if sites.is_packed and self._binding.constraint.count < 2 and not self._binding.exact.count:
            _release_rows(table)
        return sites

    # Starting

    def begin(self, shared: SharedVariables | None) -> None:
        self._shared = shared
        self._blocks: GaussianBlocks | None = None
        self._correction = Correction(Verdict())
        self._start = np.zeros_like(self._natural)  # the prior times the incoming message
        self._start[:, _PRECISION] = 1.0 / self._binding.prior[: len(self._natural)]
        if shared:
            shared.incoming = incoming = shared.incoming.uncoupled()
            # A shift without any precision is rounding, and would put a flat cavity's centre far away.
            shift = incoming.shift * (incoming.precision != 0.0)
            self._start[shared.variables] += np.column_stack((incoming.precision, shift))
        self._natural[:] = self._start
        for sites in self._arranged:
            sites.table.message = aligned_zeros(2 * sites.terms)
        if shared:
            self._update(self._links, 1.0, is_backward=True)
        self._update(self._links, 1.0)
        if "nonlinear" in self._tables:
            self._start_nonlinear_priors(self._tables["nonlinear"])
        if "exact" in self._tables:
            self._add_noise(self._tables["exact"])

    def _start_nonlinear_priors(self, table: FormTable) -> None:
        """A variable whose prior is a nonlinear site may hang from a link, or a link from it, so the two alternate."""
        self._nonlinear_report = new_row_moments(table.count)
        for _ in range(_PRIOR_DEPTH):
            self._run_nonlinear(NonlinearSweep(is_starting=1), self._nonlinear_report)
            self._update(self._links, 1.0)

    def _add_noise(self, exact: FormTable) -> None:
        second_moment = self.forms(exact).variance + column(exact, "exact", "target") ** 2
        column(exact, "exact", "noise")[:] = _EXACT_NOISE * second_moment

    # Sweeping

    def sweep(self, damping: float) -> float:
        """Observations, then links from children to parents, then back: exact in one pass on a chain or a tree."""
        self._update(self._observations, damping)
        self._update(self._links, 1.0, is_backward=True)
        self._update(self._links, 1.0)
        return 1.0

    def _update(self, tables: list[ArrangedTable], damping: float, is_backward: bool = False) -> None:
        for shard in self._shards:
            shard.damping, shard.is_backward = damping, is_backward
        for sites in tables:
            if sites.name == "nonlinear":
                self._run_nonlinear(NonlinearSweep(damping=damping), self._nonlinear_report)
                continue
            kernel = self._kernels[f"factorised sweep {sites.name} {sites.lanes}"]
            for ranges in sites.rounds:
                if len(ranges) > 1:
                    self._run_on_copies(kernel, sites.table, ranges)
                else:
                    self._run_in_place(kernel, sites.table, ranges)

    def _shard(self, number: int, natural: Reals, blocks: range) -> FactorisedShard:
        shard = self._shards[number]
        shard.natural, shard.first, shard.stop = natural, blocks.start, blocks.stop
        return shard

    def _run_in_place(self, kernel: Kernel, table: FormTable, ranges: list[range], *outputs: RowMoments) -> int:
        """For one thread, or for a kernel that leaves the marginals alone. Returns the sum of the kernel's results."""
        shards = [self._shard(number, self._natural, blocks) for number, blocks in enumerate(ranges)]
        return sum(threads.together([functools.partial(kernel, table, shard, *outputs) for shard in shards]))

    def _run_on_copies(self, kernel: Kernel, table: FormTable, ranges: list[range]) -> None:
        def leave_change_in_copy(number: int) -> None:
            copy = self._copies[number]
            copy[:] = self._natural
            kernel(table, self._shard(number, copy, ranges[number]))
            copy -= self._natural

        threads.together([functools.partial(leave_change_in_copy, number) for number in range(len(ranges))])
        for change in self._copies[: len(ranges)]:
            self._natural += change

    def _unsharded(self) -> FactorisedShard:
        """For a kernel that does a whole table on one thread."""
        self._shards[0].natural = self._natural
        return self._shards[0]

    def _run_nonlinear(self, sweep: NonlinearSweep, report: RowMoments) -> int:
        shard = self._unsharded()
        shard.row_precision = self._row_precisions["nonlinear"]
        return self._kernels["factorised nonlinear"](sweep, self._binding, shard, report)

    def translate(self, step: Reals) -> Reals:
        """Every message into a variable moves alike, by step × the variable's precision / the messages' precision."""
        precision = self._natural[:, _PRECISION]
        from_messages = precision - self._start[:, _PRECISION]
        is_movable = from_messages > _LEAST_MOVABLE * precision
        message_step = np.zeros(len(precision))
        np.divide(np.append(0.0, step) * precision, from_messages, out=message_step, where=is_movable)
        for shard in self._shards:
            shard.step = message_step
        for sites in self._arranged:
            for ranges in sites.rounds:
                self._run_in_place(self._kernels[f"factorised translate {sites.lanes}"], sites.table, ranges)
        self._natural[:, _SHIFT] += message_step * from_messages
        return step * is_movable[1:]

    # Blocks

    def open_blocks(self, groups: Groups) -> GaussianBlocks:
        self._blocks = uncoupled_blocks(groups, self._natural)
        return self._blocks

    def read_blocks(self, blocks: GaussianBlocks) -> None:
        """The blocks point at the marginals themselves."""

    def absorb_blocks(self, blocks: GaussianBlocks) -> bool:
        """Whoever changed an uncoupled message has changed the marginals too."""
        return True

    # Reading the posterior

    def moments(self) -> tuple[Reals, Reals]:
        mean, variance = self.monitored[0].mean, self.monitored[0].variance
        np.reciprocal(self._natural[1:, _PRECISION], out=variance)
        np.multiply(self._natural[1:, _SHIFT], variance, out=mean)
        if self._correction.covariance:
            variance[:] = self._correction.covariance.variance[1:]
        return mean, variance

    def forms(self, table: FormTable) -> RowMoments:
        report = new_row_moments(table.count)
        self._kernels["factorised forms"](table, self._unsharded(), report)
        if self._correction.covariance and table.count:
            report.variance[:] = self._correction.covariance.of_forms(table)
        return report

    def gaussian(self) -> Gaussian:
        return self._correction.gaussian or _Independent(self._natural)

    def correct_variances(self, sweeps: int) -> Verdict:
        if self._options.gaussians == "auto":
            self._correction = self._corrected(sweeps)
        return self._correction.verdict

    def _corrected(self, sweeps: int) -> Correction:
        if self._shared:
            return left_alone("a message from other rows")
        if self._blocks and len(self._blocks.shift):
            return left_alone("branches on random values")
        if has_hard_constraints(self._binding):
            return left_alone("observations that have no noise")
        precision = precision_of(self._kernels, self._start[:, _PRECISION], self._arranged, self._row_precisions)
        mean, variance = (np.append(0.0, moment) for moment in self.moments())
        targets = targets_of(self._binding, self._arranged)
        fit = SweptFit(precision, mean, variance, sweeps, targets, has_links=bool(self._links))
        return correct(fit, most_forms(self._binding))

    def outgoing(self, shared: SharedVariables, is_base_block: NDArray[np.bool_]) -> Message:
        """Each shared marginal, divided by its prior, the incoming message and the messages of the base."""
        marginal = self._natural[shared.variables]
        rest = without_rounding(marginal - self._start_times_base(shared, is_base_block)[shared.variables], marginal)
        mean = marginal[:, _SHIFT] / marginal[:, _PRECISION]
        precision = rest[:, _PRECISION].copy()
        return replace(shared.incoming, anchor=mean, precision=precision, slope=rest[:, _SHIFT] - precision * mean)

    def _start_times_base(self, shared: SharedVariables, is_base_block: NDArray[np.bool_]) -> Reals:
        total = self._start.copy()
        if blocks := self._blocks:
            of_base = is_base_block.repeat(np.diff(blocks.groups.start))
            np.add.at(total, blocks.groups.member[of_base], np.column_stack((blocks.precision, blocks.shift))[of_base])
        for sites in self._arranged:
            table, lanes = sites.table, sites.lanes
            is_base = shared.is_base(self._tables[sites.name].origin[: sites.rows])
            if not is_base.any():
                continue
            if sites.is_packed:
                # A padding lane has the row −1, which picks the appended False.
                is_base = np.append(is_base, False)[table.order[: table.count * lanes]]
            block, lane = np.divmod(np.flatnonzero(is_base), lanes)
            terms, owner = spans(table.start[block], table.start[block + 1] - table.start[block])
            variables = table.variable[terms * lanes + lane[owner]]
            if sites.is_packed:
                variables //= 2  # packing doubles them
            np.add.at(total, variables, table.message.reshape(-1, 2, lanes)[terms, :, lane[owner]])
        return total

    def weigh(self) -> SiteEvidence:
        weighed = [self._weigh_table(sites, None) for sites in self._arranged]
        log_volume = 0.5 * float(np.log(2 * np.pi / self._natural[1:, _PRECISION]).sum())
        total = sum(log_weight for log_weight, _ in weighed) + log_volume
        if self._shared:
            shared_means = self.moments()[0][self._shared.variables - 1]
            total += self._shared.incoming.at(shared_means).log_scale
        by_row = functools.cache(lambda: {sites.name: self._weigh_each_row(sites) for sites in self._arranged})
        return SiteEvidence(total, by_row, any(improper for _, improper in weighed))

    def _weigh_table(self, sites: ArrangedTable, report: RowMoments | None) -> tuple[float, int]:
        """The sum of the rows' terms of the log evidence, and how many blocks met an improper cavity."""
        if sites.name == "nonlinear":
            report = report or self._nonlinear_report
            improper = self._run_nonlinear(NonlinearSweep(), report)
            return float(report.log_weight.sum()), improper
        for shard in self._shards:
            shard.is_reporting, shard.row_precision = report is not None, self._row_precisions[sites.name]
        kernel = self._kernels[f"factorised weigh {sites.name} {sites.lanes}"]
        total, improper = 0.0, 0
        for ranges in sites.rounds:
            improper += self._run_in_place(kernel, sites.table, ranges, report or RowMoments())
            total += sum(shard.log_weight for shard in self._shards[: len(ranges)])
        return total, improper

    def _weigh_each_row(self, sites: ArrangedTable) -> RowMoments:
        report = new_row_moments(sites.table.count * sites.lanes)
        self._weigh_table(sites, report)
        if not sites.is_packed:
            return report
        unpacked = new_row_moments(sites.rows)
        self._kernels[f"factorised unpack {sites.lanes}"](sites.table, report, unpacked)
        return unpacked
