"""EP among the nonlinear sites of one case of a gate.

The case's `log_mass` includes the integral of the cavity times the sites' unscaled messages. Each site's `log_weight`
is the scale that gives its message the site's own mass, and `log_mass` includes that too.
"""

import math

from funfer.backends.ep import nonlinear_update
from funfer.backends.ep.gates.case import FIXED, measure
from funfer.backends.ep.nonlinear_tasks import site_at
from funfer.backends.ep.rows import Natural
from funfer.backends.llvm.arithmetic import maximum, sqrt
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Pointer, Value, View
from funfer.backends.numerics import linalg
from funfer.backends.numerics.special import log
from funfer.runtime.abi.gates import NONLINEAR_WORDS, ActiveNonlinearSite, ActiveSite
from funfer.runtime.abi.nonlinear import MOST_ROWS


def _active(case: View, k: Value) -> tuple[View, Pointer]:
    """The case's k-th nonlinear site, and its rows' messages."""
    memory = case.nonlinear_sites + k * NONLINEAR_WORDS
    return View(ActiveNonlinearSite, memory.address), memory + len(ActiveNonlinearSite.fields)


def activate(code: Code, case: View, binding: View, number: Value) -> None:
    active, messages = _active(case, case.nonlinear_count)
    active.site = site_at(binding, number)
    active.log_weight = 0.0
    for row in range(MOST_ROWS):
        message = Natural.at(messages, row)
        message.precision = message.shift = 0.0
    case.nonlinear_count += 1


def _log_message(precision: Value, shift: Value, at: Value) -> Value:
    return (shift - 0.5 * precision * at) * at


@subroutine
def update(code: Code, case: View, binding: View) -> None:
    """Updates each site once."""
    table, form = binding.auxiliary, code.local(ActiveSite)
    means, variances = code.scratch(REAL, MOST_ROWS), code.scratch(REAL, MOST_ROWS)
    old_messages = code.scratch(REAL, 2 * MOST_ROWS)
    for k in code.range(case.nonlinear_count):
        code.leave_if(~(case.log_mass > -math.inf))
        active, messages = _active(case, k)
        site, log_messages_at_mean = active.site, code.cell(0.0)
        for j in code.range(site.rows):
            with code.when(j == MOST_ROWS - 1):
                nonlinear_update.rebalance_with_messages(code, site, table, variances, messages)
            form.row = site.row + j
            measure(code, case, table, form)
            means[j] = form.mean
            variances[j] = (form.variance > FIXED * form.scale).select(form.variance, 0.0)
        for j in code.range(site.rows):
            message, old = Natural.at(messages, j), Natural.at(old_messages, j)
            old.precision, old.shift = message.precision, message.shift
            log_messages_at_mean.value += _log_message(old.precision, old.shift, means[j])

        log_scaled_at_mean = nonlinear_update.update(code, binding, site, table, means, variances, messages, 1.0)
        log_weight = log_scaled_at_mean - log_messages_at_mean.value
        case.log_mass += log_weight - active.log_weight
        active.log_weight = log_weight

        # Two passes over the rows: precision is added before any is taken away, so that the posterior stays proper.
        for step in code.range(2 * site.rows):
            j, is_second_pass = step % site.rows, step >= site.rows
            message, old = Natural.at(messages, j), Natural.at(old_messages, j)
            precision, shift = message.precision - old.precision, message.shift - old.shift
            with code.when((precision >= 0.0) ^ is_second_pass):
                form.row = site.row + j
                measure(code, case, table, form)
                _multiply(code, case, form, precision, shift)


def _multiply(code: Code, case: View, form: View, precision: Value, shift: Value) -> None:
    """Multiplies the posterior by f(u) = exp(shift u − ½ precision u²), where u is the form that was just measured.

    If u is N(m, v), f has the log slope g at m, and r = 1 + precision × v, the mass is f(m) exp(g² v / 2 r) / √r.
    """
    slope, narrowing = shift - precision * form.mean, 1.0 + precision * form.variance
    linalg.move(code, case.posterior, case.direction, slope / narrowing, precision / narrowing)
    beyond_the_mean = 0.5 * (slope * slope * form.variance / narrowing - log(narrowing))
    case.log_mass += _log_message(precision, shift, form.mean) + beyond_the_mean
    case.largest_change = maximum(abs(slope) * sqrt(abs(form.variance)) + abs(narrowing - 1.0), case.largest_change)
