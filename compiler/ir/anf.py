"""Typed A-normal form: the paper's core Fun, with arrays, variants and the forms of general programs.

    V ::= x | c                                                              Atom
    B ::= (let x = M | let rec f = fun … and …)* V                           Block
    M ::= op(V…) | if V then B else B | D(V…) | sample V | observe V | observe V = V
        | log_density(V; D(V…)) | require V in R
        | (V, …) | V.i | Case V | V is Case | V as Case | "label" | size K
        | [| V; … |] | table(V…) | V.[V] | length V | same_length V V
        | for x < V do B | fold x < V, s = V do B | scan x < V, s = V do B
        | fun x -> B | V V | lazy B | query B | force V | expectation V V | mem V | dpmem V V | gensym

Invariants:
- Every variable is bound once, and has a type without variables: a polymorphic function appears once for each type at
  which it is used.
- `match`, `&&`, `||`, patterns and the functions of `Array` and `List` are spelled out in the forms above.
- A member of an index, a case of a variant without payloads included, is its position. So the prelude may pick an item
  of a `t[K]` by an `int`.
- A block is a flat sequence, so a long program is not a deep tree.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from funfer.compiler.ir.families import Range
from funfer.compiler.ir.types import Array, Cases, Index, Record, Tuple, Type, component
from funfer.runtime import schema
from funfer.runtime.errors import Source, Span


@dataclass(frozen=True, eq=False)
class Var:
    """Compared by identity. `name` is the user's, or empty for an intermediate value."""

    name: str
    type: Type


@dataclass(frozen=True)
class Const:
    """`()` is `None`, and a real is always a `float`."""

    value: bool | int | float | None
    type: Type


Atom: TypeAlias = Var | Const


@dataclass(frozen=True)
class Primitive:
    """An operation of `primitives.PRIMITIVES`."""

    op: str
    arguments: tuple[Atom, ...]


@dataclass(frozen=True)
class If:
    condition: Atom
    then: Block
    otherwise: Block


@dataclass(frozen=True)
class Distribution:
    """A family of `families.FAMILIES`; `parameters` names each argument, and so tells how it was spelled."""

    family: str
    parameters: tuple[str, ...]
    arguments: tuple[Atom, ...]


@dataclass(frozen=True)
class LogDensity:
    """Of a scalar family at `value`. Its parameters are in range, and are those that the engines take."""

    family: str
    parameters: tuple[str, ...]
    arguments: tuple[Atom, ...]
    value: Atom


@dataclass(frozen=True)
class Require:
    """A number out of `range` is an error about `what` if constants and data decide it, and else has weight zero."""

    value: Atom
    range: Range
    what: str


@dataclass(frozen=True)
class Sample:
    distribution: Atom


@dataclass(frozen=True)
class Observe:
    """Conditions on a `bool` being true, or on an `int` or a `real` being zero."""

    value: Atom


@dataclass(frozen=True)
class ObserveEqual:
    """`observe (left = right)`, which observes each part, and a real part by its difference."""

    left: Atom
    right: Atom


@dataclass(frozen=True)
class Pack:
    """A tuple, or a record with its fields in the order of its type."""

    items: tuple[Atom, ...]


@dataclass(frozen=True)
class Project:
    """A component of a tuple or a record, counted from 0."""

    value: Atom
    position: int


@dataclass(frozen=True)
class Construct:
    """The case at that position of a `Variant`."""

    case: int
    payload: Atom | None


@dataclass(frozen=True)
class IsCase:
    value: Atom
    case: int


@dataclass(frozen=True)
class Payload:
    """Evaluated only where the value is known to be of that case."""

    value: Atom
    case: int


@dataclass(frozen=True)
class Label:
    """The member of an index that the data gives this label.

    It is an error if there is none, unless the label `may_be_absent`. It is then `schema.absent_position`, and is only
    compared for equality.
    """

    index: Index
    text: str
    may_be_absent: bool = False


