"""Values that depend on discrete variables, as tables with one leaf per case.

A table's *scope* lists its variables, and a *case* gives each of them a value, with the first changing fastest. A leaf
is one word: a number, a truth value, the address of a record, or `DEAD` in a case that no run reaches.

An operation on such values is done in every case of all their variables together. So `(a && not b) || (not a && b)`
is one table over `a` and `b`, and observing it makes one factor. To keep tables small, one with fewer distinct leaves
than cases is *compressed* before it grows further: a new variable says which leaf it is. That is what turns a sum of
n discrete terms into a chain of n small factors.
"""

import math

from funfer.backends.discrete.scopes import project
from funfer.backends.evaluator.heap import fail_if, new_words, push, record, succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Value, View
from funfer.runtime.abi.binding import BindFault
from funfer.runtime.abi.discrete import DEAD, MOST_CASES, FactorTable, Role
from funfer.runtime.native.structs import Ints, Struct

# A join of up to this many cases is made without compressing its operands.
_FEW_CASES = 32
# The `mark` of a factor table that defines its last variable.
DEFINITION = -1


class CaseTable(Struct):
    """`count` variables in its `scope`, and `size` `leaves`. After a `join`, `operands` serves `joined_leaf`."""

    count: int
    size: int
    scope: Ints
    leaves: Ints
    operands: Ints
    is_compressed: int


def joined_leaf(joint: View, operand: Operand, case: Operand) -> Value:
    """The leaf in this case of one of the tables that were joined."""
    leaf: Value = joint.operands[operand * joint.size + case]
    return leaf


@subroutine
def _blank(code: Code, binding: View, scope: Pointer, count: Value, size: Value, origin: Operand) -> Value:
    fail_if(code, binding, size > MOST_CASES, BindFault.TOO_MANY_CASES, origin=origin)
    own, leaves = new_words(code, binding, count + 1), new_words(code, binding, size)
    for k in code.range(count):
        own[k] = scope[k]
    for case in code.range(size):
        leaves[case] = 0
    return record(code, binding, CaseTable, count=count, size=size, scope=own, leaves=leaves, is_compressed=0).address


def zeros_like(code: Code, binding: View, table: View) -> View:
    """Zeros over the same scope."""
    return View(CaseTable, succeeded(_blank(code, binding, table.scope, table.count, table.size, 0)))


@subroutine
def _constant(code: Code, binding: View, word: Value) -> Value:
    table = View(CaseTable, succeeded(_blank(code, binding, binding.sizes.items, code.value(0), code.value(1), 0)))
    table.leaves[0] = word
    return table.address


def constant(code: Code, binding: View, word: Operand) -> View:
    """A table over no variables."""
    return View(CaseTable, succeeded(_constant(code, binding, code.value(word).bits())))


@subroutine
def _widened(code: Code, binding: View, table: View, values: Value, origin: Operand) -> Value:
    fail_if(code, binding, values > MOST_CASES, BindFault.TOO_MANY_CASES, origin=origin)
    wide = View(CaseTable, succeeded(_blank(code, binding, table.scope, table.count, table.size * values, origin)))
    with code.when(values > 1):
        wide.scope[table.count], wide.count = binding.sizes.count, table.count + 1
        Pointer.at(push(code, binding, binding.sizes, 1), INT)[0] = values
    return wide.address


def widened(code: Code, binding: View, table: View, values: Operand, origin: Operand) -> View:
    """Zeros over the scope and, last, a new variable with that many values. With one value it needs no variable."""
    return View(CaseTable, succeeded(_widened(code, binding, table, code.value(values), origin)))


def last_variable(code: Code, binding: View, wide: View, values: Value) -> View:
    """The variable that `widened` added, as a table of its values."""
    count = (values > 1).bits()
    table = View(CaseTable, succeeded(_blank(code, binding, wide.scope + (wide.count - count), count, values, 0)))
    for value in code.range(values):
        table.leaves[value] = value
    table.is_compressed = 1
    return table


def _append(code: Code, binding: View, buffer: View, words: Pointer, count: Value) -> Value:
    """Returns where in the buffer they start."""
    start: Value = buffer.count
    copy = Pointer.at(push(code, binding, buffer, count), INT)
    for k in code.range(count):
        copy[k] = words[k]
    return start


