"""Joining a loop that draws each row's label to the later loop that uses it, so that the two can be a mixture.

    let z = [| for x in xs -> sample (Categorical(weights)) |]
    for i in 0 .. Array.length xs - 1 do observe (xs.[i] = sample (Gaussian(means.[z.[i]], 1.0)))

The two loops mean the same as one if they repeat equally often whatever the data, and each repeat of the second
reads only the item that the same repeat of the first made. The first may not observe, since it is moved.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace

from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, reads, walk, weighs
from funfer.compiler.ir.imp import Operand
from funfer.compiler.passes.prune import prune

_ZERO, _ONE = imp.Constant(0, imp.INT), imp.Constant(1, imp.INT)


def join_label_loops(graph: Graph) -> Graph:
    """The same graph if no loops can be joined. Labels may pass through several, as they do through `Array.zip`."""
    for node in graph.body.nodes:
        if isinstance(node, Plate) and _only_draws_labels(node) and (body := _joined(graph.body, node)):
            return join_label_loops(prune(with_body(graph, body)))
    return graph


def _only_draws_labels(loop: Plate) -> bool:
    if loop.repetition != "for" or any(not isinstance(node, Factor) or weighs(node) for node in loop.body.nodes):
        return False
    draws = [node for node in loop.body.nodes if isinstance(node, Factor) and node.kind == "draw"]
    return len(draws) == 1 and draws[0].detail[0] == "Categorical" and draws[0].output in loop.body.values


def _joined(body: Subgraph, first: Plate) -> Subgraph | None:
    """The body with this loop moved into the only one that reads its arrays, if that changes nothing."""
    makers: dict[Operand, Node] = {output: node for node in walk(body) for output in node.outputs}
    items: dict[Operand, Operand] = dict(zip(first.outputs, first.body.values, strict=True))
    lengths = {node for node in walk(body) if _is(node, "length") and next(reads(node)) in items}
    users = [node for node in body.nodes if node not in lengths and not items.keys().isdisjoint(reads(node))]
    if len(users) != 1 or not isinstance(second := users[0], Plate) or second.repetition != "for":
        return None
    if _count(first.count, makers) != _count(second.count, makers):
        return None

    def is_own_place(place: Operand) -> bool:
        maker = makers.get(place)
        return place is second.position or (_is(maker, "position") and _inputs(maker)[0] is second.position)

    picks = {node for node in second.body.nodes if _is(node, "item") and _inputs(node)[0] in items}
    if not all(is_own_place(_inputs(pick)[1]) for pick in picks):
        return None
    renamed: dict[Operand, Operand] = {first.position: second.position}
    renamed |= {length.outputs[0]: first.count for length in lengths}
    for pick in picks:
        item = items[_inputs(pick)[0]]
        renamed[pick.outputs[0]] = renamed.get(item, item)

    dropped = lengths | picks | {first}
    rest = _without(second.body, dropped, renamed)
    if not items.keys().isdisjoint(reads(replace(second, body=rest))):
        return None
    both = Subgraph(first.body.nodes + rest.nodes, first.body.values + rest.values)
    loop = replace(second, outputs=first.outputs + second.outputs, body=both)
    return _without(
        replace(body, nodes=tuple(loop if node is second else node for node in body.nodes)), dropped, renamed
    )


def _is(node: Node | None, kind: str) -> bool:
    return isinstance(node, Factor) and node.kind == kind


def _inputs(node: Node | None) -> tuple[Operand, ...]:
    assert isinstance(node, Factor)
    return node.inputs


def _count(number: Operand, makers: Mapping[Operand, Node]) -> Hashable:
    """A name that two numbers share only if they are always equal."""
    maker = makers.get(number)
    if not isinstance(maker, Factor):
        return number
    if maker.kind == "size":
        return "size", maker.detail
    if maker.kind == "length":
        [array] = maker.inputs
        loop = makers.get(array)
        return _count(loop.count, makers) if isinstance(loop, Plate) and loop.repetition == "for" else ("length", array)
    if maker.kind == "same_length":
        left, right = (_count(side, makers) for side in maker.inputs)
        return left if left == right else number
    end = _end_of_range(number, makers)
    is_never_negative = end is not None and any(_is(makers.get(end), kind) for kind in ("length", "size"))
    return _count(end, makers) if end is not None and is_never_negative else number


def _end_of_range(number: Operand, makers: Mapping[Operand, Node]) -> Operand | None:
    """n, if the number is max(0, (n − 1) + 1), which is how often `0 .. n - 1` repeats."""
    for kind, constant, place in (("max", _ZERO, 0), ("+", _ONE, 1), ("-", _ONE, 1)):
        maker = makers.get(number)
        if not _is(maker, kind) or _inputs(maker)[place] != constant:
            return None
        number = _inputs(maker)[1 - place]
    return number


def _without(subgraph: Subgraph, dropped: set[Node], renamed: Mapping[Operand, Operand]) -> Subgraph:
    """The subgraph less these nodes at any depth, reading other operands in place of their outputs."""

    def each(operands: tuple[Operand, ...]) -> tuple[Operand, ...]:
        return tuple(renamed.get(operand, operand) for operand in operands)

    def inside(case: Subgraph) -> Subgraph:
        return _without(case, dropped, renamed)

    def changed(node: Node) -> Node:
        if isinstance(node, Factor):
            return replace(node, inputs=each(node.inputs))
        if isinstance(node, Gate):
            selector = renamed.get(node.selector, node.selector)
            return replace(node, selector=selector, then=inside(node.then), otherwise=inside(node.otherwise))
        count = renamed.get(node.count, node.count)
        return replace(node, count=count, starts=each(node.starts), body=inside(node.body))

    return Subgraph(tuple(changed(node) for node in subgraph.nodes if node not in dropped), each(subgraph.values))
