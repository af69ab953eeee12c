"""The factor of a sparse precision matrix, and its selected inverse: the covariances at the factor's own entries.

Both go a panel at a time. A panel's columns share the positions R below it, so that its work on the R × R block is one
call of BLAS. A column that is in no larger panel does that work itself.
"""

import math

from funfer.backends.ep.rows import Natural
from funfer.backends.ep.stores.sparse.entries import column, columns_below, entry
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import ID, REAL, Operand, Pointer, Value, View
from funfer.backends.numerics.runs import add_multiple, inner_product
from funfer.backends.numerics.special import log
from funfer.backends.numerics.tilted_moments import LOG_TWO_PI
from funfer.runtime.abi.stores import Factorisation

_LEAST_PIVOT = 1e-8  # as a fraction of the diagonal entry that it came from
# Rounding is magnified by about a variable's variance times its entry on the precision matrix's diagonal.
_MOST_MAGNIFICATION = 1e9


def set_prior(code: Code, gaussian: View) -> None:
    """The variables' own priors: as a precision matrix, or as a factor if the rows are to be rotated into it."""
    pattern, is_rotated = gaussian.pattern, gaussian.is_rotated != 0
    factor = gaussian.factor
    for at in code.range(pattern.start[pattern.size]):
        factor[at] = 0.0
    for j in code.range(pattern.size):
        variance = gaussian.prior[pattern.order[j]]
        gaussian.residual[j], gaussian.centre[j] = is_rotated.select(variance, 1.0 / variance), 0.0


def accumulate(code: Code, gaussian: View, table: View) -> None:
    """For each row's form aᵀ x, adds precision × a aᵀ to the precision matrix, and shift × a to the shifts."""
    pattern, factor, diagonal, shifts = gaussian.pattern, gaussian.factor, gaussian.residual, gaussian.centre
    starts, variable, coefficient, position = table.start, table.variable, table.coefficient, pattern.position
    messages = table.message
    for row in code.range(table.count):
        message, first = Natural.at(messages, row), starts[row]
        precision, shift = message.precision, message.shift
        for k in code.range(first, starts[row + 1]):
            i, a = position[variable[k]], coefficient[k]
            shifts[i] += shift * a
            diagonal[i] += precision * a * a
            for m in code.range(first, k):
                j, product = position[variable[m]], precision * a * coefficient[m]
                for is_same in code.either(i == j):
                    if is_same:
                        diagonal[i] += 2.0 * product
                    else:
                        factor[entry(code, pattern, i, j)] += product


def measure_volume(code: Code, gaussian: View) -> None:
    """Σ ½ log (2π residual), over those that are finite and above 0. A logarithm is taken only now and then."""
    total, product, count = code.cell(0.0), code.cell(1.0), code.cell(0)
    for j in code.range(gaussian.pattern.size):
        residual = gaussian.residual[j]
        with code.when((residual > 0.0) & (residual < math.inf)):
            count.value += 1
            grown = product.value * residual
            for is_in_range in code.either((grown > 1e-200) & (grown < 1e200)):
                if is_in_range:
                    product.value = grown
                else:
                    total.value += log(product.value)
                    product.value = residual
    gaussian.log_volume = 0.5 * (total.value + log(product.value) + count.value.to(REAL) * LOG_TWO_PI)


def _call_blas(code: Code, routine: Value, *arguments: str | float | Value | Pointer) -> None:
    """Fortran takes everything by reference, and its integers have 32 bits."""
    references = []
    for argument in arguments:
        if isinstance(argument, Pointer):
            references.append(argument)
            continue
        references.append(code.scratch(REAL if isinstance(argument, float) else ID, 1))
        # A letter is repeated, so that it comes first in either order of bytes.
        references[-1][0] = ord(argument) * 0x01010101 if isinstance(argument, str) else argument
    code.call(routine, *references)


def _count(pattern: View, j: Value) -> Value:
    count: Value = pattern.start[j + 1] - pattern.start[j]
    return count


def _below(array: Pointer, pattern: View, j: Value, count: Value) -> Pointer:
    """The last `count` entries of a column."""
    first: Value = pattern.start[j + 1] - count
    return array + first