@subroutine
def _add_factor_table(code: Code, binding: View, table: View, role: Value, origin: Operand, mark: Operand) -> int:
    says_nothing = code.cell((role != int(Role.RESULT)) & (role != int(Role.CONJUGATE_QUERY)))
    for case in code.range(table.size):
        says_nothing.value &= table.leaves[case] == 0
    code.leave_if(says_nothing.value, 1)
    with code.when((table.count == 0) & (role == int(Role.WEIGHT))):
        log_weight = table.leaves.of(REAL)[0]
        # An error that may have come before an impossible observation is for the sweeps to find.
        with code.when((log_weight != -math.inf) | (binding.failed_checks.count == 0)):
            code.leave(weigh(code, binding, log_weight, origin))
    added = View(FactorTable, push(code, binding, binding.factor_tables, len(FactorTable.fields)))
    added.role, added.origin, added.mark = role, origin, mark
    added.count, added.scope = table.count, _append(code, binding, binding.scopes, table.scope, table.count)
    added.size, added.first = table.size, _append(code, binding, binding.entries, table.leaves, table.size)
    return 1


def add_factor_table(code: Code, binding: View, table: View, role: Role, origin: Operand, mark: Operand = 0) -> Value:
    """Hands the table to the sweeps, unless it is all zeros and so says nothing. Returns 0 after a fault."""
    return _add_factor_table(code, binding, table, code.value(int(role)), origin, mark)


def ask_beyond_edge(code: Code, binding: View, count: View, edge: Value, origin: Operand) -> None:
    """Asks how likely a count that was cut is to lie beyond the edge."""
    beyond = zeros_like(code, binding, count)
    for value in code.range(edge, count.size):
        beyond.leaves[value] = 1
    succeeded(add_factor_table(code, binding, beyond, Role.EDGE, origin))


@subroutine
def weigh(code: Code, binding: View, log_weight: Value, origin: Operand) -> int:
    """Multiplies the weight of every run."""
    fail_if(code, binding, log_weight == -math.inf, BindFault.IMPOSSIBLE, origin=origin)
    fail_if(code, binding, ~(log_weight < math.inf), BindFault.NOT_FINITE, origin=origin)
    binding.log_weight += log_weight
    return 1


@subroutine
def _compress(code: Code, binding: View, table: View, origin: Operand) -> int:
    """Makes it a table over one new variable, the number of its leaf among the distinct ones, if that is smaller.

    A factor table defines that variable. The work is done in place, so that every later use finds the same variable.
    """
    code.leave_if(table.is_compressed != 0, 1)
    table.is_compressed = 1
    heap_top = binding.top
    distinct, which = new_words(code, binding, table.size), new_words(code, binding, table.size)
    count = code.cell(0)
    for case in code.range(table.size):
        which[case] = _position_among(code, distinct, count.value, table.leaves[case])
        count.value += (which[case] == count.value).bits()
        code.leave_if((count.value == table.size) | (count.value * table.size > MOST_CASES), 1)
    definition = widened(code, binding, table, count.value, origin)
    for value in code.range(count.value):
        for case in code.range(table.size):
            definition.leaves.of(REAL)[value * table.size + case] = (which[case] == value).select(0.0, -math.inf)
    succeeded(add_factor_table(code, binding, definition, Role.WEIGHT, origin, DEFINITION))
    for value in code.range(count.value):
        table.leaves[value] = distinct[value]
    table.scope[0] = binding.sizes.count - 1
    table.count, table.size = (count.value > 1).bits(), count.value
    binding.top = heap_top
    return 1


def _position_among(code: Code, words: Pointer, count: Value, word: Value) -> Value:
    """The word is first put after the others, so a new one is found there."""
    words[count] = word
    position = code.cell(0)
    with code.repeat(lambda: words[position.value] != word):
        position.value += 1
    return position.value


def _unite_scopes(code: Code, binding: View, tables: Pointer, count: Operand, scope: Pointer) -> tuple[Value, Value]:
    """Writes the union to `scope`. Returns its numbers of variables and of cases, and stops once there are too many."""
    variables, size = code.cell(0), code.cell(1)
    for k in code.range(count):
        table = View(CaseTable, tables[k])
        for j in code.range(table.count):
            is_new = code.cell(size.value <= MOST_CASES)
            for seen in code.range(variables.value):
                is_new.value &= scope[seen] != table.scope[j]
            with code.when(is_new.value):
                scope[variables.value] = table.scope[j]
                variables.value += 1
                size.value *= binding.sizes.items[table.scope[j]]
    return variables.value, size.value


