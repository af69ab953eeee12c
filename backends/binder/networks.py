"""Binding a Bayesian network: draws from the rows of constant tables, which earlier draws pick.

A network may have tens of thousands of variables. So it is written into the binder as constant arrays, with one loop
that draws the variables and one that asks for them as results. The code does not grow with the network.
"""

import math
from collections.abc import Sequence

from funfer.backends.binder import case_tables, outputs
from funfer.backends.binder.writer import BinderWriter
from funfer.backends.evaluator.heap import new_array, new_words, succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import Pointer, Value, View
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Node
from funfer.runtime.abi.discrete import Role
from funfer.runtime.native.structs import Struct


class _Variable(Struct):
    """Its parents' numbers are in `parents` from `first_parent`, and its log probabilities in `logs` from `first_log`.

    Those have a row for each case of the parents, with the first parent changing fastest.
    """

    values: int
    parent_count: int
    first_parent: int
    first_log: int
    origin: int


class _Asked(Struct):
    variable: int
    origin: int
    place: int  # in the binding's `results`


def _constant_records(code: Code, rows: Sequence[dict[str, int]], struct: type[Struct]) -> Pointer:
    return code.constants([row[name] for row in rows for name in struct.fields])


def _record(records: Pointer, struct: type[Struct], number: Value) -> View:
    return View(struct, (records + number * len(struct.fields)).address)


class BayesianNetwork:
    """The draws among these nodes whose weights are a `table`. Their parents are such draws too.

    `numbers` numbers those draws' outputs, and `other_nodes` are all that do not belong to the network.
    """

    def __init__(self, nodes: Sequence[Node]) -> None:
        tables: dict[imp.Operand, Factor] = {}
        self._draws: list[tuple[Factor, Factor]] = []
        self.other_nodes: list[Node] = []
        for node in nodes:
            if isinstance(node, Factor) and node.kind == "table":
                tables[node.outputs[0]] = node
            elif not (isinstance(node, Factor) and node.inputs and node.inputs[0] in tables):
                self.other_nodes.append(node)
            elif node.kind == "draw":
                self._draws.append((node, tables[node.inputs[0]]))
            elif node.kind != "require":  # the reader has checked the rows
                raise ValueError(f"a table cannot be used by `{node.kind}`")
        self.numbers: dict[imp.Operand, int] = {draw.outputs[0]: k for k, (draw, _) in enumerate(self._draws)}

    def bind(self, out: BinderWriter) -> Pointer:
        """Draws every variable. Returns their tables of values, by number."""
        variables: list[dict[str, int]] = []
        parents, logs = [0], list[float]()  # an array of constants cannot be empty
        for draw, weights in self._draws:
            rows = imp.Table.of(weights.detail).rows
            origin = out.origins.add(draw.span, draw.inputs, is_base=True)
            extent = {"values": len(rows[0]), "parent_count": len(weights.inputs)}
            variables.append(extent | {"first_parent": len(parents), "first_log": len(logs), "origin": origin})
            parents += [self.numbers[parent] for parent in weights.inputs]
            logs += [math.log(p) if p else -math.inf for row in rows for p in row]
        code, drawn = out.code, new_words(out.code, out.binding, len(variables))
        constants = _constant_records(code, variables, _Variable), code.constants(parents), code.constants(logs)
        for number in code.range(len(variables)):
            drawn[number] = succeeded(_draw(code, out.binding, number, drawn, *constants))
        return drawn

    def ask(self, out: BinderWriter, drawn: Pointer, results: Sequence[tuple[imp.Result, imp.Operand, int]]) -> None:
        """For each result, its value, which is one of the variables, and its place in the binding's `results`."""
        rows = [
            {"variable": self.numbers[value], "origin": out.origins.add(result.span, (value,)), "place": place}
            for result, value, place in results
        ]
        code, records = out.code, _constant_records(out.code, rows, _Asked)
        for k in code.range(len(rows)):
            asked = _record(records, _Asked, k)
            table = View(case_tables.CaseTable, drawn[asked.variable])
            array = new_array(code, out.binding, 1)
            array.items[0] = outputs.add_result_table(out, table, Role.RESULT, asked.origin)
            out.binding.results[asked.place] = array.address


@subroutine
def _draw(
    code: Code, binding: View, number: Value, drawn: Pointer, variables: Pointer, parents: Pointer, logs: Pointer
) -> Value:
    """Adds the variable and its conditional probabilities. Returns its table of values."""
    variable = _record(variables, _Variable, number)
    count, values, origin = variable.parent_count, variable.values, variable.origin
    own_parents, own_logs = parents + variable.first_parent, logs + variable.first_log
    tables = new_words(code, binding, count)
    for k in code.range(count):
        tables[k] = drawn[own_parents[k]]
    joint = case_tables.join_all(code, binding, tables, count, origin)
    table = case_tables.widened(code, binding, joint, values, origin)
    leaves = table.leaves.of(logs.item)
    for case in code.range(joint.size):
        row = code.cell(0)
        for k in code.range(count - 1, -1, -1):
            parent = _record(variables, _Variable, own_parents[k])
            row.value = row.value * parent.values + case_tables.joined_leaf(joint, k, case)
        for value in code.range(values):
            leaves[value * joint.size + case] = own_logs[row.value * values + value]
    succeeded(case_tables.add_factor_table(code, binding, table, Role.WEIGHT, origin, case_tables.DEFINITION))
    return case_tables.last_variable(code, binding, table, values).address
