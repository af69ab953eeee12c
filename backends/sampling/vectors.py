"""The distributions of vectors and matrices. Each is drawn as a function of scalar choices.

Arrays come as the addresses of plain reals. A `factor` is the Cholesky factor L of a matrix L Lᵀ, and `lower` is its
address. A `score` is a log density, returned as its bits.
"""

import math

from funfer.backends.distributions.record import kept_inside
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.hashing import mix
from funfer.backends.llvm.values import REAL, Pointer, Value, View
from funfer.backends.numerics.libm import exp, log
from funfer.backends.numerics.special import LOG_SQRT_TWO_PI, lgamma
from funfer.backends.sampling.choices import choose
from funfer.backends.sampling.distributions import GAUSSIAN, LOG_GAMMA
from funfer.backends.sampling.machine import allocate, go_on, length, new_array, reals, words
from funfer.backends.sampling.variates import sqrt

_NEVER = -math.inf
_TOLERANCE = 1e-9  # of a matrix's symmetry, and of the sum of some proportions


class _Triangle:
    """A lower triangular matrix, stored by rows in an n × n square whose upper part is never read."""

    def __init__(self, entries: Pointer, n: Value) -> None:
        self.entries, self.n = entries, n

    @staticmethod
    def at(address: Value, n: Value) -> "_Triangle":
        return _Triangle(words(address).of(REAL), n)

    @staticmethod
    def allocated(code: Code, m: View, n: Value) -> "_Triangle":
        return _Triangle(allocate(code, m, n * n).of(REAL), n)

    def __getitem__(self, position: tuple[Value, Value]) -> Value:
        return self.starting_at(*position)[0]

    def __setitem__(self, position: tuple[Value, Value], entry: Value) -> None:
        self.starting_at(*position)[0] = entry

    def row(self, i: Value) -> Pointer:
        return self.entries + i * self.n

    def starting_at(self, i: Value, j: Value) -> Pointer:
        """The rest of the row follows it, and the rest of the column is at a stride of n."""
        return self.entries + (i * self.n + j)


def _dot(code: Code, a: Pointer, b: Pointer, count: Value, b_stride: Value | int = 1) -> Value:
    total = code.cell(0.0)
    for k in code.range(count):
        total.value += a[k] * b[k * b_stride]
    return total.value


@subroutine
def cholesky(code: Code, m: View, matrix: Value) -> Value:
    """The address of the factor, or 0 unless the matrix is square, symmetric and positive definite.

    With r = Aᵢⱼ − Σₖ Lᵢₖ Lⱼₖ over k < j, Lᵢⱼ is √r on the diagonal and r / Lⱼⱼ below it.
    """
    n, rows = length(matrix), words(matrix) + 1
    for i in code.range(n):
        code.leave_if(length(rows[i]) != n)

    def entry(i: Value, j: Value) -> Value:
        return reals(rows[i])[j]

    factor = _Triangle.allocated(code, m, n)
    for i in code.range(n):
        for j in code.range(i + 1):
            scale = sqrt(entry(i, i)) * sqrt(entry(j, j))
            is_symmetric = abs(entry(i, j) - entry(j, i)) <= _TOLERANCE * scale
            remainder = entry(i, j) - _dot(code, factor.row(i), factor.row(j), j)
            code.leave_if(~is_symmetric | ((i == j) & ~(remainder > 0.0)))
            for is_diagonal in code.either(i == j):
                factor[i, j] = sqrt(remainder) if is_diagonal else remainder / factor[j, j]
    return factor.entries.address


def _log_determinant(code: Code, factor: _Triangle) -> Value:
    """log |L|, which is half of log |L Lᵀ|."""
    total = code.cell(0.0)
    for i in code.range(factor.n):
        total.value += log(factor[i, i])
    return total.value


def _squared_norm_of_solution(code: Code, factor: _Triangle, x: Pointer) -> Value:
    """|L⁻¹ x|², by forward substitution, which overwrites x."""
    for i in code.range(factor.n):
        x[i] = (x[i] - _dot(code, factor.row(i), x, i)) / factor[i, i]
    return _dot(code, x, x, factor.n)


def _standard_gaussian(code: Code, m: View, place: Value) -> Value:
    return choose(code, m, GAUSSIAN, place, code.value(0.0), code.value(1.0))


@subroutine
def draw_dirichlet(code: Code, m: View, place: Value, counts: Value) -> Value:
    """Gamma draws divided by their sum. They are drawn as logarithms, since those with small shapes underflow."""
    n = length(counts)
    drawn = new_array(code, m, n).address
    x = reals(drawn)
    largest = code.cell(_NEVER)
    for i in code.range(n):
        x[i] = choose(code, m, LOG_GAMMA, mix(place, i), reals(counts)[i])
        largest.value = (x[i] > largest.value).select(x[i], largest.value)
    total = code.cell(0.0)
    for i in code.range(n):
        x[i] = exp(x[i] - largest.value)
        total.value += x[i]
    for i in code.range(n):
        x[i] = code.value(kept_inside(x[i] / total.value))
    return drawn