def factorise(code: Code, gaussian: View) -> Operand:
    """Turns the precision matrix into the factor, and returns a `Factorisation`.

    Eliminating j, whose pivot is d and whose column is d ℓ, takes d ℓ ℓᵀ from the rest of the matrix. `variance` keeps
    the diagonal as it was, until the inverse needs the room.
    """
    pattern, factor, pivots, shifts = gaussian.pattern, gaussian.factor, gaussian.residual, gaussian.centre
    start, order = pattern.start, pattern.order
    for j in code.range(pattern.size):
        gaussian.variance[order[j]] = pivots[j]
    first = code.cell(0)
    for j in code.range(pattern.size):
        code.leave_if(is_interrupted(code, every=64))
        pivot, least_pivot = pivots[j], _LEAST_PIVOT * abs(gaussian.variance[order[j]])
        code.leave_if(pivot < -least_pivot, int(Factorisation.IMPROPER))
        code.leave_if(~((pivot > least_pivot) & (pivot < math.inf)), int(Factorisation.LOST_DIGITS))
        residual, shift, last = 1.0 / pivot, shifts[j], pattern.last[j]
        pivots[j], shifts[j] = residual, shift * residual
        for at, i in column(code, pattern, j):
            coupling = factor[at]
            factor[at] = weight = coupling * residual
            pivots[i] -= weight * coupling
            shifts[i] -= weight * shift
        own = factor + start[j]
        for a in code.range(last - j):
            later = j + 1 + a
            add_multiple(code, factor + start[later], -pivot * own[a], own + (a + 1), _count(pattern, later))
        with code.when(j == last):
            with code.when(_count(pattern, j) > 1):
                for is_alone in code.either(first.value == j):
                    if is_alone:
                        _update_by_column(code, gaussian, j, pivot)
                    else:
                        _update_by_panel(code, gaussian, first.value, j)
            first.value = j + 1
    return int(Factorisation.DONE)


def _update_by_column(code: Code, gaussian: View, j: Value, pivot: Value) -> None:
    factor, from_end, count = gaussian.factor, gaussian.from_end, _count(gaussian.pattern, j)
    own = factor + gaussian.pattern.start[j]
    for a, _, end in columns_below(code, gaussian, j):
        weight = pivot * own[a]
        for b in code.range(a + 1, count):
            factor[end - from_end[b]] -= weight * own[b]


def _update_by_panel(code: Code, gaussian: View, first: Value, last: Value) -> None:
    """Takes W Wᵀ from the block below the panel, where W is the panel's part of L there, times D^−½."""
    pattern, factor, from_end, square = gaussian.pattern, gaussian.factor, gaussian.from_end, gaussian.square
    rows, columns = _count(pattern, last), last + 1 - first
    for c in code.range(columns):
        source, target = _below(factor, pattern, first + c, rows), gaussian.panel + c * rows
        scale = 1.0 / code.intrinsic("sqrt", gaussian.residual[first + c])
        for r in code.range(rows):
            target[r] = scale * source[r]
    _call_blas(code, gaussian.dsyrk, "L", "N", rows, columns, 1.0, gaussian.panel, rows, 0.0, square, rows)
    for a, _, end in columns_below(code, gaussian, last):
        update = square + a * rows
        for b in code.range(a + 1, rows):
            factor[end - from_end[b]] -= update[b]


def invert(code: Code, gaussian: View) -> Operand:
    """The means, variances and covariances, from the last position to the first. Returns a `Factorisation`.

    Since xⱼ = centre − ℓᵀ x + noise, its covariance with its column's variables is −Σ ℓ, where Σ is theirs with each
    other. That lies within the pattern, and is known by then (Takahashi, Fagan and Chen, 1973).
    """
    pattern, factor, covariance = gaussian.pattern, gaussian.factor, gaussian.covariance
    start, order, means, variances = pattern.start, pattern.order, gaussian.mean, gaussian.variance
    is_rotated = gaussian.is_rotated != 0
    with code.when(gaussian.skips_variances != 0):
        code.leave(_means_alone(code, gaussian))
    for j in code.range(pattern.size - 1, -1, -1):
        code.leave_if(is_interrupted(code, every=64))
        residual = gaussian.residual[j]
        code.leave_if(~((residual >= 0.0) & (residual < math.inf)), int(Factorisation.IMPROPER))
        mean, variance = code.cell(gaussian.centre[j]), code.cell(residual)
        for is_single in code.either((_count(pattern, j) == 1) & _is_alone(pattern, j)):
            if is_single:
                weight, parent = factor[start[j]], order[pattern.index[start[j]]]
                covariance[start[j]] = with_parent = -weight * variances[parent]
                mean.value -= weight * means[parent]
                variance.value -= weight * with_parent
            else:
                _covariances_at_entries(code, gaussian, j)
                for at, i in column(code, pattern, j):
                    mean.value -= factor[at] * means[order[i]]
                    variance.value -= factor[at] * covariance[at]
        is_magnified = variance.value * variances[order[j]] > _MOST_MAGNIFICATION
        code.leave_if(is_magnified & ~is_rotated, int(Factorisation.LOST_DIGITS))
        means[order[j]], variances[order[j]] = mean.value, (variance.value < residual).select(residual, variance.value)
    return int(Factorisation.DONE)


