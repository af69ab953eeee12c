"""Sorting by keys of any type that has an order, spelled out with `argsort`, which takes only scalars.

A tuple or a record is ordered by its first part, then by its second, and so on. Since `argsort` is stable, that order
is reached by sorting on each part in turn, from the last to the first.
"""

from collections.abc import Iterator
from functools import partial

from funfer.compiler.frontend.emit import Emitter, constant, integer
from funfer.compiler.ir import types as t
from funfer.compiler.ir.anf import Atom, Var
from funfer.runtime.errors import CompileError, Span

_Path = tuple[int, ...]


def sorted_positions(out: Emitter, keys: Atom, span: Span, only_groups: bool) -> Atom:
    """The keys' positions, in the keys' rising order. If that `only_groups` equal keys, labels may be among them."""
    assert isinstance(keys.type, t.Array)
    position = Var("", t.INT)
    order: Atom = out.loop(out.length(keys, span), position, constant(position), span)
    for number, path in enumerate(reversed(list(_scalars(keys.type.item, span, only_groups)))):
        moves = out.primitive("argsort", [out.each(order, "", partial(_scalar, out, keys, path, span), span)], span)
        order = out.each(moves, "", partial(out.item, order, span=span), span) if number else moves
    return order


def _scalars(type: t.Type, span: Span, only_groups: bool) -> Iterator[_Path]:
    match type:
        case t.Base("unit"):
            pass
        case t.Tuple() | t.Record():
            for position, part in enumerate(t.components(type)):
                yield from ((position, *path) for path in _scalars(part, span, only_groups))
        case t.Index(name) if type.cases is None and not (type.order or only_groups):
            hint = "sort by a number or a date; to bring equal labels together, use `Array.groupBy`"
            raise CompileError(f"the members of `{name}` have no order to sort by", span, hint)
        case t.Base("bool" | "int" | "real") | t.Index():
            yield ()
        case _:
            hint = "a key is a number, a `bool`, a member of an index, or a tuple or a record of those"
            raise CompileError(f"an array cannot be {'grouped' if only_groups else 'sorted'} by this key", span, hint)


def _scalar(out: Emitter, keys: Atom, path: _Path, span: Span, position: Atom) -> Atom:
    part: Atom = out.item(keys, position, span)
    for step in path:
        part = out.project(part, step, span)
    return out.branch(part, constant(integer(1)), constant(integer(0)), span) if part.type == t.BOOL else part
