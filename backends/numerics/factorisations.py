"""Cholesky's and the LU factorisation of an n × n matrix that lies in memory by rows.

Each takes `steps`, which loops over a number of steps of O(n²) each, so that the caller may stop between them.
"""

import sys
from collections.abc import Callable, Iterator
from typing import TypeAlias

from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Pointer, Value
from funfer.backends.numerics.runs import add_multiple, inner_product

Steps: TypeAlias = Callable[[Value], Iterator[Value]]

ASYMMETRY = 1e-9  # that is allowed, relative to √(Aᵢᵢ Aⱼⱼ)


def _all_succeed(code: Code, numbers: Iterator[Value], step: Callable[[Value], Value]) -> Value:
    succeeded = code.cell(True)
    for number in numbers:
        with code.when(succeeded.value):
            succeeded.value = step(number) != 0
    return succeeded.value


def cholesky(code: Code, source: Pointer, factor: Pointer, n: Value, steps: Steps) -> Value:
    """Writes L with its zeros, where A = L Lᵀ. The result is whether A is symmetric and positive definite."""
    return _all_succeed(code, steps(n), lambda i: _cholesky_row(code, source, factor, n, i))


@subroutine
def _cholesky_row(code: Code, source: Pointer, factor: Pointer, n: Value, i: Value) -> int:
    """Lᵢⱼ = (Aᵢⱼ − Σₖ<ⱼ Lᵢₖ Lⱼₖ) / Lⱼⱼ, and its root on the diagonal."""
    row = factor + i * n
    for j in code.range(i + 1):
        entry, mirrored = source[i * n + j], source[j * n + i]
        gap, squared_scale = entry - mirrored, source[i * n + i] * source[j * n + j]
        rest = entry - inner_product(code, row, factor + j * n, j)
        code.leave_if(~(gap * gap <= ASYMMETRY**2 * squared_scale) | ((i == j) & ~(rest > 0.0)))
        for is_diagonal in code.either(i == j):
            row[j] = code.intrinsic("sqrt", rest) if is_diagonal else rest / factor[j * n + j]
    for j in code.range(i + 1, n):
        row[j] = 0.0
    return 1


def lu(code: Code, matrix: Pointer, swaps: Pointer, column: Pointer, n: Value, steps: Steps) -> Value:
    """Replaces A by U and by what L has below its diagonal of ones, where P A = L U. `column` is room for n reals.

    P swaps row k with row `swaps[k]`, for each k in turn. The result is whether A is invertible: it is not if a pivot
    is within the rounding error of its own computation, |Uₖₖ| ≤ n ε Σⱼ<ₖ |Lₖⱼ Uⱼₖ|.
    """
    return _all_succeed(code, steps(n), lambda k: _lu_column(code, matrix, swaps, column, n, k))


@subroutine
def _lu_column(code: Code, matrix: Pointer, swaps: Pointer, column: Pointer, n: Value, k: Value) -> int:
    """Column k takes all the earlier steps at once: Aᵢₖ − Σⱼ Lᵢⱼ Uⱼₖ over j < min(i, k). Its largest is the pivot."""
    largest = code.cell(k)
    for i in code.range(n):
        column[i] = matrix[i * n + k] - inner_product(code, matrix + i * n, column, (i < k).select(i, k))
    for i in code.range(k + 1, n):
        largest.value = (abs(column[i]) > abs(column[largest.value])).select(i, largest.value)
    other = swaps[k] = largest.value
    column[k], column[other] = column[other], column[k]
    for j in code.range(n):
        matrix[k * n + j], matrix[other * n + j] = matrix[other * n + j], matrix[k * n + j]

    pivot, subtracted = column[k], code.cell(0.0)
    for j in code.range(k):
        subtracted.value += abs(matrix[k * n + j] * column[j])
    code.leave_if(~(abs(pivot) > n.to(REAL) * sys.float_info.epsilon * subtracted.value))
    for i in code.range(n):
        matrix[i * n + k] = (i > k).select(column[i] / pivot, column[i])
    return 1


@subroutine
def solve(code: Code, factors: Pointer, swaps: Pointer, x: Pointer, n: Value) -> None:
    """Replaces x by A⁻¹ x = U⁻¹ L⁻¹ P x, given what `lu` made."""
    for k in code.range(n):
        x[k], x[swaps[k]] = x[swaps[k]], x[k]
    for i in code.range(n):
        x[i] -= inner_product(code, factors + i * n, x, i)
    for i in code.range(n - 1, -1, -1):
        diagonal = factors + (i * n + i)
        x[i] = (x[i] - inner_product(code, diagonal + 1, x + (i + 1), n - 1 - i)) / diagonal[0]


@subroutine
def solve_transposed(code: Code, factors: Pointer, swaps: Pointer, x: Pointer, n: Value) -> None:
    """Replaces x by A⁻ᵀ x = Pᵀ L⁻ᵀ U⁻ᵀ x."""
    for i in code.range(n):
        diagonal = factors + (i * n + i)
        x[i] /= diagonal[0]
        add_multiple(code, x + (i + 1), -x[i], diagonal + 1, n - 1 - i)
    for i in code.range(n - 1, -1, -1):
        add_multiple(code, x, -x[i], factors + i * n, i)
    for k in code.range(n - 1, -1, -1):
        x[k], x[swaps[k]] = x[swaps[k]], x[k]
