"""The general programs that have exact answers: those in which a continuous draw is only observed."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from funfer.backends.enumeration.distributions import is_continuous
from funfer.compiler.ir import anf, types
from funfer.compiler.ir.anf_walk import blocks, walk
from funfer.runtime.errors import InferenceError

_MOST_STEPS = 32


@dataclass(frozen=True)
class Step:
    """Arithmetic on a draw, which is the operand at that `position`."""

    let: anf.Let
    op: str
    position: int
    other: anf.Atom


@dataclass(frozen=True)
class ObservedDraw:
    """A draw from `source` whose one use is that, after the `steps`, it is observed to be `seen`."""

    let: anf.Let
    source: anf.Atom
    steps: tuple[Step, ...]
    seen: anf.Atom


def observed_draws(program: anf.Program, uses: Counter[anf.Var]) -> dict[anf.Var, ObservedDraw]:
    """By the variable of the observation."""
    found = {}
    inner = (block for let in walk(*program.body.bindings) for block in blocks(let.expression))
    for block in (program.body, *inner):
        lets = [let for let in block.bindings if isinstance(let, anf.Let)]
        own: dict[anf.Atom, anf.Let] = {let.variable: let for let in lets if uses[let.variable] == 1}
        for let in lets:
            if isinstance(let.expression, anf.ObserveEqual):
                sides = let.expression.left, let.expression.right
                if draw := _draw_in(*sides, own, ()) or _draw_in(sides[1], sides[0], own, ()):
                    found[let.variable] = draw
    return found


def _draw_in(
    value: anf.Atom, seen: anf.Atom, own: dict[anf.Atom, anf.Let], steps: tuple[Step, ...]
) -> ObservedDraw | None:
    """Only a continuous draw is solved for: rounding could miss an atom."""
    match own.get(value):
        case anf.Let(x, anf.Sample(source)) as let if isinstance(x.type, types.Base | types.Index):
            made = own[source].expression if source in own else None
            if not steps or (isinstance(made, anf.Distribution) and is_continuous(made.family)):
                return ObservedDraw(let, source, steps, seen)
        case anf.Let(_, anf.Primitive("+" | "-" | "*" | "/" | "negate" as op, operands)) as let:
            for position, operand in enumerate(operands[: 1 if op == "/" else 2] if len(steps) < _MOST_STEPS else ()):
                if draw := _draw_in(operand, seen, own, (Step(let, op, position, operands[position - 1]), *steps)):
                    return draw
    return None


def refuse_continuous(program: anf.Program, uses: Counter[anf.Var], observed: set[anf.Var]) -> None:
    """A distribution that is passed around is taken to reach every draw of its type whose source is not evident."""
    lets = list(walk(*program.body.bindings))
    made: dict[anf.Atom, anf.Expression] = {let.variable: let.expression for let in lets}
    families = {x: e.family for x, e in made.items() if isinstance(e, anf.Distribution) and is_continuous(e.family)}
    drawn = Counter(e.distribution for e in made.values() if isinstance(e, anf.Sample))
    passed = {x.type: family for x, family in families.items() if isinstance(x, anf.Var) and uses[x] > drawn[x]}
    for let in lets:
        match let.expression:
            case anf.Sample(source) | anf.General("expectation", (_, source)) if let.variable not in observed:
                is_evident = isinstance(made.get(source), anf.Distribution | anf.Query)
                if family := families.get(source) if is_evident else passed.get(source.type):
                    message = f"`exact` cannot list the values of `{family}`, in a program that is not first-order"
                    hint = "there a continuous draw can only be observed, as in `observe (y = sample d)`"
                    raise InferenceError(message, let.span, hint)


def holds_real(type: types.Type, program: anf.Program) -> bool:
    return types.REAL in _parts(type, program)


def holds_cell(type: types.Type, program: anf.Program) -> bool:
    closures = types.Lazy, types.Function, types.Dist
    return any(part == types.SYMBOL or isinstance(part, closures) for part in _parts(type, program))


def _parts(type: types.Type, program: anf.Program) -> Iterator[types.Type]:
    """The types of a value and of all that it may contain."""
    pending, seen = [type], {type}
    while pending:
        yield pending[-1]
        parts: Sequence[types.Type | None] = ()
        match pending.pop():
            case types.Tuple() | types.Record() as compound:
                parts = types.components(compound)
            case types.Array(item):
                parts = [item]
            case types.Variant() as variant:
                parts = [payload for _, payload in types.cases(variant, program.variants)]
        pending += {part for part in parts if part is not None} - seen
        seen.update(pending)
