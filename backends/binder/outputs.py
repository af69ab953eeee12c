"""Asking for a model's results.

A result leaves one array of offsets per axis, as a ragged array does. Under EP a Gaussian then adds a row per item to
`query`, and an event one to `event`. Any other result leaves one more array, with a word per item: a value or the
number of a record, or if it is cased the number of a factor table of those.
"""

from collections.abc import Iterator

from funfer.backends.binder import case_tables, events, linear_forms, operations, quadratics
from funfer.backends.binder.conjugates import ConjugateValue
from funfer.backends.binder.events import Event
from funfer.backends.binder.linear_forms import Form
from funfer.backends.binder.representation import CONJUGATE_KINDS, Representation
from funfer.backends.binder.writer import KNOWN_INT, BinderWriter, Staged
from funfer.backends.evaluator.heap import new_array, push, succeeded
from funfer.backends.llvm.values import Operand, Value, View
from funfer.runtime.abi.conjugates import ConjugateQuery
from funfer.runtime.abi.discrete import FactorTable, Role


def _is_queried(out: BinderWriter, result: Staged) -> bool:
    return result.kind in ("gaussian", "event") and not out.is_variational


def count_arrays(out: BinderWriter, result: Staged) -> int:
    """How many `ask` gives."""
    return result.representation.type.rank + (0 if _is_queried(out, result) else 1)


def ask(out: BinderWriter, result: Staged) -> Iterator[View]:
    """Gives the arrays that it leaves."""
    code, rank = out.code, result.representation.type.rank
    count = code.value(1)
    for level in range(rank):
        offsets = _offsets(out, result, level, count)
        count = offsets.items[count]
        yield offsets
    if _is_queried(out, result):
        for item in _items(out, result, rank):
            _add_query(out, item)
        return
    words, at = new_array(code, out.binding, count), code.cell(0)
    for item in _items(out, result, rank):
        words.items[at.value] = _word(out, item)
        at.value += 1
    yield words


def _offsets(out: BinderWriter, result: Staged, level: int, count: Value) -> View:
    """The running total of the lengths of the `count` arrays at this level, from 0."""
    offsets, at = new_array(out.code, out.binding, count + 1), out.code.cell(0)
    offsets.items[0] = 0
    for array in _items(out, result, level):
        offsets.items[at.value + 1] = offsets.items[at.value] + out.length(array)
        at.value += 1
    return offsets


def _add_query(out: BinderWriter, item: Staged) -> None:
    code, binding, origin = out.code, out.binding, out.place.origin
    if item.kind == "event":
        succeeded(events.ask_probability(code, binding, View(Event, item.value), origin))
    else:
        form = View(Form, item.value)
        linear_forms.add_row(code, binding, "query", form, origin, noise=form.noise, offset=form.offset)


def with_cases_merged(out: BinderWriter, result: Staged) -> Staged:
    """The same Gaussians, none of them cased. This makes sites, so it comes before the constraints are closed."""
    representation = Representation(result.representation.type, "gaussian")
    if result.kind != "gaussian" or not result.representation.cased or out.is_variational:
        return result
    if not representation.type.rank:
        return operations.merge_cases(out, result)
    array = new_array(out.code, out.binding, out.length(result))
    for i in out.code.range(array.length):
        array.items[i] = with_cases_merged(out, _item(out, result, i)).value
    return Staged(array.address, representation)


def _item(out: BinderWriter, array: Staged, position: Value) -> Staged:
    return out.in_cases([array], lambda leaf: leaf.item(position))


def _items(out: BinderWriter, staged: Staged, depth: int) -> Iterator[Staged]:
    """Loops over what lies that many arrays deep."""
    if not depth:
        yield staged
        return
    for i in out.code.range(out.length(staged)):
        yield from _items(out, _item(out, staged, i), depth - 1)


def _word(out: BinderWriter, item: Staged) -> Value:
    # Under EP the gates work out the moments of a conjugate value that differs between cases.
    role = Role.CONJUGATE_QUERY if item.kind in CONJUGATE_KINDS and not out.is_variational else Role.RESULT
    if item.kind in CONJUGATE_KINDS:
        item = out.in_cases([item], lambda leaf: _conjugate_query(out, leaf))
    elif item.kind == "gaussian":
        item = out.in_cases([item], lambda leaf: Staged(quadratics.ask(out, View(Form, leaf.value)), KNOWN_INT))
    if not item.is_cased:
        return item.value.bits()
    return add_result_table(out, item.table, role, out.place.origin)


def add_result_table(out: BinderWriter, table: View, role: Role, origin: Operand) -> Value:
    """Returns the factor table's number."""
    succeeded(case_tables.add_factor_table(out.code, out.binding, table, role, origin))
    number: Value = out.binding.factor_tables.count // len(FactorTable.fields)
    return number - 1


def _conjugate_query(out: BinderWriter, leaf: Staged) -> Staged:
    """Adds one, and returns its number plus 1."""
    value, queries = View(ConjugateValue, leaf.value), out.binding.conjugate_queries
    query = View(ConjugateQuery, push(out.code, out.binding, queries, len(ConjugateQuery.fields)))
    query.component, query.scale, query.is_inverse = value.component, value.scale, int(leaf.kind == "inverse")
    return Staged(queries.count // len(ConjugateQuery.fields), KNOWN_INT)
