"""The primitives that take whole arrays, as terms. Those on matrices also say whether their result exists."""

import math
import sys
from collections.abc import Sequence
from functools import reduce
from typing import cast

from funfer.backends.reference.distributions import Matrix, cholesky_rows, is_symmetric
from funfer.backends.reference.terms import NEVER, Term, Value, apply, dot, every, total


def log_sum_exp(items: Sequence[Value]) -> Value:
    return reduce(lambda a, b: apply("plus", a, b), items, cast(Value, NEVER))


def argsort(keys: Sequence[Value]) -> list[Value]:
    """A key's rank is the number of keys that come before it, and item k of the result is the position of rank k."""
    positions = range(len(keys))
    if not any(isinstance(key, Term) for key in keys):
        return [*sorted(positions, key=lambda i: (0, 0) if keys[i] != keys[i] else (1, keys[i]))]

    def is_less(a: Value, b: Value) -> Value:
        return apply("select", apply("=", a, a), apply("<", a, b), apply("=", b, b))

    def comes_before(j: int, i: int) -> Value:
        return apply("not", is_less(keys[i], keys[j])) if j < i else is_less(keys[j], keys[i])

    ranks = [total((select(comes_before(j, i), 1, 0) for j in positions if j != i), 0) for i in positions]
    return [total((select(apply("=", ranks[i], k), i, 0) for i in positions), 0) for k in positions]


def select(condition: Value, then: Value, otherwise: Value) -> Value:
    if isinstance(condition, Term):
        return apply("select", condition, then, otherwise)
    return then if condition else otherwise


def cholesky(matrix: Matrix) -> tuple[list[list[Value]], Value]:
    lower = cholesky_rows(matrix)
    exists = every([is_symmetric(matrix), *(apply(">", row[-1], 0.0) for row in lower)])
    padded = [[*row, *[0.0] * (len(matrix) - len(row))] for row in lower]
    return [[select(exists, entry, math.nan) for entry in row] for row in padded], exists


def solve(matrix: Matrix, right_side: Sequence[Value]) -> tuple[list[Value], Value]:
    """Gaussian elimination, with the largest entry of each column as its pivot.

    The entries to the left of the diagonal keep the multipliers, by which a pivot is known to be only rounding error.
    """
    n, exists = len(matrix), cast(Value, True)
    rows = [[*row, entry] for row, entry in zip(matrix, right_side, strict=True)]
    for k in range(n):
        for i in range(k + 1, n):
            is_larger = apply(">", apply("abs", rows[i][k]), apply("abs", rows[k][k]))
            pairs = list(zip(rows[i], rows[k], strict=True))
            rows[k], rows[i] = [select(is_larger, a, b) for a, b in pairs], [select(is_larger, b, a) for a, b in pairs]
        subtracted = total(apply("abs", apply("*", rows[k][j], rows[j][k])) for j in range(k))
        rounding = apply("*", n * sys.float_info.epsilon, subtracted)
        exists = apply("and", exists, apply(">", apply("abs", rows[k][k]), rounding))
        for row in rows[k + 1 :]:
            row[k] = apply("/", row[k], rows[k][k])
            for j in range(k + 1, n + 1):
                row[j] = apply("-", row[j], apply("*", row[k], rows[k][j]))
    x: list[Value] = []
    for k in reversed(range(n)):
        x.insert(0, apply("/", apply("-", rows[k][n], dot(rows[k][k + 1 : n], x)), rows[k][k]))
    return [select(exists, entry, math.nan) for entry in x], exists


def invert(matrix: Matrix) -> tuple[list[list[Value]], Value]:
    positions = range(len(matrix))
    solved = [solve(matrix, [float(i == j) for i in positions]) for j in positions]
    return [[column[i] for column, _ in solved] for i in positions], every(exists for _, exists in solved[:1])
