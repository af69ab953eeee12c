"""Literals and patterns in ANF: the test that a pattern makes, and the variables that it binds."""

import functools

from funfer.compiler.frontend import ordered
from funfer.compiler.frontend import syntax as s
from funfer.compiler.frontend.emit import TRUE, Emitter
from funfer.compiler.frontend.scope import Typing, Variable, VariantCase
from funfer.compiler.frontend.type_errors import listed
from funfer.compiler.ir import anf
from funfer.compiler.ir import types as t
from funfer.compiler.ir.anf import Atom, Const
from funfer.runtime.errors import CompileError, did_you_mean


def constant_of(node: s.Literal, type: t.Type) -> Const:
    """Any literal but the label of a member that only the data knows."""
    value = node.value
    if isinstance(value, str):
        assert isinstance(type, t.Index) and type.cases
        if value not in type.cases:
            hint = did_you_mean(value, type.cases) or f"its members are {listed(list(type.cases))}"
            raise CompileError(f"`{type.name}` has no member `{value}`", node.span, hint)
        return Const(type.cases.index(value), type)
    if value is not None and type == t.REAL:
        return Const(float(value), type)
    if value is not None and not -(2**63) <= value < 2**63:
        raise CompileError("this number does not fit a 64-bit `int`", node.span, "write it as a `real`, with a point")
    return Const(value, type)


class Matching:
    def __init__(self, out: Emitter, typing: Typing):
        self._out, self._meanings = out, typing.meanings
        self.atoms: dict[Variable, Atom] = {}

    def literal(self, node: s.Literal, type: t.Type) -> Atom:
        if isinstance(type, t.Index) and type.cases is None:
            if type.order:
                ordered.written_number(node, type)
            self._out.index_uses.setdefault(type.name, node.span)
            return self._out.let(anf.Label(type, str(node.value)), type, node.span)
        return constant_of(node, type)

    def name(self, pattern: s.Pattern) -> str:
        """The variable that the pattern gives the whole value to, if any."""
        if isinstance(pattern, s.TypedPattern):
            return self.name(pattern.pattern)
        meaning = self._meanings.get(pattern)
        return meaning.name if isinstance(meaning, Variable) else ""

    def refutable(self, pattern: s.Pattern) -> bool:
        match pattern:
            case s.Literal(_, value):
                return value is not None
            case s.OrPattern(_, alternatives):
                return all(map(self.refutable, alternatives))
        case = self._meanings.get(pattern)
        return (isinstance(case, VariantCase) and len(case.siblings) > 1) or any(map(self.refutable, _parts(pattern)))

    def _binds(self, pattern: s.Pattern) -> bool:
        return isinstance(self._meanings.get(pattern), Variable) or any(map(self._binds, _parts(pattern)))

    def test(self, pattern: s.Pattern, value: Atom) -> Atom:
        out, span = self._out, pattern.span
        if not self.refutable(pattern):
            return TRUE
        holds: Atom = TRUE
        match pattern:
            case s.Literal(_, bool(wanted)):
                return value if wanted else out.primitive("not", [value], span)
            case s.Literal():
                return out.primitive("=", [value, self.literal(pattern, value.type)], span)
            case s.OrPattern(_, [first, *others]):
                holds = self.test(first, value)
                for other in others:
                    holds = out.either(holds, functools.partial(self.test, other, value), span)
                return holds
        if isinstance(case := self._meanings.get(pattern), VariantCase):
            if isinstance(value.type, t.Index):
                return out.primitive("=", [value, Const(case.position, value.type)], span)
            holds = out.let(anf.IsCase(value, case.position), t.BOOL, span)
        for position, part in enumerate(_parts(pattern)):
            if self.refutable(part):
                holds = out.both(holds, functools.partial(self._test_part, pattern, position, value), span)
        return holds

    def _test_part(self, pattern: s.Pattern, position: int, value: Atom) -> Atom:
        return self.test(_parts(pattern)[position], self._part(pattern, position, value))

    def bind(self, pattern: s.Pattern, value: Atom) -> None:
        """Binds the variables of a pattern that is known to match."""
        if isinstance(variable := self._meanings.get(pattern), Variable):
            self.atoms[variable] = value
        for position, part in enumerate(_parts(pattern)):
            if self._binds(part):
                self.bind(part, self._part(pattern, position, value))

    def _part(self, pattern: s.Pattern, position: int, value: Atom) -> Atom:
        part = _parts(pattern)[position]
        if isinstance(case := self._meanings.get(pattern), VariantCase):
            return self._out.payload(value, case.position, part.span, self.name(part))
        if isinstance(pattern, s.TuplePattern):
            return self._out.project(value, position, part.span, self.name(part))
        return value


def _parts(pattern: s.Pattern) -> tuple[s.Pattern, ...]:
    match pattern:
        case s.TypedPattern(_, inner):
            return (inner,)
        case s.TuplePattern(_, parts) | s.NamePattern(_, _, parts):
            return parts
    return ()
