"""Inlining in ANF, for the engines that run a program without its factor graph.

A call of a small function that is not recursive becomes its body. Each observation then moves as near as it can to the
draw that it observes, so that an engine may weigh by a probability where it would otherwise draw and reject:

    let x = sample d; observe x = y          adjacent, if nothing else uses x

Afterwards every observation is an `ObserveEqual`.
"""

from collections import ChainMap, Counter
from dataclasses import replace
from itertools import islice
from typing import TypeAlias

from funfer.compiler.ir import anf, types
from funfer.compiler.ir.anf_walk import binders, blocks, lets_of, program_uses, rebuilt, walk
from funfer.compiler.ir.primitives import ON_MATRICES
from funfer.runtime.errors import Span

_Bindings: TypeAlias = list[anf.Let | anf.LetRec]

_LARGEST_INLINED, _MOST_COPIED, _DEEPEST = 200, 5_000, 60
_ZEROS: dict[types.Type, bool | int | float] = {types.BOOL: True, types.INT: 0, types.REAL: 0.0}
_VALUES = (anf.Lambda, anf.Delay, anf.Query, anf.Distribution, anf.Pack, anf.Project, anf.Construct)


def inline(program: anf.Program) -> anf.Program:
    program = replace(program, body=_Inlining().block(program.body, ChainMap()))
    program = replace(program, body=_used(program.body, set()))
    return replace(program, body=_Nearing(program_uses(program)).block(program.body))


class _Inlining:
    def __init__(self) -> None:
        self._known: dict[anf.Atom, anf.Let] = {}
        self._sizes: dict[anf.Atom, int] = {}
        self._copied = self._depth = 0

    def block(self, block: anf.Block, scope: ChainMap[anf.Atom, anf.Atom]) -> anf.Block:
        out: _Bindings = []
        value = self._splice(block, scope, out)
        return anf.Block(tuple(out), value)

    def _splice(self, block: anf.Block, scope: ChainMap[anf.Atom, anf.Atom], out: _Bindings) -> anf.Atom:
        self._depth += 1
        for binding in block.bindings:
            if isinstance(binding, anf.Let):
                scope[binding.variable] = self._let(binding, scope, out)
            else:
                names = [replace(let.variable) for let in binding.functions]
                scope.update(zip((let.variable for let in binding.functions), names, strict=True))
                pairs = zip(names, binding.functions, strict=True)
                out.append(anf.LetRec(tuple(anf.Let(x, self._copy(f.expression, scope), f.span) for x, f in pairs)))
        self._depth -= 1
        return scope.get(block.value, block.value)

    def _copy(self, expression: anf.Expression, scope: ChainMap[anf.Atom, anf.Atom]) -> anf.Expression:
        scope.update((variable, replace(variable)) for variable in binders(expression))
        return rebuilt(expression, lambda atom: scope.get(atom, atom), lambda block: self.block(block, scope))

    def _let(self, let: anf.Let, scope: ChainMap[anf.Atom, anf.Atom], out: _Bindings) -> anf.Atom:
        expression = self._copy(let.expression, scope)
        match expression:
            case anf.Apply(function, argument) if isinstance(known := self._meaning(function), anf.Lambda):
                size = self._size(function, known)
                fits = size <= _LARGEST_INLINED and self._copied + size <= _MOST_COPIED
                if fits and self._depth + _height(known.body) <= _DEEPEST:
                    self._copied += size
                    return self._splice(known.body, ChainMap({known.parameter: argument}), out)
            case anf.Project(value, position) if isinstance(known := self._meaning(value), anf.Pack):
                return known.items[position]
            case anf.Sample(distribution) if isinstance(known := self._meaning(distribution), anf.Distribution):
                # A copy beside the draw saves building the distribution, and capturing it.
                beside = anf.Let(anf.Var("", distribution.type), known, self._known[distribution].span)
                self._known[beside.variable], expression = beside, anf.Sample(beside.variable)
                out.append(beside)
            case anf.Observe(value):
                expression = anf.ObserveEqual(value, anf.Const(_ZEROS[value.type], value.type))
        copy = anf.Let(replace(let.variable), expression, let.span)
        self._known[copy.variable] = copy
        out.append(copy)
        return anf.Const(None, types.UNIT) if isinstance(expression, anf.ObserveEqual) else copy.variable

    def _size(self, function: anf.Atom, definition: anf.Lambda) -> int:
        """The number of its bindings, counted only until it is too large to inline."""
        if function not in self._sizes:
            counted = islice(walk(*definition.body.bindings), _LARGEST_INLINED + 1)
            self._sizes[function] = sum(1 for _ in counted)
        return self._sizes[function]

    def _meaning(self, atom: anf.Atom) -> anf.Expression | None:
        return self._known[atom].expression if atom in self._known else None


def _height(block: anf.Block) -> int:
    inner = (b for binding in block.bindings for let in lets_of(binding) for b in blocks(let.expression))
    return 1 + max(map(_height, inner), default=0)


