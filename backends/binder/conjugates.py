"""Beta, Dirichlet and Gamma variables, and the sufficient statistics that their conjugate factors add to them.

Such a variable is a run of `Component`s, which are its natural parameters up to constants: a Dirichlet's counts, of
which a Beta has two, or a Gamma's shape and rate. A conjugate factor is

    exp(log_scale) × p^count (1 − p)^other_count    or    exp(log_scale) × λ^count exp(−other_count λ),

so multiplying by it adds the two counts to two components.
"""

import math

from funfer.backends.binder import case_tables
from funfer.backends.evaluator.heap import ABOVE_FAULT, fail_if, push, record, records, succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import Operand, Pointer, Value, View
from funfer.runtime.abi.binding import BindFault
from funfer.runtime.abi.conjugates import Component, Statistic
from funfer.runtime.abi.discrete import NEVER
from funfer.runtime.native.structs import Struct

NO_COMPONENT = -1
# The `scale` of a value that is a variable itself.
BETA_REFERENCE, GAMMA_REFERENCE = 0.5, 1.0


class ConjugateValue(Struct):
    """`scale` times a Gamma variable, or over it; or a Dirichlet's component; or with `NO_COMPONENT` just `scale`.

    A Dirichlet's `scale` is only a value in its range, which stands for it where parameters are checked.
    """

    component: int
    scale: float


@subroutine
def _new_value(code: Code, binding: View, component: Value, scale: Value) -> Value:
    is_zero = scale == 0.0
    return record(code, binding, ConjugateValue, component=is_zero.select(NO_COMPONENT, component), scale=scale).address


def new_value(code: Code, binding: View, component: Operand, scale: Operand) -> Value:
    return succeeded(_new_value(code, binding, code.value(component), code.value(scale)))


def component(binding: View, number: Operand) -> View:
    return records(binding.components, Component, number)


@subroutine
def _new_variable(code: Code, binding: View, prior: Pointer, count: Operand, width: Operand) -> Value:
    first: Value = binding.components.count // len(Component.fields)
    push(code, binding, binding.components, count * len(Component.fields))
    for k in code.range(count):
        own = component(binding, first + k)
        own.prior, own.posterior, own.base = prior[k], prior[k], 0.0
        own.first, own.width = first, width
    return code.value(first + 1)


def new_variable(code: Code, binding: View, prior: Pointer, count: Operand, width: Operand) -> Value:
    """Returns its first component. `width` says what kind of variable it is, as `Component` describes."""
    return succeeded(_new_variable(code, binding, prior, count, width)) - 1


def new_scalar(code: Code, binding: View, first: Value, second: Value, is_gamma: bool) -> Value:
    """A value that is a new Beta(first, second), or a new Gamma with that shape and rate."""
    prior = code.scratch(first.type, 2)
    prior[0], prior[1] = first, second
    number = new_variable(code, binding, prior, count=2, width=0 if is_gamma else 2)
    return new_value(code, binding, number, GAMMA_REFERENCE if is_gamma else BETA_REFERENCE)


def partner(code: Code, binding: View, number: Value) -> Value:
    """The other component of a Beta or a Gamma, if there is one."""
    other = code.cell(NO_COMPONENT)
    with code.when(number >= 0):
        first = component(binding, number).first
        other.value = (number == first).select(first + 1, first)
    return code.value(other.value)


def _count_now(code: Code, binding: View, statistic: View, origin: Operand) -> None:
    succeeded(case_tables.weigh(code, binding, statistic.log_scale, origin))
    for number, count in ((statistic.component, statistic.count), (statistic.other, statistic.other_count)):
        with code.when(number >= 0):
            component(binding, number).posterior += count
            component(binding, number).base += (binding.is_in_rows == 0).select(count, 0.0)


@subroutine
def _add_statistic(code: Code, binding: View, statistic: View, is_gated: Value, origin: Operand) -> Value:
    with code.when(~is_gated):
        _count_now(code, binding, statistic, origin)
        code.leave(ABOVE_FAULT)
    code.leave_if(statistic.log_scale == -math.inf, NEVER + ABOVE_FAULT)
    fail_if(code, binding, ~(statistic.log_scale < math.inf), BindFault.NOT_FINITE, origin=origin)
    copy = View(Statistic, push(code, binding, binding.statistics, len(Statistic.fields)))
    for name in Statistic.fields:
        setattr(copy, name, getattr(statistic, name))
    return code.value(binding.statistics.count // len(Statistic.fields) + ABOVE_FAULT)


def add_statistic(code: Code, binding: View, is_gated: Value, origin: Operand, **fields: Operand) -> Value:
    """Counts a `Statistic` at once and returns 0, unless it `is_gated`.

    Then it is kept for the sweeps, and the result is its leaf: its number plus 1, or `NEVER` if it has no weight. A
    fault gives less than `NEVER`.
    """
    statistic = code.local(Statistic)
    for name, value in fields.items():
        setattr(statistic, name, value)
    return _add_statistic(code, binding, statistic, is_gated, origin) - ABOVE_FAULT
