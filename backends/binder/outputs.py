"""Asking for a model's results.

A result leaves one array of offsets per axis. Under EP a Gaussian or an event then adds a row per item to `query` or
`chance`. Any other result leaves one more array, with a word per item: a value or the number of a record, or if
it is cased the number of a listing of those.
"""

from collections.abc import Iterator

from funfer.backends.binder import case_tables, events, linear_forms, operations, quadratics
from funfer.backends.binder.conjugates import Share
from funfer.backends.binder.events import Event
from funfer.backends.binder.linear_forms import Form
from funfer.backends.binder.representation import SHARES, Representation
from funfer.backends.binder.writer import Held, Writer
from funfer.backends.evaluator.heap import new_array, push, succeeded
from funfer.backends.llvm.values import Value, View
from funfer.compiler.ir import imp
from funfer.runtime.abi.conjugates import ConjugateQuery
from funfer.runtime.abi.discrete import FactorTable, Role


def ask(out: Writer, result: Held) -> Iterator[View]:
    code, binding, rank, kind = out.code, out.binding, result.shape.type.rank, result.shape.kind
    count = code.cell(1)
    for level in range(rank):
        offsets, at = new_array(code, binding, count.value + 1), code.cell(0)
        count.value = offsets.items[0] = 0
        for array in _items(out, result, level):
            count.value += out.length(array)
            at.value += 1
            offsets.items[at.value] = count.value
        yield offsets
    if kind in ("gaussian", "event") and not out.is_variational:
        for item in _items(out, result, rank):
            if kind == "event":
                succeeded(events.ask_chance(code, binding, View(Event, item.value), out.place.origin))
            else:
                form = View(Form, item.value)
                linear_forms.add_row(
                    code, binding, "query", form, out.place.origin, noise=form.noise, offset=form.offset
                )
        return
    words, at = new_array(code, binding, count.value), code.cell(0)
    for item in _items(out, result, rank):
        words.items[at.value] = _word(out, item)
        at.value += 1
    yield words


def united(out: Writer, result: Held) -> Held:
    """The same Gaussians, none of them cased. This makes sites, so it comes before the constraints are closed."""
    shape = Representation(result.shape.type, "gaussian")
    if result.shape.kind != "gaussian" or not result.shape.cased or out.is_variational:
        return result
    if not shape.type.rank:
        return operations.unite(out, result)
    array = new_array(out.code, out.binding, out.length(result))
    for i in out.code.range(array.length):
        array.items[i] = united(out, _item(out, result, i)).value
    return Held(array.address, shape)


def _item(out: Writer, array: Held, position: Value) -> Held:
    return out.in_cases([array], lambda leaf: leaf.item(position))


def _items(out: Writer, held: Held, depth: int) -> Iterator[Held]:
    """Loops over what lies that many arrays deep."""
    if not depth:
        yield held
        return
    for i in out.code.range(out.length(held)):
        yield from _items(out, _item(out, held, i), depth - 1)


def _word(out: Writer, item: Held) -> Value:
    role = Role.RESULT
    if item.shape.kind in SHARES:
        item, role = (
            out.in_cases([item], lambda leaf: _wanted(out, leaf)),
            role if out.is_variational else Role.CONJUGATE_QUERY,
        )
    elif item.shape.kind == "gaussian":
        item = out.in_cases(
            [item], lambda leaf: Held(quadratics.ask(out, View(Form, leaf.value)), Representation(imp.INT))
        )
    if not item.shape.is_cased:
        return item.value.bits()
    succeeded(case_tables.list_table(out.code, out.binding, item.table, role, out.place.origin))
    number: Value = out.binding.factor_tables.count // len(FactorTable.fields)
    return number - 1


def _wanted(out: Writer, leaf: Held) -> Held:
    """The share's number in `wanted`, plus 1."""
    share, vector = View(Share, leaf.value), out.binding.conjugate_queries
    wanted = View(ConjugateQuery, push(out.code, out.binding, vector, len(ConjugateQuery.fields)))
    wanted.component, wanted.scale, wanted.is_inverse = share.component, share.scale, int(leaf.shape.kind == "inverse")
    return Held(vector.count // len(ConjugateQuery.fields), Representation(imp.INT))
