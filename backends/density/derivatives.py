"""The value and the partial derivatives of each scalar operation, in scalar or vector code.

Every value is a real here, with a truth value as 0 or 1.
"""

import math
from collections.abc import Sequence

from funfer.backends.distributions.masses import log_mass_derivative
from funfer.backends.distributions.table import continuous_record, record_for
from funfer.backends.llvm.arithmetic import Real, floor, sqrt, where
from funfer.backends.llvm.values import REAL, Value
from funfer.backends.numerics.functions import FUNCTIONS
from funfer.backends.numerics.special import exp, log, logistic
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor

# Those that Imp lacks, and so the evaluator too.
OWN_OPERATIONS = ("log_indicator", "select")
_STEPS = ("floor", "round", "int", "not", "<", "<=", ">", ">=", "=", "within", "log_indicator")


def _truncated(x: Value) -> Value:
    return x.code.intrinsic("trunc", x)


def _compare(op: str, x: Value, y: Value) -> Value:
    return {"<": x.__lt__, "<=": x.__le__, ">": x.__gt__, ">=": x.__ge__, "=": x.__eq__}[op](y)


def _is_integer_division(factor: Factor) -> bool:
    return factor.kind == "/" and factor.inputs[0].type == imp.INT


def _takes_first(factor: Factor, x: Value, y: Value) -> Value:
    """Of `min` or `max`."""
    return (x < y if factor.kind == "min" else x > y) | (x != x)


def _ends(factor: Factor, arguments: Sequence[Value]) -> list[Real]:
    """An end of a mass that is an infinite constant stays a Python number, so that it costs nothing."""
    pairs = zip(factor.inputs[:2], arguments, strict=False)
    return [end.value if isinstance(end, imp.Constant) and math.isinf(end.value) else value for end, value in pairs]


def value(factor: Factor, arguments: Sequence[Value]) -> Real:
    x, y = arguments[0], arguments[-1]
    match factor.kind:
        case "+":
            return x + y
        case "-":
            return x - y
        case "*":
            return x * y
        case "/":
            return _truncated(x / y) if _is_integer_division(factor) else x / y
        case "%":
            return x % y
        case "**":
            return x.code.intrinsic("pow", x, y)
        case "negate":
            return -x
        case "abs":
            return abs(x)
        case "min" | "max":
            return _takes_first(factor, x, y).select(x, y)
        case "exp" | "log" | "sqrt" | "floor" | "logistic":
            functions = {"exp": exp, "log": log, "sqrt": sqrt, "floor": floor, "logistic": logistic}
            return functions[factor.kind](x)
        case "sin" | "cos":
            return x.code.intrinsic(factor.kind, x)
        case kind if kind in FUNCTIONS:
            return FUNCTIONS[kind].value(*arguments)
        case "real":
            return x
        case "int":
            return _truncated(x)
        case "not":
            return 1.0 - x
        case "<" | "<=" | ">" | ">=" | "=":
            return _compare(factor.kind, x, y).to(REAL)
        case "within":
            return (_compare(factor.detail[0], arguments[1], x) & _compare(factor.detail[1], x, y)).to(REAL)
        case "select":
            return (x != 0.0).select(arguments[1], y)
        case "log_indicator":
            return (x != 0.0).select(0.0, -math.inf)
        case "log_density":
            return record_for(factor.detail)(*arguments[1:]).log_density(x)
        case "log_mass":
            return continuous_record(factor.detail)(*arguments[2:]).log_mass(*_ends(factor, arguments))
    raise ValueError(f"no such operation: {factor.kind}")


def partials(factor: Factor, arguments: Sequence[Value], result: Value, wanted: Sequence[int]) -> list[Real]:
    """With respect to the inputs at the `wanted` places. One that is the Python number 0 or 1 needs no code."""
    if factor.kind in _STEPS or _is_integer_division(factor):
        return [0.0] * len(wanted)
    if factor.kind == "log_mass":
        record, ends = continuous_record(factor.detail)(*arguments[2:]), _ends(factor, arguments)
        return [log_mass_derivative(record, ends, result, place) for place in wanted]
    every = _all_partials(factor, arguments, result)
    return [every[place] for place in wanted]


def _all_partials(factor: Factor, arguments: Sequence[Value], result: Value) -> Sequence[Real]:
    x, y = arguments[0], arguments[-1]
    match factor.kind:
        case "+":
            return 1.0, 1.0
        case "-":
            return 1.0, -1.0
        case "*":
            return y, x
        case "/":
            return 1.0 / y, -result * (1.0 / y)
        case "%":
            return 1.0, -_truncated(x / y)
        case "**":
            by_base = where(y == 0.0, 0.0, y * x.code.intrinsic("pow", x, y - 1.0))
            return by_base, where(result == 0.0, 0.0, result * log(x))
        case "negate":
            return (-1.0,)
        case "abs":
            return (where(x < 0.0, -1.0, 1.0),)
        case "min" | "max":
            first = _takes_first(factor, x, y).to(REAL)
            return first, 1.0 - first
        case "exp":
            return (result,)
        case "log":
            return (1.0 / x,)
        case "sqrt":
            return (0.5 / result,)
        case "logistic":
            return (result * logistic(-x),)
        case kind if kind in FUNCTIONS:
            return FUNCTIONS[kind].partials(*arguments)
        case "sin":
            return (x.code.intrinsic("cos", x),)
        case "cos":
            return (-x.code.intrinsic("sin", x),)
        case "real":
            return (1.0,)
        case "select":
            return 0.0, x, 1.0 - x
        case "log_density":
            return record_for(factor.detail)(*arguments[1:]).log_density_gradient(x)
    raise ValueError(f"no such operation: {factor.kind}")