def _used(block: anf.Block, live: set[anf.Atom]) -> anf.Block:
    """Without the values that nothing reads. What is read joins `live`."""

    def read(atom: anf.Atom) -> anf.Atom:
        live.add(atom)
        return atom

    def kept(let: anf.Let) -> anf.Let:
        return replace(let, expression=rebuilt(let.expression, read, lambda inner: _used(inner, live)))

    out: _Bindings = []
    read(block.value)
    for binding in reversed(block.bindings):
        if any(let.variable in live or not isinstance(let.expression, _VALUES) for let in lets_of(binding)):
            out.append(
                kept(binding) if isinstance(binding, anf.Let) else anf.LetRec(tuple(map(kept, binding.functions)))
            )
    return anf.Block(tuple(reversed(out)), block.value)


class _Nearing:
    def __init__(self, counts: Counter[anf.Var]) -> None:
        self._uses = counts

    def block(self, block: anf.Block) -> anf.Block:
        def inside(let: anf.Let) -> anf.Let:
            return replace(let, expression=rebuilt(let.expression, lambda atom: atom, self.block))

        out: _Bindings = []
        for binding in block.bindings:
            if isinstance(binding, anf.LetRec):
                out.append(anf.LetRec(tuple(map(inside, binding.functions))))
            elif isinstance(binding.expression, anf.ObserveEqual):
                self._observe(out, binding.expression.left, binding.expression.right, binding.span)
            else:
                out.append(inside(binding))
        return anf.Block(tuple(out), block.value)

    def _observe(self, out: _Bindings, left: anf.Atom, right: anf.Atom, span: Span, depth: int = 0) -> None:
        """Appends `observe left = right`."""
        for value, target in ((right, left), (left, right)) if depth < _DEEPEST else ():
            match self._own(out, value), target:
                case anf.Let(_, anf.Sample()) as let, _:
                    out.remove(let)
                    out.append(let)
                    left, right = value, target
                    break
                case anf.Let(_, anf.If(test, then, otherwise)) as let, _ if _draws(let) and _can_sink(out, let):
                    out.remove(let)
                    self._uses.update([target] if isinstance(target, anf.Var) else [])
                    arms = (self._arm(arm, target, span, depth + 1) for arm in (then, otherwise))
                    out.append(anf.Let(anf.Var("", types.UNIT), anf.If(test, *arms), let.span))
                    return
                case anf.Let(_, anf.Primitive("not", (operand,))) as let, anf.Const(wanted):
                    out.remove(let)
                    self._observe(out, operand, anf.Const(not wanted, types.BOOL), span, depth + 1)
                    return
                case anf.Let(_, anf.Primitive("-", (a, b))) as let, anf.Const(0):
                    out.remove(let)
                    self._observe(out, a, b, span, depth + 1)
                    return
                case anf.Let(_, anf.Primitive("+", (a, b))) as let, _:
                    for shift, noise in ((a, b), (b, a)):
                        if self._is_fresh(out, noise):
                            out.remove(let)
                            rest = anf.Var("", value.type)
                            out.append(anf.Let(rest, anf.Primitive("-", (target, shift)), let.span))
                            self._observe(out, rest, noise, span, depth + 1)
                            return
        out.append(anf.Let(anf.Var("", types.UNIT), anf.ObserveEqual(left, right), span))

    def _arm(self, arm: anf.Block, target: anf.Atom, span: Span, depth: int) -> anf.Block:
        out = list(arm.bindings)
        self._observe(out, target, arm.value, span, depth)
        return anf.Block(tuple(out), anf.Const(None, types.UNIT))

    def _own(self, out: _Bindings, atom: anf.Atom) -> anf.Let | None:
        """The atom's definition, if it is in this block and has only this one use."""
        if not isinstance(atom, anf.Var) or self._uses[atom] != 1:
            return None
        return next((let for let in reversed(out) if isinstance(let, anf.Let) and let.variable is atom), None)

    def _is_fresh(self, out: _Bindings, atom: anf.Atom) -> bool:
        """Whether it is an unshared draw of a named family, and so has no atoms that rounding could miss."""
        match self._own(out, atom):
            case anf.Let(_, anf.Sample(distribution)):
                made = self._own(out, distribution)
                return made is not None and isinstance(made.expression, anf.Distribution)
        return False


def _draws(let: anf.Let) -> bool:
    return any(isinstance(inner.expression, anf.Sample) for inner in walk(let))


def _can_sink(out: _Bindings, let: anf.Let) -> bool:
    """Whether it may move to the end. An error counts only in a run that gets that far, so none passes a weight."""
    after = out[out.index(let) + 1 :]
    return not ((_can_fail(let) and _can_weigh(*after)) or (_can_weigh(let) and _can_fail(*after)))


def _can_weigh(*bindings: anf.Let | anf.LetRec) -> bool:
    return any(isinstance(let.expression, anf.ObserveEqual | anf.Apply | anf.General) for let in walk(*bindings))


def _can_fail(*bindings: anf.Let | anf.LetRec) -> bool:
    def fails(let: anf.Let) -> bool:
        if isinstance(let.expression, anf.Primitive):
            return let.expression.op in ("dot", *ON_MATRICES) or (
                let.expression.op in ("/", "%", "int") and let.variable.type == types.INT
            )
        checks = anf.Item | anf.SameLength | anf.Require
        return isinstance(let.expression, checks | anf.For | anf.Fold | anf.Apply | anf.General)

    return any(map(fails, walk(*bindings)))
