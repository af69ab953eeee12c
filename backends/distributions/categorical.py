"""`Categorical`, which takes an array and so has no record. Its caller picks the weight and sums the total."""

from funfer.backends.llvm.arithmetic import Real
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import Pointer, Value
from funfer.backends.numerics.special import log


def log_probability(weight: Real, total: Real) -> Real:
    return log(weight) - log(total)


def position_at(code: Code, weights: Pointer, count: Value, level: Value) -> Value:
    """Where the running total passes `level`. Should rounding leave some over, the last with any weight takes it."""
    left, chosen = code.cell(level), code.cell(0)
    with code.skippable() as skip_if:
        for k in code.range(count):
            chosen.value = (weights[k] > 0.0).select(k, chosen.value)
            left.value -= weights[k]
            skip_if(left.value < 0.0)
    return chosen.value
