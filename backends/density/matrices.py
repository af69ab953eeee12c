"""The code of `cholesky`, `invert_lower` and `solve`. A matrix is n × n, by rows, and a triangular one has its zeros.

The derivatives of the first two are those of each algorithm's own steps, taken in reverse. They read only a matrix's
lower triangle.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from funfer.backends.density.maps import Rows
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, REAL, Pointer, Value
from funfer.backends.numerics import factorisations
from funfer.backends.numerics.runs import add_multiple, inner_product


@subroutine
def _cholesky(code: Code, source: Pointer, factor: Pointer, n: Value) -> Value:
    return factorisations.cholesky(code, source, factor, n, code.range).to(INT)


def _cholesky_backward(
    code: Code, _source: Pointer, factor: Pointer, adjoint: Pointer, by_source: Pointer, n: Value
) -> None:
    for i in code.range(n - 1, -1, -1):
        for j in code.range(i, -1, -1):
            by_rest = (i == j).select(0.5, 1.0) * adjoint[i * n + j] / factor[j * n + j]
            by_source[i * n + j] = by_rest
            adjoint[j * n + j] -= by_rest * factor[i * n + j]
            add_multiple(code, adjoint + i * n, -by_rest, factor + j * n, j)
            add_multiple(code, adjoint + j * n, -by_rest, factor + i * n, j)


@subroutine
def _invert_lower(code: Code, lower: Pointer, inverse: Pointer, n: Value) -> int:
    """Row i of W = L⁻¹ is (eᵢ − Σₖ<ᵢ Lᵢₖ Wₖ) / Lᵢᵢ."""
    for i in code.range(n):
        row, reciprocal = inverse + i * n, 1.0 / lower[i * n + i]
        for j in code.range(n):
            row[j] = (i == j).select(reciprocal, 0.0)
        for k in code.range(i):
            add_multiple(code, row, -lower[i * n + k] * reciprocal, inverse + k * n, k + 1)
    return 1


def _invert_lower_backward(
    code: Code, lower: Pointer, inverse: Pointer, adjoint: Pointer, by_source: Pointer, n: Value
) -> None:
    for i in code.range(n - 1, -1, -1):
        row, reciprocal = adjoint + i * n, 1.0 / lower[i * n + i]
        for k in code.range(i + 1):
            by_source[i * n + k] = -reciprocal * inner_product(code, row, inverse + k * n, k + 1)
        for k in code.range(i):
            add_multiple(code, adjoint + k * n, -lower[i * n + k] * reciprocal, row, k + 1)


FORWARD: dict[str, Callable[[Code, Pointer, Pointer, Value], Value]] = {
    "cholesky": _cholesky,
    "invert_lower": _invert_lower,
}
_BACKWARD = {"cholesky": _cholesky_backward, "invert_lower": _invert_lower_backward}


class MatrixWriter:
    """The scratch has room for two of the largest matrix."""

    def __init__(self, code: Code, rows: Rows, kind: str) -> None:
        self._code, self._rows, self._kind = code, rows, kind

    def _gathered(self, row: Value) -> tuple[Value, Value, Value]:
        """Puts the row's matrix in the scratch. Returns its first item, its number of items, and its side."""
        code, density, table = self._code, self._rows.density, self._rows.segment
        first, size = table.start[row], table.start[row + 1] - table.start[row]
        for k in code.range(size):
            density.scratch[k] = density.values[table.slots[first + k]]
        return first, size, (code.intrinsic("sqrt", size.to(REAL)) + 0.5).to(INT)

    def forward(self) -> None:
        """A matrix that is not positive definite gives no numbers, and so the run no weight."""
        code, density, table = self._code, self._rows.density, self._rows.segment
        for row in code.range(self._rows.first, self._rows.stop):
            first, size, n = self._gathered(row)
            result = density.values + (table.output + first)
            with code.when(FORWARD[self._kind](code, density.scratch, result, n) == 0):
                for k in code.range(size):
                    result[k] = math.nan

    def backward(self) -> None:
        code, density, table = self._code, self._rows.density, self._rows.segment
        for row in code.range(self._rows.stop - 1, self._rows.first - 1, -1):
            first, size, n = self._gathered(row)
            result, adjoint = (array + (table.output + first) for array in (density.values, density.adjoints))
            by_source = density.scratch + size
            # Where there are no numbers, the run has weight only if a branch leaves them unused.
            with code.when(result[0] == result[0]):
                _BACKWARD[self._kind](code, density.scratch, result, adjoint, by_source, n)
                for i in code.range(n):
                    for k in code.range(i * n, i * n + i + 1):
                        density.adjoints[table.slots[first + k]] += by_source[k]


class _System(NamedTuple):
    n: Value
    matrix_slots: Pointer
    right_slots: Pointer
    factors: Pointer
    swaps: Pointer
    solution: Pointer
    by_solution: Pointer


class SolveWriter:
    """x = A⁻¹ v. With λ = A⁻ᵀ x̄, the adjoints are v̄ = λ and Ā = −λ xᵀ, so the way back needs no new factorisation.

    A row has an output for each input. Its n² + 2n inputs are A and then v twice, which leaves room among the outputs
    for the LU factors, their swaps, and x.
    """

    def __init__(self, code: Code, rows: Rows) -> None:
        self._code, self._rows = code, rows

    def _system(self, row: Value) -> _System:
        density, table = self._rows.density, self._rows.segment
        first, size = table.start[row], table.start[row + 1] - table.start[row]
        n = (self._code.intrinsic("sqrt", (size + 1).to(REAL)) + 0.5).to(INT) - 1
        slots, factors, at_solution = table.slots + first, density.values + (table.output + first), n * (n + 1)
        return _System(
            n=n,
            matrix_slots=slots,
            right_slots=slots + n * n,
            factors=factors,
            swaps=(factors + n * n).of(INT),
            solution=factors + at_solution,
            by_solution=density.adjoints + (table.output + first + at_solution),
        )

    def forward(self) -> None:
        code, density = self._code, self._rows.density
        for row in code.range(self._rows.first, self._rows.stop):
            system = self._system(row)
            n = system.n
            for k in code.range(n * n):
                system.factors[k] = density.values[system.matrix_slots[k]]
            exists = factorisations.lu(code, system.factors, system.swaps, density.scratch, n, code.range)
            for i in code.range(n):
                system.solution[i] = exists.select(density.values[system.right_slots[i]], math.nan)
            with code.when(exists):
                factorisations.solve(code, system.factors, system.swaps, system.solution, n)

    def backward(self) -> None:
        code, density = self._code, self._rows.density
        for row in code.range(self._rows.stop - 1, self._rows.first - 1, -1):
            system = self._system(row)
            n, x, by_right = system.n, system.solution, system.by_solution
            with code.when(n > 0), code.when(x[0] == x[0]):
                factorisations.solve_transposed(code, system.factors, system.swaps, by_right, n)
                for i in code.range(n):
                    density.adjoints[system.right_slots[i]] += by_right[i]
                    for j in code.range(n):
                        density.adjoints[system.matrix_slots[i * n + j]] -= by_right[i] * x[j]
