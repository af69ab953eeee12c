"""Clearing a state of the parts that nothing will read, so that states which differ only there are merged.

It is a garbage collection by liveness. Each register has a `Usage` where it waits, and so has each pinned cell, from
the caller. A cell's usage is the union over all that mention it. A part that is `UNREAD` becomes `None`, and a cell
that nothing then mentions is summed out. A part that mentions no cell is kept whole or not at all.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from funfer.backends.enumeration.code import Procedure
from funfer.backends.enumeration.heaps import Heap, State
from funfer.backends.enumeration.memoisation import Forced
from funfer.backends.enumeration.translation import Tag
from funfer.backends.enumeration.usage import FORCED, ITEM, UNREAD, WHOLE, Usage
from funfer.backends.enumeration.values import CELL, Compound, Names, Nodes, Value


class _Trimmed(NamedTuple):
    """Of one node under one usage, with cells under the node's own numbers."""

    value: Value
    cells: tuple[tuple[int, Usage], ...]


class Trimmer:
    def __init__(self, nodes: Nodes) -> None:
        self._pack = nodes.pack
        self._known: dict[tuple[Compound, Usage], _Trimmed] = {}

    def state(
        self,
        kept: tuple[Value, ...],
        usages: Sequence[Usage],
        passed: Iterable[Value],
        heap: Heap,
        pinned: Sequence[Usage],
    ) -> State:
        """The `kept` values and the heap. Values that are `passed` to another procedure may be read whole."""
        marks = list(enumerate(pinned))
        marks += [(name, WHOLE) for value in passed if type(value) is tuple for name in value[1]]
        kept = self._values(kept, usages, marks)
        contents = list(heap)
        self._mark(marks, heap, contents)
        return kept, tuple(contents)

    def of_shared(
        self, state: State, usages: Sequence[Usage], pinned: Sequence[Usage], shared: Names
    ) -> tuple[Usage, ...]:
        """What a caller that waits in this state may read of the cells that its callee pins."""
        kept, heap = state
        marks = list(enumerate(pinned))
        self._values(kept, usages, marks)
        found = self._mark(marks, heap, list(heap))
        return tuple([found[name] for name in shared])

    def _values(
        self, values: tuple[Value, ...], usages: Sequence[Usage], marks: list[tuple[int, Usage]]
    ) -> tuple[Value, ...]:
        pairs = zip(values, usages, strict=True)
        return tuple([self._value(value, usage, marks) if type(value) is tuple else value for value, usage in pairs])

    def _mark(self, marks: list[tuple[int, Usage]], heap: Heap, contents: list[Value]) -> dict[int, Usage]:
        """The usage of each cell that the marks lead to. Its trimmed content is put in `contents`."""
        found: dict[int, Usage] = {}
        while marks:
            name, usage = marks.pop()
            earlier = found.get(name)
            if earlier is not None:
                usage = earlier | usage
                if usage is earlier:
                    continue
            found[name] = usage
            if heap[name] is not None:
                contents[name] = self._value(heap[name], usage, marks)
        return found

    def _value(self, value: Value, usage: Usage, marks: list[tuple[int, Usage]]) -> Value:
        """The trimmed value. The cells that it still mentions join `marks`."""
        if usage is UNREAD:
            return None
        node, names = value if type(value) is tuple else (value, ())
        if usage is WHOLE or node is CELL:
            for name in names:
                marks.append((name, usage))
            return value
        trimmed, cells = self._known.get((node, usage)) or self._trim(node, usage)
        for number, cell_usage in cells:
            marks.append((names[number], cell_usage))
        if type(trimmed) is not tuple:
            return trimmed
        return value if trimmed[0] is node else (trimmed[0], tuple(map(names.__getitem__, trimmed[1])))

    def _trim(self, root: Compound, root_usage: Usage) -> _Trimmed:
        """Parts go before their node, on a stack of its own, since a list may be long."""
        stack = [(root, root_usage)]
        while stack:
            node, usage = stack[-1]
            links = node.links or [()] * len(node.parts)
            parts = list(zip(node.parts, links, _of_parts(node, usage), strict=True))
            missing = [(part, own) for part, link, own in parts if link and self._is_missing(part, own)]
            if missing:
                stack += dict.fromkeys(missing)
                continue
            cells: list[tuple[int, Usage]] = []
            items = [
                self._value((part, link), own, cells) if link else None if own is UNREAD else part
                for part, link, own in parts
            ]
            self._known[stack.pop()] = _Trimmed(self._pack(node.tag, tuple(items)), tuple(dict.fromkeys(cells)))
        return self._known[root, root_usage]

    def _is_missing(self, node: Compound, usage: Usage) -> bool:
        return node is not CELL and usage not in (WHOLE, UNREAD) and (node, usage) not in self._known


def _of_parts(node: Compound, usage: Usage) -> Sequence[Usage]:
    tag, count = node.tag, len(node.parts)
    if isinstance(tag, Tag):
        return [usage.of_part(ITEM if tag.is_array else (tag.case, position)) for position in range(count)]
    if isinstance(tag, Forced):
        return [usage.of_part(FORCED)]
    if isinstance(tag, Procedure) and tag.captured is not None:
        return tag.captured
    return [WHOLE] * count  # a table of `mem` or `dpmem`, or a partial application
