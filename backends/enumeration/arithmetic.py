"""Fun's primitives on Python's numbers: integers wrap at 64 bits, and reals follow IEEE 754."""

import math
import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np

from funfer.backends.enumeration.values import Compound, Value, node_of, part


class Fault(Exception):
    """An operation has no value."""


def wrapped(n: int) -> int:
    return n if -0x8000000000000000 <= n <= 0x7FFFFFFFFFFFFFFF else (n + 2**63) % 2**64 - 2**63


def same_length(first: int, second: int) -> int:
    if first != second:
        raise Fault(f"these arrays must be of one length, but have {first} and {second} items")
    return first


def length_of(array: Value) -> int:
    return len(node_of(array).parts)


def item_of(array: Value, position: int) -> Value:
    if not 0 <= position < length_of(array):
        raise Fault(f"position {position} is outside an array of {length_of(array)} items")
    return part(array, position)


def count_of(count: int) -> None:
    if count < 0:
        raise Fault(f"an array cannot have {count} items")


def _quotient(a: int, b: int) -> int:
    if not b:
        raise Fault("this divides an integer by zero")
    return a // b if (a < 0) == (b < 0) else -(-a // b)


def _truncated(x: float) -> int:
    if not abs(x) < 2.0**63:
        raise Fault(f"{x} cannot be made an integer")
    return int(x)


def _sum(reals: Iterable[float]) -> float:
    """From the left, as the other engines add. Since Python 3.12, `sum` rounds in another way."""
    return reduce(operator.add, reals, 0.0)


def _dot(a: Compound, b: Compound) -> float:
    same_length(len(a.parts), len(b.parts))
    return _sum(map(operator.mul, a.parts, b.parts))


def _ieee(quick: Callable[..., float], total: Callable[..., Any]) -> Callable[..., float]:
    """Python raises where IEEE 754 gives an infinity or a NaN."""

    def function(*arguments: float) -> float:
        try:
            return quick(*arguments)
        except (ArithmeticError, ValueError):
            return float(total(*arguments))

    return function


_exp = _ieee(math.exp, np.exp)
_SHARED: dict[str, Callable[..., Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
    "not": operator.not_,
    "min": lambda a, b: a if a < b or a != a else b,
    "max": lambda a, b: a if a > b or a != a else b,
}
# By the type of the result.
ON_REALS: dict[str, Callable[..., Any]] = _SHARED | {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _ieee(operator.truediv, np.divide),
    "%": _ieee(math.fmod, np.fmod),
    "**": _ieee(math.pow, np.power),
    "negate": operator.neg,
    "abs": abs,
    "exp": _exp,
    "log": _ieee(math.log, np.log),
    "sqrt": _ieee(math.sqrt, np.sqrt),
    "sin": _ieee(math.sin, np.sin),
    "cos": _ieee(math.cos, np.cos),
    "tan": _ieee(math.tan, np.tan),
    "tanh": math.tanh,
    "atan2": math.atan2,
    "log10": _ieee(math.log10, np.log10),
    "log1p": _ieee(math.log1p, np.log1p),
    "expm1": _ieee(math.expm1, np.expm1),
    "lgamma": _ieee(math.lgamma, lambda _: math.inf),
    "gaussianCdf": lambda x: 0.5 * math.erfc(-x / math.sqrt(2)),
    "round": lambda x: float(np.rint(x)),
    "floor": _ieee(lambda x: float(math.floor(x)), np.floor),
    "logistic": lambda x: 1.0 / (1.0 + _exp(-x)),
    "real": float,
    "dot": _dot,
    "sum": lambda array: _sum(array.parts),
}
ON_OTHERS: dict[str, Callable[..., Any]] = _SHARED | {
    "+": lambda a, b: wrapped(a + b),
    "-": lambda a, b: wrapped(a - b),
    "*": lambda a, b: wrapped(a * b),
    "/": lambda a, b: wrapped(_quotient(a, b)),
    "%": lambda a, b: a - b * _quotient(a, b),
    "negate": lambda a: wrapped(-a),
    "abs": lambda a: wrapped(abs(a)),
    "int": _truncated,
    "sum": lambda array: wrapped(sum(array.parts)),
}
