"""The linear algebra of the joint store, which is described by `layout.stores.Dense`.

Usually the sites are added into a precision matrix, which is factored from its last variable to its first. That loses
digits when sites differ enormously in precision, and cannot hold an exact observation at all. Such rows are instead
rotated into the factor one by one, without square roots and in terms of variances (after Gentleman), which is slower
and loses nothing.
"""

import math
from collections.abc import Iterator

from funfer.backends.llvm.arithmetic import multiply_add
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import Operand, Pointer, Value, View
from funfer.backends.numerics.special import log
from funfer.backends.numerics.tilted_moments import LOG_TWO_PI
from funfer.runtime.abi.stores import CHUNK

_LEAST_PIVOT = 1e-8  # of the diagonal that it came from
_CANCELLED = 2.0**-46


def _row(matrix: Pointer, dense: View, i: Operand) -> Pointer:
    row: Pointer = matrix + dense.stride * i
    return row


def _chunks(code: Code, length: Operand) -> Iterator[Value]:
    return code.range((code.value(length) + (CHUNK - 1)) // CHUNK)


def terms(code: Code, table: View, row: Operand) -> Iterator[tuple[Value, Value]]:
    for k in code.range(table.start[row], table.start[row + 1]):
        yield table.variable[k], table.coefficient[k]


def _clear(code: Code, vector: Pointer, length: Operand) -> None:
    for c in _chunks(code, length):
        vector.lanes(CHUNK)[c] = 0.0


class _Combination:
    """A sum of multiples of a matrix's rows. Zero multiples are left out, so a chain or a tree costs little."""

    def __init__(self, code: Code, dense: View) -> None:
        self._code, self._dense, self._count = code, dense, code.cell(0)

    def include(self, row: Value, weight: Value) -> None:
        self._dense.sources[self._count.value], self._dense.work[self._count.value] = row * self._dense.stride, weight
        self._count.value += (weight != 0.0).bits()

    def add_to(self, target: Pointer, matrix: Pointer, length: Operand) -> None:
        """Whole chunks are written, so the target may change a little beyond `length`."""
        _add_combination(self._code, self._dense, self._count.value, target, matrix, length)


@subroutine
def _add_combination(code: Code, dense: View, count: Value, target: Pointer, matrix: Pointer, length: Operand) -> None:
    code.leave_if(count == 0)
    sources, weights = dense.sources, dense.work
    for c in _chunks(code, length):
        total = code.cell(target.lanes(CHUNK)[c])
        for k in code.range(count):
            total.value = multiply_add(weights[k], (matrix + sources[k]).lanes(CHUNK)[c], total.value)
        target.lanes(CHUNK)[c] = total.value


def start(code: Code, dense: View, links: View) -> None:
    """The prior alone: as a precision matrix without the links, or when careful as a factor with them."""
    careful = dense.careful != 0
    for matrix in (dense.factor, dense.second):
        _clear(code, matrix, dense.size * dense.stride)
    for i in code.range(1, dense.size):
        _row(dense.factor, dense, i)[i] = careful.select(0.0, 1.0 / dense.prior[i])
        dense.residual[i] = dense.prior[i]
    with code.when(careful):
        for row in code.range(links.count):
            child = links.variable[links.start[row + 1] - 1]
            for j, a in terms(code, links, row):
                _row(dense.factor, dense, child)[j] = (j == child).select(0.0, -a)
            dense.residual[child] = links.parameter[2 * row]
        for i in code.range(1, dense.size):
            _note_volume(dense, i)


def _note_volume(dense: View, i: Value) -> None:
    dense.log_volume[i] = (dense.residual[i] > 0.0).select(0.5 * (LOG_TWO_PI + log(dense.residual[i])), 0.0)


def accumulate(code: Code, dense: View, table: View) -> None:
    """Adds each row's message to the lower triangle, and minus its shift to column 0."""
    factor, stride, message = dense.factor, dense.stride, table.message
    starts, variable, coefficient = table.start, table.variable, table.coefficient
    for row in code.range(table.count):
        precision, shift, first = message[2 * row], message[2 * row + 1], starts[row]
        for k in code.range(first, starts[row + 1]):
            i, a = variable[k], coefficient[k]
            factor[i * stride] -= shift * a
            for m in code.range(first, k + 1):
                j = variable[m]
                factor[(i > j).select(i * stride + j, j * stride + i)] += precision * a * coefficient[m]


def factorise(code: Code, dense: View) -> Operand:
    """Returns 0 if a pivot has lost too many digits of the diagonal, which the first panel keeps in `variance`.

    Returns −1 if it is plainly negative.
    """
    for i in code.range((dense.stop == dense.size).select(dense.size, 0)):
        dense.variance[i] = _row(dense.factor, dense, i)[i]
    for j in code.range(dense.stop - 1, (dense.first > 0).select(dense.first - 1, 0), -1):
        row, later = _row(dense.factor, dense, j), _Combination(code, dense)
        for i in code.range(j + 1, dense.stop):
            later.include(i, -_row(dense.factor, dense, i)[j] / dense.residual[i])
        later.add_to(row, dense.factor, j + 1)
        code.leave_if(row[j] < -_LEAST_PIVOT * abs(dense.variance[j]), -1)
        code.leave_if(~((row[j] > _LEAST_PIVOT * abs(dense.variance[j])) & (row[j] < math.inf)))
        dense.residual[j] = residual = 1.0 / row[j]
        for c in _chunks(code, j):
            row.lanes(CHUNK)[c] *= residual
        for k in code.range(j, (dense.stop + (CHUNK - 1)) // CHUNK * CHUNK):
            row[k] = 0.0
        _note_volume(dense, j)
    return 1


def _less(value: Value, subtracted: Value) -> Value:
    """A difference, made exactly 0 when only rounding is left of it."""
    difference = value - subtracted
    return (abs(difference) > _CANCELLED * abs(value)).select(difference, 0.0)


def rotate(code: Code, dense: View, table: View, report: View) -> None:
    """Conditions the factor on each row whose precision has the sign of `dense.sign`.

    An infinite precision marks an exact row, whose shift is its target. Each row reports how it changed the volume:
    NaN if it left the posterior improper, +∞ if it was exact and already held, and −∞ if it cannot hold.
    """
    form = dense.work
    for row in code.range(table.count):
        precision, shift = table.message[2 * row], table.message[2 * row + 1]
        exact = precision == math.inf
        with code.when(precision * dense.sign > 1e-200):
            _clear(code, form, dense.size)
            form[0] = target = -shift / exact.select(1.0, precision)
            for j, a in terms(code, table, row):
                form[j] = a
            spread, size = code.cell(1.0 / precision), code.cell(abs(target))
            for i in code.range(dense.size - 1, 0, -1):
                with code.when(form[i] != 0.0):
                    a, pivot, residual = form[i], _row(dense.factor, dense, i), dense.residual[i]
                    total = spread.value + a * a * residual
                    keep = (total == 0.0).select(1.0, spread.value / total)
                    take = (total == 0.0).select(0.0, a * residual / total)
                    form[i] = 0.0
                    size.value += abs(a * pivot[0])
                    for c in _chunks(code, i):
                        old, new = pivot.lanes(CHUNK)[c], form.lanes(CHUNK)[c]
                        pivot.lanes(CHUNK)[c] = keep * old + take * new
                        form.lanes(CHUNK)[c] = _less(new, a * old)
                    dense.residual[i], spread.value = residual * keep, total
            holds = abs(form[0]) <= 64 * _CANCELLED * size.value
            density = (spread.value > 0.0).select(
                -0.5 * (LOG_TWO_PI + log(spread.value)), holds.select(math.inf, -math.inf)
            )
            ratio = spread.value * precision
            report.log_weight[row] = exact.select(density, (ratio > 0.0).select(-0.5 * log(ratio), math.nan))


def invert(code: Code, dense: View) -> None:
    """The means, the variances and `second`, each row from those before it."""
    inverse, first = dense.inverse != 0, dense.first
    dense.residual[0], dense.mean[0], dense.variance[0] = 0.0, 0.0, 0.0
    for i in code.range((first > 0).select(first, 1), dense.stop):
        factor, row, earlier = _row(dense.factor, dense, i), _row(dense.second, dense, i), _Combination(code, dense)
        for j in code.range((first > 0).select(first, 1), i):
            earlier.include(j, -factor[j])
        earlier.add_to(row, dense.second, i)
        with code.when(~inverse):
            # What the rows above the panel add to its own columns, which they hold only by symmetry.
            for j in code.range(first, i):
                row[j] -= _inner(code, factor, _row(dense.second, dense, j), first)
        dense.mean[i] = -factor[0] - _inner(code, factor, dense.mean, i)
        for is_inverse in code.either(inverse):
            if is_inverse:
                row[i] = 1.0
                dense.variance[i] = _weighted_square(code, dense, row)
            else:
                dense.variance[i] = row[i] = dense.residual[i] - _inner(code, factor, row, i)
                for j in code.range(first, i):
                    _row(dense.second, dense, j)[i] = row[j]


def _inner(code: Code, first: Pointer, second: Pointer, length: Operand) -> Value:
    """One of the vectors is 0 from `length` to the end of its chunk, and the other finite."""
    total = code.cell(0.0, first.lanes(CHUNK).item)
    for c in _chunks(code, length):
        total.value = multiply_add(first.lanes(CHUNK)[c], second.lanes(CHUNK)[c], total.value)
    return total.value.total()


def _weighted_square(code: Code, dense: View, vector: Pointer) -> Value:
    total = code.cell(0.0, vector.lanes(CHUNK).item)
    for c in _chunks(code, dense.size):
        part = vector.lanes(CHUNK)[c]
        total.value = multiply_add(part * part, dense.residual.lanes(CHUNK)[c], total.value)
    return total.value.total()


def forms(code: Code, dense: View, table: View, report: View) -> None:
    """Reports the posterior of each row's form."""
    second, stride, means = dense.second, dense.stride, dense.mean
    starts, variable, coefficient = table.start, table.variable, table.coefficient
    for is_inverse in code.either(dense.inverse != 0):
        for row in code.range(table.count):
            mean, variance, first = code.cell(0.0), code.cell(0.0), starts[row]
            if is_inverse:
                _clear(code, dense.work, dense.size)
            for k in code.range(first, starts[row + 1]):
                i, a = variable[k], coefficient[k]
                mean.value += a * means[i]
                if is_inverse:
                    for c in _chunks(code, i + 1):
                        work = dense.work.lanes(CHUNK)
                        work[c] = _less(work[c], -a * (second + i * stride).lanes(CHUNK)[c])
                else:
                    variance.value += a * a * second[i * stride + i]
                    for m in code.range(first, k):
                        variance.value += 2.0 * a * coefficient[m] * second[i * stride + variable[m]]
            report.mean[row] = mean.value
            report.variance[row] = _weighted_square(code, dense, dense.work) if is_inverse else variance.value
