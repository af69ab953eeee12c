"""Loops over runs of reals of any length, a vector at a time."""

from funfer.backends.llvm.arithmetic import multiply_add
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import Operand, Pointer, Value

_LANES = 8


@subroutine
def add_multiple(code: Code, target: Pointer, weight: Value, source: Pointer, count: Operand) -> None:
    whole = code.value(count) // _LANES
    for c in code.range(whole):
        target.lanes(_LANES)[c] = multiply_add(weight, source.lanes(_LANES)[c], target.lanes(_LANES)[c])
    for k in code.range(whole * _LANES, count):
        target[k] = multiply_add(weight, source[k], target[k])


def inner_product(code: Code, first: Pointer, second: Pointer, count: Value) -> Value:
    whole, sums = count // _LANES, code.cell(0.0, first.lanes(_LANES).item)
    for c in code.range(whole):
        sums.value = multiply_add(first.lanes(_LANES)[c], second.lanes(_LANES)[c], sums.value)
    total = code.cell(sums.value.total())
    for k in code.range(whole * _LANES, count):
        total.value += first[k] * second[k]
    return total.value
