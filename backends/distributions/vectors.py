"""Draws of vectors and matrices, as functions of scalar variates. The caller supplies the memory.

A `factor` is the Cholesky factor L of a matrix L Lᵀ. A variate is asked for by its position, so that a sampler can tell
it from the others.
"""

import math
from collections.abc import Callable

from funfer.backends.distributions.record import kept_inside
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import Pointer, Value
from funfer.backends.numerics.libm import exp

TOLERANCE = 1e-9  # of a matrix's symmetry, and of the sum of some proportions


class Triangle:
    """A lower triangular matrix, stored by rows in an n × n square whose upper part is never read."""

    def __init__(self, entries: Pointer, n: Value) -> None:
        self.entries, self.n = entries, n

    def __getitem__(self, position: tuple[Value, Value]) -> Value:
        return self.starting_at(*position)[0]

    def __setitem__(self, position: tuple[Value, Value], entry: Value) -> None:
        self.starting_at(*position)[0] = entry

    def row(self, i: Value) -> Pointer:
        return self.entries + i * self.n

    def starting_at(self, i: Value, j: Value) -> Pointer:
        """The rest of the row follows it, and the rest of the column is at a stride of n."""
        return self.entries + (i * self.n + j)


def _sqrt(x: Value) -> Value:
    return x.code.intrinsic("sqrt", x)


def dot(code: Code, a: Pointer, b: Pointer, count: Value, b_stride: Value | int = 1) -> Value:
    total = code.cell(0.0)
    for k in code.range(count):
        total.value += a[k] * b[k * b_stride]
    return total.value


def factorise(
    code: Code, factor: Triangle, entry: Callable[[Value, Value], Value], stop_if: Callable[[Value], None]
) -> None:
    """Fills the factor of a square matrix, or stops if that is not symmetric and positive definite.

    With r = Aᵢⱼ − Σₖ Lᵢₖ Lⱼₖ over k < j, Lᵢⱼ is √r on the diagonal and r / Lⱼⱼ below it.
    """
    for i in code.range(factor.n):
        for j in code.range(i + 1):
            scale = _sqrt(entry(i, i)) * _sqrt(entry(j, j))
            is_symmetric = abs(entry(i, j) - entry(j, i)) <= TOLERANCE * scale
            remainder = entry(i, j) - dot(code, factor.row(i), factor.row(j), j)
            stop_if(~is_symmetric | ((i == j) & ~(remainder > 0.0)))
            for is_diagonal in code.either(i == j):
                factor[i, j] = _sqrt(remainder) if is_diagonal else remainder / factor[j, j]


def fill_dirichlet(code: Code, x: Pointer, n: Value, log_gamma: Callable[[Value], Value]) -> None:
    """Gamma draws divided by their sum. They are drawn as logarithms, since those with small shapes underflow."""
    largest = code.cell(-math.inf)
    for i in code.range(n):
        x[i] = log_gamma(i)
        largest.value = (x[i] > largest.value).select(x[i], largest.value)
    total = code.cell(0.0)
    for i in code.range(n):
        x[i] = exp(x[i] - largest.value)
        total.value += x[i]
    for i in code.range(n):
        x[i] = code.value(kept_inside(x[i] / total.value))


def fill_gaussian(
    code: Code, x: Pointer, mean: Pointer, factor: Triangle, is_precision: Value, gaussian: Callable[[Value], Value]
) -> None:
    """mean + L z for a covariance, and mean + L⁻ᵀ z for a precision, where z is a standard Gaussian vector."""
    n = factor.n
    for i in code.range(n):
        x[i] = gaussian(i)
    # Going upwards, both can overwrite z: L z reads the items not yet replaced, and back substitution reads the others.
    for i in code.range(n - 1, -1, -1):
        for is_inverse in code.either(is_precision):
            if is_inverse:
                solved_part = dot(code, x + (i + 1), factor.starting_at(i + 1, i), n - i - 1, b_stride=n)
                x[i] = (x[i] - solved_part) / factor[i, i]
            else:
                x[i] = dot(code, factor.row(i), x, i + 1)
    for i in code.range(n):
        x[i] += mean[i]


def fill_wishart_root(
    code: Code,
    root: Triangle,
    df: Value,
    factor: Triangle,
    gaussian: Callable[[Value, Value], Value],
    log_gamma: Callable[[Value, Value], Value],
) -> None:
    """Bartlett's L A, where Aᵢᵢ² is χ² with df − i degrees of freedom, and A has standard Gaussians below.

    The draw is the `square` of this root. `log_gamma` takes a row and a shape.
    """
    n = factor.n
    for i in code.range(n):
        for j in code.range(i):
            root[i, j] = gaussian(i, j)
        # A χ² with k degrees of freedom is twice a Gamma(k / 2).
        half_chi_square = exp(log_gamma(i, 0.5 * (df - i.to(df.type))))
        root[i, i] = _sqrt(2.0 * code.value(kept_inside(half_chi_square)))
    # L A overwrites A from the last row up, since row i reads only the rows up to i.
    for i in code.range(n - 1, -1, -1):
        for j in code.range(i + 1):
            root[i, j] = dot(code, factor.starting_at(i, j), root.starting_at(j, j), i - j + 1, b_stride=n)


def square(code: Code, root: Triangle, i: Value, j: Value) -> Value:
    """An entry of R Rᵀ."""
    return dot(code, root.row(i), root.row(j), (i < j).select(i, j) + 1)
