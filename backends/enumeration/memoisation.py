"""`force`, `mem` and `dpmem`, as functions whose closures hold a cell.

Inside a query, a cell of the run outside holds `OUTER(its name outside, its content)`. It can be read there but not
filled: the query is given up, the outer run fills the cell, and each outcome of that asks the query again.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

from funfer.backends.enumeration.code import CONTEXT, HEAP, Demand, Procedure, Registers, SharedState, WeightedValues
from funfer.backends.enumeration.heaps import Heap
from funfer.backends.enumeration.values import CELL, Compound, Value, node_of, part, rank, unpack
from funfer.backends.enumeration.writer import SegmentWriter
from funfer.runtime.errors import Beyond, Span

OUTER = object()
_RUNNING = Compound("running", ())


class Forced:
    """The tag of a lazy cell's value. One serves one type."""


def new_cell(out: SegmentWriter, content: int) -> int:
    target = out.register()

    def run(r: Registers) -> None:
        r[target] = CELL, (len(r[HEAP]),)
        r[HEAP] += (r[content],)

    out.emit([target], [content], run)
    return target


def force(out: SegmentWriter) -> Procedure:
    """Of a cell that holds a closure without an argument, until it holds the value. One serves one type."""
    function = Procedure(out.span, (out.register(), out.register()))
    (itself, cell), forced = function.parameters, Forced()

    def evaluate() -> int:
        _demand_if_outer(out, cell, itself, cell)
        _store(out, cell, out.constant(_RUNNING))
        value = out.call(content)
        _store(out, cell, out.pack(forced, value))
        return value

    with out.inside(function):
        content = out.compute(_content, HEAP, cell)
        is_forced = out.compute(lambda content: node_of(content).tag is forced, content)
        out.give(out.choose(is_forced, lambda: out.compute(partial(part, position=0), content), evaluate))
    return function


def memoised(out: SegmentWriter, base: int, is_recursive: bool) -> int:
    """The cell holds the function, and then each argument with its value. A recursive one takes this one first."""
    function = Procedure(out.span, (out.register(), out.register()))
    itself, argument = function.parameters

    def find(context: SharedState, table: Value, argument: Value) -> int:
        keys = unpack(table)[1::2]
        context.steps += len(keys) // 4
        return 2 * keys.index(argument) + 2 if argument in keys else 0

    def remember(context: SharedState, table: Value, argument: Value, value: Value) -> Value:
        first, *rest = unpack(table)
        return _table(context, table, [first], [*zip(rest[::2], rest[1::2], strict=True), (argument, value)])

    def evaluate() -> int:
        _demand_if_outer(out, cell, itself, argument)
        held = out.compute(partial(part, position=0), table)
        value = out.call(out.call(held, itself) if is_recursive else held, argument)
        _store(out, cell, out.compute(remember, CONTEXT, out.compute(_content, HEAP, cell), argument, value))
        return value

    with out.inside(function):
        cell = out.compute(partial(part, position=0), itself)
        table = out.compute(_content, HEAP, cell)
        place = out.compute(find, CONTEXT, table, argument)
        out.give(out.choose(place, lambda: out.compute(part, table, place), evaluate))
    return out.pack(function, new_cell(out, out.pack(object(), base)))


def restaurant(out: SegmentWriter, concentration: int, base: int) -> int:
    """The cell holds the concentration, the function, and then each argument and value with its count of draws.

    Tables that serve one value are counted together, since the next draw cannot tell them apart.
    """
    function = Procedure(out.span, (out.register(), out.register()))
    (itself, argument), span = function.parameters, out.span

    def choices(r: Registers, _: float) -> WeightedValues:
        """The place of an old value, or 0 for a new one."""
        if _is_outer(r[HEAP], r[cell]):
            raise Beyond("`exact` cannot draw, inside a query, from a Dirichlet process that was made outside", span)
        items = unpack(_content(r[HEAP], r[cell]))
        counts = {0: items[0]} | {at + 1: items[at + 2] for at in range(2, len(items), 3) if items[at] == r[argument]}
        whole = math.log(sum(counts.values()))
        return [(place, math.log(count) - whole) for place, count in counts.items()], -math.inf

    def seat(context: SharedState, table: Value, argument: Value, value: Value) -> Value:
        items = unpack(table)
        counts = {(items[at], items[at + 1]): items[at + 2] for at in range(2, len(items), 3)}
        counts[argument, value] = counts.get((argument, value), 0) + 1
        return _table(context, table, items[:2], [(*pair, count) for pair, count in counts.items()])

    with out.inside(function):
        cell = out.compute(partial(part, position=0), itself)
        place = out.stop("draw", cell, argument, list_values=choices)
        table = out.compute(_content, HEAP, cell)
        value = out.choose(
            place,
            lambda: out.compute(part, table, place),
            lambda: out.call(out.compute(partial(part, position=1), table), argument),
        )
        _store(out, cell, out.compute(seat, CONTEXT, out.compute(_content, HEAP, cell), argument, value))
        out.give(value)
    return out.pack(function, new_cell(out, out.pack(object(), concentration, base)))


def lent(pack: Callable[..., Value], heap: Heap) -> Heap:
    """The heap as a query sees it."""
    return tuple(pack(OUTER, (name, content)) for name, content in enumerate(heap))


def outside(call: Value, heap: Heap, span: Span) -> Value:
    """A demand, with its cells under the names that they have outside the query."""
    if type(call) is not tuple:
        return call
    if not all(_is_outer(heap, (CELL, (name,))) for name in call[1]):
        message = "`exact` cannot remember, outside a query, a symbol or a lazy value that was made inside it"
        raise Beyond(message, span)
    return call[0], tuple(part(heap[name], 0) for name in call[1])


def _table(context: SharedState, old: Value, head: Sequence[Value], rows: list[tuple[Value, ...]]) -> Value:
    context.steps += 2 * len(rows)
    rows.sort(key=lambda row: (rank(row[0]), rank(row[1])))
    return context.nodes.pack(node_of(old).tag, (*head, *(item for row in rows for item in row)))


def _is_outer(heap: Heap, cell: Value) -> bool:
    content = heap[cell[1][0]]
    return content is not None and node_of(content).tag is OUTER


def _content(heap: Heap, cell: Value) -> Value:
    content = heap[cell[1][0]]
    while node_of(content).tag is OUTER:
        content = part(content, 1)
    return content


def _store(out: SegmentWriter, cell: int, content: int) -> None:
    def run(r: Registers) -> None:
        heap, name = r[HEAP], r[cell][1][0]
        r[HEAP] = (*heap[:name], r[content], *heap[name + 1 :])

    out.emit([], [cell, content], run, is_needed=True)


def _demand_if_outer(out: SegmentWriter, cell: int, function: int, argument: int) -> None:
    def demand() -> int:
        out.leave(Demand((out.pack(object(), function, argument),), (), out.span))
        return cell

    out.choose(out.compute(_is_outer, HEAP, cell), demand, lambda: cell)
