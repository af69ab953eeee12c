"""Where the values of a batch stand in their input: for errors, and for the order in which labels first appear."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any, TypeAlias

import numpy as np

from funfer.runtime.data.batches import RecordBatch
from funfer.runtime.data.columns import Ints
from funfer.runtime.errors import DataError

Path: TypeAlias = tuple[int | str, ...]
"""The positions and keys that lead from an input to one of its values."""

_SHOWN_LENGTH = 60
_SHOWN_NAMES = 12


@dataclass
class Precedents:
    """What the earlier pieces of a streamed file have settled.

    The `sample` is a text table's first rows, however few the first piece has. `warnings` are the file's so far.
    """

    sample: RecordBatch | None = None
    warnings: list[str] = field(default_factory=list)
    decisions: dict[tuple[str, tuple[Any, ...]], Any] = field(default_factory=dict)


@dataclass(slots=True)
class Given:
    """An input's value. `locate` turns a path into a place such as `results.csv:17`; Python values have none.

    A `document` is nested text, in which a line may hold many values, so errors spell out the whole path. In a value
    that `is_literal`, no text stands for a missing value. A piece of a streamed file shares `precedents` with the
    others, and starts at `first_row` of the whole. One that `keeps_spellings` has its `1.0` read as the label `1.0`,
    for whoever numbers the labels of all the pieces.
    """

    value: object
    locate: Callable[[Path], str] | None = None
    warnings: Sequence[str] = ()
    document: bool = False
    is_literal: bool = False
    precedents: Precedents | None = None
    first_row: int = 0
    is_last: bool = True
    keeps_spellings: bool = False


@dataclass(frozen=True, eq=False)
class Places:
    """Where a table stands as a `whole`, and the number of each of its rows: its line, or else its position."""

    file: str
    whole: str
    numbers: range | Ints
    are_lines: bool = True

    def __call__(self, path: Path) -> str:
        if not (path and isinstance(path[0], int) and path[0] < len(self.numbers)):
            return self.whole
        return f"{self.file}:{self.numbers[path[0]]}" if self.are_lines else f"{self.file}[{self.numbers[path[0]]}]"

    @staticmethod
    def of_lines(file: str, whole: str, lines: Ints) -> Places:
        """Rising lines take no room unless they have gaps."""
        if len(lines) and lines[-1] - lines[0] == len(lines) - 1:
            return Places(file, whole, range(lines[0], lines[-1] + 1))
        return Places(file, whole, lines)


@dataclass(slots=True)
class Root:
    """An input. When it has one item per member of an index, `item_path` finds a member's item."""

    name: str
    position: int
    given: Given
    item_path: Callable[[int], Path] | None = None

    def place(self, path: Path) -> str:
        return self.given.locate(path) if self.given.locate else _spell(self.name, path[:1])


@dataclass(slots=True)
class Item:
    """The items of the parent's arrays, end to end. Items of mappings have `keys`."""

    parent: Locator
    offsets: Ints
    keys: Sequence[object] | None = None


@dataclass(slots=True)
class Field:
    """A column or a tuple's component, as the data names and orders it."""

    parent: Locator
    name: str | int
    position: int


@dataclass(slots=True)
class Subset:
    parent: Locator
    rows: Ints


Locator: TypeAlias = Root | Item | Field | Subset


def root_of(locator: Locator) -> Root:
    while not isinstance(locator, Root):
        locator = locator.parent
    return locator


def trace(locator: Locator, row: int) -> tuple[Root, Path]:
    match locator:
        case Root():
            return locator, ()
        case Item(parent, offsets, keys):
            outer = int(np.searchsorted(offsets, row, side="right")) - 1
            root, path = trace(parent, outer)
            return root, (*path, int(row - offsets[outer]) if keys is None else str(keys[row]))
        case Field(parent, name):
            root, path = trace(parent, row)
            return root, (*path, name)
        case Subset(parent, rows):
            return trace(parent, int(rows[row]))


def reading_order(locator: Locator, rows: list[int]) -> list[Iterable[int]]:
    """Sort keys, the weightiest first, that put these rows among all others as a reader would meet them."""
    if isinstance(locator, Field):
        return [*reading_order(locator.parent, rows), repeat(locator.position)]
    if isinstance(locator, Root):
        return [[locator.position] * len(rows)]
    if isinstance(locator, Subset):
        return reading_order(locator.parent, locator.rows[rows].tolist())
    outer = [0] * len(rows) if len(locator.offsets) == 2 else (locator.offsets.searchsorted(rows, "right") - 1).tolist()
    return [*reading_order(locator.parent, outer), rows]


def fault(locator: Locator, row: int, complaint: str, hint: str | None = None) -> DataError:
    """An error about one value. The complaint continues a sentence whose subject is that value's name."""
    root, path = trace(locator, int(row))
    given = root.given
    match path:
        case (int(), str(column)) if not given.document:
            subject = f"column {show(column)} of `{root.name}`"
        case (int(first), *inner):
            subject = f"`{_spell(root.name, (given.first_row + first, *inner))}`"
        case _:
            subject = f"`{_spell(root.name, path)}`"
    place = root.place(path)
    # A doubt about the very line, such as that it holds totals, is the likelier cause.
    warnings = (given.precedents or given).warnings
    doubts = [doubt.removeprefix(f"{place}: ") for doubt in warnings if doubt.startswith(f"{place}: ")]
    return DataError(f"{subject} {complaint}", hint="; ".join(filter(None, [*doubts, hint])) or None, place=place)


def table_fault(locator: Locator, complaint: str, hint: str | None = None) -> DataError:
    """An error about all the rows at a locator, of which there may be none."""
    if isinstance(locator, Item) and len(locator.offsets) == 2:
        return fault(locator.parent, 0, complaint, hint)
    steps = []
    while not isinstance(locator, Root):
        if not isinstance(locator, Subset):
            steps.append(f".{locator.name}" if isinstance(locator, Field) else "[]")
        locator = locator.parent
    return DataError(f"`{locator.name}{''.join(reversed(steps))}` {complaint}", hint=hint, place=locator.place(()))


def show(value: object) -> str:
    """A value as a message quotes it."""
    match value:
        case bool() | np.bool_():
            text = str(value).lower()
        case float() | np.floating() if value != value:
            text = "NaN"
        case int() if value.bit_length() > 4 * _SHOWN_LENGTH:
            return f"a number of {value.bit_length()} bits"
        case None:
            text = "null"
        case dict() | list() | tuple() | np.ndarray():
            return "an object" if isinstance(value, dict) else "a list"
        case _:
            text = str(value)
    return f"`{text[:_SHOWN_LENGTH]}…`" if len(text) > _SHOWN_LENGTH else f"`{text}`"


def show_all(values: Sequence[object]) -> str:
    more = f" and {len(values) - _SHOWN_NAMES} more" if len(values) > _SHOWN_NAMES else ""
    return ", ".join(map(show, values[:_SHOWN_NAMES])) + more


def _spell(name: str, path: Path) -> str:
    return name + "".join(f".{step[:_SHOWN_LENGTH]}" if isinstance(step, str) else f"[{step}]" for step in path)
