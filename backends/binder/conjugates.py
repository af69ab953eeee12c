"""Beta, Dirichlet and Gamma variables, and the tallies that their conjugate factors add to them.

Such a variable is a run of `Component`s: a Dirichlet's counts, of which a Beta has two, or a Gamma's shape and rate.
"""

import math

from funfer.backends.binder import case_tables
from funfer.backends.evaluator.heap import SHIFT, fail_if, push, record, records, succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import Operand, Pointer, Value, View
from funfer.runtime.abi.binding import BindFault
from funfer.runtime.abi.conjugates import Component, Statistic
from funfer.runtime.abi.discrete import NEVER
from funfer.runtime.native.structs import Struct


class Share(Struct):
    """`scale` times a Gamma variable, or over it; or a Dirichlet's component; or with `component` −1 just `scale`.

    A Dirichlet's `scale` is only a value at which densities are evaluated to find their constant factors.
    """

    component: int
    scale: float


@subroutine
def _share(code: Code, binding: View, component: Value, scale: Value) -> Value:
    return record(code, binding, Share, component=(scale == 0.0).select(-1, component), scale=scale).address


def share(code: Code, binding: View, component: Operand, scale: Operand) -> Value:
    return succeeded(_share(code, binding, code.value(component), code.value(scale)))


def component(binding: View, number: Operand) -> View:
    return records(binding.components, Component, number)


@subroutine
def _variable(code: Code, binding: View, prior: Pointer, count: Operand, width: Operand) -> Value:
    first: Value = binding.components.count // len(Component.fields)
    push(code, binding, binding.components, count * len(Component.fields))
    for k in code.range(count):
        own = component(binding, first + k)
        own.prior, own.posterior, own.base, own.first, own.width = prior[k], prior[k], 0.0, first, width
    return code.value(first + 1)


def variable(code: Code, binding: View, prior: Pointer, count: Operand, width: Operand) -> Value:
    """The first component of a new variable."""
    return succeeded(_variable(code, binding, prior, count, width)) - 1


def pair(code: Code, binding: View, first: Value, second: Value, is_gamma: bool) -> Value:
    """A new Beta or Gamma variable."""
    prior = code.scratch(first.type, 2)
    prior[0], prior[1] = first, second
    number = variable(code, binding, prior, 2, 0 if is_gamma else 2)
    return share(code, binding, number, 1.0 if is_gamma else 0.5)


def partner(code: Code, binding: View, number: Value) -> Value:
    """The other component of a Beta or a Gamma, or −1 for −1."""
    other = code.cell(-1)
    with code.when(number >= 0):
        other.value = 2 * component(binding, number).first + 1 - number
    return code.value(other.value)


@subroutine
def _statistic(code: Code, binding: View, statistic: View, is_gated: Value, origin: Operand) -> Value:
    with code.when(~is_gated):
        succeeded(case_tables.weigh(code, binding, statistic.log_scale, origin))
        for number, count in ((statistic.component, statistic.count), (statistic.other, statistic.other_count)):
            with code.when(number >= 0):
                component(binding, number).posterior += count
                component(binding, number).base += (binding.is_in_rows == 0).select(count, 0.0)
        code.leave(SHIFT)
    code.leave_if(statistic.log_scale == -math.inf, NEVER + SHIFT)
    fail_if(code, binding, ~(statistic.log_scale < math.inf), BindFault.NOT_FINITE, origin=origin)
    copy = View(Statistic, push(code, binding, binding.statistics, len(Statistic.fields)))
    for name in Statistic.fields:
        setattr(copy, name, getattr(statistic, name))
    return code.value(binding.statistics.count // len(Statistic.fields) + SHIFT)


def statistic(code: Code, binding: View, is_gated: Value, origin: Operand, **fields: Operand) -> Value:
    """Counts it at once, or if it `is_gated` keeps it and returns its leaf. A fault gives less than NEVER."""
    view = code.local(Statistic)
    for name, value in fields.items():
        setattr(view, name, value)
    return _statistic(code, binding, view, is_gated, origin) - SHIFT
