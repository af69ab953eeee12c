"""The distributions of vectors and matrices. Each is drawn as a function of scalar choices.

Arrays come as the addresses of plain reals. A `factor` is the lower triangle L of a matrix L Lᵀ, held in a square.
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


def _sum_of_products(code: Code, a: Pointer, b: Pointer, count: Value, stride: Value | int = 1) -> Value:
    total = code.cell(0.0)
    for k in code.range(count):
        total.value += a[k] * b[k * stride]
    return total.value


@subroutine
def cholesky(code: Code, m: View, matrix: Value) -> Value:
    """The address of the factor, or 0 unless the matrix is square, symmetric and positive definite."""
    n, rows = length(matrix), words(matrix) + 1
    for i in code.range(n):
        code.leave_if(length(rows[i]) != n)
    factor = allocate(code, m, n * n).of(REAL)
    for i in code.range(n):
        for j in code.range(i + 1):
            entry, scale = reals(rows[i])[j], sqrt(reals(rows[i])[i]) * sqrt(reals(rows[j])[j])
            rest = entry - _sum_of_products(code, factor + i * n, factor + j * n, j)
            code.leave_if(~(abs(entry - reals(rows[j])[i]) <= 1e-9 * scale) | ((i == j) & ~(rest > 0.0)))
            for is_diagonal in code.either(i == j):
                factor[i * n + j] = sqrt(rest) if is_diagonal else rest / factor[j * n + j]
    return factor.address


def _log_root_determinant(code: Code, factor: Pointer, n: Value) -> Value:
    total = code.cell(0.0)
    for i in code.range(n):
        total.value += log(factor[i * n + i])
    return total.value


def _solved_square(code: Code, factor: Pointer, x: Pointer, n: Value) -> Value:
    """|L⁻¹ x|², which overwrites x."""
    for i in code.range(n):
        x[i] = (x[i] - _sum_of_products(code, factor + i * n, x, i)) / factor[i * n + i]
    return _sum_of_products(code, x, x, n)


def _standard(code: Code, m: View, place: Value) -> Value:
    return choose(code, m, GAUSSIAN, place, code.value(0.0), code.value(1.0))


@subroutine
def draw_dirichlet(code: Code, m: View, place: Value, counts: Value) -> Value:
    n = length(counts)
    drawn = new_array(code, m, n).address
    x, peak, total = reals(drawn), code.cell(_NEVER), code.cell(0.0)
    for i in code.range(n):
        x[i] = choose(code, m, LOG_GAMMA, mix(place, i), reals(counts)[i])
        peak.value = (x[i] > peak.value).select(x[i], peak.value)
    for i in code.range(n):
        x[i] = exp(x[i] - peak.value)
        total.value += x[i]
    for i in code.range(n):
        x[i] = code.value(kept_inside(x[i] / total.value))
    return drawn


@subroutine
def score_dirichlet(code: Code, _: View, x: Value, counts: Value) -> Value:
    """The density of all shares but the last."""
    log_density, total, shares = code.cell(0.0), code.cell(0.0), code.cell(0.0)
    for i in code.range(length(counts)):
        share, count = reals(x)[i], reals(counts)[i]
        term = (count == 1.0).select(0.0, (count - 1.0) * log(share)) - lgamma(count)
        log_density.value += (share >= 0.0).select(term, _NEVER)
        total.value += count
        shares.value += share
    return (abs(shares.value - 1.0) < 1e-9).select(log_density.value + lgamma(total.value), _NEVER).bits()


@subroutine
def draw_gaussian(code: Code, m: View, place: Value, mean: Value, lower: Value, is_precision: Value) -> Value:
    """mean + L z for a covariance, and mean + L⁻ᵀ z for a precision."""
    n, factor = length(mean), words(lower).of(REAL)
    drawn = new_array(code, m, n).address
    x = reals(drawn)
    for i in code.range(n):
        x[i] = _standard(code, m, mix(place, i))
    for i in code.range(n - 1, -1, -1):
        for is_inverse in code.either(is_precision):
            if is_inverse:
                later = _sum_of_products(code, x + (i + 1), factor + ((i + 1) * n + i), n - i - 1, n)
                x[i] = (x[i] - later) / factor[i * n + i]
            else:
                x[i] = _sum_of_products(code, factor + i * n, x, i + 1)
    for i in code.range(n):
        x[i] += reals(mean)[i]
    return drawn


@subroutine
def score_gaussian(code: Code, m: View, x: Value, mean: Value, lower: Value, is_precision: Value) -> Value:
    n, factor = length(mean), words(lower).of(REAL)
    miss, square = allocate(code, m, n).of(REAL), code.cell(0.0)
    for i in code.range(n):
        miss[i] = reals(x)[i] - reals(mean)[i]
    for is_inverse in code.either(is_precision):
        if is_inverse:
            for i in code.range(n):
                z = _sum_of_products(code, miss + i, factor + (i * n + i), n - i, n)
                square.value += z * z
        else:
            square.value = _solved_square(code, factor, miss, n)
    volume = is_precision.select(1.0, -1.0) * _log_root_determinant(code, factor, n)
    return (volume - 0.5 * square.value - n.to(REAL) * LOG_SQRT_TWO_PI).bits()


@subroutine
def draw_wishart(code: Code, m: View, place: Value, df: Value, lower: Value, n: Value) -> Value:
    """Bartlett's (L A)(L A)ᵀ, where A has roots of χ² draws on its diagonal and standard Gaussians below."""
    factor, root = words(lower).of(REAL), allocate(code, m, n * n).of(REAL)
    for i in code.range(n):
        for j in code.range(i):
            root[i * n + j] = _standard(code, m, mix(mix(place, i), j))
        half_square = choose(code, m, LOG_GAMMA, mix(mix(place, i), i), 0.5 * (df - i.to(REAL)))
        root[i * n + i] = sqrt(2.0 * code.value(kept_inside(exp(half_square))))
    for i in code.range(n - 1, -1, -1):
        for j in code.range(i + 1):
            root[i * n + j] = _sum_of_products(code, factor + (i * n + j), root + (j * n + j), i - j + 1, n)
    matrix = new_array(code, m, n)
    for i in code.range(n):
        matrix[i + 1] = row = new_array(code, m, n).address
        for j in code.range(n):
            reals(row)[j] = _sum_of_products(code, root + i * n, root + j * n, (i < j).select(i, j) + 1)
    return matrix.address


@subroutine
def score_wishart(code: Code, m: View, x: Value, df: Value, lower: Value, n: Value) -> Value:
    """The density of one triangle."""
    own = go_on(code, m, cholesky(code, m, x))
    code.leave_if(own == 0, code.value(_NEVER).bits())
    factor, root, column = words(lower).of(REAL), words(own).of(REAL), allocate(code, m, n).of(REAL)
    size = n.to(REAL)
    constant = 0.5 * df * size * math.log(2) + 0.25 * size * (size - 1.0) * math.log(math.pi)
    total = code.cell((df - size - 1.0) * _log_root_determinant(code, root, n) - constant)
    total.value -= df * _log_root_determinant(code, factor, n)
    for j in code.range(n):
        for i in code.range(n):
            column[i] = (i >= j).select(root[i * n + j], 0.0)
        square = _solved_square(code, factor, column, n)
        total.value -= 0.5 * square + lgamma(0.5 * (df - j.to(REAL)))
    return total.value.bits()
