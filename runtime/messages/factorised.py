"""The factorised store: an independent Gaussian per variable, in time and memory proportional to the data."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from funfer.runtime.frames import Reals, aligned_zeros
from funfer.runtime.messages.convergence import tracks
from funfer.runtime.messages.layout import LANES, PARAMETERS, SITES, Binding, Marginals, Report, Sweep, Table
from funfer.runtime.messages.library import Library
from funfer.runtime.messages.store import Weights, new_report

_FEWEST_PACKED = 256
_DEPTH = 3

# An exact observation gets noise of this share of its prior's second moment, since a precision cannot be infinite here.
_EXACT = 1e-22


@dataclass(frozen=True)
class _Sites:
    name: str
    lanes: int
    rows: int
    table: Table


class Factorised:
    is_direct = False

    def __init__(self, kernels: Library, binding: Binding) -> None:
        self._kernels, self._binding = kernels, binding
        self._prior = 1.0 / binding.prior[: binding.variables]
        self.natural = aligned_zeros(2 * binding.variables).reshape(-1, 2)
        self.natural[:, 0] = self._prior
        self.tracks = tracks([(np.empty(binding.variables - 1), np.empty(binding.variables - 1))])
        self._marginals = Marginals(natural=self.natural)
        tables = {name: table for name in SITES if (table := getattr(binding, name)) and table.count}
        self._sites = [self._arrange(name, table) for name, table in tables.items()]
        widths = (int(np.diff(s.table.start[: s.table.count + 1]).max()) * s.lanes for s in self._sites)
        self._marginals.scratch = aligned_zeros(4 * max(widths, default=0))
        self._links = [sites for sites in self._sites if sites.name == "link"]
        self._update(self._links, 1.0)
        if "curve" in tables:
            # A variable with a curve for its prior may hang from a link, or a link from it.
            self._curve_report = new_report(tables["curve"].count)
            for _ in range(_DEPTH):
                self._curves(Sweep(is_starting=1), self._curve_report)
                self._update(self._links, 1.0)
        if "exact" in tables:
            prior, parameters = self.forms(tables["exact"]), tables["exact"].parameter.reshape(-1, 3)
            parameters[: len(prior.mean), 0] = _EXACT * (prior.variance + parameters[: len(prior.mean), 1] ** 2)

    def _arrange(self, name: str, table: Table) -> _Sites:
        """Links stay in their order, one to a block, so that a sweep runs along each chain."""
        if name in ("link", "exact", "curve") or table.count < _FEWEST_PACKED:
            table.message = np.zeros(2 * table.start[table.count])
            return _Sites(name, 1, table.count, table)
        blocks = table.count // LANES + 256
        packed = Table(start=np.empty(blocks + 1, np.int64), order=np.empty(blocks * LANES, np.int32))
        self._kernels["factorised arrange"](table, packed)
        terms = LANES * int(packed.start[packed.count])
        packed.variable, packed.coefficient = np.empty(terms, np.int32), aligned_zeros(terms)
        packed.parameter = aligned_zeros(packed.count * LANES * len(PARAMETERS[name]))
        packed.coefficient_at = np.empty(terms // LANES, np.int32)
        packed.parameter_at = np.empty(packed.count * len(PARAMETERS[name]), np.int32)
        self._kernels[f"factorised pack {name}"](table, packed)
        packed.message = aligned_zeros(2 * terms)
        return _Sites(name, LANES, table.count, packed)

    def _update(self, tables: list[_Sites], damping: float, backward: bool = False) -> None:
        self._marginals.damping, self._marginals.backward = damping, backward
        for sites in tables:
            if sites.name == "curve":
                self._curves(Sweep(damping=damping), self._curve_report)
            else:
                self._kernels[f"factorised sweep {sites.name} {sites.lanes}"](sites.table, self._marginals)

    def _curves(self, sweep: Sweep, report: Report) -> int:
        return self._kernels["curves factorised"](sweep, self._binding, self._marginals, report)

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
        learned = precision - self._prior
        movable = learned > 1e-6 * precision
        self._marginals.step = scaled = np.zeros(len(precision))
        np.divide(np.append(0.0, step) * precision, learned, out=scaled, where=movable)
        for sites in self._sites:
            self._kernels[f"factorised translate {sites.lanes}"](sites.table, self._marginals)
        self.natural[:, 1] += scaled * learned
        return step * movable[1:]

    def forms(self, table: Table) -> Report:
        report = new_report(table.count)
        self._kernels["factorised forms"](table, self._marginals, report)
        return report

    def weigh(self) -> Weights:
        reports = [new_report(sites.table.count * sites.lanes) for sites in self._sites]
        improper = 0
        for sites, report in zip(self._sites, reports, strict=True):
            if sites.name == "curve":
                improper += self._curves(Sweep(), report)
                continue
            improper += self._kernels[f"factorised weigh {sites.name} {sites.lanes}"](
                sites.table, self._marginals, report
            )

        @functools.cache
        def by_row() -> dict[str, Report]:
            return {
                sites.name: self._unpacked(sites, report) for sites, report in zip(self._sites, reports, strict=True)
            }

        total = sum(float(report.log_weight.sum()) for report in reports)
        return Weights(total + 0.5 * float(np.log(2 * np.pi / self.natural[1:, 0]).sum()), by_row, improper > 0)

    def _unpacked(self, sites: _Sites, report: Report) -> Report:
        if sites.lanes == 1:
            return report
        unpacked = new_report(sites.rows)
        self._kernels["factorised unpack"](sites.table, report, unpacked)
        return unpacked
