"""The types that data can have, and the flat columns in which engines receive it.

    t ::= Scalar | Index | Tuple | Record | Array | Choice

A value is stored as one `Column` per leaf of its type, in the order that `leaves` gives: an array of records is a
record of arrays. The compiler lays out Imp's locations in the same order.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

# Which results message passing keeps in its graph: those with a `closed` form, or none if all come from `draws`. Saved
# posteriors of format 1 were fitted to the `whole` graph, with every result in it. `format 1` is that with their keys.
Placement: TypeAlias = Literal["closed", "draws", "whole", "format 1"]


@dataclass(frozen=True)
class Scalar:
    name: Literal["unit", "bool", "int", "real"]


@dataclass(frozen=True)
class Index:
    """A member of a finite set, stored as its position. A variant fixes the `cases`; otherwise the data does.

    With an `order` the members are whole numbers or dates, and their positions rise with them.
    """

    name: str
    cases: tuple[str, ...] | None = None
    order: Literal["int", "date"] | None = None


@dataclass(frozen=True)
class Tuple:
    items: tuple[Type, ...]


@dataclass(frozen=True)
class Record:
    """The fields are sorted by name."""

    fields: tuple[tuple[str, Type], ...]


@dataclass(frozen=True)
class Array:
    """One item per member of `index`, in the members' order, or counted from 0 when there is no index."""

    item: Type
    index: Index | None = None


@dataclass(frozen=True)
class Choice:
    """A variant with payloads. `t option` is the choice named `option`, with the cases `None` and `Some of t`.

    Its leaves are the case's position, then those of every payload. The payloads of the other cases hold zeros and
    empty arrays.
    """

    name: str
    cases: tuple[tuple[str, Type | None], ...]


Type: TypeAlias = Scalar | Index | Tuple | Record | Array | Choice


@dataclass(frozen=True)
class Input:
    """A `data` declaration. The default is written as in JSON, since it is read as any other data is.

    One that `is_implied` is neither declared nor given: it follows from the members of an ordered index.
    """

    name: str
    type: Type
    has_default: bool = False
    default: Any = None
    is_implied: bool = False


@dataclass(frozen=True)
class Leaf:
    """`path` holds the fields, tuple positions (from 1) and cases that lead here.

    `axes` has the index of each array on the way, or `None` for one that is counted.
    """

    path: tuple[str, ...]
    type: Scalar | Index
    axes: tuple[Index | None, ...]

    @property
    def rank(self) -> int:
        return len(self.axes)


@dataclass(frozen=True)
class Column:
    """All values of one leaf, flat and contiguous: `float64` for reals, `int64` for all else (`unit` and `true` are 1).

    There is one array of `offsets` per enclosing array, outermost first: item `i` of a level spans
    `offsets[i] : offsets[i + 1]` of the next level, or of `values`. The outermost is `[0, length]`.
    """

    values: NDArray[np.float64] | NDArray[np.int64]
    offsets: tuple[NDArray[np.int64], ...] = ()


@dataclass(frozen=True)
class Data:
    """A model's inputs, read and checked.

    `place(name, row)` says where an item of that input's outermost array came from, such as `results.csv:17`, or
    where the input as a whole did when the row is `None`. The inputs that are `absent` have at most a stand-in row,
    which message passing skips.
    """

    columns: Mapping[str, tuple[Column, ...]]
    members: Mapping[str, tuple[str, ...]]
    place: Callable[[str, int | None], str]
    warnings: tuple[str, ...] = ()
    absent: frozenset[str] = frozenset()


def implied_input(index: Index, part: str) -> Input:
    """The `number` of each member, or the `year`, `month` or `weekday` of each date. No model can spell its name."""
    return Input(f"`{index.name}`'s {part}", Array(Scalar("int"), index), is_implied=True)


def option_of(type: Type) -> Type | None:
    """The `t` of a `t option`."""
    return type.cases[1][1] if isinstance(type, Choice) and type.name == "option" else None


def leaves(type: Type, path: tuple[str, ...] = (), axes: tuple[Index | None, ...] = ()) -> Iterator[Leaf]:
    match type:
        case Scalar() | Index():
            yield Leaf(path, type, axes)
        case Tuple(items):
            for position, item in enumerate(items, 1):
                yield from leaves(item, (*path, str(position)), axes)
        case Record(fields):
            for name, item in fields:
                yield from leaves(item, (*path, name), axes)
        case Array(item, index):
            yield from leaves(item, path, (*axes, index))
        case Choice(name, cases):
            yield Leaf(path, Index(name, tuple(case for case, _ in cases)), axes)
            for case, payload in cases:
                if payload is not None:
                    yield from leaves(payload, (*path, case), axes)


def absent_position(label: str) -> int:
    """A negative number, so that it is no member's, and a different one for each label. A real can hold it exactly."""
    digest = hashlib.sha256(label.encode(errors="backslashreplace")).digest()
    return -1 - int.from_bytes(digest[:6], "little")


def position_of(label: str, members: Sequence[str]) -> int:
    return members.index(label) if label in members else absent_position(label)
