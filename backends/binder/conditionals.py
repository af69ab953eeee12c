"""Draws from a row of a constant table, which discrete values pick. Each is one call, so large networks stay small."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from funfer.backends.binder import case_tables
from funfer.backends.binder.representation import Representation
from funfer.backends.binder.writer import Held, Writer
from funfer.backends.evaluator.heap import succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, Operand, Pointer, Value, View
from funfer.compiler.ir import imp
from funfer.runtime.abi.discrete import Role


@dataclass(frozen=True)
class Conditional:
    table: imp.Table
    parents: Sequence[Held]

    def draw(self, out: Writer, shape: Representation) -> Held:
        code, rows = out.code, self.table.rows
        parents = code.scratch(INT, len(self.parents) + 1)
        for k, parent in enumerate(self.parents):
            parents[k] = out.as_shape(parent, parent.shape.table).value
        logs = code.constants([math.log(p) if p else -math.inf for row in rows for p in row])
        sizes, count = code.constants([*self.table.sizes, len(rows[0])]), len(self.parents)
        return Held(succeeded(_draw(code, out.binding, parents, sizes, count, logs, out.place.origin)), shape)


@subroutine
def _draw(
    code: Code, binding: View, parents: Pointer, sizes: Pointer, count: Operand, logs: Pointer, origin: Operand
) -> Value:
    """`sizes` has each parent's number of values, and then the draw's."""
    joint, values = case_tables.join_all(code, binding, parents, count, origin), sizes[count]
    table, size, operands = case_tables.widened(code, binding, joint, values, origin), joint.size, joint.operands
    leaves = table.leaves.of(logs.item)
    for case in code.range(size):
        row = code.cell(0)
        for k in code.range(count - 1, -1, -1):
            row.value = row.value * sizes[k] + operands[k * size + case]
        for value in code.range(values):
            leaves[value * size + case] = logs[row.value * values + value]
    succeeded(case_tables.list_table(code, binding, table, Role.WEIGHT, origin, -1))
    return case_tables.newest(code, binding, table, values).address
