"""The factorised store: an independent Gaussian per variable, in time and memory proportional to the data.

With several threads, each takes a shard of a table's blocks and its own copy of the marginals. Their changes are added
up, always in one order, a few times in each sweep.
"""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from funfer.runtime import jit
from funfer.runtime.abi import LANES, NARROW, RowMoments, new_row_moments
from funfer.runtime.abi.binding import PARAMETERS, SITES, Binding, FormTable
from funfer.runtime.abi.nonlinear import NonlinearSweep
from funfer.runtime.abi.ragged import spans
from funfer.runtime.abi.stores import Marginals
from funfer.runtime.ep.stores.store import Weights
from funfer.runtime.jit import Kernel
from funfer.runtime.library import Library
from funfer.runtime.messages.convergence import tracks
from funfer.runtime.messages.shared_variables import SharedVariables
from funfer.runtime.native.structs import Ints, Reals, aligned_zeros
from funfer.runtime.native.threads import together

_FEWEST_PACKED = 256
_DEPTH = 3
_TERMS_PER_THREAD = 50_000
_TERMS_PER_VARIABLE, _MOST_ROUNDS = 10, 2  # for each thread in each round, so that merging costs little

# An exact observation gets noise of this share of its prior's second moment, since a precision cannot be infinite here.
_EXACT = 1e-22


@dataclass(frozen=True)
class _Sites:
    """`rounds` has the range of blocks that each thread takes in each round."""

    name: str
    lanes: int
    rows: int
    table: FormTable
    rounds: list[list[tuple[int, int]]]


