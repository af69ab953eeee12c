"""`min`, `max` and `abs` of continuous values, written as the gates that they are. Each case is then linear."""

from collections.abc import Iterator

from funfer.compiler import imp
from funfer.compiler.analysis import analyse, continuous
from funfer.compiler.graph import ABOVE_ALL, Factor, Gate, Graph, Node, Subgraph, rewritten
from funfer.compiler.imp import Location, Operand


def split_pieces(graph: Graph) -> Graph:
    varying = continuous(graph)

    def pieces(node: Node) -> Iterator[Node]:
        match node:
            case Factor("min" | "max" | "abs", output) if output in varying:
                yield from _gate(node, varying)
            case _:
                yield node

    def split(subgraph: Subgraph) -> Subgraph:
        return Subgraph(tuple(piece for node in subgraph.nodes for piece in pieces(node)), subgraph.values)

    return analyse(graph.inputs, rewritten(graph.body, split), graph.results)


def _gate(factor: Factor, varying: set[Operand]) -> Iterator[Node]:
    span, derived, is_above = factor.span, Location("", imp.REAL), Location("", imp.BOOL)
    x, *others = sorted(factor.inputs, key=lambda operand: operand not in varying)
    compared: tuple[Operand, Operand] = x, imp.ZERO
    if factor.kind == "abs":
        other = Subgraph((Factor("negate", derived, (x,), span),), (derived,))
    else:
        other, compared = Subgraph((), (others[0],)), (x, others[0])
        if others[0] in varying:
            yield Factor("-", derived, compared, span)
            compared = derived, imp.ZERO
    yield Factor("within", is_above, (*compared, ABOVE_ALL), span, ("<", "<="))
    same = Subgraph((), (x,))
    yield Gate(factor.outputs, is_above, *((other, same) if factor.kind == "min" else (same, other)), span)
