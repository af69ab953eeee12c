"""From the terms of inference to the types of ANF."""

import builtins
from collections.abc import Iterable
from typing import Literal, cast

from funfer.compiler.frontend import unify
from funfer.compiler.frontend.declarations import Declarations
from funfer.compiler.frontend.limits import MAX_TYPE_SIZE, Budget, check_type_extent
from funfer.compiler.frontend.listed import Listing
from funfer.compiler.frontend.unify import Known, Term, Unknown, resolve
from funfer.compiler.ir import types as t
from funfer.compiler.ir.anf_text import show_type
from funfer.runtime.errors import CompileError, Span

_BASE: dict[str, t.Type] = {base.name: base for base in (t.UNIT, t.BOOL, t.INT, t.REAL, t.SYMBOL)}
_ORDERS: dict[str, Literal["int", "date"]] = {unify.INT_INDEX: "int", unify.DATE_INDEX: "date"}


class Grounding:
    """Equal types are one object here, so a type's `id` is a cheap key for it."""

    def __init__(self, declarations: Declarations, budget: Budget, listing: Listing):
        self.listing, self._drawn = listing, dict[t.Type, t.Type]()
        self._heads = {name: declarations.types[name].head for name in declarations.indexes}
        self.indexes = {
            name: t.Index(name, cases, _ORDERS.get(self._heads[name])) for name, cases in declarations.indexes.items()
        }
        self._budget = budget
        self._chosen: dict[Unknown, t.Type] = {}
        self._closed: dict[Term, t.Type] = {}
        self._open: dict[Term, t.Type] = {}
        self._interned: dict[tuple[object, ...], t.Type] = {}
        self._extents: dict[int, tuple[int, int]] = {}
        self._opaque: dict[int, tuple[t.Type, bool]] = {}
        self.variants: dict[str, t.Cases] = {}
        self.variants |= {
            name: tuple(
                (case, self.type(payload, declarations.names[name].span) if payload else None)
                for case, payload in payloads.items()
            )
            for name, payloads in declarations.payloads.items()
            if name not in self.indexes
        }

    def choose(self, choices: Iterable[tuple[Unknown, t.Type]]) -> None:
        """Sets the types that a polymorphic function's generics stand for in its next copy."""
        self._chosen.update(choices)
        self._open.clear()

    def type(self, term: Term, span: Span, depth: int = 1) -> t.Type:
        term = resolve(term)
        if isinstance(term, Unknown) and term in self._chosen:
            return self._chosen[term]
        cache = self._closed if isinstance(term, Known) and term.extent else self._open
        if term not in cache:
            check_type_extent(1, depth, span)
            known = self._default(term, span) if isinstance(term, Unknown) else term
            names = tuple(sorted(known.positions))
            arguments = [known.arguments[known.positions[name]] for name in names] or known.arguments
            parts = tuple([self.type(argument, span, depth + 1) for argument in arguments])
            self._budget.spend(len(parts), span)
            key = (known.head, known.name, names, *map(id, parts))
            if key not in self._interned:
                extents = [self._extents[id(part)] for part in parts]
                extent = 1 + sum(size for size, _ in extents), 1 + max((height for _, height in extents), default=0)
                check_type_extent(*extent, span)
                self._interned[key] = self._build(known, names, parts)
                self._extents[id(self._interned[key])] = extent
            cache[term] = self._interned[key]
        return cache[term]

    def _default(self, unknown: Unknown, span: Span) -> Known:
        """A type for what the model leaves undecided."""
        fields = {key: term for key, (term, _) in unknown.fields.items()}
        if unknown.heads is None:
            return unify.UNIT
        if "int" in unknown.heads:
            return unify.INT
        if "record" in unknown.heads:
            return unify.record({str(key): term for key, term in fields.items()})
        if "tuple" in unknown.heads:
            length = min(max(2, *map(int, fields)), MAX_TYPE_SIZE)
            return Known("tuple", tuple(fields.get(key, unify.UNIT) for key in range(1, length + 1)))
        candidates = [Known(head, name=name) for name, head in self._heads.items() if head in unknown.heads]
        if len(candidates) != 1:
            hint = 'a label names a member of an index; say which with an annotation, as in `("Brazil" : Team)`'
            raise CompileError("nothing tells which index this label belongs to", span, hint)
        return candidates[0]

    def _build(self, known: Known, names: tuple[str, ...], parts: tuple[t.Type, ...]) -> t.Type:
        match known.head:
            case head if head in unify.MEMBER:
                return self.indexes[known.name]
            case "variant":
                return t.Variant(known.name)
            case "option" | "list":
                return t.Variant(known.head, parts[0])
            case "tuple":
                return t.Tuple(parts)
            case "record":
                return t.Record(tuple(zip(names, parts, strict=True)))
            case "array":
                return t.Array(parts[0], parts[1] if isinstance(parts[1], t.Index) else None)
            case "dist":
                return self.distribution(parts[0])
            case "lazy":
                return t.Lazy(parts[0])
            case "function":
                return t.Function(*parts)
        return _BASE[known.head]

    def distribution(self, drawn: t.Type) -> t.Type:
        if not self.listing.is_needed:
            return t.Dist(drawn)
        variant = t.Variant(f"dist<{show_type(drawn)}>")
        self.variants[variant.name], self._drawn[variant] = self.listing.variant(drawn), drawn
        return variant

    def drawn(self, distribution: t.Type) -> t.Type:
        return distribution.item if isinstance(distribution, t.Dist) else self._drawn[distribution]

    def term(self, type: t.Type) -> Term:
        """Of a number, a member or an array of them."""
        match type:
            case t.Array(item, index):
                return unify.array(self.term(item), self.term(index or t.INT))
            case t.Index():
                return Known("enum" if type.cases else "index", name=type.name)
        return {t.INT: unify.INT, t.REAL: unify.REAL}[cast(t.Base, type)]

    def holds_function(self, type: t.Type) -> bool:
        """Distributions and lazy values count, since they too are computations."""
        if id(type) not in self._opaque:
            self._opaque[id(type)] = type, self.holds(type, (t.Function, t.Dist, t.Lazy))
        return self._opaque[id(type)][1]

    def holds(self, type: t.Type, kinds: tuple[builtins.type, ...]) -> bool:
        pending, seen = [type], set()
        while pending:
            part = pending.pop()
            if id(part) in seen:
                continue
            seen.add(id(part))
            match part:
                case _ if isinstance(part, kinds):
                    return True
                case t.Variant() if t.Dist in kinds and t.is_distribution(part):
                    return True
                case t.Tuple() | t.Record():
                    pending += t.components(part)
                case t.Variant(name, None):
                    pending += [payload for _, payload in self.variants[name] if payload]
                case t.Array(item) | t.Variant(_, item) if item:
                    pending.append(item)
        return False