class Factorised:
    is_direct = False

    def __init__(self, kernels: Library, binding: Binding, threads: int) -> None:
        self._kernels, self._binding, self._threads = kernels, binding, threads
        self.natural = aligned_zeros(2 * binding.variables, is_scattered=True).reshape(-1, 2)
        self.tracks = tracks([(np.empty(binding.variables - 1), np.empty(binding.variables - 1))])
        tables = {name: table for name in SITES if (table := getattr(binding, name)) and table.count}
        self._sites = [self._arrange(name, table) for name, table in tables.items()]
        self._links = [sites for sites in self._sites if sites.name == "link"]
        widest = max((int(np.diff(s.table.start[: s.table.count + 1]).max()) * s.lanes for s in self._sites), default=0)
        shards = max((len(sites.rounds[0]) for sites in self._sites), default=1)
        self._copies = [
            aligned_zeros(self.natural.size, is_scattered=True).reshape(-1, 2)
            for _ in range(shards if shards > 1 else 0)
        ]
        self._shards = [Marginals(natural=self.natural, scratch=aligned_zeros(4 * widest)) for _ in range(shards)]

    def begin(self, shared: SharedVariables | None) -> None:
        """Holds the prior, and any message that was heard."""
        self._shared, self._start = shared, np.zeros_like(self.natural)
        self._start[:, 0] = 1.0 / self._binding.prior[: len(self.natural)]
        if shared:
            shared.incoming = incoming = shared.incoming.uncoupled()
            # A shift without any precision is rounding, and would put a flat cavity's centre far away.
            self._start[shared.variables] += np.column_stack(
                (incoming.precision, incoming.shift * (incoming.precision != 0.0))
            )
        self.natural[:] = self._start
        for sites in self._sites:
            sites.table.message = aligned_zeros(2 * sites.lanes * int(sites.table.start[sites.table.count]))
        self._update(self._links if shared else [], 1.0, backward=True)
        self._update(self._links, 1.0)
        if (curves := self._binding.nonlinear) and curves.count:
            # A variable with a curve for its prior may hang from a link, or a link from it.
            self._curve_report = new_row_moments(curves.count)
            for _ in range(_DEPTH):
                self._curves(NonlinearSweep(is_starting=1), self._curve_report)
                self._update(self._links, 1.0)
        if (exact := self._binding.exact).count:
            prior, parameters = self.forms(exact), exact.parameter.reshape(-1, 3)
            parameters[: exact.count, 0] = _EXACT * (prior.variance + parameters[: exact.count, 1] ** 2)

    def _arrange(self, name: str, table: FormTable) -> _Sites:
        """Links stay in their order, one to a block, so that a sweep runs along each chain."""
        if name in ("link", "exact", "nonlinear") or table.count < _FEWEST_PACKED:
            return _Sites(name, 1, table.count, table, [[(0, table.count)]])
        lanes, width = LANES if jit.host().has_wide_registers else NARROW, len(PARAMETERS[name])
        blocks = table.count // lanes + 256
        packed = FormTable(start=np.empty(blocks + 1, np.int64), order=np.empty(blocks * lanes, np.int32))
        self._kernels[f"factorised arrange {lanes}"](table, packed)
        start = packed.start[: packed.count + 1]
        terms, parameters = int(start[-1]), packed.count * width
        packed.variable = np.empty(terms * lanes, np.int32)
        packed.coefficient, packed.coefficient_at = aligned_zeros(terms * lanes), np.empty(terms, np.int32)
        packed.parameter, packed.parameter_at = aligned_zeros(parameters * lanes), np.empty(parameters, np.int32)
        sites = _Sites(name, lanes, table.count, packed, self._rounds(start, terms * lanes))
        pack = functools.partial(self._kernels[f"factorised pack {name} {lanes}"], table, packed)
        for ranges in sites.rounds:
            together([functools.partial(pack, Marginals(first=first, stop=stop)) for first, stop in ranges])
        if self._binding.constraint.count < 2:
            # Nothing will look for a contradiction among these rows, so only their origins are needed again.
            table.start, table.variable = table.start[:0].copy(), table.variable[:0].copy()
            table.coefficient = table.parameter = np.empty(0)
            table.room = table.term_room = 0
        return sites

    def _rounds(self, start: Ints, terms: int) -> list[list[tuple[int, int]]]:
        """Cuts the blocks into ranges of equal work."""
        threads = max(min(self._threads, terms // _TERMS_PER_THREAD), 1)
        affordable = terms // (threads * _TERMS_PER_VARIABLE * len(self.natural))
        rounds = min(max(affordable, 1), _MOST_ROUNDS) if threads > 1 else 1
        work = start + np.arange(len(start))
        cuts = np.searchsorted(work, np.linspace(0, work[-1], rounds * threads + 1)).tolist()
        return [list(itertools.pairwise(cuts))[k::rounds] for k in range(rounds)]

    def _run(
        self, kernel: Kernel, sites: _Sites, ranges: list[tuple[int, int]], *more: RowMoments, is_writing: bool = False
    ) -> int:
        is_apart = is_writing and len(ranges) > 1

        def run(k: int) -> int:
            shard, own = self._shards[k], self._copies[k] if is_apart else self.natural
            shard.natural, (shard.first, shard.stop) = own, ranges[k]
            if not is_apart:
                return kernel(sites.table, shard, *more)
            own[:] = self.natural
            outcome = kernel(sites.table, shard, *more)
            own -= self.natural
            return outcome

        outcomes = together([functools.partial(run, k) for k in range(len(ranges))])
        for change in self._copies[: len(ranges) * is_apart]:
            self.natural += change
        return sum(outcomes)

    def _update(self, tables: list[_Sites], damping: float, backward: bool = False) -> None:
        for shard in self._shards:
            shard.damping, shard.backward = damping, backward
        for sites in tables:
            if sites.name == "nonlinear":
                self._curves(NonlinearSweep(damping=damping), self._curve_report)
                continue
            for ranges in sites.rounds:
                self._run(self._kernels[f"factorised sweep {sites.name} {sites.lanes}"], sites, ranges, is_writing=True)

    def _marginals(self) -> Marginals:
        self._shards[0].natural = self.natural
        return self._shards[0]

    def _curves(self, sweep: NonlinearSweep, report: RowMoments) -> int:
        return self._kernels["nonlinear factorised"](sweep, self._binding, self._marginals(), report)

    def sweep(self, damping: float) -> float:
        """Observations, then links from children to parents, then back: exact in one pass on a chain or a tree."""
        self._update(self._sites[len(self._links) :], damping)
        self._update(self._links, 1.0, backward=True)
        self._update(self._links, 1.0)
        return 1.0

    def moments(self) -> tuple[Reals, Reals]:
        """It also brings the tracks up to date."""
        mean, variance = self.tracks[0].mean, self.tracks[0].variance
        np.multiply(self.natural[1:, 1], np.reciprocal(self.natural[1:, 0], out=variance), out=mean)
        return mean, variance

    def sample(self, count: int, rng: np.random.Generator) -> Reals:
        precision, shift = self.natural[:, :1], self.natural[:, 1:]
        return (shift + np.sqrt(precision) * rng.standard_normal((len(precision), count))) / precision

    def translate(self, step: Reals) -> Reals:
        """Moves the means by `step`, by moving every message into each variable alike. Returns the step made."""
        precision = self.natural[:, 0]
        learned = precision - self._start[:, 0]
        movable, scaled = learned > 1e-6 * precision, np.zeros(len(precision))
        np.divide(np.append(0.0, step) * precision, learned, out=scaled, where=movable)
        for shard in self._shards:
            shard.step = scaled
        for sites in self._sites:
            for ranges in sites.rounds:
                self._run(self._kernels[f"factorised translate {sites.lanes}"], sites, ranges)
        self.natural[:, 1] += scaled * learned
        return step * movable[1:]

    def forms(self, table: FormTable) -> RowMoments:
        report = new_row_moments(table.count)
        self._kernels["factorised forms"](table, self._marginals(), report)
        return report

    def from_outside_rows(self, shared: SharedVariables) -> Reals:
        """The part of each variable's precision and shift that is the base's, or was heard."""
        total = self._start.copy()
        for sites in self._sites:
            table, lanes = sites.table, sites.lanes
            is_base = shared.is_base(getattr(self._binding, sites.name).origin[: sites.rows])
            if is_base.any():
                places = np.append(is_base, False)[table.order[: table.count * lanes]] if lanes > 1 else is_base
                block, lane = np.divmod(np.flatnonzero(places), lanes)
                terms, owner = spans(table.start[block], table.start[block + 1] - table.start[block])
                variables = table.variable[terms * lanes + lane[owner]] // min(lanes, 2)
                np.add.at(total, variables, table.message.reshape(-1, 2, lanes)[terms, :, lane[owner]])
        return total

    def _weigh(self, sites: _Sites, report: RowMoments | None) -> tuple[float, int]:
        """The rows' total, and how many blocks met an improper cavity."""
        if sites.name == "nonlinear":
            report = report or self._curve_report
            improper = self._curves(NonlinearSweep(), report)
            return float(report.log_weight.sum()), improper
        total, improper = 0.0, 0
        for shard in self._shards:
            shard.is_reporting = report is not None
        for ranges in sites.rounds:
            improper += self._run(
                self._kernels[f"factorised weigh {sites.name} {sites.lanes}"], sites, ranges, report or RowMoments()
            )
            total += sum(shard.log_weight for shard in self._shards[: len(ranges)])
        return total, improper

    def weigh(self) -> Weights:
        totals = [self._weigh(sites, None) for sites in self._sites]
        total = sum(own for own, _ in totals) + 0.5 * float(np.log(2 * np.pi / self.natural[1:, 0]).sum())
        if self._shared:
            total += self._shared.incoming.at(self.moments()[0][self._shared.variables - 1]).log_scale
        by_row = functools.cache(lambda: {sites.name: self._by_row(sites) for sites in self._sites})
        return Weights(total, by_row, any(improper for _, improper in totals))

    def _by_row(self, sites: _Sites) -> RowMoments:
        self._weigh(sites, report := new_row_moments(sites.table.count * sites.lanes))
        if sites.lanes == 1:
            return report
        unpacked = new_row_moments(sites.rows)
        self._kernels[f"factorised unpack {sites.lanes}"](sites.table, report, unpacked)
        return unpacked