def _is_alone(pattern: View, j: Value) -> Value:
    """Whether the column is in no larger panel."""
    is_alone: Value = (pattern.last[j] == j) & ((j == 0) | (pattern.last[(j > 0).select(j - 1, 0)] != j))
    return is_alone


def _covariances_at_entries(code: Code, gaussian: View, j: Value) -> None:
    pattern, covariance = gaussian.pattern, gaussian.covariance
    start, last = pattern.start, pattern.last[j]
    with code.when(j == last):
        _covariances_from_below(code, gaussian, j)
    own, with_own = gaussian.factor + start[j], covariance + start[j]
    for a in code.range(last - j):
        later = j + 1 + a
        with_later, count = covariance + start[later], _count(pattern, later)
        variance = gaussian.variance[pattern.order[later]]
        with_own[a] -= variance * own[a] + inner_product(code, with_later, own + (a + 1), count)
        add_multiple(code, with_own + (a + 1), -own[a], with_later, count)


def _means_alone(code: Code, gaussian: View) -> Operand:
    pattern, means = gaussian.pattern, gaussian.mean
    for j in code.range(pattern.size - 1, -1, -1):
        residual, mean = gaussian.residual[j], code.cell(gaussian.centre[j])
        code.leave_if(~((residual >= 0.0) & (residual < math.inf)), int(Factorisation.IMPROPER))
        for at, i in column(code, pattern, j):
            mean.value -= gaussian.factor[at] * means[pattern.order[i]]
        means[pattern.order[j]], gaussian.variance[pattern.order[j]] = mean.value, residual
    return int(Factorisation.DONE)


def _covariances_from_below(code: Code, gaussian: View, last: Value) -> None:
    """Starts each column of the panel as −Σ ℓ, with only the block of Σ that lies below the panel."""
    pattern, first = gaussian.pattern, code.cell(last)
    with code.skippable() as stop_if:
        for j in code.range(last - 1, -1, -1):
            stop_if(pattern.last[j] != last)
            first.value = j
    for at in code.range(pattern.start[first.value], pattern.start[last + 1]):
        gaussian.covariance[at] = 0.0
    with code.when(_count(pattern, last) > 0):
        for is_alone in code.either(first.value == last):
            if is_alone:
                _covariances_of_column(code, gaussian, last)
            else:
                _covariances_of_panel(code, gaussian, first.value, last)


def _covariances_of_column(code: Code, gaussian: View, j: Value) -> None:
    pattern, covariance, from_end = gaussian.pattern, gaussian.covariance, gaussian.from_end
    own, with_own, count = gaussian.factor + pattern.start[j], covariance + pattern.start[j], _count(pattern, j)
    for a, i, end in columns_below(code, gaussian, j):
        weight = own[a]
        total = code.cell(gaussian.variance[pattern.order[i]] * weight)
        for b in code.range(a + 1, count):
            between = covariance[end - from_end[b]]
            total.value += between * own[b]
            with_own[b] -= between * weight
        with_own[a] -= total.value


def _covariances_of_panel(code: Code, gaussian: View, first: Value, last: Value) -> None:
    pattern, covariance, from_end, square = gaussian.pattern, gaussian.covariance, gaussian.from_end, gaussian.square
    rows, columns, panel, product = _count(pattern, last), last + 1 - first, gaussian.panel, gaussian.product
    for a, i, end in columns_below(code, gaussian, last):
        gathered = square + a * rows
        gathered[a] = gaussian.variance[pattern.order[i]]
        for b in code.range(a + 1, rows):
            gathered[b] = covariance[end - from_end[b]]
    for c in code.range(columns):
        source, target = _below(gaussian.factor, pattern, first + c, rows), panel + c * rows
        for r in code.range(rows):
            target[r] = source[r]
    _call_blas(code, gaussian.dsymm, "L", "L", rows, columns, -1.0, square, rows, panel, rows, 0.0, product, rows)
    for c in code.range(columns):
        source, target = product + c * rows, _below(covariance, pattern, first + c, rows)
        for r in code.range(rows):
            target[r] = source[r]
