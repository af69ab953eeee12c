"""Types while they are being inferred, and their unification.

An array's type has a key beside its item: `int` for `t[]`, and `K` for `t[K]`. Overloading is a kind on an unknown: the
heads that it may take, and the fields that it must have. Generalisation goes by levels.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from funfer.compiler.frontend.limits import Budget, check_type_extent
from funfer.runtime.errors import Span

# An `index` has its members from data, and an `enum` is a variant without payloads. An ordered index has a head of
# its own.
INT_INDEX, DATE_INDEX = "int index", "date index"
ORDERED_MEMBER = frozenset({INT_INDEX, DATE_INDEX})
DATE = frozenset({DATE_INDEX})
NUMBER = frozenset({"int", "real"})
ORDERED = frozenset({"int", "real", "bool", "enum"}) | ORDERED_MEMBER
NUMBERED = NUMBER | ORDERED_MEMBER
OBSERVABLE = frozenset({"int", "real", "bool"})
MEMBER = frozenset({"index", "enum"}) | ORDERED_MEMBER
KEY = MEMBER | {"int"}

Key: TypeAlias = str | int


@dataclass(eq=False, slots=True)
class Unknown:
    level: int
    heads: frozenset[str] | None = None
    fields: dict[Key, tuple[Term, Span]] = field(default_factory=dict)
    link: Term | None = None


@dataclass(eq=False, slots=True)
class Known:
    """`positions` places the fields of a record, in the order written. `extent` is set once no unknown is left."""

    head: str
    arguments: tuple[Term, ...] = ()
    name: str = ""
    positions: Mapping[str, int] = field(default_factory=dict)
    extent: tuple[int, int] | None = None

    def component(self, key: Key) -> Term | None:
        if isinstance(key, str):
            return self.arguments[self.positions[key]] if key in self.positions else None
        return self.arguments[key - 1] if self.head == "tuple" and 1 <= key <= len(self.arguments) else None


Term: TypeAlias = Unknown | Known

UNIT, BOOL, INT, REAL, SYMBOL = (Known(head, extent=(1, 1)) for head in ("unit", "bool", "int", "real", "symbol"))


def array(item: Term, key: Term = INT) -> Known:
    return Known("array", (item, key))


def record(fields: Mapping[str, Term]) -> Known:
    return Known("record", tuple(fields.values()), positions={name: n for n, name in enumerate(fields)})


def function(parameters: Sequence[Term], result: Term) -> Term:
    for parameter in reversed(parameters):
        result = Known("function", (parameter, result))
    return result


def resolve(term: Term) -> Term:
    end = term
    while isinstance(end, Unknown) and end.link:
        end = end.link
    while isinstance(term, Unknown) and term.link:
        term.link, term = end, term.link
    return end


def head(term: Term) -> str | None:
    term = resolve(term)
    return term.head if isinstance(term, Known) else None


@dataclass
class Clash(Exception):
    """The innermost parts at which two types differ."""

    actual: Term
    expected: Term


@dataclass
class MissingField(Exception):
    owner: Known
    key: Key
    span: Span


class Circular(Exception):
    """A type would have to hold itself."""


class Solver:
    """Each method takes the span to blame if the types outgrow their limits."""

    def __init__(self, steps: int):
        self.level = 0
        self._budget = Budget(
            steps, "the types of this model grow too large to infer", "annotate the parameters of its functions"
        )

    def fresh(self, heads: frozenset[str] | None = None) -> Unknown:
        return Unknown(self.level, heads)

    def unify(self, actual: Term, expected: Term, span: Span) -> None:
        pending = [(actual, expected)]
        while pending:
            self._budget.spend(1, span)
            left, right = map(resolve, pending.pop())
            if left is right:
                continue
            if isinstance(left, Unknown):
                if not _admits(left, right):
                    raise Clash(left, right)
                pending += self._link(left, right, span)
            elif isinstance(right, Unknown):
                if not _admits(right, left):
                    raise Clash(left, right)
                pending += [(has, needs) for needs, has in self._link(right, left, span)]
            elif _shape(left) != _shape(right):
                raise Clash(left, right)
            elif left.head == "record":
                pending += [(left.arguments[n], right.arguments[right.positions[f]]) for f, n in left.positions.items()]
            else:
                pending += zip(reversed(left.arguments), reversed(right.arguments), strict=True)

    def _link(self, unknown: Unknown, term: Term, span: Span) -> list[tuple[Term, Term]]:
        """Returns the pairs of fields that are still to be unified."""
        self._claim(term, unknown, span)
        pairs = []
        for key, (required, place) in unknown.fields.items():
            if isinstance(term, Unknown):
                self._claim(required, term, span)
                pairs.append((required, term.fields.setdefault(key, (required, place))[0]))
            elif component := term.component(key):
                pairs.append((required, component))
            else:
                raise MissingField(term, key, place)
        unknown.link = term
        if isinstance(term, Unknown) and unknown.heads:
            term.heads = unknown.heads & (term.heads or unknown.heads)
            if term.heads == {"int"}:
                term.link = INT
        return pairs

    def _claim(self, term: Term, owner: Unknown, span: Span) -> None:
        """Makes the term's unknowns no more general than the owner that is to stand for it."""
        for unknown in self.unknowns([term], span):
            if unknown is owner:
                raise Circular
            unknown.level = min(unknown.level, owner.level)

    def unknowns(self, terms: Iterable[Term], span: Span) -> dict[Unknown, bool]:
        """The unknowns in the terms, and for each whether it occurs in a function's parameter."""
        found: dict[Unknown, bool] = {}

        def visit(term: Term, depth: int, in_parameter: bool) -> tuple[int, int, bool]:
            term = resolve(term)
            if isinstance(term, Known) and term.extent:
                return *term.extent, True
            self._budget.spend(1, span)
            check_type_extent(1, depth, span)
            if isinstance(term, Unknown):
                found[term] = in_parameter or found.get(term, False)
                parts, closed, takes = tuple(part for part, _ in term.fields.values()), False, False
            else:
                parts, closed, takes = term.arguments, True, term.head == "function"
            size = height = 1
            for position, part in enumerate(parts):
                part_size, part_height, part_closed = visit(part, depth + 1, in_parameter or (takes and position == 0))
                size, height, closed = size + part_size, max(height, part_height + 1), closed and part_closed
                check_type_extent(size, height, span)
            if closed and isinstance(term, Known):
                term.extent = size, height
            return size, height, closed

        for term in terms:
            visit(term, 1, False)
        return found

    def settle(self, terms: Sequence[Term], span: Span) -> list[Unknown]:
        """Ends a definition, and returns the unknowns that only it mentions.

        A number that no parameter decides is an `int`, so `let n = 3` is not a literal that may stand for a real.
        """
        own = []
        for unknown, in_parameter in self.unknowns(terms, span).items():
            if unknown.level <= self.level:
                continue
            if unknown.heads == NUMBER and not in_parameter:
                unknown.link = INT
            else:
                unknown.level = self.level
                own.append(unknown)
        return own

    def instantiate(self, term: Term, generics: Sequence[Unknown], span: Span) -> tuple[Term, tuple[Term, ...]]:
        """The term with fresh unknowns for the generic ones, and those unknowns."""
        self._budget.spend(len(generics), span)
        fresh = {generic: self.fresh(generic.heads) for generic in generics}

        def copy(term: Term, depth: int) -> Term:
            term = resolve(term)
            if isinstance(term, Unknown):
                return fresh.get(term, term)
            if term.extent:
                return term
            self._budget.spend(len(term.arguments), span)
            check_type_extent(1, depth, span)
            return Known(
                term.head, tuple([copy(part, depth + 1) for part in term.arguments]), term.name, term.positions
            )

        for generic, unknown in fresh.items():
            self._budget.spend(len(generic.fields), span)
            unknown.fields = {key: (copy(part, 1), place) for key, (part, place) in generic.fields.items()}
        return copy(term, 1), tuple(fresh.values())


def _admits(unknown: Unknown, term: Term) -> bool:
    if unknown.heads is None:
        return True
    if isinstance(term, Known):
        return term.head in unknown.heads
    return term.heads is None or bool(term.heads & unknown.heads)


def _shape(term: Known) -> tuple[object, ...]:
    return term.head, term.name, len(term.arguments), term.positions.keys()
