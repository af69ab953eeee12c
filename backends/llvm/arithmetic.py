"""What formulas need beyond Python's operators, on NumPy floats and on traced values alike.

A formula written with these computes a number when given numbers, and writes scalar or vector code when given traced
values. Both arms of a `where` are evaluated, so on floats it needs `np.float64` and NumPy's warnings turned off.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from funfer.backends.llvm.values import INT, REAL, Value, type_of

Real: TypeAlias = Value | float
Truth: TypeAlias = Value | bool

_ROUNDER = 1.5 * 2.0**52  # adding it leaves a small whole number in the lowest bits


def as_float(x: Real) -> float:
    """The result of a formula that was given numbers."""
    if isinstance(x, Value):
        raise TypeError("a traced value is not known until the code runs")
    return float(x)


def where(condition: Truth, then: Real, otherwise: Real) -> Real:
    if isinstance(condition, Value):
        return condition.select(then, otherwise)
    return then if condition else otherwise


def rarely(condition: Truth, then: Callable[[], Sequence[Real]], otherwise: Sequence[Real]) -> list[Real]:
    """`where` on several values, whose first arm is computed only if some lane needs it."""
    if not isinstance(condition, Value):
        return list(then() if condition else otherwise)
    cells = [condition.code.cell(value, REAL.like(type_of(condition, value))) for value in otherwise]
    with condition.code.when(condition.any()):
        for cell, value in zip(cells, then(), strict=True):
            cell.value = condition.select(value, cell.value)
    return [cell.value for cell in cells]


def iterate(
    start: Sequence[Real], goes_on: Callable[..., Truth], step: Callable[..., Sequence[Real]], reads: Sequence[Real]
) -> Sequence[Real]:
    """Repeats `step` on a state while it `goes_on`. A lane that has stopped keeps its state while the others go on.

    `reads` are values that the step uses, which tell whether it is traced, and on how many lanes.
    """
    traced = [x for x in (*start, *reads) if isinstance(x, Value)]
    if not traced:
        while goes_on(*start):
            start = step(*start)
        return start
    code = traced[0].code
    cells = [code.cell(number, REAL.like(type_of(*traced))) for number in start]
    with code.repeat(lambda: code.value(goes_on(*(cell.value for cell in cells))).any()):
        state = [cell.value for cell in cells]
        is_moving = goes_on(*state)
        for cell, following, last in zip(cells, step(*state), state, strict=True):
            cell.value = where(is_moving, following, last)
    return [cell.value for cell in cells]


def minimum(a: Real, b: Real) -> Real:
    """`b` if either is NaN."""
    return where(a < b, a, b)


def maximum(a: Real, b: Real) -> Real:
    """`b` if either is NaN."""
    return where(a > b, a, b)


def absolute(x: Real) -> Real:
    """`abs`, with a type that mypy can follow through the union."""
    return x.__abs__()


def sqrt(x: Real) -> Real:
    return x.code.intrinsic("sqrt", x) if isinstance(x, Value) else np.sqrt(x)


def floor(x: Real) -> Real:
    return x.code.intrinsic("floor", x) if isinstance(x, Value) else np.floor(x)


def nearest(x: Real) -> Real:
    """The nearest whole number, for |x| < 2 ** 51. Unlike `floor`, it needs no library call on any CPU."""
    return (x + _ROUNDER) - _ROUNDER


def multiply_add(a: Real, b: Real, c: Real) -> Real:
    """`a * b + c`, in one instruction where the CPU has one. No formula may rely on the single rounding."""
    traced = [x for x in (a, b, c) if isinstance(x, Value)]
    return traced[0].code.intrinsic("fmuladd", a, b, c) if traced else a * b + c


def polynomial(coefficients: Sequence[float], x: Real) -> Real:
    """Σ coefficients[k] * x ** k, by Horner's rule in x²: half the latency for one more multiplication."""
    square = x * x
    terms: list[Real] = [multiply_add(x, b, a) for a, b in zip(coefficients[::2], coefficients[1::2], strict=False)]
    total = coefficients[-1] if len(coefficients) % 2 else terms.pop()
    for term in reversed(terms):
        total = multiply_add(total, square, term)
    return total


def power_of_two(k: Real) -> Real:
    """2 ** k, for a whole k from −1022 to 1023."""
    if isinstance(k, Value):
        return ((k + (_ROUNDER + 1023)).bits(INT) << 52).bits(REAL)
    return np.float64(np.exp2(k))


def split_exponent(x: Real) -> tuple[Real, Real]:
    """(m, k) with x = m * 2 ** k and 1 ≤ m < 2, for a positive x that is finite and not subnormal."""
    if isinstance(x, Value):
        bits = x.bits(INT)
        exponent = ((bits >> 52) | 0x4330 << 48).bits(REAL) - (2.0**52 + 1023)
        return ((bits & (2**52 - 1)) | 1023 << 52).bits(REAL), exponent
    half, above = np.frexp(x)
    return 2 * half, np.float64(above - 1)
