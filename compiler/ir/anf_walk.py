"""The parts of ANF expressions, for passes that treat most forms alike."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from funfer.compiler.ir import anf

_BINDERS: dict[type, tuple[str, ...]] = {
    anf.For: ("position",),
    anf.Fold: ("position", "state"),
    anf.Lambda: ("parameter",),
}


def binders(expression: anf.Expression) -> list[anf.Var]:
    """The variables that it binds in its blocks."""
    return [getattr(expression, name) for name in _BINDERS.get(type(expression), ())]


def operands(expression: anf.Expression) -> Iterator[anf.Atom]:
    """Not those inside its blocks."""
    for name, part in vars(expression).items():
        if name not in _BINDERS.get(type(expression), ()):
            yield from (one for one in (part if isinstance(part, tuple) else [part]) if isinstance(one, anf.Atom))


def blocks(expression: anf.Expression) -> list[anf.Block]:
    return [part for part in vars(expression).values() if isinstance(part, anf.Block)]


def rebuilt(
    expression: anf.Expression, atom: Callable[[anf.Atom], anf.Atom], block: Callable[[anf.Block], anf.Block]
) -> anf.Expression:
    """With each operand, binder and block replaced."""

    def changed(part: Any) -> Any:
        if isinstance(part, tuple) and part and isinstance(part[0], anf.Atom):
            return tuple(map(atom, part))
        return atom(part) if isinstance(part, anf.Atom) else block(part) if isinstance(part, anf.Block) else part

    return replace(expression, **{name: changed(part) for name, part in vars(expression).items()})


def lets_of(binding: anf.Let | anf.LetRec) -> tuple[anf.Let, ...]:
    return binding.functions if isinstance(binding, anf.LetRec) else (binding,)


def walk(*bindings: anf.Let | anf.LetRec) -> Iterator[anf.Let]:
    """Each `let`, and then those inside it."""
    pending = list(reversed(bindings))
    while pending:
        for let in lets_of(pending.pop()):
            yield let
            pending += reversed([inner for block in blocks(let.expression) for inner in block.bindings])


def uses(*bindings: anf.Let | anf.LetRec) -> Counter[anf.Var]:
    """In the order of first use."""
    expressions = (let.expression for let in walk(*bindings))
    read = (atom for e in expressions for atom in (*operands(e), *(block.value for block in blocks(e))))
    return Counter(atom for atom in read if isinstance(atom, anf.Var))


def program_uses(program: anf.Program) -> Counter[anf.Var]:
    value = program.body.value
    return uses(*program.body.bindings) + Counter([value] if isinstance(value, anf.Var) else [])


def free(binding: anf.Let | anf.LetRec) -> list[anf.Var]:
    bound = {variable for let in walk(binding) for variable in (let.variable, *binders(let.expression))}
    return [variable for variable in uses(binding) if variable not in bound]
