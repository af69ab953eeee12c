"""`min`, `max` and `abs` of continuous values, written as the gates that they are. Each case is then linear."""

from collections.abc import Iterator

from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.analysis.signs import RealValues
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import ABOVE_ALL, BELOW_ALL, Factor, Gate, Graph, Node, Subgraph, rewritten
from funfer.compiler.ir.imp import Location, Operand


def split_pieces(graph: Graph) -> Graph:
    reals = RealValues(graph)

    def pieces(node: Node) -> Iterator[Node]:
        match node:
            case Factor("min" | "max" | "abs", output) if output in reals.continuous:
                yield from _gate(node, reals)
            case _:
                yield node

    def split(subgraph: Subgraph) -> Subgraph:
        return Subgraph(tuple(piece for node in subgraph.nodes for piece in pieces(node)), subgraph.values)

    return with_body(graph, rewritten(graph.body, split))


def _gate(factor: Factor, reals: RealValues) -> Iterator[Node]:
    varying = reals.continuous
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
    above, below = (other, same) if factor.kind == "min" else (same, other)
    if factor.kind != "abs" and reals.maybe_nan.intersection(factor.inputs) - set(below.values):
        # If the compared value is neither above nor below, it is no number, and nor is the result.
        is_below, value = Location("", imp.BOOL), Location("", imp.REAL)
        test = Factor("within", is_below, (compared[0], BELOW_ALL, compared[1]), span, ("<=", "<="))
        below = Subgraph((test, Gate((value,), is_below, below, Subgraph((), compared[:1]), span)), (value,))
    yield Gate(factor.outputs, is_above, above, below, span)
