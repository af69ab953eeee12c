"""Fun's primitive operations on scalars, and the ranges of parameters."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import BOOL, INT, REAL, Operand, Value
from funfer.backends.numerics.functions import FUNCTIONS


def is_finite(x: Value) -> Value:
    return abs(x) < math.inf


class AllowedRange(NamedTuple):
    """`words` ends the sentence "the parameter must be …"."""

    words: str
    holds: Callable[[Value], Value]


RANGES = {
    "extended": AllowedRange("a number", lambda x: x >= -math.inf),
    "finite": AllowedRange("a finite number", is_finite),
    "positive": AllowedRange("above 0 and finite", lambda x: (x > 0.0) & is_finite(x)),
    "non-negative": AllowedRange("0 or more, and finite", lambda x: (x >= 0.0) & is_finite(x)),
    "probability": AllowedRange("from 0 to 1", lambda x: (x >= 0.0) & (x <= 1.0)),
}

_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "%": operator.mod}
_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq}


class Check(Protocol):
    def __call__(self, holds: Value, complaint: str, found: Operand = 0, limit: Operand = 0) -> None: ...


def compute(code: Code, op: str, operands: Sequence[Value], check: Check) -> Value:
    x, y = operands[0], operands[-1]
    match op:
        case "/" | "%" if not x.is_real:
            check(y != 0, "this divides the integer {found} by zero", x)
            # The machine traps on the least integer divided by −1.
            divisor = (y == -1).select(1, y)
            return (y == -1).select(-x, x // divisor) if op == "/" else x % divisor
        case "+" | "-" | "*" | "/" | "%":
            return code.value(_ARITHMETIC[op](x, y))
        case "<" | "<=" | ">" | ">=" | "=":
            return code.value(_ORDER[op](_ordered(x), _ordered(y)))
        case "min" | "max":
            first = _ordered(x) < _ordered(y) if op == "min" else _ordered(x) > _ordered(y)
            return (first | (x != x)).select(x, y)
        case "negate":
            return -x
        case "abs":
            return abs(x)
        case "not":
            return ~x
        case "exp" | "log" | "sqrt" | "sin" | "cos" | "floor":
            return code.intrinsic(op, x)
        case "**":
            return code.intrinsic("pow", x, y)
        case "logistic":
            small = code.intrinsic("exp", -abs(x))
            return (x < 0.0).select(small, 1.0) / (1.0 + small)
        case _ if op in FUNCTIONS:
            return code.value(FUNCTIONS[op].value(*operands[: 2 if op == "atan2" else 1]))
        case "real":
            return x.to(REAL)
        case "int":
            check(abs(x) < 2.0**63, "{found} cannot be made an integer", x)
            return x.to(INT)
        case "position":
            check((x >= 0) & (x < y), "position {found} is outside an array of {limit} items", x, y)
            return x
        case "same_length":
            require_same_length(x, y, check)
            return x
    raise ValueError(f"no such operation: {op}")


def require_same_length(first: Value, second: Value, check: Check) -> None:
    check(first == second, "these arrays must be of one length, but have {found} and {limit} items", first, second)


def _ordered(x: Value) -> Value:
    return x.to(INT) if x.type == BOOL else x
