"""The kernel that updates each gate in turn. With a damping of 0 it leaves the continuous messages, and only weighs."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from funfer.backends.ep.gates import case as gaussian_case
from funfer.backends.ep.gates import nonlinear
from funfer.backends.ep.gates.conjugates import Conjugates
from funfer.backends.ep.gates.gaussians import Gaussians
from funfer.backends.ep.rows import MeanAndVariance
from funfer.backends.evaluator.heap import records
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import Value, View
from funfer.backends.numerics.special import exp, log, log_add
from funfer.runtime.abi.discrete import DEAD, NEVER, FactorTable, Role

_INTERRUPTED = 1


def sweep(has_nonlinear_sites: bool, code: Code, gates: View, network: View, binding: View) -> None:
    for gate in code.range(gates.sites.count):
        code.leave_if(is_interrupted(code, every=16))
        outcome = code.routine("ep.gates.update", partial(_update, has_nonlinear_sites), gates, network, binding, gate)
        code.leave_if(outcome == _INTERRUPTED)


def _update(has_nonlinear_sites: bool, code: Code, gates: View, network: View, binding: View, number: Value) -> None:
    """A gate whose cavity, or any of whose cases, is improper gets a `log_weight` of NaN and sends nothing more."""
    gate = _Gate(code, gates, binding, number, has_nonlinear_sites)
    gates.log_weight[number] = log_weight = gate.gaussians.divide() + gate.conjugates.divide()
    code.leave_if(log_weight != log_weight)

    table, log_total = gates.first_table + number, code.cell(-math.inf)
    first_entry = network.first[table]
    for entry in code.range(first_entry, network.first[table + 1]):
        code.leave_if(is_interrupted(code, every=16), _INTERRUPTED)
        with code.when(network.log_table[entry] > -math.inf):
            _choose_case(code, gates, network, table, entry - first_entry)
            log_mass = gate.solve_case()
            with code.when(~(log_mass < math.inf)):
                gates.log_weight[number] = math.nan
                code.leave()
            log_discrete_cavity = log(network.belief[entry]) - network.log_table[entry]
            log_case_weight = log_discrete_cavity + log_mass
            network.log_table[entry] = log_mass
            with code.when(log_case_weight > -math.inf):
                log_total.value = log_add(log_total.value, log_case_weight)
                gate.mix_in_case(share=code.value(exp(log_case_weight - log_total.value)))

    with code.when((log_total.value > -math.inf) & (gates.damping > 0.0)):
        gate.gaussians.send(gates.damping)
        gate.conjugates.send(gates.damping)


def _choose_case(code: Code, gates: View, network: View, table: Value, case_number: Value) -> None:
    """Sets `chosen` to the digits of the case's number, whose first variable changes fastest."""
    rest = code.cell(case_number)
    for position in code.range(network.start[table], network.stop[table]):
        variable = network.scope[position]
        size = network.sizes[variable]
        gates.chosen[variable] = rest.value % size
        rest.value //= size


class _Leaf(NamedTuple):
    """What one factor table says in the case at hand. A `value` above 0 names a thing by its number plus 1."""

    table: Value
    role: Value
    value: Value

    def names(self, role: Role) -> Value:
        return (self.value > 0) & (self.role == int(role))

    @property
    def named(self) -> Value:
        return self.value - 1


class _Gate:
    """The continuous side of one gate."""

    def __init__(self, code: Code, gates: View, binding: View, number: Value, has_nonlinear_sites: bool) -> None:
        self._code, self._gates, self._binding, self._number = code, gates, binding, number
        self._has_nonlinear_sites = has_nonlinear_sites
        self.gaussians = Gaussians(code, gates, binding, number)
        self.conjugates = Conjugates(code, gates, binding, number)

    def _leaves(self) -> Iterator[_Leaf]:
        code, gates, binding = self._code, self._gates, self._binding
        for k in code.range(gates.sites.start[self._number], gates.sites.start[self._number + 1]):
            number = gates.sites.member[k]
            table, entry = records(binding.factor_tables, FactorTable, number), code.cell(0)
            for position in code.range(table.count - 1, -1, -1):
                variable = binding.scopes.items[table.scope + position]
                entry.value = entry.value * binding.sizes.items[variable] + gates.chosen[variable]
            yield _Leaf(number, table.role, binding.entries.items[table.first + entry.value])

    def solve_case(self) -> Value:
        """Applies the chosen case's sites to the cavity, and returns their log mass."""
        code, binding, case = self._code, self._binding, self.gaussians.case
        case.site_count = case.nonlinear_count = 0
        case.log_mass = 0.0
        self.conjugates.begin_case()
        for leaf in self._leaves():
            case.log_mass += (leaf.value == NEVER).select(-math.inf, 0.0)
            with code.when(leaf.names(Role.GAUSSIAN)):
                gaussian_case.activate(code, case, leaf.named)
            with code.when(leaf.names(Role.STATISTIC)):
                case.log_mass += self.conjugates.activate(leaf.named)
            if self._has_nonlinear_sites:
                with code.when(leaf.names(Role.NONLINEAR)):
                    nonlinear.activate(code, case, binding, leaf.named)
        gaussian_case.solve(code, case, self._update_nonlinear_sites)
        return code.value(case.log_mass + self.conjugates.log_mass())

    def _update_nonlinear_sites(self) -> None:
        if self._has_nonlinear_sites:
            nonlinear.update(self._code, self.gaussians.case, self._binding)

    def mix_in_case(self, share: Value) -> None:
        """Gives the case that was just solved this share of the mixture so far."""
        self.gaussians.mix_in_case(share)
        self.conjugates.mix_in_case(share)
        for leaf in self._leaves():
            with self._code.when((leaf.role == int(Role.CONJUGATE_QUERY)) & (leaf.value != DEAD)):
                moments = MeanAndVariance.at(self._gates.query_moments, leaf.table)
                self.conjugates.mix_in_query(leaf.named, moments, share)
