"""The built-in functions, spelled out in ANF."""

from collections.abc import Callable, Sequence

from funfer.compiler.frontend import ordered, signatures
from funfer.compiler.frontend.emit import Emitter, Value, constant, integer, parameter_name, position_in
from funfer.compiler.frontend.sorting import sorted_positions
from funfer.compiler.ir import anf
from funfer.compiler.ir import types as t
from funfer.compiler.ir.anf import Atom, Const, Var
from funfer.runtime.errors import Span

_EMPTY, _CONS = 0, 1


def spell(out: Emitter, name: str, arguments: Sequence[Value], result: t.Type, span: Span) -> Atom:
    """The built-in applied to all its arguments."""
    match name:
        case "Array.init" | "List.init":
            count, function = out.atom(arguments[0]), arguments[1]
            position = Var(parameter_name(function), t.INT)
            array = out.loop(count, position, lambda: out.apply(function, [position], span), span)
            return array if name == "Array.init" else list_of_array(out, array, span)
        case "Array.map":
            function, items = arguments[0], out.atom(arguments[1])
            return out.each(items, parameter_name(function), lambda item: out.apply(function, [item], span), span)
        case "Array.fold" | "Array.scan":
            function, start, items = arguments[0], out.atom(arguments[1]), out.atom(arguments[2])
            count, position = out.length(items, span), position_in(items)
            state, item_name = Var(parameter_name(function), start.type), parameter_name(function, 1)
            body = out.block(
                lambda: out.apply(function, [state, out.item(items, position, span, item_name)], span), span
            )
            return out.let(anf.Fold(count, position, state, start, body, name == "Array.scan"), result, span)
        case "Array.chain":
            assert isinstance(arguments[0].type, t.Index)
            return ordered.chain(out, arguments[0].type, out.atom(arguments[1]), arguments[2], span)
        case "List.map":
            function, items = arguments[0], out.atom(arguments[1])
            return _rebuild(out, items, lambda item: out.apply(function, [item], span), empty(out, result, span), span)
        case "List.fold":
            function, start, items = arguments[0], out.atom(arguments[1]), out.atom(arguments[2])
            return _fold(out, items, start, lambda state, item: out.apply(function, [state, item], span), span)
    return _spell_on_atoms(out, name, [out.atom(argument) for argument in arguments], result, span)


def _spell_on_atoms(out: Emitter, name: str, atoms: list[Atom], result: t.Type, span: Span) -> Atom:
    first, second = atoms[0], atoms[-1]
    match name:
        case "real" | "float" | "int":
            number = ordered.number_of(out, first, span)
            return (
                number if number.type == result else out.primitive("int" if name == "int" else "real", [number], span)
            )
        case "Date.year" | "Date.month" | "Date.weekday":
            assert isinstance(first.type, t.Index)
            return ordered.part_of(out, first.type, name.removeprefix("Date."), first, span)
        case "fst" | "snd":
            return out.project(first, int(name == "snd"), span)
        case "&&":
            return out.both(first, constant(second), span)
        case "||":
            return out.either(first, constant(second), span)
        case "::":
            return cons(out, first, second, span)
        case "@":
            return _rebuild(out, first, lambda item: item, second, span)
        case "force" | "expectation" | "mem" | "dpmem" | "gensym":
            return out.let(anf.General(name, () if name == "gensym" else tuple(atoms)), result, span)
        case signatures.RECURSIVE_MEM:
            return out.let(anf.General("memrec", tuple(atoms)), result, span)
        case "_at":
            return out.item(first, second, span)
        case "_keys":
            position = position_in(first)
            return out.loop(out.length(first, span), position, constant(position), span)
        case "_sorted" | "_grouped":
            return sorted_positions(out, first, span, only_groups=name == "_grouped")
        case "_logsumexp" | "_cholesky" | "_solve":
            return out.let(anf.Primitive(name.removeprefix("_"), tuple(atoms)), result, span)
        case "Array.length":
            return out.length(first, span)
        case "Array.sum":
            return out.primitive("sum", atoms, span)
        case "Array.create":
            return out.loop(first, Var("", t.INT), constant(second), span)
        case "Array.zip":
            position = position_in(first)
            counted = position.type == t.INT
            count = out.let(anf.SameLength(first, second), t.INT, span) if counted else out.length(first, span)
            return out.loop(count, position, lambda: out.pack([out.item(a, position, span) for a in atoms], span), span)
        case "List.length":
            return _fold(out, first, integer(0), lambda count, _: out.primitive("+", [count, integer(1)], span), span)
        case "List.sum":
            zero = Const(0.0 if result == t.REAL else 0, result)
            return _fold(out, first, zero, lambda total, item: out.primitive("+", [total, item], span), span)
        case "List.rev":
            return _reverse(out, first, span)
        case "List.ofArray":
            return list_of_array(out, first, span)
    return out.primitive(name, atoms, span)