@dataclass(frozen=True)
class Size:
    index: Index


@dataclass(frozen=True)
class ArrayOf:
    items: tuple[Atom, ...]


@dataclass(frozen=True)
class Table:
    """The row that members of variants pick, the first changing fastest.

    Each row sums to 1, and is used only as the weights of a `Categorical` that is sampled at once.
    """

    rows: tuple[tuple[float, ...], ...]
    members: tuple[Atom, ...]


@dataclass(frozen=True)
class Item:
    """An `int` and a member of an ordered index may stand for each other as the position."""

    array: Atom
    position: Atom


@dataclass(frozen=True)
class Length:
    array: Atom


@dataclass(frozen=True)
class SameLength:
    """The length that two arrays share. It is an error if they differ."""

    left: Atom
    right: Atom


@dataclass(frozen=True)
class For:
    """The array of the body's values at positions 0 to `count` − 1. A negative count is an error.

    `position` is an `int`, or a member of the index whose size `count` is.
    """

    count: Atom
    position: Var
    body: Block


@dataclass(frozen=True)
class Fold:
    """The body gives the next `state`. The value is the last state, or with `scan` all `count` + 1 of them."""

    count: Atom
    position: Var
    state: Var
    start: Atom
    body: Block
    scan: bool


@dataclass(frozen=True)
class Lambda:
    parameter: Var
    body: Block


@dataclass(frozen=True)
class Apply:
    function: Atom
    argument: Atom


@dataclass(frozen=True)
class Delay:
    """`lazy`."""

    body: Block


@dataclass(frozen=True)
class Query:
    body: Block


@dataclass(frozen=True)
class General:
    """`force x`, `expectation f d`, `mem f`, `dpmem alpha f` or `gensym ()`, the last without arguments.

    `memrec g` is the function m = `mem (fun x -> g m x)`, which can call itself. Applying `g` only makes a closure.
    """

    op: str
    arguments: tuple[Atom, ...]


Expression: TypeAlias = (
    (Primitive | If | Distribution | LogDensity | Require | Sample | Observe | ObserveEqual)
    | (Pack | Project | Construct | IsCase | Payload | Label | Size)
    | (ArrayOf | Table | Item | Length | SameLength | For | Fold)
    | (Lambda | Apply | Delay | Query | General)
)


@dataclass(frozen=True)
class Let:
    """`span` is the expression's. Code spelled out for a built-in function has the span of its use."""

    variable: Var
    expression: Expression
    span: Span


@dataclass(frozen=True)
class LetRec:
    """Each expression is a `Lambda`."""

    functions: tuple[Let, ...]


@dataclass(frozen=True)
class Block:
    bindings: tuple[Let | LetRec, ...]
    value: Atom


@dataclass(frozen=True)
class Input:
    variable: Var
    declaration: schema.Input
    span: Span


@dataclass(frozen=True)
class Result:
    """One named component of the program's value, which `path` reaches by `Project`ing through tuples and records.

    Arrays on the way are mapped over: the result `rows.slope` is the array of each row's `slope`. What is reached is
    no tuple, record or `unit`.
    """

    name: str
    path: tuple[int, ...]
    span: Span


@dataclass(frozen=True)
class Program:
    source: Source
    indexes: tuple[Index, ...]
    variants: Mapping[str, Cases]
    inputs: tuple[Input, ...]
    body: Block
    results: tuple[Result, ...]

    @property
    def declared_inputs(self) -> tuple[Input, ...]:
        return tuple(given for given in self.inputs if not given.declaration.is_implied)

    def shape(self, result: Result) -> tuple[Type, tuple[Index | None, ...]]:
        """The type of the result's items, and the index of each array around them, outermost first."""
        type, axes, path = self.body.value.type, [], iter(result.path)
        while isinstance(type, Array | Tuple | Record):
            if isinstance(type, Array):
                axes.append(type.index)
                type = type.item
            else:
                type = component(type, next(path))
        return type, tuple(axes)
