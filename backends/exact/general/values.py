"""Values that are compared, hashed and renamed without being walked.

A scalar is Python's own. A compound value is a `Node`, of which there is one for each content. Lazy values, the tables
of `mem` and `dpmem`, and symbols are cells of a heap, and a value that mentions cells is the pair `(node, names)`: the
node numbers the cells in order of first appearance, and `names` says which they are.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

Value: TypeAlias = Any
Names: TypeAlias = tuple[int, ...]


class Node:
    """`links` gives, for each part, the numbers here of the cells that the part mentions; it is empty if none does.

    A `tag` belongs to one type, since Python takes 1, 1.0 and `True` for one key.
    """

    __slots__ = ("links", "parts", "serial", "tag")

    def __init__(self, tag: Any, parts: tuple[Value, ...], links: tuple[Names, ...] = (), serial: int = 0) -> None:
        self.tag, self.parts, self.links, self.serial = tag, parts, links, serial


CELL = Node("cell", ())


class Nodes:
    """The nodes of one run."""

    def __init__(self) -> None:
        self._made: dict[tuple[Any, ...], Node] = {}

    def pack(self, tag: Any, items: tuple[Value, ...]) -> Value:
        if tuple not in map(type, items):
            node = self._made.get(key := (tag, items))
            if node is None:
                node = self._made[key] = Node(tag, items, (), len(self._made))
            return node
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
        node = self._made.get(linked := (tag, tuple(parts), tuple(links)))
        if node is None:
            node = self._made[linked] = Node(*linked, len(self._made))
        return node, tuple(numbers)


def node_of(value: Value) -> Node:
    node: Node = value[0] if type(value) is tuple else value
    return node


def part(value: Value, position: int) -> Value:
    if type(value) is not tuple:
        return value.parts[position]
    node, names = value
    link = node.links[position]
    if not link:
        return node.parts[position]
    return node.parts[position], tuple([names[number] for number in link])


def unpack(value: Value) -> Sequence[Value]:
    if type(value) is not tuple:
        return node_of(value).parts
    return [part(value, position) for position in range(len(value[0].parts))]


def rank(value: Value) -> float:
    """An order among values of one type, so that a table does not remember the order in which it was filled."""
    return node_of(value).serial if isinstance(value, Node | tuple) else value or 0
