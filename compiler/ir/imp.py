"""Imp: the paper's imperative language in static single assignment form, with arrays and loops.

    t ::= bool | int | real | t[]
    v ::= l | c                                                    Operand
    C ::= I; …; I yielding v…                                      Block
    I ::= l ← op(v…) | l ←~ D(v…) | observe v | require v in R
        | l… ← if v then C else C
        | l… ← for i < v do C | l… ← fold i < v, s… = v… do C | l… ← scan i < v, s… = v… do C

Invariants:
- There are no tuples, records, variants or functions. A Fun value is spread over one location per leaf, as
  `runtime.schema` lays out data; `unit` is a `bool` that is true, and a member of an index is an `int`.
- Every location is assigned once. Both branches of an `if` yield into the same targets, which take the place of φ.
  What a block assigns is local to it.
- A distribution has one parameterisation: a Gaussian's spread is a variance, and a Gamma's a rate. Only `logit =` and a
  precision matrix remain, because converting them would lose digits.
- `item` is applied only to a position that `position` has checked against an array of the same length.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from funfer.compiler.ir.families import FAMILIES, Range
from funfer.compiler.ir.primitives import ON_MATRICES, PRIMITIVES
from funfer.runtime import schema
from funfer.runtime.errors import Source, Span

Base: TypeAlias = Literal["bool", "int", "real"]
Repetition: TypeAlias = Literal["for", "fold", "scan"]


@dataclass(frozen=True)
class Type:
    """`rank` arrays around a base type."""

    base: Base
    rank: int = 0

    def __str__(self) -> str:
        return self.base + "[]" * self.rank

    @property
    def array(self) -> Type:
        return Type(self.base, self.rank + 1)

    @property
    def item(self) -> Type:
        return Type(self.base, self.rank - 1)


BOOL, INT, REAL = Type("bool"), Type("int"), Type("real")


@dataclass(frozen=True, eq=False)
class Location:
    """Compared by identity. `name` is the user's, or empty."""

    name: str
    type: Type


@dataclass(frozen=True)
class Constant:
    """A constant of an array type is the empty array. `name` is that of the variant's case that it stands for."""

    value: bool | int | float
    type: Type
    name: str = field(default="", compare=False)
    # Python takes 0.0 and -0.0 for equal, but division tells them apart.
    _sign: float = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_sign", math.copysign(1.0, self.value))


Operand: TypeAlias = Location | Constant

TRUE, FALSE = Constant(True, BOOL), Constant(False, BOOL)
MAY_BE_ABSENT = "may be absent"
ZERO, ONE = Constant(0.0, REAL), Constant(1.0, REAL)


@dataclass(frozen=True)
class Assign:
    """`op` is a primitive on scalars or on arrays, or one of these, of which the last three can fail:

    - `array(v…)`, `item(a, i)`, `length(a)`;
    - `table(i…)`, a row of the `Table` in `detail`, which only a `Categorical` draw and its `require` use;
    - `log_density(x, parameters…)` and `log_mass(lower, upper, parameters…)`, of the scalar family in `detail`;
    - `size`, the number of members of the index `detail[0]`;
    - `label`, the position of its member `detail[1]`; a third detail says that it `MAY_BE_ABSENT`, as in ANF;
    - `position(i, n)`, which is `i` if 0 ≤ i < n; `same_length(n, m)`, which is `n` if n = m.
    """

    target: Location
    op: str
    operands: tuple[Operand, ...]
    span: Span
    detail: tuple[str, ...] = ()


@dataclass(frozen=True)
class Table:
    """Probabilities, with a row for each case of some integers below the `sizes`. The first changes fastest."""

    sizes: tuple[int, ...]
    rows: tuple[tuple[float, ...], ...]

    @property
    def detail(self) -> tuple[str, ...]:
        return tuple(" ".join(map(repr, numbers)) for numbers in (self.sizes, *self.rows))

    @staticmethod
    def of(detail: Sequence[str]) -> Table:
        return Table(tuple(map(int, detail[0].split())), tuple(tuple(map(float, row.split())) for row in detail[1:]))


@dataclass(frozen=True)
class Draw:
    target: Location
    family: str
    parameters: tuple[str, ...]
    operands: tuple[Operand, ...]
    span: Span


@dataclass(frozen=True)
class Observe:
    """The operand is a scalar: a `bool` that is true, or a number that is zero."""

    operand: Operand
    span: Span


@dataclass(frozen=True)
class Require:
    """A parameter out of range is an error if constants and data decide it, and otherwise has weight zero."""

    operand: Operand
    range: Range
    what: str
    span: Span


@dataclass(frozen=True)
class If:
    targets: tuple[Location, ...]
    condition: Operand
    then: Block
    otherwise: Block
    span: Span


@dataclass(frozen=True)
class Loop:
    """A `for` has no states, and its targets are the arrays of what the body yields.

    Otherwise the body yields the next states, and the targets are the last states (`fold`) or the arrays of all
    `count` + 1 of them (`scan`).
    """

    targets: tuple[Location, ...]
    repetition: Repetition
    count: Operand
    position: Location
    states: tuple[Location, ...]
    starts: tuple[Operand, ...]
    body: Block
    span: Span


Statement: TypeAlias = Assign | Draw | Observe | Require | If | Loop


@dataclass(frozen=True)
class Block:
    statements: tuple[Statement, ...]
    values: tuple[Operand, ...]


@dataclass(frozen=True)
class Input:
    """One location per leaf of the declared type."""

    declaration: schema.Input
    locations: tuple[Location, ...]
    span: Span


@dataclass(frozen=True)
class Result:
    """`type` is an item's, inside one array per entry of `axes`."""

    name: str
    type: schema.Scalar | schema.Index
    axes: tuple[schema.Index | None, ...]
    span: Span


@dataclass(frozen=True)
class Program:
    """The body yields one value per result."""

    source: Source
    inputs: tuple[Input, ...]
    body: Block
    results: tuple[Result, ...]


def assigned_type(op: str, operands: Sequence[Operand]) -> Type:
    match op:
        case "array":
            return operands[0].type.array
        case "table":
            return REAL.array
        case "argsort":
            return INT.array
        case "solve":
            return REAL.array
        case "log_density" | "log_mass":
            return REAL
        case "item" | "sum" | "dot":
            return operands[0].type.item
        case "length" | "size" | "label" | "position" | "same_length":
            return INT
    return {"bool": BOOL, "int": INT, "real": REAL}.get(PRIMITIVES[op].result, operands[0].type)


def drawn_type(family: str) -> Type:
    types = {"bool": BOOL, "int": INT, "position": INT, "real": REAL, "matrix": REAL.array.array}
    return types.get(FAMILIES[family].yields, REAL.array)


def can_fail(op: str, operands: Sequence[Operand]) -> bool:
    """Whether some operands make the operation an error."""
    if op in ("/", "%"):
        return operands[0].type == INT and not (isinstance(operands[1], Constant) and operands[1].value)
    return op in ("label", "position", "same_length", "dot", "int", *ON_MATRICES)
