"""Ordered indexes in ANF: the numbers of their members, and `Array.chain`.

A member is its position, and the members rise, so they compare as they are. All else about one is an item of an
*implied input*, which the reader of the data works out from the members.
"""

import datetime
import re
from contextlib import suppress

from funfer.compiler.frontend import syntax as s
from funfer.compiler.frontend.emit import Emitter, Value, integer, parameter_name
from funfer.compiler.ir import anf
from funfer.compiler.ir import types as t
from funfer.compiler.ir.anf import Atom, Var
from funfer.runtime import schema
from funfer.runtime.errors import CompileError, Span


def part_of(out: Emitter, index: t.Index, part: str, position: Atom, span: Span) -> Atom:
    """The `number`, `year`, `month` or `weekday` of the member at that position."""
    declaration = schema.implied_input(index, part)
    implied = anf.Input(Var(declaration.name, t.Array(t.INT, index)), declaration, span)
    return out.item(out.implied_inputs.setdefault(declaration.name, implied).variable, position, span)


def number_of(out: Emitter, value: Atom, span: Span) -> Atom:
    """A value that is no member is a number already."""
    return part_of(out, value.type, "number", value, span) if isinstance(value.type, t.Index) else value


def written_number(node: s.Literal, index: t.Index) -> int:
    """That of a member which the model names, whether or not the data has it."""
    text = str(node.value)
    if index.order == "int":
        if not re.fullmatch(r"0|-?[1-9][0-9]{0,15}", text):
            raise CompileError(f"`{text}` cannot be a member of `{index.name}`", node.span, "write one as `2024`")
        return int(text)
    with suppress(ValueError):
        date = datetime.date.fromisoformat(text)
        if date.isoformat() == text:
            return (date - datetime.date(1970, 1, 1)).days
    raise CompileError(f"`{text}` is not a date", node.span, 'write a date as "2024-03-01"')


def chain(out: Emitter, index: t.Index, first: Atom, following: Value, span: Span) -> Atom:
    """let states = scan i < max 0 (size K − 1), last = first do following last (real (number.[i + 1] − number.[i]))

    [| for k in K -> states.[k] |], which is empty if K is.
    """
    size = out.size(index, span)
    steps = out.primitive("max", [integer(0), out.primitive("-", [size, integer(1)], span)], span)
    before, last = Var("", t.INT), Var(parameter_name(following), first.type)

    def step() -> Atom:
        after = out.primitive("+", [before, integer(1)], span)
        gap = out.primitive("-", [part_of(out, index, "number", place, span) for place in (after, before)], span)
        return out.apply(following, [last, out.primitive("real", [gap], span)], span)

    states = out.let(anf.Fold(steps, before, last, first, out.block(step, span), scan=True), t.Array(first.type), span)
    member = Var("", index)
    return out.loop(size, member, lambda: out.item(states, member, span), span)
