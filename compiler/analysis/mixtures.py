"""Random choices between continuous unknowns.

Where many choices share the unknowns, as a mixture's rows do, EP averages over their labellings and VMP does well.
Where one choice has them to itself, as in a comparison of models, it is the other way round: VMP fits the unknowns of
the case that it favours, leaves the rest at their priors, and so favours that case still more.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

from funfer.compiler.analysis.dependence import continuous
from funfer.compiler.analysis.loop_variance import Repeats
from funfer.compiler.ir.graph import Factor, Gate, Graph, Plate, Subgraph, inner, read, walk
from funfer.compiler.ir.imp import Operand

# A value, and the position at which it is read if it is an array.
_Unknown: TypeAlias = tuple[Operand, Operand | None]


@dataclass(frozen=True)
class Selection:
    """It `is_shared` if every case has unknowns of its own that other repeats of this choice pick too.

    The `private` unknowns are those that only some cases use, and no other repeat.
    """

    node: Factor | Gate
    is_shared: bool
    private: frozenset[Operand]


def selections(graph: Graph) -> Iterator[Selection]:
    unknowns = continuous(graph)
    repeats = Repeats(graph, unknowns)

    def is_private(unknown: _Unknown, selector: Operand) -> bool:
        value, position = unknown
        anew = repeats.drawn_anew[value]
        return repeats.may_differ[selector] <= (anew | {position} if position and value.type.rank in anew else anew)

    def used(case: Subgraph) -> Iterator[_Unknown]:
        """What the case draws, and what it reads from outside."""
        inside = list(walk(case))
        made: set[Operand] = {output for node in inside for output in node.outputs}
        for node in inside:
            kind = node.kind if isinstance(node, Factor) else None
            position = repeats.checked.get(read(node)[1]) if kind == "item" else None
            if kind not in ("length", "require"):
                yield from ((x, position) for x in read(node) if x in unknowns and x not in made)
            yield from ((x, None) for x in node.outputs if kind == "draw" and x in unknowns)
        yield from ((x, None) for x in case.values if x in unknowns and x not in made)

    def visit(subgraph: Subgraph, own: set[_Unknown] | None) -> Iterator[Selection]:
        """The draws of the innermost loop are its `own`."""
        for node in subgraph.nodes:
            match node:
                case Factor("item", _, (array, position)) if array in unknowns and position in graph.random:
                    is_alone = is_private((array, None), repeats.checked.get(position, position))
                    yield Selection(node, own is not None and not is_alone, frozenset([array] if is_alone else []))
                case Gate(selector=selector) if selector in graph.random:
                    first, second = (set(used(case)) for case in inner(node))
                    private = {x for x in first ^ second if x in (own or ()) or is_private(x, selector)}
                    is_shared = own is not None and bool(first - second - private and second - first - private)
                    yield Selection(node, is_shared, frozenset(value for value, _ in private))
            for case in inner(node):
                yield from visit(case, _draws(case) if isinstance(node, Plate) else own)

    return visit(graph.body, None)


def _draws(body: Subgraph) -> set[_Unknown]:
    return {(node.outputs[0], None) for node in walk(body) if isinstance(node, Factor) and node.kind == "draw"}
