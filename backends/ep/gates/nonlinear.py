"""The curves inside one case of a gate."""

import math

from funfer.backends.ep.gates.inside import measure
from funfer.backends.ep.nonlinear_sites import refresh, site_at
from funfer.backends.llvm.arithmetic import maximum, sqrt
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Pointer, Value, View
from funfer.backends.numerics import linalg
from funfer.backends.numerics.special import log
from funfer.runtime.abi.gates import NONLINEAR_WORDS, ActiveNonlinearSite, ActiveSite


def _curve(case: View, k: Value) -> tuple[View, Pointer]:
    at = case.curves + k * NONLINEAR_WORDS
    return View(ActiveNonlinearSite, at.address), at + len(ActiveNonlinearSite.fields)


def activate(code: Code, case: View, binding: View, number: Value) -> None:
    curve, message = _curve(case, case.curve_count)
    curve.site, curve.log_weight = site_at(binding, number), 0.0
    for k in range(6):
        message[k] = 0.0
    case.curve_count += 1


def _log_message(precision: Value, shift: Value, at: Value) -> Value:
    return (shift - 0.5 * precision * at) * at


@subroutine
def update(code: Code, case: View, binding: View) -> None:
    """`log_mass` includes the messages as they are, and each curve's `log_weight` scales its own to the right mass."""
    form, mean, variance, old = code.local(ActiveSite), *(code.scratch(REAL, size) for size in (3, 3, 6))
    for k in code.range(case.curve_count):
        code.leave_if(~(case.log_mass > -math.inf))
        (curve, message), at_mean = _curve(case, k), code.cell(0.0)
        for j in code.range(curve.site.rows):
            form.row, old[2 * j], old[2 * j + 1] = curve.site.row + j, message[2 * j], message[2 * j + 1]
            measure(code, case, binding.auxiliary, form)
            mean[j], variance[j] = form.mean, (form.variance > 1e-13 * form.scale).select(form.variance, 0.0)
            at_mean.value += _log_message(old[2 * j], old[2 * j + 1], form.mean)
        log_weight = refresh(code, binding, curve.site, binding.auxiliary, mean, variance, message, 1.0) - at_mean.value
        case.log_mass += log_weight - curve.log_weight
        curve.log_weight = log_weight
        # Precision is added before any is taken away, so that the posterior stays proper.
        for step in code.range(2 * curve.site.rows):
            j = step % curve.site.rows
            precision, shift = message[2 * j] - old[2 * j], message[2 * j + 1] - old[2 * j + 1]
            with code.when((precision >= 0.0) ^ (step >= curve.site.rows)):
                form.row = curve.site.row + j
                measure(code, case, binding.auxiliary, form)
                pull, room = shift - precision * form.mean, 1.0 + precision * form.variance
                linalg.move(code, case.posterior, case.direction, pull / room, precision / room)
                gained = 0.5 * (pull * pull * form.variance / room - log(room))
                case.log_mass += _log_message(precision, shift, form.mean) + gained
                case.change = maximum(abs(pull) * sqrt(abs(form.variance)) + abs(room - 1.0), case.change)
