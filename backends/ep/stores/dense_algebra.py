"""The linear algebra of the dense store. `DenseGaussian` defines the factor L and the residuals D.

Usually the sites are added into a precision matrix Λ, which is factorised as Lᵀ D⁻¹ L from its last variable to its
first. That loses digits when sites differ enormously in precision, and cannot hold an exact observation at all. Such
rows are instead rotated into the factor one by one, without square roots and in terms of variances (after Gentleman),
which is slower and loses nothing.

Loops run over whole chunks of a row, so they rely on the zeros that pad it.
"""

import math
from collections.abc import Iterator

from funfer.backends.ep.rows import Natural, last_variable, parameter, terms
from funfer.backends.llvm.arithmetic import multiply_add
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import Cell, Operand, Pointer, Value, View
from funfer.backends.numerics.special import log
from funfer.backends.numerics.tilted_moments import LOG_TWO_PI
from funfer.runtime.abi.stores import CHUNK, Factorisation

_LEAST_PIVOT = 1e-8  # as a fraction of the diagonal entry that it came from
_CANCELLED = 2.0**-46  # a difference below this fraction of its terms is rounding
_LEAST_PRECISION = 1e-200  # a row with less says nothing


def _row(matrix: Pointer, dense: View, i: Operand) -> Pointer:
    row: Pointer = matrix + dense.stride * i
    return row


