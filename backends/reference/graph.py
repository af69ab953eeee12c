"""The semantics of a factor graph: the product of its factors, summed over its variables.

The product is taken in the order of the nodes. A factor with an output is multiplied in by listing the values at which
it is not zero, and a variable is summed out once no factor is left that mentions it.
"""

from collections.abc import Hashable, Sequence
from functools import partial

from funfer.backends.reference.control import Meaning, branch, loop, sequence
from funfer.backends.reference.operations import assign, compute, condition, decided_by, draw, on_whole_arrays, require
from funfer.backends.reference.terms import Value, apply
from funfer.compiler.ir.graph import Factor, Gate, Node, Plate, Subgraph
from funfer.compiler.ir.imp import BOOL, REAL, Location
from funfer.compiler.ir.primitives import ON_WHOLE_ARRAYS


def product(random: frozenset[Location], subgraph: Subgraph, targets: Sequence[Hashable]) -> Meaning:
    return sequence([(_node(random, node), node.span) for node in subgraph.nodes], subgraph.values, targets)


def _node(random: frozenset[Location], node: Node) -> Meaning:
    match node:
        case Factor("draw", output, inputs, _, (family, *_, spelling)):
            return draw(output, family, spelling, inputs, decided_by(inputs, random))
        case Factor("density", _, (value, *inputs), span, detail):
            drawn, miss = Location("", value.type), Location("", REAL if value.type == REAL else BOOL)
            sample = Factor("draw", drawn, tuple(inputs), span, detail)
            compare = Factor("-" if value.type == REAL else "=", miss, (value, drawn), span)
            return product(random, Subgraph((sample, compare, Factor("observe", None, (miss,), span)), ()), ())
        case Factor("mass", _, (lower, upper, *inputs), span, detail):
            drawn, holds = Location("", REAL), Location("", BOOL)
            sample = Factor("draw", drawn, tuple(inputs), span, detail)
            compare = Factor("within", holds, (drawn, lower, upper), span, ("<", "<"))
            return product(random, Subgraph((sample, compare, Factor("observe", None, (holds,), span)), ()), ())
        case Factor("observe", _, (value,)):
            return condition(value, value.type.base)
        case Factor("require", _, (value,), _, (allowed, what)):
            return require(value, allowed, what, decided_by([value], random))
        case Factor("within", output, inputs, _, (above, below)):
            return compute(output, inputs, partial(_within, above, below))
        case Factor(kind, output, inputs) if kind in ON_WHOLE_ARRAYS:
            return on_whole_arrays(output, kind, inputs, decided_by(inputs[:1], random))
        case Factor(kind, Location() as output, inputs, _, detail):
            return assign(output, output.type.base, kind, inputs, detail)
        case Gate(outputs, selector, then, otherwise):
            # then^[selector] · otherwise^[not selector]
            return branch(outputs, selector, partial(product, random, then), partial(product, random, otherwise))
        case Plate(outputs, repetition, count, position, states, starts, body):
            return loop(outputs, repetition, count, position, (states, starts), partial(product, random, body))
    raise ValueError(f"no such factor: {node.kind}")


def _within(above: str, below: str, x: Value, lower: Value, upper: Value) -> Value:
    return apply("and", apply(above, lower, x), apply(below, x, upper))
