"""`min`, `max` and `abs` of continuous values, written as the gates that they are. Each case is then linear.

    y = max(x, a)              becomes         c = within(x, a, ∞);  y = gate c: x | a
    y = abs x                  becomes         c = within(x, 0, ∞);  y = gate c: x | -x

It comes after `intervals`, which has a better form for an `abs` that is only compared.
"""

from collections.abc import Iterator

from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.analysis.signs import RealValues
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import ABOVE_ALL, BELOW_ALL, Factor, Gate, Graph, Node, Subgraph, rewritten
from funfer.compiler.ir.imp import Location, Operand
from funfer.runtime.errors import Span


def split_pieces(graph: Graph) -> Graph:
    reals = RealValues(graph)

    def pieces(node: Node) -> Iterator[Node]:
        match node:
            case Factor("abs", output) if output in reals.continuous:
                yield from _magnitude(node)
            case Factor("min" | "max", output) if output in reals.continuous:
                yield from _extreme(node, reals)
            case _:
                yield node

    def split(subgraph: Subgraph) -> Subgraph:
        return Subgraph(tuple(piece for node in subgraph.nodes for piece in pieces(node)), subgraph.values)

    return with_body(graph, rewritten(graph.body, split))


def _yielding(value: Operand) -> Subgraph:
    return Subgraph((), (value,))


def _is_above(value: Operand, threshold: Operand, span: Span) -> Factor:
    return Factor("within", Location("", imp.BOOL), (value, threshold, ABOVE_ALL), span, ("<", "<="))


def _magnitude(factor: Factor) -> Iterator[Node]:
    (x,) = factor.inputs
    test = _is_above(x, imp.ZERO, factor.span)
    negation = Factor("negate", Location("", imp.REAL), (x,), factor.span)
    yield test
    yield Gate(factor.outputs, test.outputs[0], _yielding(x), Subgraph((negation,), negation.outputs), factor.span)


def _extreme(factor: Factor, reals: RealValues) -> Iterator[Node]:
    """The gate is on x > other, where x is continuous."""
    span = factor.span
    x, other = factor.inputs if factor.inputs[0] in reals.continuous else reversed(factor.inputs)
    compared, threshold = x, other
    if other in reals.continuous:
        # An interval's bounds may not be continuous.
        difference = Factor("-", Location("", imp.REAL), (x, other), span)
        yield difference
        compared, threshold = difference.outputs[0], imp.ZERO
    test = _is_above(compared, threshold, span)
    yield test
    if_above, if_below = (x, other) if factor.kind == "max" else (other, x)
    otherwise = _yielding(if_below)
    if reals.maybe_nan.intersection(factor.inputs) - {if_below}:
        # If the compared value is neither above nor below, it is no number, and nor is the result.
        is_below, value = Location("", imp.BOOL), Location("", imp.REAL)
        second_test = Factor("within", is_below, (compared, BELOW_ALL, threshold), span, ("<=", "<="))
        otherwise = Subgraph((second_test, Gate((value,), is_below, otherwise, _yielding(compared), span)), (value,))
    yield Gate(factor.outputs, test.outputs[0], _yielding(if_above), otherwise, span)
