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
        self.dense = Dense(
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
                self.dense.careful = 1
        self.is_direct = not self._truncated
        self._pull: Reals | None = None
        self._log_volume = 0.0
        self._solve()

    def sweep(self, damping: float) -> None:
        self.dense.damping = damping
        for name in self._truncated:
            self._kernels[f"joint update {name}"](self.dense, self._tables[name], self._reports[name])
        if self._truncated:
            self._solve()

    def _solve(self) -> None:
        dense, kernels = self.dense, self._kernels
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
        dense.inverse = dense.careful or bool(rotated) or self._pull is not None
        self._invert()
        if self._pull is not None:
            size = dense.size
            self._ungated = dense.mean[:size].copy(), dense.second[:size, :size] * np.sqrt(dense.residual[:size])
            self._apply_pull(self._pull)
        self._report()
        if any(np.isnan(self._reports[name].log_weight).any() for name in rotated):
            dense.variance[:] = np.nan

    def _report(self) -> None:
        for name in self._truncated:
            self._kernels["joint forms"](self.dense, self._tables[name], self._reports[name])

    def pull(self, message: Reals) -> bool:
        """Sets the gates' message: a precision matrix, with the shifts in row 0. Returns if the posterior is proper."""
        is_first, self._pull = self._pull is None, message
        if is_first:
            self._solve()
        is_proper = self._apply_pull(message)
        self._report()
        return is_proper

    def _apply_pull(self, message: Reals) -> bool:
        """Works in the units of the posterior without the gates, whose covariance is root × rootᵀ."""
        (mean, root), dense, size = self._ungated, self.dense, self.dense.size
        try:
            factor = np.linalg.cholesky(np.eye(size) + root.T @ message @ root)
        except np.linalg.LinAlgError:
            dense.variance[:] = np.nan
            return False
        half = np.linalg.solve(factor, root.T)
        dense.second[:size, :size], dense.inverse = half.T @ half, False
        dense.mean[:size] = mean + half.T @ (half @ (message[0] - message @ mean))
        dense.variance[:size] = dense.second.diagonal()
        self._log_volume = -float(np.log(factor.diagonal()).sum())
        return True

    def _factorise(self) -> bool:
        dense = self.dense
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
        dense = self.dense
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
        return self.dense.mean[1 : self.dense.size], self.dense.variance[1 : self.dense.size]

    def watched(self) -> tuple[Reals, Reals]:
        """The sites' forms too, since a difference can still be moving when its far less certain terms seem not to."""
        (mean, variance), reports = self.moments(), [self._reports[name] for name in self._truncated]
        variances = np.concatenate([variance, *(report.variance for report in reports)])
        return np.concatenate([mean, *(report.mean for report in reports)]), variances

    def forms(self, table: Table) -> Report:
        report = new_report(table.count)
        self._kernels["joint forms"](self.dense, table, report)
        return report

    def weigh(self) -> Weights:
        reports, improper = {}, 0
        for name, table in self._tables.items():
            reports[name] = report = self.forms(table)
            report.log_weight[:] = self._reports[name].log_weight
            improper += self._kernels[f"joint weigh {name}"](table, report)
        total = self._log_volume + sum(float(report.log_weight.sum()) for report in reports.values())
        return Weights(self.dense.log_volume[1 : self.dense.size], total, lambda: reports, improper > 0)
