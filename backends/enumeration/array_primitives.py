"""The primitives that take whole arrays, on sequences of Python's numbers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from funfer.backends.enumeration.arithmetic import Fault
from funfer.backends.numerics.factorisations import ASYMMETRY
from funfer.compiler.ir.primitives import NOT_POSITIVE_DEFINITE, NOT_SQUARE, SINGULAR, WRONG_RIGHT_SIDE
from funfer.runtime.native.structs import Reals


def compute(op: str, operands: Sequence[list[Any]], is_decided: bool) -> Any:
    """Arrays are lists here. `is_decided` says that constants and data decide the first operand."""
    first = operands[0]
    if op == "logsumexp":
        return float(np.logaddexp.reduce(np.array(first, float)))
    if op == "argsort":
        return sorted(range(len(first)), key=lambda i: (0, 0) if math.isnan(first[i]) else (1, first[i]))
    n = len(first)
    if op == "solve" and len(operands[1]) != n:
        raise Fault(WRONG_RIGHT_SIDE.format(found=n, limit=len(operands[1])))
    for row in first:
        if len(row) != n:
            raise Fault(NOT_SQUARE.format(found=n, limit=len(row)))
    matrix = np.array(first, float).reshape(n, n)
    if op == "cholesky":
        like, result, complaint = matrix, _cholesky(matrix), NOT_POSITIVE_DEFINITE
    else:
        like = {"solve": np.array(operands[-1], float), "invert": np.eye(n)}[op]
        result, complaint = _solve(matrix, like), SINGULAR
    if result is None and is_decided:
        raise Fault(complaint)
    return (np.full_like(like, math.nan) if result is None else result).tolist()


def _cholesky(matrix: Reals) -> Reals | None:
    diagonal = np.diag(matrix)
    if not ((matrix - matrix.T) ** 2 <= ASYMMETRY**2 * np.outer(diagonal, diagonal)).all():
        return None
    try:
        return np.asarray(np.linalg.cholesky(matrix), float)
    except np.linalg.LinAlgError:
        return None


def _solve(matrix: Reals, right_side: Reals) -> Reals | None:
    from scipy import linalg

    _, lower, upper = linalg.lu(matrix, check_finite=False)
    subtracted = np.abs(np.tril(lower, -1) * upper.T).sum(axis=1)
    if not (np.abs(np.diag(upper)) > len(matrix) * np.finfo(float).eps * subtracted).all():
        return None
    return np.asarray(np.linalg.solve(matrix, right_side), float)
