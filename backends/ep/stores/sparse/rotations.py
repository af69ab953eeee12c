"""Rotating rows into a sparse factor, which loses no digits and takes rows without noise.

A row says that its form is N(shift / precision, 1 / precision). An infinite precision marks one without noise, whose
shift is its target. Its variables are eliminated in order, by the rotation of `dense_algebra`. What is left always lies
within the last column used, and is used up by a column that so far says nothing (George and Heath, 1980). Rows that
come in the order of their first positions soon meet such a column, so a chain costs time in proportion to its length.

Each row reports how it changed the log volume, in which a constraint does not count. That is +∞ if it has no noise and
already held, and −∞ if it cannot hold.
"""

import math

from funfer.backends.ep.rows import Natural, terms
from funfer.backends.ep.stores.sparse.entries import column, difference
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import REAL, Value, View
from funfer.backends.numerics.special import log
from funfer.backends.numerics.tilted_moments import LOG_TWO_PI
from funfer.runtime.abi import RowMoments
from funfer.runtime.abi.binding import FormTable

_LEAST_PRECISION = 1e-200  # a row with less says nothing
_ROUNDING = 2.0**-40  # of a miss, as a fraction of the terms that it is summed from


def rotate(code: Code, gaussian: View, rows: View) -> None:
    for k in code.range(rows.count):
        code.leave_if(is_interrupted(code, every=16))
        table, report = View(FormTable, rows.tables[rows.table[k]]), View(RowMoments, rows.reports[rows.table[k]])
        row = rows.row[k]
        report.log_weight[row] = 0.0
        with code.when(abs(Natural.at(table.message, row).precision) > _LEAST_PRECISION):
            report.log_weight[row] = _rotate_row(code, gaussian, table, row).bits(REAL)


@subroutine
def _rotate_row(code: Code, gaussian: View, table: View, row: Value) -> Value:
    """The form is `work`, and is N(`target`, `variance`). `lead` is its first position, or the size if it is empty."""
    pattern, form, factor = gaussian.pattern, gaussian.work, gaussian.factor
    precision, shift = Natural.at(table.message, row).precision, Natural.at(table.message, row).shift
    is_exact, noise = precision == math.inf, 1.0 / precision
    target, variance, lead = code.cell(is_exact.select(shift, shift * noise)), code.cell(noise), code.cell(pattern.size)
    magnitude = code.cell(abs(target.value))
    for variable, a in terms(code, table, row):
        at = pattern.position[variable]
        form[at] += a
        lead.value = (at < lead.value).select(at, lead.value)

    with code.repeat(lambda: lead.value < pattern.size):
        j = lead.value
        a, residual, centre = form[j], gaussian.residual[j], gaussian.centre[j]
        form[j], lead.value = 0.0, pattern.size
        with code.when((residual == math.inf) & (a != 0.0)):
            for at, i in column(code, pattern, j):
                factor[at], form[i] = form[i] / a, 0.0
            gaussian.residual[j], gaussian.centre[j] = variance.value / (a * a), target.value / a
            code.leave((is_exact.select(0.0, 0.5 * (LOG_TWO_PI + log(abs(noise)))) - log(abs(a))).bits())
        total = (a == 0.0).select(variance.value, variance.value + a * a * residual)
        is_unchanged = (a == 0.0) | ((total == 0.0) & (residual == 0.0))
        column_weight = is_unchanged.select(1.0, variance.value / total)
        form_weight = is_unchanged.select(0.0, a * residual / total)
        for at, i in column(code, pattern, j):
            of_column, of_form = factor[at], form[i]
            factor[at] = column_weight * of_column + form_weight * of_form
            form[i] = left = difference(of_form, a * of_column)
            lead.value = ((left != 0.0) & (i < lead.value)).select(i, lead.value)
        gaussian.centre[j] = column_weight * centre + form_weight * target.value
        gaussian.residual[j] = residual * column_weight
        magnitude.value += abs(a * centre)
        target.value, variance.value = target.value - a * centre, total

    already_holds = abs(target.value) <= _ROUNDING * magnitude.value
    if_exact = (variance.value != 0.0).select(
        -0.5 * (LOG_TWO_PI + log(abs(variance.value))), already_holds.select(math.inf, -math.inf)
    )
    return is_exact.select(if_exact, -0.5 * log(abs(variance.value * precision))).bits()
