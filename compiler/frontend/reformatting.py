"""Telling whether two texts are the same program laid out differently, and which parts of them correspond.

They are the same if their syntax trees are, apart from parentheses. So spaces, line breaks, comments, `;` for a new
line, and the way that a number is written may all differ. Indentation that changes what a loop holds may not.
"""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass

from funfer.compiler.frontend import syntax
from funfer.compiler.frontend.parse import parse
from funfer.compiler.frontend.source import source_from_text
from funfer.runtime.errors import CompileError, Source, Span


class _Different(Exception):
    pass


class Correspondence:
    """From the places in one text to those in another."""

    def __init__(self) -> None:
        self._spans: dict[tuple[int, int], Span] = {}
        self._starts: dict[int, Span] = {}
        self._ends: dict[int, Span] = {}

    def add(self, own: Span, other: Span) -> None:
        self._spans[own.start, own.end] = other
        self._starts.setdefault(own.start, other)
        self._ends.setdefault(own.end, other)

    def __getitem__(self, span: Span) -> Span:
        """A span that is no node's, such as a part of a long sum, starts with one node and ends with another."""
        if (span.start, span.end) in self._spans:
            return self._spans[span.start, span.end]
        return syntax.joined(self._starts[span.start], self._ends[span.end])


def correspondence(source: Source, other_text: str) -> Correspondence | None:
    """`None` if the other text is another program, or no program."""
    found = Correspondence()
    try:
        pending: list[tuple[object, object]] = [(parse(source), parse(source_from_text(other_text, source.name)))]
        while pending:
            pending += _matched_parts(*pending.pop(), found)
    except (_Different, CompileError, RecursionError):
        return None
    return found


def _matched_parts(own: object, other: object, found: Correspondence) -> Iterator[tuple[object, object]]:
    """Compares two nodes at their top, notes their places, and gives the pairs of their parts."""
    if isinstance(own, syntax.Node) and isinstance(other, syntax.Node):
        found.add(own.span, other.span)
    own, other = _without_parentheses(own), _without_parentheses(other)
    if type(own) is not type(other):
        raise _Different
    if isinstance(own, Span) and isinstance(other, Span):
        found.add(own, other)
    elif is_dataclass(own):
        yield from ((getattr(own, field.name), getattr(other, field.name)) for field in fields(own))
    elif isinstance(own, tuple) and isinstance(other, tuple) and len(own) == len(other):
        yield from zip(own, other, strict=True)
    elif isinstance(own, tuple) or own != other:
        raise _Different


def _without_parentheses(node: object) -> object:
    while isinstance(node, syntax.Group) and node.type is None:
        node = node.inner
    return node
