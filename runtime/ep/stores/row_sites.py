"""The sweeps of any store that keeps covariances, apart from its linear algebra.

Each row has one message exp(shift u − ½ precision u²) on its form u. A sweep updates all of them in parallel, from the
posterior mean and variance of each form, and then solves for the posterior again.
"""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from funfer.runtime.abi import LANES, RowMoments, Total, new_row_moments, records
from funfer.runtime.abi.binding import CONJUGATE, PARAMETERS, TRUNCATED, Binding, FormTable
from funfer.runtime.abi.nonlinear import NonlinearSite, NonlinearSweep, SiteUse
from funfer.runtime.abi.stores import RowSweep
from funfer.runtime.ep.stores.store import SiteEvidence, Store
from funfer.runtime.library import Library
from funfer.runtime.messages.convergence import monitored_list
from funfer.runtime.native.structs import Reals
from funfer.runtime.options import Options

# The first sweeps find the units. Later rebalancing would only carry a diverging fit on, where it should start again.
_BALANCING_SWEEPS = 12
_MOST_HALVINGS = 30
_LONGEST_STEP = 2.0  # in the logarithm of a scale, whose likelihood is far from quadratic
# A step that widens some variance by more than this factor is halved, but only so many times for that reason.
_MOST_WIDENING, _HALVINGS_FOR_WIDENING = 100.0, 4


class RowSiteStore(Store):
    """A subclass turns the messages into a posterior. Its `moments` must work before it calls this constructor.

    `_reports` has the posterior of each row's form, and `_iterated` names the tables whose messages depend on it.
    """

    keeps_covariance = True
    has_slow_modes = False

    def __init__(self, kernels: Library, binding: Binding, options: Options) -> None:
        super().__init__(kernels, binding, options)
        self._reports = {name: new_row_moments(table.count) for name, table in self._tables.items()}
        self._messages = {name: np.empty(2 * (table.count + LANES)) for name, table in self._tables.items()}
        self._iterated = [name for name in self._tables if name not in CONJUGATE]
        self.is_direct = not self._iterated
        # The forms are monitored too, since a difference can still be moving when its far vaguer terms seem not to.
        forms = [(self._reports[name].mean, self._reports[name].variance) for name in self._iterated]
        self.monitored = monitored_list([self.moments(), *forms])
        self._has_begun = False  # until then the reports are zeros that take no memory
        self._sweep, self._total = RowSweep(), Total()
        self._truncated_updates = [
            kernels[f"rows update {name}"].on(self._sweep, table, self._reports[name])
            for name, table in self._tables.items()
            if name in TRUNCATED
        ]

    @abstractmethod
    def _solve(self) -> None:
        """Computes the posterior from the messages, and writes the reports of the tables in `_iterated`."""

    @abstractmethod
    def _is_proper(self) -> bool:
        """Whether the last `_solve` found a proper posterior."""

    @abstractmethod
    def _report_forms(self, table: FormTable, report: RowMoments) -> None:
        """Writes the posterior mean and variance of each row's form."""

    def _reset_messages(self) -> bool:
        """Gives conjugate rows their final messages, and the others their first.

        A row without noise has an infinite precision. Returns whether there is one outside the table `exact`.
        """
        has_noiseless_row = False
        for name, table in self._tables.items():
            table.message = self._messages[name]
            if self._has_begun:
                self._reports[name].log_weight.fill(0.0)
            if name not in CONJUGATE:
                table.message.fill(0.0)
            if name == "nonlinear":
                sites = records(self._binding.nonlinear_sites, NonlinearSite)
                is_scaled = (sites["is_scaled"] != 0) & (sites["use"] == SiteUse.ALWAYS)
                self._scale_rows = sites["row"][is_scaled] + 1
                self._sweeps_to_balance = _BALANCING_SWEEPS if (sites["rows"] > 1).any() else 0
                self._run_nonlinear(NonlinearSweep(is_starting=1))
            elif name in TRUNCATED:
                # The lanes beyond the last row are computed too, so they need harmless parameters.
                width = len(PARAMETERS[name])
                table.parameter[table.count * width : (table.count + LANES) * width] = 1.0
            else:
                noiseless_rows = self._kernels[f"rows fix {name}"](table)
                has_noiseless_row |= noiseless_rows > 0 and name != "exact"
        self._has_begun = True
        return has_noiseless_row

    def _solve_first(self) -> None:
        """Solves for the prior, and again if that shows it to be so vague that some sites need a first guess."""
        self._solve()
        if "nonlinear" in self._tables and self._run_nonlinear(NonlinearSweep(is_guessing=1)):
            self._solve()

    def _run_nonlinear(self, sweep: NonlinearSweep) -> int:
        return self._kernels["rows nonlinear"](sweep, self._binding, self._reports["nonlinear"])

    def sweep(self, damping: float) -> float:
        if self.is_direct:
            return 1.0
        self._sweep.damping = damping
        for update in self._truncated_updates:
            update()
        if "nonlinear" in self._tables:
            return self._step_nonlinear(damping)
        self._solve()
        return 1.0

    def _step_nonlinear(self, damping: float) -> float:
        """These sites may send negative precisions, so their step is halved until the posterior is proper and near."""
        if self._sweeps_to_balance:
            self._sweeps_to_balance -= 1
            if self._kernels["rows rebalance"](self._binding, self._reports["nonlinear"]):
                self._solve()
        message, form_means = self._messages["nonlinear"], self._reports["nonlinear"].mean
        old_message = message.copy()
        old_variance = self.moments()[1].copy()
        old_scales = form_means[self._scale_rows]
        self._run_nonlinear(NonlinearSweep(damping=damping))
        for halvings in range(_MOST_HALVINGS):
            self._solve()
            is_narrow = halvings >= _HALVINGS_FOR_WIDENING or (self.moments()[1] <= _MOST_WIDENING * old_variance).all()
            is_near = np.abs(form_means[self._scale_rows] - old_scales).max(initial=0.0) <= _LONGEST_STEP
            if is_narrow and is_near and self._is_proper():
                break
            message[:] = 0.5 * (message + old_message)
        return 0.5**halvings

    def translate(self, step: Reals) -> Reals:
        """Every sweep solves for the means, so nothing is gained by moving them."""
        return np.zeros_like(step)

    def forms(self, table: FormTable) -> RowMoments:
        report = new_row_moments(table.count)
        self._report_forms(table, report)
        return report

    def _weigh_rows(self, rest: float) -> SiteEvidence:
        """`rest` is the part of the total that belongs to no site."""
        total, improper = rest, 0
        for name, table in self._tables.items():
            report = self._reports[name]
            if name in CONJUGATE:
                self._kernels[f"rows total {name}"](table, self.monitored[0], report, self._total)
                total += self._total.value
                continue
            if name == "nonlinear":
                improper += self._run_nonlinear(NonlinearSweep())
            else:
                improper += self._kernels[f"rows weigh {name}"](table, report)
            total += report.log_weight.sum()
        self._only_totalled = [name for name in self._tables if name in CONJUGATE]
        return SiteEvidence(float(total), self._by_row, improper > 0)

    def _by_row(self) -> dict[str, RowMoments]:
        while self._only_totalled:
            name = self._only_totalled.pop()
            self._kernels[f"rows weigh {name}"](self._tables[name], self.monitored[0], self._reports[name])
        return self._reports