@subroutine
def _join(code: Code, binding: View, tables: Pointer, count: Operand, origin: Operand) -> Value:
    scope, largest = code.scratch(INT, MOST_CASES.bit_length() + 1), code.cell(_FEW_CASES)
    for k in code.range(count):
        size = View(CaseTable, tables[k]).size
        largest.value = (size > largest.value).select(size, largest.value)
    _, uncompressed_size = _unite_scopes(code, binding, tables, count, scope)
    with code.when(uncompressed_size > largest.value):
        for k in code.range(count):
            succeeded(_compress(code, binding, View(CaseTable, tables[k]), origin))
    variables, size = _unite_scopes(code, binding, tables, count, scope)
    joint = View(CaseTable, succeeded(_blank(code, binding, scope, variables, size, origin)))
    joint.operands = new_words(code, binding, size * count)
    # Each operand's column is first filled with its own case for each joint case, and then with the leaves there.
    for k in code.range(count):
        table, leaves = View(CaseTable, tables[k]), joint.operands + k * size
        project(code, binding.sizes.items, scope, variables, table.scope, table.count, leaves)
        for case in code.range(size):
            leaves[case] = table.leaves[leaves[case]]
    return joint.address


def join_all(code: Code, binding: View, tables: Pointer, count: Operand, origin: Operand) -> View:
    """Zeros over the variables of all the tables."""
    return View(CaseTable, succeeded(_join(code, binding, tables, count, origin)))


def join(code: Code, binding: View, tables: list[Value], origin: Operand) -> View:
    addresses = code.scratch(INT, max(len(tables), 1))
    for k, table in enumerate(tables):
        addresses[k] = table
    return join_all(code, binding, addresses, len(tables), origin)


@subroutine
def _choose(code: Code, binding: View, selector: Value, then: Value, otherwise: Value, origin: Operand) -> Value:
    joint = join(code, binding, [selector, then, otherwise], origin)
    for case in code.range(joint.size):
        holds, first, second = (joined_leaf(joint, operand, case) for operand in range(3))
        joint.leaves[case] = (holds == DEAD).select(DEAD, (holds != 0).select(first, second))
    return joint.address


def choose(code: Code, binding: View, selector: Value, then: Value, otherwise: Value, origin: Operand) -> Value:
    """The table of `if selector then … else …`."""
    return succeeded(_choose(code, binding, selector, then, otherwise, origin))


@subroutine
def narrowed(code: Code, binding: View, guard: Value, selector: Value, wanted: Operand, origin: Operand) -> Value:
    """The truth table of: the guard holds, and the selector is as wanted."""
    joint = join(code, binding, [guard, selector], origin)
    for case in code.range(joint.size):
        guard_leaf, selector_leaf = joined_leaf(joint, 0, case), joined_leaf(joint, 1, case)
        joint.leaves[case] = ((guard_leaf == 1) & (selector_leaf == wanted)).bits()
    return joint.address


@subroutine
def is_possible(code: Code, guard: View) -> int:
    for case in code.range(guard.size):
        code.leave_if(guard.leaves[case] == 1, 1)
    return 0


@subroutine
def flattened(code: Code, binding: View, outer: View, origin: Operand) -> Value:
    """One table for a table whose leaves are tables. Constant ones are copied, and each other is chosen in its case."""
    flat = code.cell(zeros_like(code, binding, outer).address)
    for case in code.range(outer.size):
        leaves, inner = View(CaseTable, flat.value).leaves, View(CaseTable, outer.leaves[case])
        leaves[case] = DEAD
        with code.when(inner.address != DEAD), code.when(inner.count == 0):
            leaves[case] = inner.leaves[0]
    for case in code.range(outer.size):
        inner = View(CaseTable, outer.leaves[case])
        with code.when(inner.address != DEAD), code.when(inner.count > 0):
            is_this = zeros_like(code, binding, outer)
            is_this.leaves[case] = 1
            flat.value = choose(code, binding, is_this.address, inner.address, flat.value, origin)
    return flat.value
