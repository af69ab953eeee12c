"""The untyped syntax tree. Nodes are compared by identity, so that later passes can keep tables of them.

Whatever can be long is flat: a block's statements, a chain's operands, the branches of an `if`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from funfer.runtime.errors import Span

Value: TypeAlias = bool | int | float | str | None


class Word(NamedTuple):
    """A name or an operator that is no expression by itself."""

    text: str
    span: Span


@dataclass(eq=False)
class Node:
    span: Span


@dataclass(eq=False)
class TypeName(Node):
    name: str


@dataclass(eq=False)
class AppliedType(Node):
    """`t option`, and with the constructor `*` or `->`, tuples and functions."""

    constructor: Word
    arguments: tuple[Type, ...]


@dataclass(eq=False)
class ArrayType(Node):
    item: Type
    index: Word | None


@dataclass(eq=False)
class RecordType(Node):
    fields: tuple[tuple[Word, Type], ...]


Type: TypeAlias = TypeName | AppliedType | ArrayType | RecordType


@dataclass(eq=False)
class Literal(Node):
    """An expression or a pattern. `()` is `None`, and a label is a `str`."""

    value: Value


@dataclass(eq=False)
class NamePattern(Node):
    """`_`, a variable, or a case with its payload. At the head of a `let` it is a function with its parameters."""

    name: Word
    arguments: tuple[Pattern, ...] = ()
    variant: Word | None = None


@dataclass(eq=False)
class TuplePattern(Node):
    items: tuple[Pattern, ...]


@dataclass(eq=False)
class OrPattern(Node):
    alternatives: tuple[Pattern, ...]


@dataclass(eq=False)
class TypedPattern(Node):
    pattern: Pattern
    type: Type


Pattern: TypeAlias = Literal | NamePattern | TuplePattern | OrPattern | TypedPattern


@dataclass(eq=False)
class Name(Node):
    """Also `[]`, and an operator in brackets."""

    name: str


@dataclass(eq=False)
class Group(Node):
    """Round brackets, or an annotation."""

    inner: Expression
    type: Type | None = None


@dataclass(eq=False)
class Tuple(Node):
    items: tuple[Expression, ...]


@dataclass(eq=False)
class Record(Node):
    """With an `original`, `{ original with … }`."""

    fields: tuple[tuple[Word, Expression], ...]
    original: Expression | None


@dataclass(eq=False)
class Array(Node):
    items: tuple[Expression, ...]


@dataclass(eq=False)
class List(Node):
    """The list of an array's items."""

    array: Array | Loop


@dataclass(eq=False)
class Field(Node):
    """`key` is a field's name, or a position in a tuple counted from 1."""

    value: Expression
    key: str | int
    key_span: Span


@dataclass(eq=False)
class Item(Node):
    array: Expression
    position: Expression


@dataclass(eq=False)
class Slice(Node):
    array: Expression
    low: Expression | None
    high: Expression | None


@dataclass(eq=False)
class Apply(Node):
    function: Expression
    arguments: tuple[Expression, ...]


@dataclass(eq=False)
class Prefixed(Node):
    """`sample`, `observe`, `lazy`, `query`, or the sign `-`."""

    keyword: str
    operand: Expression


@dataclass(eq=False)
class Chain(Node):
    """Operands joined by operators of one precedence."""

    operands: tuple[Expression, ...]
    operators: tuple[Word, ...]


@dataclass(eq=False)
class Range(Node):
    low: Expression
    high: Expression


@dataclass(eq=False)
class If(Node):
    branches: tuple[tuple[Expression, Expression], ...]
    otherwise: Expression | None


class Arm(NamedTuple):
    pattern: Pattern
    guard: Expression | None
    body: Expression


@dataclass(eq=False)
class Match(Node):
    subject: Expression
    arms: tuple[Arm, ...]


@dataclass(eq=False)
class Loop(Node):
    """`for … do`, or `for … ->`, which `collects` an array once it is `bracketed`."""

    pattern: Pattern
    source: Expression
    body: Expression
    collects: bool
    bracketed: bool = False


@dataclass(eq=False)
class Function(Node):
    parameters: tuple[Pattern, ...]
    body: Expression


@dataclass(eq=False)
class Block(Node):
    statements: tuple[Statement, ...]
    value: Expression


@dataclass(eq=False)
class Conditional(Node):
    """A node of a network, with a row for each case of its parents. The first parent's state changes fastest."""

    name: Word
    states: tuple[str, ...]
    parents: tuple[str, ...]
    rows: tuple[tuple[float, ...], ...]


@dataclass(eq=False)
class Network(Node):
    """A Bayesian network, whose value is a record with the fields `names`. Parents come first in `nodes`."""

    names: tuple[str, ...]
    nodes: tuple[Conditional, ...]


Expression: TypeAlias = (Literal | Name | Group | Tuple | Record | Array | List | Field | Item | Slice | Network) | (
    Apply | Prefixed | Chain | Range | If | Match | Loop | Function | Block
)


@dataclass(eq=False)
class Let(Node):
    """`let f x = e` binds `f` to a `Function`."""

    bindings: tuple[tuple[Pattern, Expression], ...]
    recursive: bool


@dataclass(eq=False)
class Data(Node):
    name: Word
    type: Type
    default: Expression | None


@dataclass(eq=False)
class Index(Node):
    name: Word
    order: Word | None


class TypeDefinition(NamedTuple):
    """Each alternative is a case and its payload. One alone, without a bar or a payload, may be another type."""

    name: Word
    alternatives: tuple[tuple[Type, Type | None], ...]
    barred: bool


@dataclass(eq=False)
class Types(Node):
    definitions: tuple[TypeDefinition, ...]


Declaration: TypeAlias = Data | Index | Types
Statement: TypeAlias = Expression | Let | Declaration


def bare(expression: Expression) -> Expression:
    """The expression without its brackets and annotations."""
    while isinstance(expression, Group):
        expression = expression.inner
    return expression


def last(expression: Expression) -> Expression:
    """The part of the expression that gives its value."""
    while isinstance(expression, Group | Block):
        expression = expression.inner if isinstance(expression, Group) else expression.value
    return expression


def joined(first: Span, final: Span) -> Span:
    return Span(first.source, first.start, final.end)
