"""Values that are compared, hashed and renamed without being walked.

A scalar is Python's own. A compound value is a `Compound`, of which there is one for each content. Lazy values, the
tables of `mem` and `dpmem`, and symbols are cells of a heap, and a value that mentions cells is the pair
`(node, names)`: the node numbers the cells in order of first appearance, and `names` says which they are.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

Value: TypeAlias = Any
Names: TypeAlias = tuple[int, ...]


class Compound:
    """`links` gives, for each part, the numbers here of the cells that the part mentions; it is empty if none does.

    A `tag` belongs to one type, since Python takes 1, 1.0 and `True` for one key.
    """

    __slots__ = ("links", "parts", "serial", "tag")

    def __init__(self, tag: Any, parts: tuple[Value, ...], links: tuple[Names, ...] = (), serial: int = 0) -> None:
        self.tag, self.parts, self.links, self.serial = tag, parts, links, serial


CELL = Compound("cell", ())


class Nodes:
    """The nodes of one run."""

    def __init__(self) -> None:
        self._made: dict[tuple[Any, ...], Value] = {}

    def pack(self, tag: Any, items: tuple[Value, ...]) -> Value:
        if len(items) == 1 and type(items[0]) is tuple:
            node, names = items[0]
            return self._node(tag, (node,), (tuple(range(len(names))),)), names
        value = self._made.get(key := (tag, items))
        if value is None:
            has_cells = tuple in map(type, items)
            value = self._made[key] = (
                self._linked(tag, items) if has_cells else Compound(tag, items, (), len(self._made))
            )
        return value

    def _linked(self, tag: Any, items: tuple[Value, ...]) -> Value:
        numbers: dict[int, int] = {}
        parts: list[Value] = []
        links: list[Names] = []
        for item in items:
            if type(item) is tuple:
                parts.append(item[0])
                links.append(tuple([numbers.setdefault(name, len(numbers)) for name in item[1]]))
            else:
                parts.append(item)
                links.append(())
        return self._node(tag, tuple(parts), tuple(links)), tuple(numbers)

    def _node(self, *content: Any) -> Value:
        node = self._made.get(content)
        if node is None:
            tag, parts, links = content
            node = self._made[content] = Compound(tag, parts, links, len(self._made))
        return node


def node_of(value: Value) -> Compound:
    node: Compound = value[0] if type(value) is tuple else value
    return node


def part(value: Value, position: int) -> Value:
    if type(value) is not tuple:
        return value.parts[position]
    node, names = value
    link = node.links[position]
    if not link:
        return node.parts[position]
    # Cells are numbered as they appear, so the first part's come first.
    return node.parts[position], tuple(map(names.__getitem__, link)) if position else names[: len(link)]


def unpack(value: Value) -> Sequence[Value]:
    if type(value) is not tuple:
        return node_of(value).parts
    return [part(value, position) for position in range(len(value[0].parts))]


def rank(value: Value) -> float:
    """An order among values of one type, so that a table does not remember the order in which it was filled."""
    return node_of(value).serial if isinstance(value, Compound | tuple) else value or 0