def empty(out: Emitter, type: t.Type, span: Span) -> Atom:
    return out.let(anf.Construct(_EMPTY, None), type, span)


def cons(out: Emitter, head: Atom, tail: Atom, span: Span) -> Atom:
    return out.let(anf.Construct(_CONS, out.pack([head, tail], span)), tail.type, span)


def list_of_array(out: Emitter, array: Atom, span: Span) -> Atom:
    """Conses from the last item down. An index has no such order, so there the list is reversed afterwards."""
    assert isinstance(array.type, t.Array)
    keyed, type = array.type.index is not None, t.Variant("list", array.type.item)
    count, position, state = out.length(array, span), position_in(array), Var("", type)
    final = None if keyed else out.primitive("-", [count, integer(1)], span)

    def step() -> Atom:
        place = out.primitive("-", [final, position], span) if final else position
        return cons(out, out.item(array, place, span), state, span)

    items = out.let(anf.Fold(count, position, state, empty(out, type, span), out.block(step, span), False), type, span)
    return _reverse(out, items, span) if keyed else items


def _reverse(out: Emitter, items: Atom, span: Span) -> Atom:
    return _fold(out, items, empty(out, items.type, span), lambda state, item: cons(out, item, state, span), span)


def _fold(out: Emitter, items: Atom, start: Atom, step: Callable[[Atom, Atom], Atom], span: Span) -> Atom:
    """let rec go (state, xs) = match xs with [] -> state | x :: rest -> go (step state x, rest)"""
    argument = out.pack([start, items], span)

    def body(go: Var, pair: Var) -> Atom:
        state, remaining = out.project(pair, 0, span), out.project(pair, 1, span)
        return _split(
            out, remaining, state, lambda x, rest: out.apply(go, [out.pack([step(state, x), rest], span)], span), span
        )

    return _recur(out, body, argument, start.type, span)


def _rebuild(out: Emitter, items: Atom, change: Callable[[Atom], Atom], end: Atom, span: Span) -> Atom:
    """let rec go xs = match xs with [] -> end | x :: rest -> change x :: go rest"""

    def body(go: Var, remaining: Var) -> Atom:
        return _split(
            out, remaining, end, lambda x, rest: cons(out, change(x), out.apply(go, [rest], span), span), span
        )

    return _recur(out, body, items, end.type, span)


def _split(out: Emitter, items: Atom, if_empty: Atom, if_cons: Callable[[Atom, Atom], Atom], span: Span) -> Atom:
    def otherwise() -> Atom:
        cell = out.payload(items, _CONS, span)
        return if_cons(out.project(cell, 0, span), out.project(cell, 1, span))

    return out.branch(out.let(anf.IsCase(items, _EMPTY), t.BOOL, span), constant(if_empty), otherwise, span)


def _recur(out: Emitter, body: Callable[[Var, Var], Atom], argument: Atom, result: t.Type, span: Span) -> Atom:
    go, parameter = Var("", t.Function(argument.type, result)), Var("", argument.type)
    function = anf.Lambda(parameter, out.block(lambda: body(go, parameter), span))
    out.bindings.append(anf.LetRec((anf.Let(go, function, span),)))
    return out.apply(go, [argument], span)
