"""A known matrix's `solve` for a random vector, written as the linear map that it is.

    x = solve(A, v)         becomes         W = invert(A);  x = for i: dot(W[i], v)

Message passing has rules for `dot`, and a gradient then needs no factorisation.
"""

from collections.abc import Iterator

from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Graph, Node, Plate, Subgraph, rewritten
from funfer.compiler.ir.imp import Location, Operand


def invert_known_matrices(graph: Graph) -> Graph:
    def replaced(node: Node) -> Iterator[Node]:
        match node:
            case Factor("solve", _, (matrix, vector)) if matrix not in graph.random and vector in graph.random:
                yield from _by_inverse(node)
            case _:
                yield node

    def rewrite(subgraph: Subgraph) -> Subgraph:
        return Subgraph(tuple(part for node in subgraph.nodes for part in replaced(node)), subgraph.values)

    return with_body(graph, rewritten(graph.body, rewrite))


def _by_inverse(solve: Factor) -> list[Node]:
    matrix, vector = solve.inputs
    outside: list[Node] = []
    inside: list[Node] = []

    def compute(nodes: list[Node], op: str, *operands: Operand) -> Location:
        output = Location("", imp.assigned_type(op, operands))
        nodes.append(Factor(op, output, operands, solve.span))
        return output

    inverse, position = compute(outside, "invert", matrix), Location("", imp.INT)
    count = compute(outside, "same_length", compute(outside, "length", inverse), compute(outside, "length", vector))
    row = compute(inside, "item", inverse, compute(inside, "position", position, count))
    entry = compute(inside, "dot", row, vector)
    return [
        *outside,
        Plate(solve.outputs, "for", count, position, (), (), Subgraph(tuple(inside), (entry,)), solve.span),
    ]
