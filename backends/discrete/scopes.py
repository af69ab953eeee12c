"""Tables over discrete variables. A table's scope lists its variables, and the first one changes fastest."""

from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import Operand, Pointer


@subroutine
def project(
    code: Code, sizes: Pointer, whole: Pointer, count: Operand, part: Pointer, part_count: Operand, positions: Pointer
) -> None:
    """For each case of the scope `whole`, writes the position of that case in a table over a `part` of the scope."""
    positions[0], filled = 0, code.cell(1)
    for j in code.range(count):
        variable, stride, step = whole[j], code.cell(0), code.cell(1)
        for k in code.range(part_count):
            stride.value = (part[k] == variable).select(step.value, stride.value)
            step.value *= sizes[part[k]]
        done = filled.value
        filled.value = done * sizes[variable]
        for case in code.range(done, filled.value):
            positions[case] = positions[case - done] + stride.value
