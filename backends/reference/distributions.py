"""Fun's distributions, as the outcomes of one draw."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import TypeAlias

from funfer.backends.reference.scalars import BETA, BY_SPREAD, GAMMA, GAUSSIAN, ScalarDistribution
from funfer.backends.reference.terms import (
    Density,
    Formula,
    SymbolicDraw,
    Value,
    apply,
    compound,
    dot,
    every,
    parts,
    scalars,
    total,
)
from funfer.backends.reference.truncation import log_mass, scalar_distribution
from funfer.compiler.ir.families import FAMILIES, LOGISTIC_STRETCH, WEIGHT, Range

Matrix: TypeAlias = Sequence[Sequence[Value]]
_Fresh: TypeAlias = Callable[..., Value]

RANGE_WORDS: dict[str, str] = {
    "extended": "a number",
    "finite": "a finite number",
    "positive": "above 0 and finite",
    "non-negative": "0 or more, and finite",
    "probability": "from 0 to 1",
}

_ASYMMETRY = 1e-9


def in_range(value: Value, allowed: Range | str) -> Value:
    if allowed == "extended":
        return every(apply(">=", x, -math.inf) for x in scalars(value))
    above, least = {"finite": (">", -math.inf), "positive": (">", 0.0)}.get(allowed, (">=", 0.0))
    below, greatest = ("<=", 1.0) if allowed == "probability" else ("<", math.inf)
    return every(apply("and", apply(above, x, least), apply(below, x, greatest)) for x in scalars(value))


def joint_conditions(family: str, arguments: Sequence[Value]) -> Iterator[tuple[Value, str]]:
    """What the parameters must satisfy beyond their ranges. Each condition may assume those before it."""
    first, last = arguments[0], arguments[-1]
    for lower, upper, constraint in FAMILIES[family].inequalities(arguments):
        yield apply("<", lower, upper), constraint.words
    match family:
        case "Categorical":
            yield apply(">", total(parts(first)), 0.0), "some weight must be above 0"
        case "Dirichlet":
            yield bool(parts(first)), "there must be at least one count"
        case "MultivariateGaussian" | "Wishart":
            matrix = _rows(last)
            yield all(len(row) == len(matrix) for row in matrix), "the matrix must be square"
            if family == "Wishart":
                yield apply(">", first, len(matrix) - 1.0), "`df` must be above the number of rows less 1"
            else:
                yield len(parts(first)) == len(matrix), "the matrix must have a row for each item of the mean"
            yield is_symmetric(matrix), "the matrix must be symmetric"
            pivots = (row[-1] for row in cholesky_rows(matrix))
            yield every(apply(">", pivot, 0.0) for pivot in pivots), "the matrix must be positive definite"


def outcomes(
    family: str, last_name: str, arguments: Sequence[Value], serials: Iterator[int]
) -> list[tuple[Value, Value]]:
    """Each value with the logarithm of its probability. `last_name` names the last parameter."""

    def fresh(distribution: ScalarDistribution, *parameters: Value) -> Value:
        return apply(SymbolicDraw(distribution, next(serials)), *parameters)

    *others, last = arguments
    match family, last_name:
        case WEIGHT.name, _:
            return [(True, last)]
        case "Bernoulli", "logit":
            return [(True, apply("log logistic", last)), (False, apply("log logistic", apply("negate", last)))]
        case "Bernoulli", _:
            return [(True, apply("log", last)), (False, apply("log", apply("-", 1.0, last)))]
        case "Categorical", _:
            whole = total(parts(last))
            return [(k, apply("log", apply("/", weight, whole))) for k, weight in enumerate(parts(last))]
        case "Dirichlet", _:
            value = _dirichlet(parts(last), fresh)
        case "MultivariateGaussian", _:
            value = _multivariate_gaussian(
                parts(others[0]), cholesky_rows(_rows(last)), last_name == "precision", fresh
            )
        case "Wishart", _:
            value = _wishart(others[0], cholesky_rows(_rows(last)), fresh)
        case "Gaussian", "precision":
            value = fresh(BY_SPREAD["Gaussian", "sd"], *others, apply("/", 1.0, apply("sqrt", last)))
        case key if key in BY_SPREAD:
            value = fresh(BY_SPREAD[key], *arguments)
        case _:
            value = fresh(scalar_distribution(family, last_name), *arguments)
    return [(value, 0.0)]


def log_density(family: str, last_name: str, x: Value, *parameters: Value) -> Value:
    """Of a scalar family."""
    if family == LOGISTIC_STRETCH.name:
        end, width = parameters
        upper, lower = apply("log logistic", end), apply("log logistic", apply("-", end, width))
        return apply("+", upper, apply("log", apply("negate", apply("expm1", apply("-", lower, upper)))))
    if family == "Bernoulli":
        return apply(Density(scalar_distribution("Binomial", last_name)), apply("real", x), 1, *parameters)
    return apply(Density(scalar_distribution(family, last_name)), x, *parameters)


def log_mass_between(family: str, last_name: str, *ends_and_parameters: Value) -> Value:
    """Of a continuous family."""
    return apply(_log_mass(family, last_name), *ends_and_parameters)


@cache
def _log_mass(family: str, last_name: str) -> Formula:
    return Formula(partial(log_mass, family, last_name))


def _dirichlet(counts: Sequence[Value], fresh: _Fresh) -> Value:
    """By breaking a stick."""
    later = list(counts)
    for k in reversed(range(len(counts) - 1)):
        later[k] = apply("+", counts[k], later[k + 1])
    shares: list[Value] = [1.0]
    for count, rest in zip(counts, later[1:], strict=False):
        stick, fraction = shares.pop(), fresh(BETA, count, rest)
        shares += [apply("*", stick, fraction), apply("*", stick, apply("-", 1.0, fraction))]
    return compound(shares)


def _multivariate_gaussian(mean: Sequence[Value], lower: Matrix, is_precision: bool, fresh: _Fresh) -> Value:
    """mean + L z for the covariance L Lᵀ, and mean + L⁻ᵀ z for the precision L Lᵀ."""
    z = [fresh(GAUSSIAN, 0.0, 1.0) for _ in mean]
    if is_precision:
        noise: list[Value] = []
        for i in reversed(range(len(z))):
            rest = dot((row[i] for row in lower[i + 1 :]), noise)
            noise.insert(0, apply("/", apply("-", z[i], rest), lower[i][i]))
    else:
        noise = [dot(row, z[: len(row)]) for row in lower]
    return compound(apply("+", centre, offset) for centre, offset in zip(mean, noise, strict=True))


def _wishart(df: Value, lower: Matrix, fresh: _Fresh) -> Value:
    """Bartlett's (L A)(L A)ᵀ, where A is triangular, with χ draws on its diagonal and Gaussian ones below."""
    a: list[list[Value]] = []
    for i in range(len(lower)):
        a.append([fresh(GAUSSIAN, 0.0, 1.0) for _ in range(i)])
        a[i].append(apply("sqrt", fresh(GAMMA, apply("/", apply("-", df, float(i)), 2.0), 0.5)))
    root = [[dot(row[j:], (r[j] for r in a[j : len(row)])) for j in range(len(row))] for row in lower]

    def entry(i: int, j: int) -> Value:
        return dot(root[min(i, j)], root[max(i, j)][: min(i, j) + 1])

    return compound(compound(entry(i, j) for j in range(len(root))) for i in range(len(root)))


def _rows(matrix: Value) -> Matrix:
    return [parts(row) for row in parts(matrix)]


def is_symmetric(matrix: Matrix) -> Value:
    def agrees(i: int, j: int) -> Value:
        size = apply("sqrt", apply("abs", apply("*", matrix[i][i], matrix[j][j])))
        return apply("<=", apply("abs", apply("-", matrix[i][j], matrix[j][i])), apply("*", _ASYMMETRY, size))

    return every(agrees(i, j) for i in range(len(matrix)) for j in range(i))


def cholesky_rows(matrix: Matrix) -> Matrix:
    """The rows of L, each ending at the diagonal."""
    lower: list[list[Value]] = []
    for i, given in enumerate(matrix):
        row: list[Value] = []
        for j in range(i):
            row.append(apply("/", apply("-", given[j], dot(row, lower[j][:j])), lower[j][j]))
        lower.append([*row, apply("sqrt", apply("-", given[i], dot(row, row)))])
    return lower
