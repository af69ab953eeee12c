"""The kernel that updates each gate in turn. With no damping left to give, it only weighs them."""

import math
from collections.abc import Iterator
from functools import partial

from funfer.backends.ep.gates import inside, nonlinear
from funfer.backends.ep.gates.conjugates import Conjugates
from funfer.backends.ep.gates.gaussians import Gaussians
from funfer.backends.evaluator.heap import records
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import Value, View
from funfer.backends.numerics.special import exp, log, log_add
from funfer.runtime.abi.discrete import DEAD, NEVER, FactorTable, Role


def sweep(has_curves: bool, code: Code, gates: View, network: View, binding: View) -> None:
    for gate in code.range(gates.sites.count):
        code.routine("ep.gates.update", partial(_update, has_curves), gates, network, binding, gate)


def _leaves(code: Code, gates: View, binding: View, gate: Value) -> Iterator[tuple[Value, Value, Value]]:
    """The number, role and leaf of each of the gate's listings, in the case that is `chosen`."""
    for k in code.range(gates.sites.start[gate], gates.sites.start[gate + 1]):
        number = gates.sites.member[k]
        factor_table, at = records(binding.factor_tables, FactorTable, number), code.cell(0)
        for j in code.range(factor_table.count - 1, -1, -1):
            variable = binding.scopes.items[factor_table.scope + j]
            at.value = at.value * binding.sizes.items[variable] + gates.chosen[variable]
        yield number, factor_table.role, binding.entries.items[factor_table.first + at.value]


def _update(has_curves: bool, code: Code, gates: View, network: View, binding: View, gate: Value) -> None:
    gaussians, conjugates = Gaussians(code, gates, binding, gate), Conjugates(code, gates, binding, gate)
    gates.log_weight[gate] = log_weight = gaussians.divide() + conjugates.divide()
    code.leave_if(log_weight != log_weight)
    table, case, total = gates.first_table + gate, gaussians.case, code.cell(-math.inf)
    first = network.first[table]
    for entry in code.range(first, network.first[table + 1]):
        with code.when(network.log_table[entry] > -math.inf):
            rest = code.cell(entry - first)
            for position in code.range(network.start[table], network.stop[table]):
                size = network.sizes[network.scope[position]]
                gates.chosen[network.scope[position]], rest.value = rest.value % size, rest.value // size
            case.count, case.curve_count, case.log_mass = 0, 0, 0.0
            conjugates.begin()
            for _, role, leaf in _leaves(code, gates, binding, gate):
                case.log_mass += (leaf == NEVER).select(-math.inf, 0.0)
                with code.when((leaf > 0) & (role == int(Role.GAUSSIAN))):
                    inside.activate(code, case, leaf - 1)
                with code.when((leaf > 0) & (role == int(Role.STATISTIC))):
                    case.log_mass += conjugates.activate(leaf - 1)
                if has_curves:
                    with code.when((leaf > 0) & (role == int(Role.NONLINEAR))):
                        nonlinear.activate(code, case, binding, leaf - 1)
            inside.solve(code, case, partial(nonlinear.update, code, case, binding) if has_curves else lambda: None)
            log_mass = case.log_mass + conjugates.log_mass()
            with code.when(~(log_mass < math.inf)):
                gates.log_weight[gate] = math.nan
                code.leave()
            # The belief over the old message is the discrete variables' cavity.
            weight = log(network.belief[entry]) - network.log_table[entry] + log_mass
            network.log_table[entry] = log_mass
            with code.when(weight > -math.inf):
                total.value = log_add(total.value, weight)
                share = code.value(exp(weight - total.value))
                gaussians.include(share)
                conjugates.include(share)
                for number, role, leaf in _leaves(code, gates, binding, gate):
                    with code.when((role == int(Role.CONJUGATE_QUERY)) & (leaf != DEAD)):
                        conjugates.include_wanted(leaf - 1, gates.moments + 2 * number, share)
    with code.when((total.value > -math.inf) & (gates.damping > 0.0)):
        gaussians.send(gates.damping)
        conjugates.send(gates.damping)
