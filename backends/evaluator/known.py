"""Operations on values that the data decides."""

from collections.abc import Mapping, Sequence

from funfer.backends.distributions.table import continuous_record, record_for
from funfer.backends.evaluator.heap import HeapArray, new_array, reals, record
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import BOOL, INT, REAL, Operand, Pointer, Value, View
from funfer.backends.numerics import primitives
from funfer.backends.numerics.primitives import Check, require_same_length
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Graph, walk

TYPES = {"bool": BOOL, "int": INT, "real": REAL}


def compute(
    code: Code, op: str, type: imp.Type, operands: Sequence[Value], check: Check, detail: Sequence[str] = ()
) -> Value:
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
        case "log_density":
            value, *parameters = (operand.to(REAL) for operand in operands)
            return code.value(record_for(detail)(*parameters).log_density(value))
        case "log_mass":
            return code.value(continuous_record(detail)(*operands[2:]).log_mass(*operands[:2]))
        case "dot":
            require_same_length(View(HeapArray, x).length, View(HeapArray, y).length, check)
            total = code.cell(0.0)
            for i in code.range(View(HeapArray, x).length):
                total.value += reals(x)[i] * reals(y)[i]
            return total.value
    return primitives.compute(code, op, operands, check)


def lookups(graph: Graph) -> tuple[tuple[str, ...], ...]:
    """The sizes of indexes and the positions of labels that the model asks for."""
    factors = (node for node in walk(graph.body) if isinstance(node, Factor))
    return tuple(dict.fromkeys(factor.detail[:2] for factor in factors if factor.kind in ("size", "label")))


def looked_up(factor: Factor, words: Mapping[tuple[str, ...], Value], check: Check) -> Value:
    """`words` has the value of each of the `lookups`, which is negative for a label that the data lacks."""
    lookup = factor.detail[:2]
    if factor.kind == "label" and imp.MAY_BE_ABSENT not in factor.detail[2:]:
        check(words[lookup] >= 0, "", list(words).index(lookup))
    return words[lookup]


def column(code: Code, binding: View, addresses: Pointer, type: imp.Type) -> Value:
    """An input's leaf, from the addresses of its values and offsets. Its innermost arrays point into the column."""
    values = Pointer.at(addresses[0], INT)

    def at_level(level: int, i: Operand) -> Value:
        offsets = Pointer.at(addresses[1 + level], INT)
        first, length = offsets[i], offsets[i + 1] - offsets[i]
        if level == type.rank - 1:
            return record(code, binding, HeapArray, length=length, items=values + first).address
        array = new_array(code, binding, length)
        for j in code.range(length):
            array.items[j] = at_level(level + 1, first + j)
        return array.address

    return at_level(0, 0) if type.rank else values[0].bits(TYPES[type.base])
