"""States up to the renaming of cells, and the part of a state that a call sees.

A heap is a tuple of the cells' contents, a symbol's being `None`. The first cells of a call's heap are `pinned`: its
caller still holds them, so they keep their names and their fate is part of the call's outcome. Any other cell is summed
out once nothing mentions it. This is the "seen" set of Koller, McAllester and Pfeffer.
"""

from collections.abc import Container, Iterable, Mapping, Sequence
from typing import TypeAlias

from funfer.backends.enumeration.values import Names, Value

Heap: TypeAlias = tuple[Value, ...]
State: TypeAlias = tuple[tuple[Value, ...], Heap]


def canonical(values: tuple[Value, ...], heap: Heap, pinned: int) -> State:
    """The cells that can be reached, numbered in the order of reaching them."""
    return _renumbered(values, heap, _reached(values, heap, pinned)) if heap else (values, heap)


def split(
    arguments: tuple[Value, ...], rest: tuple[Value, ...], heap: Heap, pinned: int, is_plain: bool, pins_all: bool
) -> tuple[State, State, Names]:
    """The callee's state, the caller's while it waits, and the caller's names for the cells that the callee pins.

    A call `is_plain` if its result can mention no cell.
    """
    inner = _reached(arguments, heap, 0)
    if is_plain and not any(map(heap.__getitem__, inner)):
        # Symbols never change, and none can come back.
        return _renumbered(arguments, heap, inner), canonical(rest, heap, pinned), ()
    lent = set(inner)
    outer = _reached(rest, heap, pinned, lent)
    if pins_all:
        outer = list(dict.fromkeys(outer + inner))
    numbers = {name: number for number, name in enumerate(outer)}
    shared = [name for name in inner if name in numbers]
    callee = _renumbered(arguments, heap, shared + [name for name in inner if name not in numbers])
    kept = _renamed([None if name in lent else heap[name] for name in outer], numbers)
    return callee, (_renamed(rest, numbers), kept), tuple([numbers[name] for name in shared])


def join(heap: Heap, shared: Names, value: Value, returned: Heap) -> tuple[Value, Heap]:
    """A call's value and the caller's heap after it."""
    names = [*shared, *range(len(heap), len(heap) + len(returned) - len(shared))]
    value, *contents = _renamed((value, *returned), names)
    joined = [*heap, *contents[len(shared) :]]
    for name, content in zip(shared, contents, strict=False):
        joined[name] = content
    return value, tuple(joined)


def _reached(values: Iterable[Value], heap: Heap, pinned: int, closed: Container[int] = ()) -> list[int]:
    """The contents of `closed` cells are not followed."""
    mentioned = list(range(pinned))
    for value in values:
        if type(value) is tuple:
            mentioned += value[1]
    found = dict.fromkeys(mentioned)
    order = list(found)
    for name in order if any(heap) else ():
        if type(content := heap[name]) is tuple and name not in closed:
            for other in content[1]:
                if other not in found:
                    found[other] = None
                    order.append(other)
    return order


def _renumbered(values: tuple[Value, ...], heap: Heap, order: list[int]) -> State:
    if order == list(range(len(order))):
        return values, heap[: len(order)]
    numbers = dict(zip(order, range(len(order)), strict=True))
    contents = _renamed([heap[name] for name in order], numbers) if any(heap) else heap[: len(order)]
    return _renamed(values, numbers), contents


def _renamed(values: Iterable[Value], names: Mapping[int, int] | Sequence[int]) -> tuple[Value, ...]:
    new = names.__getitem__
    return tuple([(value[0], tuple(map(new, value[1]))) if type(value) is tuple else value for value in values])
