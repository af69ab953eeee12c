"""The joint store: one Gaussian over all variables, with every covariance."""

import numpy as np

from funfer.runtime.frames import Reals, aligned_zeros
from funfer.runtime.messages.layout import CHUNK, CONJUGATE, LANES, PARAMETERS, TRUNCATED, Binding, Dense, Report, Table
from funfer.runtime.messages.library import Library
from funfer.runtime.messages.store import Weights, new_report

# Kernels work through this many rows at a time. Between such panels, matrix products use the cache far better.
_PANEL = 2 * CHUNK


class Joint:
    def __init__(self, kernels: Library, binding: Binding) -> None:
        self._kernels, self._links = kernels, binding.link
        size = binding.variables
        stride = (size // CHUNK + 1) * CHUNK
        memory = aligned_zeros((2 * size + 7) * stride).reshape(-1, stride)
        self._dense = Dense(
            size=size,
            stride=stride,
            prior=binding.prior,
            factor=memory[:size],
            second=memory[size : 2 * size],
            residual=memory[-7],
            mean=memory[-6],
            variance=memory[-5],
            log_volume=memory[-4],
            work=memory[-3],
            sources=memory[-2].view(np.int64),
        )
        tables = ((name, getattr(binding, name)) for name in CONJUGATE + TRUNCATED)
        self._tables: dict[str, Table] = {name: table for name, table in tables if table.count}
        self._reports = {name: new_report(table.count) for name, table in self._tables.items()}
        self._truncated = [name for name in self._tables if name in TRUNCATED]
        for name, table in self._tables.items():
            table.message = np.zeros(2 * (table.count + LANES))
            if name in TRUNCATED:
                width = len(PARAMETERS[name])
                table.parameter[table.count * width :][: LANES * width] = 1.0
            elif kernels[f"joint fix {name}"](table) and name != "exact":
                self._dense.careful = 1
        self.is_direct = not self._truncated
        self._solve()

    def sweep(self, damping: float) -> None:
        self._dense.damping = damping
        for name in self._truncated:
            self._kernels[f"joint update {name}"](self._dense, self._tables[name], self._reports[name])
        if self._truncated:
            self._solve()

    def _solve(self) -> None:
        dense, kernels = self._dense, self._kernels
        kernels["joint start"](dense, self._links)
        if not dense.careful:
            for name, table in self._tables.items():
                if name != "exact":
                    kernels["joint accumulate"](dense, table)
            if not self._factorise():
                dense.careful = 1
                kernels["joint start"](dense, self._links)
        rotated = [name for name in self._tables if name == "exact" or (dense.careful and name != "link")]
        # Negative precisions go last, so that the factor is proper after every row.
        for sign in (1.0, -1.0) if rotated else ():
            dense.sign = sign
            for name in rotated:
                if sign > 0:
                    self._reports[name].log_weight[:] = 0.0
                kernels["joint rotate"](dense, self._tables[name], self._reports[name])
        dense.inverse = dense.careful or bool(rotated)
        self._invert()
        for name in self._truncated:
            kernels["joint forms"](dense, self._tables[name], self._reports[name])
        if any(np.isnan(self._reports[name].log_weight).any() for name in rotated):
            dense.variance[:] = np.nan

    def _factorise(self) -> bool:
        dense = self._dense
        factor, size = dense.factor, dense.size
        dense.variance[:size] = factor.diagonal()
        for first in reversed(range(0, size, _PANEL)):
            dense.first, dense.stop = _, stop = first, min(first + _PANEL, size)
            if stop < size:
                rows = stop + np.flatnonzero(factor[stop:, first:stop].any(axis=1))
                later = factor[rows, :stop]
                factor[first:stop, :stop] -= (later[:, first:].T / dense.residual[rows]) @ later
            if not self._kernels["joint factorise"](dense):
                return False
        return True

    def _invert(self) -> None:
        dense = self._dense
        factor, second = dense.factor, dense.second
        for first in range(0, dense.size, _PANEL):
            dense.first, dense.stop = _, stop = first, min(first + _PANEL, dense.size)
            if first:
                used = np.flatnonzero(factor[first:stop, :first].any(axis=0))
                earlier = used if 2 * len(used) < first else slice(first)
                second[first:stop, :first] = -factor[first:stop, earlier] @ second[earlier, :first]
            self._kernels["joint invert"](dense)
            if first and not dense.inverse:
                second[:first, first:stop] = second[first:stop, :first].T

    def moments(self) -> tuple[Reals, Reals]:
        return self._dense.mean[1 : self._dense.size], self._dense.variance[1 : self._dense.size]

    def watched(self) -> tuple[Reals, Reals]:
        """The sites' forms too, since a difference can still be moving when its far less certain terms seem not to."""
        (mean, variance), reports = self.moments(), [self._reports[name] for name in self._truncated]
        variances = np.concatenate([variance, *(report.variance for report in reports)])
        return np.concatenate([mean, *(report.mean for report in reports)]), variances

    def forms(self, table: Table) -> Report:
        report = new_report(table.count)
        self._kernels["joint forms"](self._dense, table, report)
        return report

    def weigh(self) -> Weights:
        reports, improper = {}, 0
        for name, table in self._tables.items():
            reports[name] = report = self.forms(table)
            report.log_weight[:] = self._reports[name].log_weight
            improper += self._kernels[f"joint weigh {name}"](table, report)
        total = sum(float(report.log_weight.sum()) for report in reports.values())
        return Weights(self._dense.log_volume[1 : self._dense.size], total, lambda: reports, improper > 0)