def _chunks(code: Code, length: Operand) -> Iterator[Value]:
    return code.range((code.value(length) + (CHUNK - 1)) // CHUNK)


def _clear(code: Code, vector: Pointer, length: Operand) -> None:
    for c in _chunks(code, length):
        vector.lanes(CHUNK)[c] = 0.0


def _inner(code: Code, first: Pointer, second: Pointer, length: Operand) -> Value:
    """One of the vectors is 0 from `length` to the end of its chunk, and the other finite."""
    total = code.cell(0.0, first.lanes(CHUNK).item)
    for c in _chunks(code, length):
        total.value = multiply_add(first.lanes(CHUNK)[c], second.lanes(CHUNK)[c], total.value)
    return total.value.total()


def _variance_from_inverse(code: Code, dense: View, vector: Pointer) -> Value:
    """Σ wᵢ² residual[i], which is the variance of the form aᵀ x if w = aᵀ L⁻¹."""
    total = code.cell(0.0, vector.lanes(CHUNK).item)
    for c in _chunks(code, dense.size):
        part = vector.lanes(CHUNK)[c]
        total.value = multiply_add(part * part, dense.residual.lanes(CHUNK)[c], total.value)
    return total.value.total()


def _difference(value: Value, subtracted: Value) -> Value:
    """It is exactly 0 when only rounding is left of it."""
    difference = value - subtracted
    return (abs(difference) > _CANCELLED * abs(value)).select(difference, 0.0)


class _Combination:
    """A sum of multiples of a matrix's rows. Zero multiples are left out, so a chain or a tree costs little."""

    def __init__(self, code: Code, dense: View) -> None:
        self._code, self._dense = code, dense
        self._count = code.cell(0)

    def include(self, row: Value, weight: Value) -> None:
        self._dense.sources[self._count.value] = row * self._dense.stride
        self._dense.work[self._count.value] = weight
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


def set_prior(code: Code, dense: View, links: View) -> None:
    """The prior alone: as a precision matrix without the links, or when careful as a factor with them.

    A link, child = Σ aⱼ xⱼ + noise, is already a row of the factor.
    """
    is_careful = dense.is_careful != 0
    for matrix in (dense.factor, dense.second_order):
        _clear(code, matrix, dense.size * dense.stride)
    for i in code.range(1, dense.size):
        _row(dense.factor, dense, i)[i] = is_careful.select(0.0, 1.0 / dense.prior[i])
        dense.residual[i] = dense.prior[i]
    with code.when(is_careful):
        for link in code.range(links.count):
            child = last_variable(links, link)
            for j, a in terms(code, links, link):
                _row(dense.factor, dense, child)[j] = (j == child).select(0.0, -a)
            dense.residual[child] = parameter(links, "link", link, "noise")
        for i in code.range(1, dense.size):
            _set_log_volume(dense, i)


def _set_log_volume(dense: View, i: Value) -> None:
    dense.log_volume[i] = (dense.residual[i] > 0.0).select(0.5 * (LOG_TWO_PI + log(dense.residual[i])), 0.0)


def accumulate(code: Code, dense: View, table: View) -> None:
    """For each row's form aᵀ x, adds precision × a aᵀ to the lower triangle, and −shift × a to column 0."""
    factor, stride, messages = dense.factor, dense.stride, table.message
    starts, variable, coefficient = table.start, table.variable, table.coefficient
    for row in code.range(table.count):
        message, first = Natural.at(messages, row), starts[row]
        precision, shift = message.precision, message.shift
        for k in code.range(first, starts[row + 1]):
            i, a = variable[k], coefficient[k]
            factor[i * stride] -= shift * a
            for m in code.range(first, k + 1):
                j = variable[m]
                factor[(i > j).select(i * stride + j, j * stride + i)] += precision * a * coefficient[m]


def factorise(code: Code, dense: View) -> Operand:
    """Turns one panel of Λ into rows of the factor, and returns a `Factorisation`.

    Row j of Λ, less L[i, j] / residual[i] times each later row i of L, is row j of L over residual[j]. The caller has
    already taken away the rows below the panel.
    """
    diagonal = dense.variance  # of Λ as it was, kept here until the inverse needs the room
    is_last_panel = dense.stop == dense.size
    for i in code.range(is_last_panel.select(dense.size, 0)):
        diagonal[i] = _row(dense.factor, dense, i)[i]
    for j in code.range(dense.stop - 1, (dense.first > 0).select(dense.first - 1, 0), -1):
        row, later = _row(dense.factor, dense, j), _Combination(code, dense)
        for i in code.range(j + 1, dense.stop):
            later.include(i, -_row(dense.factor, dense, i)[j] / dense.residual[i])
        later.add_to(row, dense.factor, j + 1)
        pivot, least_pivot = row[j], _LEAST_PIVOT * abs(diagonal[j])
        code.leave_if(pivot < -least_pivot, int(Factorisation.IMPROPER))
        code.leave_if(~((pivot > least_pivot) & (pivot < math.inf)), int(Factorisation.LOST_DIGITS))
        dense.residual[j] = residual = 1.0 / pivot
        for c in _chunks(code, j):
            row.lanes(CHUNK)[c] *= residual
        for k in code.range(j, (dense.stop + (CHUNK - 1)) // CHUNK * CHUNK):
            row[k] = 0.0
        _set_log_volume(dense, j)
    return int(Factorisation.DONE)


def rotate(code: Code, dense: View, table: View, report: View) -> None:
    """Conditions the factor on each row whose precision has the sign of `dense.sign`.

    A row says that form − shift / precision ~ N(0, 1 / precision). An infinite precision marks an exact row, whose
    shift is its target. The row's variables are eliminated from last to first, which leaves a constant, the miss of
    its prediction, and that prediction's variance.

    Each row reports how it changed the log volume: NaN if it left the posterior improper, +∞ if it was exact and
    already held, and −∞ if it cannot hold.
    """
    form = dense.work
    for row in code.range(table.count):
        code.leave_if(is_interrupted(code, every=16))
        message = Natural.at(table.message, row)
        precision, shift = message.precision, message.shift
        is_exact = precision == math.inf
        with code.when(precision * dense.sign > _LEAST_PRECISION):
            _clear(code, form, dense.size)
            form[0] = constant = -shift / is_exact.select(1.0, precision)
            for j, a in terms(code, table, row):
                form[j] = a
            variance = code.cell(1.0 / precision)
            magnitude = code.cell(abs(constant))  # of the terms that the constant is summed from
            for i in code.range(dense.size - 1, 0, -1):
                with code.when(form[i] != 0.0):
                    magnitude.value += abs(form[i] * _row(dense.factor, dense, i)[0])
                    _eliminate(code, dense, form, variance, i)
            already_holds = abs(form[0]) <= 64 * _CANCELLED * magnitude.value
            if_exact = (variance.value > 0.0).select(
                -0.5 * (LOG_TWO_PI + log(variance.value)), already_holds.select(math.inf, -math.inf)
            )
            widening = variance.value * precision  # of the prediction over the row's own noise
            if_noisy = (widening > 0.0).select(-0.5 * log(widening), math.nan)
            report.log_weight[row] = is_exact.select(if_exact, if_noisy)


def _eliminate(code: Code, dense: View, form: Pointer, variance: Cell, i: Value) -> None:
    """One rotation, of the factor's row xᵢ + ℓ · x ~ N(0, r) with the form a xᵢ + f · x ~ N(0, s).

    The form less a times the row is free of xᵢ, and has the variance t = s + a² r. The combination that is independent
    of it is s / t times the row plus a r / t times the form. It has the variance r s / t, and becomes the new row.
    """
    a, row, residual = form[i], _row(dense.factor, dense, i), dense.residual[i]
    total = variance.value + a * a * residual
    row_weight = (total == 0.0).select(1.0, variance.value / total)
    form_weight = (total == 0.0).select(0.0, a * residual / total)
    form[i] = 0.0
    for c in _chunks(code, i):
        of_row, of_form = row.lanes(CHUNK)[c], form.lanes(CHUNK)[c]
        row.lanes(CHUNK)[c] = row_weight * of_row + form_weight * of_form
        form.lanes(CHUNK)[c] = _difference(of_form, a * of_row)
    dense.residual[i] = residual * row_weight
    variance.value = total


def invert(code: Code, dense: View) -> None:
    """One panel of the means, the variances and `second_order`, each row from those before it.

    Since xᵢ = −Σⱼ L[i, j] xⱼ + noise, its mean, its covariance with each earlier variable and its row of L⁻¹ are each
    that combination of the earlier ones. The caller has done the part in which both j and the column are before the
    panel.
    """
    holds_inverse, first = dense.holds_inverse != 0, dense.first
    first_variable = (first > 0).select(first, 1)
    dense.residual[0] = dense.mean[0] = dense.variance[0] = 0.0
    for i in code.range(first_variable, dense.stop):
        factor, row = _row(dense.factor, dense, i), _row(dense.second_order, dense, i)
        earlier = _Combination(code, dense)
        for j in code.range(first_variable, i):
            earlier.include(j, -factor[j])
        earlier.add_to(row, dense.second_order, i)
        with code.when(~holds_inverse):
            # What the rows above the panel add to its own columns, which they hold only by symmetry.
            for j in code.range(first, i):
                row[j] -= _inner(code, factor, _row(dense.second_order, dense, j), first)
        dense.mean[i] = -factor[0] - _inner(code, factor, dense.mean, i)
        for is_inverse in code.either(holds_inverse):
            if is_inverse:
                row[i] = 1.0
                dense.variance[i] = _variance_from_inverse(code, dense, row)
            else:
                dense.variance[i] = row[i] = dense.residual[i] - _inner(code, factor, row, i)
                for j in code.range(first, i):
                    _row(dense.second_order, dense, j)[i] = row[j]


def forms(code: Code, dense: View, table: View, report: View) -> None:
    """Reports the mean and variance of each row's form aᵀ x."""
    for is_inverse in code.either(dense.holds_inverse != 0):
        if is_inverse:
            _forms_from_inverse(code, dense, table, report)
        else:
            _forms_from_covariance(code, dense, table, report)


def _forms_from_inverse(code: Code, dense: View, table: View, report: View) -> None:
    inverse, stride, means, combination = dense.second_order, dense.stride, dense.mean, dense.work
    for row in code.range(table.count):
        mean = code.cell(0.0)
        _clear(code, combination, dense.size)
        for i, a in terms(code, table, row):
            mean.value += a * means[i]
            for c in _chunks(code, i + 1):
                chunks = combination.lanes(CHUNK)
                chunks[c] = _difference(chunks[c], -a * (inverse + i * stride).lanes(CHUNK)[c])
        report.mean[row] = mean.value
        report.variance[row] = _variance_from_inverse(code, dense, combination)


def _forms_from_covariance(code: Code, dense: View, table: View, report: View) -> None:
    covariance, stride, means = dense.second_order, dense.stride, dense.mean
    starts, variable, coefficient = table.start, table.variable, table.coefficient
    for row in code.range(table.count):
        mean, variance, first = code.cell(0.0), code.cell(0.0), starts[row]
        for k in code.range(first, starts[row + 1]):
            i, a = variable[k], coefficient[k]
            mean.value += a * means[i]
            variance.value += a * a * covariance[i * stride + i]
            for m in code.range(first, k):
                variance.value += 2.0 * a * coefficient[m] * covariance[i * stride + variable[m]]
        report.mean[row], report.variance[row] = mean.value, variance.value
