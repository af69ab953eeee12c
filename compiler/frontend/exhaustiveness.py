"""Whether patterns cover every value, by splitting their matrix one column at a time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from funfer.compiler.frontend import syntax as s
from funfer.compiler.frontend.declarations import Declarations
from funfer.compiler.frontend.limits import Budget
from funfer.compiler.frontend.scope import Typing, VariantCase
from funfer.compiler.frontend.unify import Known, resolve
from funfer.runtime.errors import Span


@dataclass(frozen=True)
class _Shape:
    """`siblings` has the arity of each constructor of the type, and is `None` where there is no end to them."""

    constructor: str
    parts: tuple[_Cell, ...]
    siblings: Mapping[str, int] | None


# A cell lists its alternatives, and `None` matches anything.
_Cell: TypeAlias = tuple[_Shape, ...] | None
_Row: TypeAlias = tuple[_Cell, ...]
# The constructors chosen so far with their arities, the latest outermost.
_Trail: TypeAlias = "tuple[str, int, _Trail] | None"

_TUPLE = ","


def uncovered(
    patterns: Sequence[s.Pattern], typing: Typing, declarations: Declarations, budget: Budget, span: Span
) -> str | None:
    """A value that no pattern matches, written as a pattern."""
    pending: list[tuple[list[_Row], int, _Trail]] = [([(_cell(p, typing, declarations),) for p in patterns], 1, None)]
    while pending:
        rows, width, trail = pending.pop()
        if not rows:
            return _spell(trail)
        if any(not any(row) for row in rows):
            continue
        cost = 1 + width // 20
        others = [row[1:] for row in rows if row[0] is None]
        split: dict[str, list[_Row]] = {}
        siblings: Mapping[str, int] | None = None
        for row in rows:
            for shape in row[0] or ():
                budget.spend(cost, span)
                split.setdefault(shape.constructor, []).append(shape.parts + row[1:])
                siblings = shape.siblings
        if siblings is None or len(split) < len(siblings):
            budget.spend(cost * len(others), span)
            missing = next((name for name in siblings or () if name not in split), "_")
            arity = siblings[missing] if siblings else 0
            trail = (missing, arity, trail)
            for _ in range(arity):
                trail = ("_", 0, trail)
            pending.append((others, width - 1, trail))
            continue
        for name, arity in reversed(list(siblings.items())):
            budget.spend((cost + arity // 20) * len(others), span)
            widened = [(None,) * arity + row for row in others]
            pending.append((split[name] + widened, width - 1 + arity, (name, arity, trail)))
    return None


def _cell(pattern: s.Pattern, typing: Typing, declarations: Declarations) -> _Cell:
    match pattern:
        case s.TypedPattern(pattern=inner):
            return _cell(inner, typing, declarations)
        case s.OrPattern(alternatives=alternatives):
            cells = [_cell(alternative, typing, declarations) for alternative in alternatives]
            return tuple(shape for cell in cells for shape in cell or ()) if all(cells) else None
        case s.TuplePattern(items=items):
            parts = tuple([_cell(item, typing, declarations) for item in items])
            return (_Shape(_TUPLE, parts, {_TUPLE: len(items)}),) if any(parts) else None
        case s.NamePattern(arguments=arguments) if isinstance(case := typing.meanings.get(pattern), VariantCase):
            return (_Shape(case.name, tuple([_cell(p, typing, declarations) for p in arguments]), case.siblings),)
        case s.Literal(value=bool(value)):
            return (_Shape(str(value).lower(), (), {"true": 0, "false": 0}),)
        case s.Literal(value=value) if value is not None:
            term = resolve(typing.terms[pattern])
            if isinstance(term, Known) and term.head == "enum":
                case = declarations.case(term.name, s.Word(str(value), pattern.span))
                return (_Shape(case.name, (), case.siblings),)
            return (_Shape(repr(value), (), None),)
    return None


def _spell(trail: _Trail) -> str:
    steps = []
    while trail:
        steps.append(trail[:2])
        trail = trail[2]
    return _spell_next(itertools.chain(reversed(steps), itertools.repeat(("_", 0))))[0]


def _spell_next(steps: Iterator[tuple[str, int]]) -> tuple[str, list[str]]:
    """The next pattern, and its parts, each bracketed if it needs to be."""
    name, arity = next(steps)
    spelled = [_spell_next(steps) for _ in range(arity)]
    parts = [f"({text})" if inner else text for text, inner in spelled]
    if name == _TUPLE and arity:
        return ", ".join(parts), parts
    if name == "::":
        return " :: ".join(spelled[0][1] or ["_", "_"]), parts
    return " ".join([name, *parts]), parts
