"""Loopy belief propagation on the core: the tables that the junction tree could not afford to absorb.

Each table f sends a message m(f → v) to each of its variables, and `marginals` has the product M(v) of those that v
receives. Both are held as logarithms. A zero could not be divided out again, so `marginals` leaves those out, and
`zeros` counts them. A table's update is

    cavity(v) = M(v) / m(f → v),
    belief(f) ∝ f × Π cavity(v),
    m(f → v) ∝ (that product, summed over the other variables) / cavity(v).

Bethe's estimate of the log mass is Σ log Z(f) + Σ (1 − d(v)) log Z(v). Here Z(f) is the sum of f × Π cavity(v), Z(v) is
the sum of M(v), and d(v) is the number of v's tables. It does not depend on how the messages are scaled.
"""

import math

from funfer.backends.discrete.scopes import case_count, project
from funfer.backends.discrete.softmax import normalise
from funfer.backends.llvm.arithmetic import maximum
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Value, View
from funfer.backends.numerics.special import exp, log


def propagate(code: Code, network: View) -> None:
    """Updates the messages forward and back. Then sets the core's beliefs, and adds Bethe's estimate to `log_mass`."""
    core, count = network.core, network.core_count
    for k in code.range(count):
        _update_table(code, network, core[k], network.damping)
    for k in code.range(count - 1, -1, -1):
        _update_table(code, network, core[k], network.damping)
    for k in code.range(count):
        network.log_mass += _update_table(code, network, core[k], code.value(0.0)).bits(REAL)
    for variable in code.range(network.variables):
        with code.when(network.node[variable] >= 0):
            network.log_mass += _log_normaliser(code, network, variable)


@subroutine
def _update_table(code: Code, network: View, table: Value, damping: Value) -> Value:
    """Sets the table's belief, and moves its messages by the fraction `damping` of their steps.

    Returns the bits of log Z(f) − Σ log Z(v) over its variables, which is its share of Bethe's estimate.
    """
    cases, start, stop = case_count(network, table), network.start[table], network.stop[table]
    joint, cavity, value_in = network.joint, network.cavity, network.positions
    log_mass = code.cell(0.0)
    for case in code.range(cases):
        joint[case] = network.log_table[network.first[table] + case]
    for position in code.range(start, stop):
        log_normaliser = _log_normaliser(code, network, network.scope[position])
        log_cavity_scale = _set_cavity(code, network, position)
        log_mass.value -= log_normaliser - log_cavity_scale
        _list_values(code, network, table, position)
        for case in code.range(cases):
            joint[case] += cavity[value_in[case]]

    belief = network.belief + network.first[table]
    for case in code.range(cases):
        belief[case] = joint[case]
    log_mass.value += normalise(code, belief, cases)
    # A variable without a possible value has given +∞ or NaN.
    log_mass.value = (log_mass.value < math.inf).select(log_mass.value, -math.inf)

    with code.when((damping > 0.0) & (log_mass.value > -math.inf)):
        for position in code.range(start, stop):
            _send(code, network, table, position, damping)
    return log_mass.value.bits()


def _log_normaliser(code: Code, network: View, variable: Value) -> Value:
    """log Z(v)."""
    for value in code.range(network.sizes[variable]):
        at = network.node[variable] + value
        network.mass[value] = (network.zeros[at] == 0).select(network.marginals[at], -math.inf)
    return normalise(code, network.mass, network.sizes[variable])


def _list_values(code: Code, network: View, table: Value, position: Value) -> None:
    """Sets `positions` to the value that the variable at this position has in each of the table's cases."""
    scope, count = network.scope + network.start[table], network.stop[table] - network.start[table]
    project(code, network.sizes, scope, count, network.scope + position, 1, network.positions)


def _set_cavity(code: Code, network: View, position: Value) -> Value:
    """Sets `cavity` to the log cavity less its largest value, which it returns."""
    variable, cavity = network.scope[position], network.cavity
    marginal, message = network.marginals + network.node[variable], network.messages + network.edge[position]
    zeros, largest = network.zeros + network.node[variable], code.cell(-math.inf)
    for value in code.range(network.sizes[variable]):
        is_possible = zeros[value] == _is_zero(message[value])
        cavity[value] = is_possible.select(marginal[value] - _finite_part(message[value]), -math.inf)
        largest.value = maximum(cavity[value], largest.value)
    for value in code.range(network.sizes[variable]):
        cavity[value] = (cavity[value] > -math.inf).select(cavity[value] - largest.value, -math.inf)
    return largest.value


def _is_zero(log_message: Value) -> Value:
    """As 1 or 0."""
    return (log_message == -math.inf).bits()


def _finite_part(log_message: Value) -> Value:
    return (log_message == -math.inf).select(0.0, log_message)


def _send(code: Code, network: View, table: Value, position: Value, damping: Value) -> None:
    """Updates the message to the variable at this position, from `joint`."""
    variable, cases = network.scope[position], case_count(network, table)
    values = network.sizes[variable]
    joint, cavity, value_in = network.joint, network.cavity, network.positions
    _set_cavity(code, network, position)
    _list_values(code, network, table, position)

    # Each value's log sum is peak + log(mass), from a peak of its own, so that a rare value keeps its digits.
    peak, mass = network.peak, network.mass
    for value in code.range(values):
        peak[value] = -math.inf
        mass[value] = 0.0
    for case in code.range(cases):
        peak[value_in[case]] = maximum(joint[case], peak[value_in[case]])
    for case in code.range(cases):
        mass[value_in[case]] += (joint[case] > -math.inf).select(exp(joint[case] - peak[value_in[case]]), 0.0)

    undamped, largest = peak, code.cell(-math.inf)
    for value in code.range(values):
        undamped[value] = peak[value] + (log(mass[value]) - cavity[value])  # NaN where the cavity is zero
        largest.value = maximum(undamped[value], largest.value)

    # A value that the cavity rules out keeps its old message. One that this table rules out goes to zero undamped.
    marginal, message = network.marginals + network.node[variable], network.messages + network.edge[position]
    for value in code.range(values):
        with code.when(cavity[value] > -math.inf):
            old, target = message[value], undamped[value] - largest.value
            new = ((old > -math.inf) & (target > -math.inf)).select(old + damping * (target - old), target)
            message[value] = new
            marginal[value] += _finite_part(new) - _finite_part(old)
            network.zeros[network.node[variable] + value] += _is_zero(new) - _is_zero(old)
