"""Operations on values that the data decides."""

from collections.abc import Sequence

from funfer.backends.evaluator.heap import HeapArray, reals
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import BOOL, INT, REAL, Value, View
from funfer.backends.numerics import primitives
from funfer.backends.numerics.primitives import Check, require_same_length
from funfer.compiler.ir import imp

TYPES = {"bool": BOOL, "int": INT, "real": REAL}


def compute(code: Code, op: str, type: imp.Type, operands: Sequence[Value], check: Check) -> Value:
    """`type` is the first operand's."""
    x, y = operands[0], operands[-1]
    match op:
        case "length":
            return code.value(View(HeapArray, x).length)
        case "sum":
            total, items = code.cell(0, TYPES[type.base]), View(HeapArray, x).items.of(TYPES[type.base])
            for i in code.range(View(HeapArray, x).length):
                total.value += items[i]
            return total.value
        case "dot":
            require_same_length(View(HeapArray, x).length, View(HeapArray, y).length, check)
            total = code.cell(0.0)
            for i in code.range(View(HeapArray, x).length):
                total.value += reals(x)[i] * reals(y)[i]
            return total.value
    return primitives.compute(code, op, operands, check)
