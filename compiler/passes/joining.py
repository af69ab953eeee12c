"""Joining a loop to the later loop that uses its arrays, so that each row's draws stand beside its observations.

    let z = [| for x in xs -> sample (Categorical(weights)) |]
    for i in 0 .. Array.length xs - 1 do observe (xs.[i] = sample (Gaussian(means.[z.[i]], 1.0)))

The two loops mean the same as one if they repeat equally often whatever the data, and each repeat of the second
reads only the items that the same repeat of the first made. The first is moved, so a run with both an error and
an impossible observation may meet them in the other order.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

from funfer.compiler.analysis.counts import Counts
from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.ir.graph import Factor, Graph, Node, Plate, Subgraph, inner, read, reads, rewritten, walk
from funfer.compiler.ir.imp import Operand
from funfer.compiler.ir.renaming import renamed
from funfer.compiler.passes.prune import prune

# Whether a loop is worth moving, given the nodes beside it that read its arrays.
IsWanted: TypeAlias = Callable[[Plate, Sequence[Node]], bool]


def join_loops(graph: Graph, wanted_in: Callable[[Graph], IsWanted]) -> Graph:
    """The same graph if no loops can be joined. An array may pass through several, as it does through `Array.zip`."""
    while (joined := _after_one_join(graph, wanted_in(graph))) is not graph:
        graph = prune(joined)
    return graph


def _after_one_join(graph: Graph, is_wanted: IsWanted) -> Graph:
    counts = Counts(graph)
    for body in (graph.body, *(case for node in walk(graph.body) for case in inner(node))):
        for node in body.nodes:
            is_loop = isinstance(node, Plate) and node.repetition == "for" and node.outputs
            if is_loop and isinstance(node, Plate) and (joined := _joined(body, node, counts, is_wanted)):
                return with_body(graph, rewritten(graph.body, lambda old: joined if old == body else old))  # noqa: B023
    return graph


def _joined(body: Subgraph, first: Plate, counts: Counts, is_wanted: IsWanted) -> Subgraph | None:
    """The body with this loop moved into the next node that reads its arrays, if that changes nothing."""
    items: dict[Operand, Operand] = dict(zip(first.outputs, first.body.values, strict=True))

    def reading(kind: str, subgraph: Subgraph) -> set[Node]:
        factors = (node for node in walk(subgraph) if isinstance(node, Factor))
        return {factor for factor in factors if factor.kind == kind and factor.inputs[0] in items}

    lengths = reading("length", body)
    users = [node for node in body.nodes if node not in lengths and not items.keys().isdisjoint(reads(node))]
    if not users or not isinstance(second := users[0], Plate) or second.repetition != "for":
        return None
    if counts.names(first.count).isdisjoint(counts.names(second.count)) or not is_wanted(first, users):
        return None

    def is_own_place(place: Operand) -> bool:
        check = counts.made_by("position", place)
        return (check.inputs[0] if check else place) is second.position

    picks = reading("item", second.body)
    if not all(is_own_place(read(pick)[1]) for pick in picks):
        return None
    names: dict[Operand, Operand] = {first.position: second.position}
    names |= {length.outputs[0]: first.count for length in lengths}
    for pick in picks:
        item = items[read(pick)[0]]
        names[pick.outputs[0]] = names.get(item, item)

    dropped = lengths | picks | {first}
    rest = renamed(second.body, names, dropped)
    if not items.keys().isdisjoint(reads(replace(second, body=rest))):
        return None
    both = Subgraph(first.body.nodes + rest.nodes, first.body.values + rest.values)
    loop = replace(second, outputs=first.outputs + second.outputs, body=both)
    return renamed(replace(body, nodes=tuple(loop if node is second else node for node in body.nodes)), names, dropped)
