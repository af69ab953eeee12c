"""Reading a sparse Gaussian: the moments of forms, single covariances, and triangular solves.

The variance of a form aᵀ x is aᵀ Σ a, if the pattern has each of its pairs and that sum keeps its digits. Otherwise its
first variable is replaced by its regression on later ones, which sets aside the variance aⱼ² residual[j] and leaves
another form. Along a chain, a few such steps bring the form within the pattern.
"""

import math
from collections.abc import Callable

from funfer.backends.ep.rows import terms
from funfer.backends.ep.stores.sparse.entries import column, difference, entry
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import REAL, Cell, Pointer, Value, View
from funfer.backends.numerics.runs import add_multiple
from funfer.runtime.abi.sparse import NONE

_LEAST_SHARE = 1e-6  # that a variance may be of its terms' own, before too many of its digits have cancelled
_MOST_TERMS_TRIED = 64  # after a step; a longer form is quicker to eliminate than to look up


def forms(code: Code, gaussian: View, table: View, report: View) -> None:
    for row in code.range(table.count):
        first = table.start[row]
        for is_single in code.either(table.start[row + 1] == first + 1):
            if is_single:
                variable, a = table.variable[first], table.coefficient[first]
                report.mean[row], report.variance[row] = (
                    a * gaussian.mean[variable],
                    a * a * gaussian.variance[variable],
                )
            else:
                code.leave_if(is_interrupted(code, every=64))
                _report_form(code, gaussian, table, row, report)


def _report_form(code: Code, gaussian: View, table: View, row: Value, report: View) -> None:
    mean = code.cell(0.0)
    for variable, a in terms(code, table, row):
        mean.value += a * gaussian.mean[variable]
    position, first = gaussian.pattern.position, table.start[row]
    variables, coefficients = table.variable + first, table.coefficient + first
    variance = _from_covariances(
        code,
        gaussian,
        table.start[row + 1] - first,
        lambda k: (position[variables[k]], coefficients[k]),
        set_aside=code.value(0.0),
    )
    report.mean[row], report.variance[row] = mean.value, variance
    with code.when(variance < 0.0):
        report.variance[row] = _by_elimination(code, gaussian, table, row).bits(REAL)


def _from_covariances(
    code: Code, gaussian: View, count: Value, term: Callable[[Value], tuple[Value, Value]], set_aside: Value
) -> Value:
    """`set_aside` + aᵀ Σ a, or −1 if that will not do. A `term` is a position and its coefficient."""
    pattern, result = gaussian.pattern, code.cell(-1.0)
    with code.skippable() as give_up_if:
        own, between = code.cell(0.0), code.cell(0.0)
        for k in code.range(count):
            i, a = term(k)
            own.value += a * a * gaussian.variance[pattern.order[i]]
            for m in code.range(k):
                j, b = term(m)
                at = entry(code, pattern, i, j)
                give_up_if(at == NONE)
                between.value += a * b * gaussian.covariance[at]
        total = set_aside + own.value + 2.0 * between.value
        give_up_if(total < _LEAST_SHARE * own.value)
        result.value = total
    return result.value


class _Queue:
    """The positions at which the form in `work` may not be 0, as a binary heap with the least on top."""

    def __init__(self, code: Code, gaussian: View) -> None:
        self._code, self._is_queued = code, gaussian.is_queued
        self.items: Pointer = gaussian.queue
        self.size: Cell = code.cell(0)

    def add(self, position: Value) -> None:
        code, items = self._code, self.items
        with code.when(self._is_queued[position] == 0):
            self._is_queued[position] = 1
            at = code.cell(self.size.value)
            self.size.value += 1
            with code.skippable() as stop_if, code.repeat(lambda: at.value > 0):
                parent = (at.value - 1) >> 1
                stop_if(items[parent] < position)
                items[at.value], at.value = items[parent], parent
            items[at.value] = position

    def take_least(self) -> Value:
        code, items = self._code, self.items
        least = items[0]
        self._is_queued[least] = 0
        self.size.value = size = self.size.value - 1
        moved, at = items[size], code.cell(0)
        with code.skippable() as stop_if, code.repeat(lambda: 2 * at.value + 1 < size):
            left = 2 * at.value + 1
            right = (left + 1 < size).select(left + 1, left)
            child = (items[right] < items[left]).select(right, left)
            stop_if(moved < items[child])
            items[at.value], at.value = items[child], child
        items[at.value] = moved
        return least


@subroutine
def _by_elimination(code: Code, gaussian: View, table: View, row: Value) -> Value:
    """It tries the covariances again after 1, 2, 4, … steps."""
    pattern, form, queue = gaussian.pattern, gaussian.work, _Queue(code, gaussian)
    for variable, a in terms(code, table, row):
        form[pattern.position[variable]] += a
        queue.add(pattern.position[variable])
    variance, steps = code.cell(0.0), code.cell(0)
    with code.skippable() as finish_if, code.repeat(lambda: queue.size.value > 0):
        j = queue.take_least()
        a, form[j] = form[j], 0.0
        with code.when(a != 0.0):
            variance.value += a * a * gaussian.residual[j]
            for at, i in column(code, pattern, j):
                form[i] = difference(form[i], a * gaussian.factor[at])
                queue.add(i)
        steps.value += 1
        with code.when((steps.value & (steps.value - 1) == 0) & (queue.size.value <= _MOST_TERMS_TRIED)):
            total = _from_covariances(
                code, gaussian, queue.size.value, lambda k: (queue.items[k], form[queue.items[k]]), variance.value
            )
            variance.value = (total < 0.0).select(variance.value, total)
            finish_if(~(total < 0.0))
    for k in code.range(queue.size.value):
        form[queue.items[k]], gaussian.is_queued[queue.items[k]] = 0.0, 0
    return variance.value.bits()


def covariances(code: Code, gaussian: View, pairs: View) -> None:
    """That of a pair outside the pattern is NaN."""
    pattern = gaussian.pattern
    for k in code.range(pairs.count):
        first, second = pairs.first[k], pairs.second[k]
        pairs.values[k] = (first == second).select(gaussian.variance[first], math.nan)
        at = entry(code, pattern, pattern.position[first], pattern.position[second])
        with code.when(at != NONE):
            pairs.values[k] = gaussian.covariance[at]


def solve(is_transposed: bool, code: Code, gaussian: View, columns: View) -> None:
    """Replaces the columns X by L⁻¹ X, or by L⁻ᵀ X."""
    pattern, width = gaussian.pattern, columns.width

    def row(position: Value) -> Pointer:
        values: Pointer = columns.values + pattern.order[position] * width
        return values

    for j in code.range(pattern.size - 1, -1, -1) if is_transposed else code.range(pattern.size):
        code.leave_if(is_interrupted(code, every=64))
        for at, i in column(code, pattern, j):
            target, source = (row(j), row(i)) if is_transposed else (row(i), row(j))
            add_multiple(code, target, -gaussian.factor[at], source, width)
