"""The joint store: one Gaussian over all variables, with every covariance."""

from __future__ import annotations

import numpy as np

from funfer.runtime.abi import LANES, RowMoments, new_row_moments, records
from funfer.runtime.abi.binding import CONJUGATE, PARAMETERS, SITES, TRUNCATED, Binding, FormTable
from funfer.runtime.abi.nonlinear import NonlinearSite, NonlinearSweep, SiteUse
from funfer.runtime.abi.stores import CHUNK, Dense
from funfer.runtime.ep.stores.store import Weights
from funfer.runtime.library import Library
from funfer.runtime.messages.convergence import tracks
from funfer.runtime.messages.incoming import Incoming
from funfer.runtime.messages.shared_variables import SharedVariables
from funfer.runtime.native.structs import Reals, aligned_zeros

# Kernels work through this many rows at a time. Between such panels, matrix products use the cache far better.
_PANEL = 2 * CHUNK
_LONGEST_STEP = 2.0  # in the logarithm of a scale, whose likelihood is far from quadratic
_HALVINGS, _MOST_WIDENING = 30, 100.0


class Joint:
    def __init__(self, kernels: Library, binding: Binding) -> None:
        self._kernels, self._binding = kernels, binding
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
        tables = ((name, getattr(binding, name)) for name in SITES)
        self._tables: dict[str, FormTable] = {name: table for name, table in tables if table and table.count}
        self._reports = {name: new_row_moments(table.count) for name, table in self._tables.items()}
        self._truncated = [name for name in self._tables if name not in CONJUGATE]
        self._messages = {name: np.empty(2 * (table.count + LANES)) for name, table in self._tables.items()}
        self.is_direct, dense = not self._truncated, self.dense
        truncated = [(name, self._tables[name], self._reports[name]) for name in self._truncated]
        # The sites' forms too, since a difference can still be moving when its far less certain terms seem not to.
        self.tracks = tracks([self.moments(), *((report.mean, report.variance) for *_, report in truncated)])
        self._start = kernels["joint start"].on(dense, binding.link)
        self._updates = [
            kernels[f"joint update {name}"].on(dense, *structs) for name, *structs in truncated if name != "nonlinear"
        ]
        self._forms = [kernels["joint forms"].on(dense, *structs) for _, *structs in truncated]
        self._sums = [kernels["joint accumulate"].on(dense, t) for name, t in self._tables.items() if name != "exact"]
        self._factorise_panel, self._invert_panel = (
            kernels[f"joint {step}"].on(dense) for step in ("factorise", "invert")
        )
        self._pull: Reals | None = None

    def begin(self, shared: SharedVariables | None) -> None:
        """Reads the binding's rows, and holds their prior and any message that was heard."""
        self._incoming = Incoming(shared, self.dense.size) if shared else None
        self._pull, self._log_volume, self.dense.careful = None, 0.0, 0
        for name, table in self._tables.items():
            table.message = self._messages[name]
            table.message.fill(0.0)
            self._reports[name].log_weight.fill(0.0)
            if name == "nonlinear":
                sites = records(self._binding.nonlinear_sites, NonlinearSite)
                self._scale_rows = sites["row"][(sites["is_scaled"] != 0) & (sites["use"] == SiteUse.ALWAYS)] + 1
                self._curves(NonlinearSweep(is_starting=1))
            elif name in TRUNCATED:
                width = len(PARAMETERS[name])
                table.parameter[table.count * width : (table.count + LANES) * width] = 1.0
            elif self._kernels[f"joint fix {name}"](table) and name != "exact":
                self.dense.careful = 1
        self._solve()
        if "nonlinear" in self._tables and self._curves(NonlinearSweep(is_guessing=1)):
            self._solve()

    def _curves(self, sweep: NonlinearSweep) -> int:
        return self._kernels["nonlinear joint"](sweep, self._binding, self._reports["nonlinear"])

    def sweep(self, damping: float) -> float:
        """Curves may send negative precisions, and then move only as far as leaves the posterior proper."""
        self.dense.damping = damping
        for update in self._updates:
            update()
        if "nonlinear" not in self._tables:
            if self._updates:
                self._solve()
            return 1.0
        message = self._messages["nonlinear"]
        scales, before, variance = self._reports["nonlinear"].mean, message.copy(), self.moments()[1].copy()
        old_scales = scales[self._scale_rows]
        self._curves(NonlinearSweep(damping=damping))
        for halvings in range(_HALVINGS):
            self._solve()
            is_calm = halvings > 3 or (self.moments()[1] <= _MOST_WIDENING * variance).all()
            is_near = np.abs(scales[self._scale_rows] - old_scales).max(initial=0.0) <= _LONGEST_STEP
            if is_calm and is_near and not np.isnan(self.dense.variance[0]):
                break
            message[:] = 0.5 * (message + before)
        return 0.5**halvings

    def _solve(self) -> None:
        dense = self.dense
        self._start()
        if not dense.careful:
            for accumulate in self._sums:
                accumulate()
            if self._incoming:
                dense.factor[:, : dense.size] += self._incoming.triangle
            if (outcome := self._factorise()) < 0:
                dense.variance[:] = np.nan
                return
            if not outcome:
                dense.careful = 1
                self._start()
        is_rotated = dense.careful or "exact" in self._tables
        is_proper = not is_rotated or self._rotate()
        dense.inverse = is_rotated or self._pull is not None
        self._invert()
        if self._pull is not None:
            size = dense.size
            self._ungated = dense.mean[:size].copy(), dense.second[:size, :size] * np.sqrt(dense.residual[:size])
            self._apply_pull(self._pull)
        self._report()
        if not is_proper:
            dense.variance[:] = np.nan

    def _rotate(self) -> bool:
        """Negative precisions go last, so that the factor is proper after every row, if it is in the end."""
        names = [name for name in self._tables if name == "exact" or (self.dense.careful and name != "link")]
        rotated = [(self._tables[name], self._reports[name]) for name in names]
        rotated += [self._incoming.rows] if self._incoming and self.dense.careful else []
        for _, report in rotated:
            report.log_weight[:] = 0.0
        for self.dense.sign in (1.0, -1.0):
            for table, report in rotated:
                self._kernels["joint rotate"](self.dense, table, report)
        return not any(np.isnan(report.log_weight).any() for _, report in rotated)

    def _report(self) -> None:
        for forms in self._forms:
            forms()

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

    def _factorise(self) -> int:
        dense = self.dense
        factor, size = dense.factor, dense.size
        for first in reversed(range(0, size, _PANEL)):
            dense.first, dense.stop = _, stop = first, min(first + _PANEL, size)
            if stop < size:
                rows = stop + np.flatnonzero(factor[stop:, first:stop].any(axis=1))
                later = factor[rows, :stop]
                factor[first:stop, :stop] -= (later[:, first:].T / dense.residual[rows]) @ later
            if (outcome := self._factorise_panel()) < 1:
                return outcome
        return 1

    def _invert(self) -> None:
        dense = self.dense
        factor, second = dense.factor, dense.second
        for first in range(0, dense.size, _PANEL):
            dense.first, dense.stop = _, stop = first, min(first + _PANEL, dense.size)
            if first:
                used = np.flatnonzero(factor[first:stop, :first].any(axis=0))
                earlier = used if 2 * len(used) < first else slice(first)
                second[first:stop, :first] = -factor[first:stop, earlier] @ second[earlier, :first]
            self._invert_panel()
            if first and not dense.inverse:
                second[:first, first:stop] = second[first:stop, :first].T

    def moments(self) -> tuple[Reals, Reals]:
        return self.dense.mean[1 : self.dense.size], self.dense.variance[1 : self.dense.size]

    def sample(self, count: int, rng: np.random.Generator) -> Reals:
        dense, size = self.dense, self.dense.size
        if dense.inverse:
            root = dense.second[:size, :size] * np.sqrt(dense.residual[:size])
        else:
            sd = np.sqrt(dense.variance[:size])
            unit = np.divide(1.0, sd, out=np.zeros(size), where=sd > 0.0)
            spreads, axes = np.linalg.eigh(dense.second[:size, :size] * unit * unit[:, None])
            root = sd[:, None] * axes * np.sqrt(np.maximum(spreads, 0.0))
        return np.asarray(dense.mean[:size, None] + root @ rng.standard_normal((size, count)))

    def forms(self, table: FormTable) -> RowMoments:
        report = new_row_moments(table.count)
        self._kernels["joint forms"](self.dense, table, report)
        return report

    def from_rows(self, shared: SharedVariables) -> tuple[Reals, Reals]:
        """The precision matrix and the shifts of all the messages that are not the base's."""
        size = self.dense.size
        lower = Dense(size=size, stride=size, factor=np.zeros((size, size)))
        for name, table in self._tables.items():
            message = self._messages[name][: 2 * table.count].reshape(-1, 2)
            table.message = np.where(shared.is_base(table.origin[: table.count])[:, None], 0.0, message)
            self._kernels["joint accumulate"](lower, table)
            table.message = self._messages[name]
        matrix, shift = lower.factor + np.tril(lower.factor, -1).T, -lower.factor[:, 0]
        return (matrix, shift) if self._pull is None else (matrix + self._pull, shift + self._pull[0])

    def weigh(self) -> Weights:
        """It leaves cavities in the reports, so no sweep may follow."""
        dense, improper = self.dense, 0
        total = self._log_volume + dense.log_volume[1 : dense.size].sum()
        for name, table in self._tables.items():
            report = self._reports[name]
            if name in CONJUGATE:
                self._kernels["joint forms"](dense, table, report)
            improper += (
                self._curves(NonlinearSweep())
                if name == "nonlinear"
                else self._kernels[f"joint weigh {name}"](table, report)
            )
            total += report.log_weight.sum()
        if self._incoming:
            total += self._incoming.log_at(dense.mean) + (
                self._incoming.rows[1].log_weight.sum() if dense.careful else 0.0
            )
        return Weights(float(total), lambda: self._reports, improper > 0)