@subroutine
def score_dirichlet(code: Code, _: View, x: Value, counts: Value) -> Value:
    """log Γ(Σ αᵢ) + Σ ((αᵢ − 1) log xᵢ − log Γ(αᵢ)), which is the density of all the proportions but the last."""
    terms = code.cell(0.0)
    total_count = code.cell(0.0)
    total_proportion = code.cell(0.0)
    for i in code.range(length(counts)):
        proportion, count = reals(x)[i], reals(counts)[i]
        log_power = (count == 1.0).select(0.0, (count - 1.0) * log(proportion))  # 0⁰ is 1
        terms.value += (proportion >= 0.0).select(log_power - lgamma(count), _NEVER)
        total_count.value += count
        total_proportion.value += proportion
    sums_to_one = abs(total_proportion.value - 1.0) < _TOLERANCE
    return sums_to_one.select(terms.value + lgamma(total_count.value), _NEVER).bits()


@subroutine
def draw_gaussian(code: Code, m: View, place: Value, mean: Value, lower: Value, is_precision: Value) -> Value:
    """mean + L z for a covariance, and mean + L⁻ᵀ z for a precision, where z is a standard Gaussian vector."""
    n = length(mean)
    factor = _Triangle.at(lower, n)
    drawn = new_array(code, m, n).address
    x = reals(drawn)
    for i in code.range(n):
        x[i] = _standard_gaussian(code, m, mix(place, i))
    # Going upwards, both can overwrite z: L z reads the items not yet replaced, and back substitution reads the others.
    for i in code.range(n - 1, -1, -1):
        for is_inverse in code.either(is_precision):
            if is_inverse:
                solved_part = _dot(code, x + (i + 1), factor.starting_at(i + 1, i), n - i - 1, b_stride=n)
                x[i] = (x[i] - solved_part) / factor[i, i]
            else:
                x[i] = _dot(code, factor.row(i), x, i + 1)
    for i in code.range(n):
        x[i] += reals(mean)[i]
    return drawn


@subroutine
def score_gaussian(code: Code, m: View, x: Value, mean: Value, lower: Value, is_precision: Value) -> Value:
    """± log |L| − |z|² / 2 − n log √(2π), with + and z = Lᵀ (x − mean) for a precision, and else z = L⁻¹ (x − mean)."""
    n = length(mean)
    factor = _Triangle.at(lower, n)
    residual = allocate(code, m, n).of(REAL)
    for i in code.range(n):
        residual[i] = reals(x)[i] - reals(mean)[i]
    squared_norm = code.cell(0.0)
    for is_inverse in code.either(is_precision):
        if is_inverse:
            for i in code.range(n):
                z = _dot(code, residual + i, factor.starting_at(i, i), n - i, b_stride=n)
                squared_norm.value += z * z
        else:
            squared_norm.value = _squared_norm_of_solution(code, factor, residual)
    log_jacobian = is_precision.select(1.0, -1.0) * _log_determinant(code, factor)
    return (log_jacobian - 0.5 * squared_norm.value - n.to(REAL) * LOG_SQRT_TWO_PI).bits()


@subroutine
def draw_wishart(code: Code, m: View, place: Value, df: Value, lower: Value, n: Value) -> Value:
    """Bartlett's (L A)(L A)ᵀ, where Aᵢᵢ² is χ² with df − i degrees of freedom, and A has standard Gaussians below."""
    factor = _Triangle.at(lower, n)
    root = _Triangle.allocated(code, m, n)
    for i in code.range(n):
        for j in code.range(i):
            root[i, j] = _standard_gaussian(code, m, mix(mix(place, i), j))
        # A χ² with k degrees of freedom is twice a Gamma(k / 2).
        log_gamma = choose(code, m, LOG_GAMMA, mix(mix(place, i), i), 0.5 * (df - i.to(REAL)))
        root[i, i] = sqrt(2.0 * code.value(kept_inside(exp(log_gamma))))
    # L A overwrites A from the last row up, since row i reads only the rows up to i.
    for i in code.range(n - 1, -1, -1):
        for j in code.range(i + 1):
            root[i, j] = _dot(code, factor.starting_at(i, j), root.starting_at(j, j), i - j + 1, b_stride=n)
    matrix = new_array(code, m, n)
    for i in code.range(n):
        row = new_array(code, m, n).address
        matrix[i + 1] = row
        for j in code.range(n):
            reals(row)[j] = _dot(code, root.row(i), root.row(j), (i < j).select(i, j) + 1)
    return matrix.address


@subroutine
def score_wishart(code: Code, m: View, x: Value, df: Value, lower: Value, n: Value) -> Value:
    """The density of one triangle of X = R Rᵀ, with the scale L Lᵀ:

        (df − n − 1) log |R| − df log |L| − tr((L Lᵀ)⁻¹ X) / 2 − (df n / 2) log 2 − log Γₙ(df / 2).

    The trace is Σⱼ |L⁻¹ Rⱼ|² over the columns of R, and log Γₙ(a) = (n (n − 1) / 4) log π + Σⱼ log Γ(a − j / 2).
    """
    root_address = go_on(code, m, cholesky(code, m, x))
    code.leave_if(root_address == 0, code.value(_NEVER).bits())
    factor, root = _Triangle.at(lower, n), _Triangle.at(root_address, n)
    column = allocate(code, m, n).of(REAL)
    size = n.to(REAL)
    constant = 0.5 * df * size * math.log(2) + 0.25 * size * (size - 1.0) * math.log(math.pi)
    total = code.cell((df - size - 1.0) * _log_determinant(code, root) - constant)
    total.value -= df * _log_determinant(code, factor)
    for j in code.range(n):
        for i in code.range(n):
            column[i] = (i >= j).select(root[i, j], 0.0)
        trace_term = _squared_norm_of_solution(code, factor, column)
        total.value -= 0.5 * trace_term + lgamma(0.5 * (df - j.to(REAL)))
    return total.value.bits()
