"""Turning log weights into probabilities, in place: pₖ = exp(ℓₖ − m) / Σ exp(ℓ − m), where m is the largest ℓ.

Each function returns log Σ exp ℓ. If every weight is zero, that is −∞, and the probabilities are all 0.
"""

import math

from funfer.backends.llvm.arithmetic import maximum
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Operand, Pointer, Type, Value
from funfer.backends.numerics.special import exp, log


def normalise(code: Code, logs: Pointer, count: Operand, step: Operand = 1) -> Value:
    """Of `count` numbers that lie `step` apart."""
    return _normalise(code, logs, count, step).bits(REAL)


@subroutine
def _normalise(code: Code, logs: Pointer, count: Operand, step: Operand) -> Value:
    """Logical tables have mostly the weights 0 and 1, for which it calls neither `exp` nor `log`."""
    largest, total = code.cell(-math.inf), code.cell(0.0)
    for k in code.range(count):
        largest.value = maximum(logs[k * step], largest.value)
    for k in code.range(count):
        log_ratio = logs[k * step] - largest.value
        weight = code.cell(0.0)
        with code.when(log_ratio > -math.inf):
            weight.value = 1.0
            with code.when(log_ratio < 0.0):
                weight.value = exp(log_ratio)
        logs[k * step] = weight.value
        total.value += weight.value
    code.leave_if(total.value <= 1.0, largest.value.bits())
    for k in code.range(count):
        logs[k * step] *= 1.0 / total.value
    return (largest.value + log(total.value)).bits()


def normalise_lanes(code: Code, lanes: int, logs: Pointer, count: Value, step: Value) -> Value:
    """As `normalise` from each of `lanes` neighbouring places at once."""
    vector = Type(REAL.scalar, lanes)
    largest, total = code.cell(-math.inf, vector), code.cell(0.0, vector)
    for k in code.range(count):
        largest.value = maximum((logs + k * step).lanes(lanes)[0], largest.value)
    for k in code.range(count):
        entries = (logs + k * step).lanes(lanes)
        entries[0] = exp((entries[0] > -math.inf).select(entries[0] - largest.value, -math.inf))
        total.value += entries[0]
    divisor = code.value(maximum(total.value, 1.0))  # a total is below 1 only if it is 0
    scale = 1.0 / divisor
    for k in code.range(count):
        (logs + k * step).lanes(lanes)[0] *= scale
    return code.value(largest.value + log(divisor))
