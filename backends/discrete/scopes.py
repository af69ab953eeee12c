"""Positions in tables over discrete variables. A table's scope lists its variables, and the first changes fastest."""

from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import Operand, Pointer, Value, View


def case_count(network: View, table: Value) -> Value:
    count: Value = network.first[table + 1] - network.first[table]
    return count


@subroutine
def project(
    code: Code, sizes: Pointer, whole: Pointer, count: Operand, part: Pointer, part_count: Operand, positions: Pointer
) -> None:
    """For each case of the scope `whole`, writes the position of that case in a table over a `part` of the scope.

    The position is Σ value × stride, where a variable's stride is the product of the sizes before it in `part`, or 0
    if it is not there. So each further variable repeats the positions so far, moved by its stride each time.
    """
    positions[0] = 0
    filled = code.cell(1)
    for j in code.range(count):
        variable = whole[j]
        stride, cases_before = code.cell(0), code.cell(1)
        for k in code.range(part_count):
            stride.value = (part[k] == variable).select(cases_before.value, stride.value)
            cases_before.value *= sizes[part[k]]
        period = filled.value
        filled.value = period * sizes[variable]
        for case in code.range(period, filled.value):
            positions[case] = positions[case - period] + stride.value
