"""Writing ANF: blocks, branches, loops and calls."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

from funfer.compiler.frontend.limits import MAX_BLOCK_DEPTH, Budget
from funfer.compiler.ir import anf
from funfer.compiler.ir import types as t
from funfer.compiler.ir.anf import Atom, Const, Var
from funfer.compiler.ir.primitives import PRIMITIVES
from funfer.runtime.errors import CompileError, Span

UNIT, TRUE, FALSE = Const(None, t.UNIT), Const(True, t.BOOL), Const(False, t.BOOL)

# A chain of more than `_GROUP` branches that would nest deeper than this picks a branch's number first.
_CHAIN_DEPTH, _GROUP = 40, 4

Code: TypeAlias = Callable[[], Atom]
Binding: TypeAlias = anf.Let | anf.LetRec


@dataclass(frozen=True)
class Inline:
    """A built-in or a `fun`, which is spelled out in place once it has all its arguments. It is used only once."""

    type: t.Type
    names: tuple[str, ...]
    spell: Callable[[Sequence[Value], t.Type], Value]
    span: Span
    arguments: tuple[Value, ...] = ()


Value: TypeAlias = Atom | Inline


class Branch(NamedTuple):
    test: Code
    body: Code
    span: Span


def integer(value: int) -> Const:
    return Const(value, t.INT)


def parameter_name(function: Value, skipped: int = 0) -> str:
    """What the user calls a parameter of the function, if it is a `fun`."""
    names = function.names[len(function.arguments) + skipped :] if isinstance(function, Inline) else ()
    return names[0] if names else ""


class Emitter:
    def __init__(self, variants: Mapping[str, t.Cases], budget: Budget):
        self._variants, self._budget = variants, budget
        # A list among the bindings is room for the copies of a function, which are written later.
        self.bindings: list[Binding | list[Binding]] = []
        self.index_uses: dict[str, Span] = {}
        self.implied_inputs: dict[str, anf.Input] = {}
        self.definitions: dict[Atom, anf.Expression] = {}
        self._depth = 0

    def let(self, expression: anf.Expression, type: t.Type, span: Span, name: str = "") -> Var:
        self._budget.spend(1, span)
        variable = Var(name, type)
        self.definitions[variable] = expression
        self.bindings.append(anf.Let(variable, expression, span))
        return variable

    def named(self, name: str, code: Code) -> Atom:
        """The code's value, under that name if the code's last step computes it."""
        count = len(self.bindings)
        atom = code()
        final = self.bindings[-1] if len(self.bindings) > count else None
        if name and isinstance(final, anf.Let) and final.variable is atom and not final.variable.name:
            self.bindings.pop()
            return self.let(final.expression, atom.type, final.span, name)
        return atom

    def block(self, code: Code, span: Span) -> anf.Block:
        if self._depth == MAX_BLOCK_DEPTH:
            message = f"branches, loops and functions are nested more than {MAX_BLOCK_DEPTH} deep here"
            raise CompileError(message, span, "move the inner ones into a function of their own")
        outer, self.bindings = self.bindings, []
        self._depth += 1
        value = code()
        self._depth -= 1
        inner, self.bindings = self.bindings, outer
        return anf.Block(tuple(b for entry in inner for b in (entry if isinstance(entry, list) else [entry])), value)

    def primitive(self, op: str, arguments: Sequence[Atom], span: Span) -> Var:
        fixed: dict[str, t.Type] = {"bool": t.BOOL, "int": t.INT, "real": t.REAL, "positions": t.Array(t.INT)}
        first = arguments[0].type
        type = fixed.get(PRIMITIVES[op].result, first.item if isinstance(first, t.Array) else first)
        return self.let(anf.Primitive(op, tuple(arguments)), type, span)

    def pack(self, items: Sequence[Atom], span: Span) -> Var:
        return self.let(anf.Pack(tuple(items)), t.Tuple(tuple(item.type for item in items)), span)

    def project(self, value: Atom, position: int, span: Span, name: str = "") -> Var:
        whole = value.type
        assert isinstance(whole, t.Record | t.Tuple)
        type = whole.fields[position][1] if isinstance(whole, t.Record) else whole.items[position]
        return self.let(anf.Project(value, position), type, span, name)

    def payload(self, value: Atom, case: int, span: Span, name: str = "") -> Var:
        assert isinstance(value.type, t.Variant)
        type = t.cases(value.type, self._variants)[case][1]
        assert type is not None
        return self.let(anf.Payload(value, case), type, span, name)

    def item(self, array: Atom, position: Atom, span: Span, name: str = "") -> Var:
        assert isinstance(array.type, t.Array)
        return self.let(anf.Item(array, position), array.type.item, span, name)

    def size(self, index: t.Index, span: Span) -> Var:
        self.index_uses.setdefault(index.name, span)
        return self.let(anf.Size(index), t.INT, span)

    def length(self, array: Atom, span: Span) -> Var:
        assert isinstance(array.type, t.Array)
        return self.size(array.type.index, span) if array.type.index else self.let(anf.Length(array), t.INT, span)

    def loop(self, count: Atom, position: Var, body: Code, span: Span) -> Var:
        block = self.block(body, span)
        index = position.type if isinstance(position.type, t.Index) else None
        return self.let(anf.For(count, position, block), t.Array(block.value.type, index), span)

    def each(self, array: Atom, name: str, body: Callable[[Atom], Atom], span: Span) -> Var:
        position = position_in(array)
        return self.loop(self.length(array, span), position, lambda: body(self.item(array, position, span, name)), span)

    def branch(self, condition: Atom, then: Code, otherwise: Code, span: Span) -> Var:
        block = self.block(then, span)
        return self.let(anf.If(condition, block, self.block(otherwise, span)), block.value.type, span)

    def both(self, left: Atom, right: Code, span: Span) -> Atom:
        return right() if left is TRUE else self.branch(left, right, lambda: FALSE, span)

    def either(self, left: Atom, right: Code, span: Span) -> Atom:
        return self.branch(left, lambda: TRUE, right, span)

    def choose(self, branches: Sequence[Branch], otherwise: Code) -> Atom:
        """The body of the first branch whose test holds. Later tests are not evaluated."""
        if not branches:
            return otherwise()
        if len(branches) > _GROUP and self._depth + len(branches) > _CHAIN_DEPTH:
            return self._choose_by_number(branches, otherwise)
        test, body, span = branches[0]
        return self.branch(test(), body, lambda: self.choose(branches[1:], otherwise), span)

    def _choose_by_number(self, branches: Sequence[Branch], otherwise: Code) -> Atom:
        """Finds the branch's number in a flat run of tests, and then its body by bisection."""
        none = integer(len(branches))
        numbered = [branch._replace(body=constant(integer(n))) for n, branch in enumerate(branches)]

        def search(start: int) -> Code:
            return lambda: self.choose(numbered[start : start + _GROUP], constant(none))

        number = search(0)()
        for start in range(_GROUP, len(branches), _GROUP):
            span = branches[start].span
            number = self.branch(self.primitive("=", [number, none], span), search(start), constant(number), span)
        bodies = [*(branch.body for branch in branches), otherwise]

        def dispatch(low: int, high: int) -> Code:
            if high - low == 1:
                return bodies[low]
            middle, span = (low + high) // 2, branches[low].span
            below, above = dispatch(low, middle), dispatch(middle, high)
            return lambda: self.branch(self.primitive("<", [number, integer(middle)], span), below, above, span)

        return dispatch(0, len(bodies))()

    def call(self, function: Value, arguments: Sequence[Value], span: Span) -> Value:
        for argument in arguments:
            assert isinstance(function.type, t.Function)
            result = function.type.result
            if not isinstance(function, Inline):
                function = self.let(anf.Apply(function, self.atom(argument)), result, span)
            elif len(function.arguments) + 1 < len(function.names):
                function = replace(function, type=result, arguments=(*function.arguments, argument))
            else:
                function = function.spell((*function.arguments, argument), result)
        return function

    def apply(self, function: Value, arguments: Sequence[Value], span: Span) -> Atom:
        return self.atom(self.call(function, arguments, span))

    def atom(self, value: Value) -> Atom:
        return self.let(self.function(value), value.type, value.span) if isinstance(value, Inline) else value

    def function(self, inline: Inline) -> anf.Lambda:
        assert isinstance(inline.type, t.Function)
        parameter = Var(parameter_name(inline), inline.type.parameter)
        return anf.Lambda(parameter, self.block(lambda: self.apply(inline, [parameter], inline.span), inline.span))


def constant(atom: Atom) -> Code:
    return lambda: atom


def position_in(array: Atom) -> Var:
    assert isinstance(array.type, t.Array)
    return Var("", array.type.index or t.INT)


def field_position(type: t.Type, key: str | int) -> int:
    if isinstance(key, int):
        return key - 1
    assert isinstance(type, t.Record)
    return bisect.bisect_left(type.fields, key, key=lambda field: field[0])
