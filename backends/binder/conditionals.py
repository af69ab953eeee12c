"""Draws from a row of a constant table, which discrete values pick. Each is one call, so large networks stay small."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from funfer.backends.binder import case_tables
from funfer.backends.binder.representation import Representation
from funfer.backends.binder.writer import BinderWriter, Staged
from funfer.backends.evaluator.heap import succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, Operand, Pointer, Value, View
from funfer.compiler.ir import imp
from funfer.runtime.abi.discrete import Role


@dataclass(frozen=True)
class ConditionalTable:
    table: imp.Table
    parents: Sequence[Staged]

    def draw(self, out: BinderWriter, representation: Representation) -> Staged:
        code, rows = out.code, self.table.rows
        parents = code.scratch(INT, len(self.parents) + 1)
        for k, parent in enumerate(self.parents):
            parents[k] = out.converted(parent, parent.representation.table).value
        logs = code.constants([math.log(p) if p else -math.inf for row in rows for p in row])
        sizes, count = code.constants([*self.table.sizes, len(rows[0])]), len(self.parents)
        return Staged(
            succeeded(_draw(code, out.binding, parents, sizes, count, logs, out.place.origin)), representation
        )


@subroutine
def _draw(
    code: Code, binding: View, parents: Pointer, sizes: Pointer, count: Operand, logs: Pointer, origin: Operand
) -> Value:
    """`sizes` has each parent's number of values, and then the draw's.

    `logs` has a row of log probabilities for each case of the parents, with the first parent changing fastest.
    """
    joint, values = case_tables.join_all(code, binding, parents, count, origin), sizes[count]
    table, size = case_tables.widened(code, binding, joint, values, origin), joint.size
    leaves = table.leaves.of(logs.item)
    for case in code.range(size):
        row = code.cell(0)
        for k in code.range(count - 1, -1, -1):
            row.value = row.value * sizes[k] + case_tables.joined_leaf(joint, k, case)
        for value in code.range(values):
            leaves[value * size + case] = logs[row.value * values + value]
    succeeded(case_tables.add_factor_table(code, binding, table, Role.WEIGHT, origin, case_tables.DEFINITION))
    return case_tables.last_variable(code, binding, table, values).address
