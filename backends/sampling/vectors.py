"""The distributions of vectors and matrices. Each is drawn as a function of scalar choices.

Arrays come as the addresses of plain reals. A `factor` is the Cholesky factor L of a matrix L Lᵀ, and `lower` is its
address. A `score` is a log density, returned as its bits.
"""

import math

from funfer.backends.distributions import vectors
from funfer.backends.distributions.vectors import TOLERANCE, Triangle, dot
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.hashing import mix
from funfer.backends.llvm.values import REAL, Pointer, Value, View
from funfer.backends.numerics.libm import log
from funfer.backends.numerics.special import LOG_SQRT_TWO_PI, lgamma
from funfer.backends.sampling.choices import choose
from funfer.backends.sampling.distributions import GAUSSIAN, LOG_GAMMA
from funfer.backends.sampling.machine import allocate, go_on, length, new_array, reals, words

_NEVER = -math.inf


def _triangle_at(address: Value, n: Value) -> Triangle:
    return Triangle(words(address).of(REAL), n)


def _new_triangle(code: Code, m: View, n: Value) -> Triangle:
    return Triangle(allocate(code, m, n * n).of(REAL), n)


@subroutine
def cholesky(code: Code, m: View, matrix: Value) -> Value:
    """The address of the factor, or 0 unless the matrix is square, symmetric and positive definite."""
    n, rows = length(matrix), words(matrix) + 1
    for i in code.range(n):
        code.leave_if(length(rows[i]) != n)
    factor = _new_triangle(code, m, n)
    vectors.factorise(code, factor, lambda i, j: reals(rows[i])[j], code.leave_if)
    return factor.entries.address


def _log_determinant(code: Code, factor: Triangle) -> Value:
    """log |L|, which is half of log |L Lᵀ|."""
    total = code.cell(0.0)
    for i in code.range(factor.n):
        total.value += log(factor[i, i])
    return total.value


def _squared_norm_of_solution(code: Code, factor: Triangle, x: Pointer) -> Value:
    """|L⁻¹ x|², by forward substitution, which overwrites x."""
    for i in code.range(factor.n):
        x[i] = (x[i] - dot(code, factor.row(i), x, i)) / factor[i, i]
    return dot(code, x, x, factor.n)


def _standard_gaussian(code: Code, m: View, place: Value) -> Value:
    return choose(code, m, GAUSSIAN, place, code.value(0.0), code.value(1.0))


@subroutine
def draw_dirichlet(code: Code, m: View, place: Value, counts: Value) -> Value:
    n = length(counts)
    drawn = new_array(code, m, n).address
    vectors.fill_dirichlet(code, reals(drawn), n, lambda i: choose(code, m, LOG_GAMMA, mix(place, i), reals(counts)[i]))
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
    sums_to_one = abs(total_proportion.value - 1.0) < TOLERANCE
    return sums_to_one.select(terms.value + lgamma(total_count.value), _NEVER).bits()


@subroutine
def draw_gaussian(code: Code, m: View, place: Value, mean: Value, lower: Value, is_precision: Value) -> Value:
    n = length(mean)
    factor, drawn = _triangle_at(lower, n), new_array(code, m, n).address
    vectors.fill_gaussian(
        code, reals(drawn), reals(mean), factor, is_precision, lambda i: _standard_gaussian(code, m, mix(place, i))
    )
    return drawn


@subroutine
def score_gaussian(code: Code, m: View, x: Value, mean: Value, lower: Value, is_precision: Value) -> Value:
    """± log |L| − |z|² / 2 − n log √(2π), with + and z = Lᵀ (x − mean) for a precision, and else z = L⁻¹ (x − mean)."""
    n = length(mean)
    factor = _triangle_at(lower, n)
    residual = allocate(code, m, n).of(REAL)
    for i in code.range(n):
        residual[i] = reals(x)[i] - reals(mean)[i]
    squared_norm = code.cell(0.0)
    for is_inverse in code.either(is_precision):
        if is_inverse:
            for i in code.range(n):
                z = dot(code, residual + i, factor.starting_at(i, i), n - i, b_stride=n)
                squared_norm.value += z * z
        else:
            squared_norm.value = _squared_norm_of_solution(code, factor, residual)
    log_jacobian = is_precision.select(1.0, -1.0) * _log_determinant(code, factor)
    return (log_jacobian - 0.5 * squared_norm.value - n.to(REAL) * LOG_SQRT_TWO_PI).bits()


@subroutine
def draw_wishart(code: Code, m: View, place: Value, df: Value, lower: Value, n: Value) -> Value:
    root = _new_triangle(code, m, n)
    vectors.fill_wishart_root(
        code,
        root,
        df,
        _triangle_at(lower, n),
        gaussian=lambda i, j: _standard_gaussian(code, m, mix(mix(place, i), j)),
        log_gamma=lambda i, shape: choose(code, m, LOG_GAMMA, mix(mix(place, i), i), shape),
    )
    matrix = new_array(code, m, n)
    for i in code.range(n):
        row = new_array(code, m, n).address
        matrix[i + 1] = row
        for j in code.range(n):
            reals(row)[j] = vectors.square(code, root, i, j)
    return matrix.address


@subroutine
def score_wishart(code: Code, m: View, x: Value, df: Value, lower: Value, n: Value) -> Value:
    """The density of one triangle of X = R Rᵀ, with the scale L Lᵀ:

        (df − n − 1) log |R| − df log |L| − tr((L Lᵀ)⁻¹ X) / 2 − (df n / 2) log 2 − log Γₙ(df / 2).

    The trace is Σⱼ |L⁻¹ Rⱼ|² over the columns of R, and log Γₙ(a) = (n (n − 1) / 4) log π + Σⱼ log Γ(a − j / 2).
    """
    root_address = go_on(code, m, cholesky(code, m, x))
    code.leave_if(root_address == 0, code.value(_NEVER).bits())
    factor, root = _triangle_at(lower, n), _triangle_at(root_address, n)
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
