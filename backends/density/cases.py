"""Loops over the cases of some discrete draws, in which the terms are added up and not weighed.

    k = case(n)         one of 0 to n − 1; the nearest `Cases` around it repeats until it has had each
    possible(t)         gives up the case if t is known to be −∞, so that no check fails on a path without weight
    reach(p…)           how many values of the count in `detail` hold all but a negligible part of its probability
    cut()               that number if the parameters are active; `runtime/density/cuts.py` chooses it
    group(xs…)          the positions at which some arrays have the same items, for each different tuple of items

Two more operations report a discrete draw, and are no part of the density:

    choice(ts)          a position, drawn in proportion to exp t
    chosen(xs)          the item after the first that the first names
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from funfer.backends.density.emitter import TERMS, Emitter, integer
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Node, Plate, Subgraph, parts
from funfer.compiler.ir.imp import ZERO, Location, Operand


@dataclass(frozen=True, eq=False)
class Cases(Plate):
    """Its outputs have an item for each path through its body. Its count and its position mean nothing."""


def enumerated(emit: Emitter, body: Callable[[], Sequence[Operand]]) -> list[Location]:
    with emit.inside() as nodes:
        values = tuple(body())
    outputs = [Location("", value.type.array) for value in values]
    position = Location("", imp.INT)
    emit.nodes.append(
        Cases(tuple(outputs), "for", integer(0), position, (), (), Subgraph(tuple(nodes), values), emit.span)
    )
    return outputs


def log_weight(emit: Emitter, nodes: Sequence[Node]) -> Operand:
    """Emits the nodes, and returns the sum of their terms."""
    total: Operand = ZERO
    for node in nodes:
        if (term := _term_of(emit, node)) is not None:
            total = term if total == ZERO else emit("+", total, term)
    return total


def _term_of(emit: Emitter, node: Node) -> Operand | None:
    kinds = {part.kind for part in parts(node) if isinstance(part, Factor)}
    assert "latent" not in kinds, "`lifting` takes the continuous draws out"
    if kinds.isdisjoint((*TERMS, "order")):
        emit.nodes.append(node)
        return None
    if isinstance(node, Factor):
        if node.kind == "order":
            return None  # it holds only in this case, so it stays a wall
        emit.effect("possible", *node.inputs)
        return node.inputs[0]
    if isinstance(node, Gate):
        term = Location("", imp.REAL)
        then, otherwise = (_yielding_weight(emit, case, ZERO) for case in (node.then, node.otherwise))
        emit.nodes.append(replace(node, outputs=(*node.outputs, term), then=then, otherwise=otherwise))
        return term
    return _weight_of_loop(emit, node)


def _yielding_weight(emit: Emitter, subgraph: Subgraph, so_far: Operand) -> Subgraph:
    with emit.inside() as nodes:
        weight = log_weight(emit, subgraph.nodes)
        weight = weight if so_far == ZERO else emit("+", so_far, weight)
    return Subgraph(tuple(nodes), (*subgraph.values, weight))


def _weight_of_loop(emit: Emitter, plate: Plate) -> Operand:
    """A chain carries the sum as one more state."""
    output = Location("", imp.REAL if plate.repetition == "fold" else imp.REAL.array)
    outputs = (*plate.outputs, output)
    if plate.repetition == "for":
        emit.nodes.append(replace(plate, outputs=outputs, body=_yielding_weight(emit, plate.body, ZERO)))
        return emit("sum", output)
    so_far = Location("", imp.REAL)
    body = _yielding_weight(emit, plate.body, so_far)
    emit.nodes.append(
        replace(plate, outputs=outputs, states=(*plate.states, so_far), starts=(*plate.starts, ZERO), body=body)
    )
    return output if plate.repetition == "fold" else emit.item(output, plate.count)


def chosen(
    emit: Emitter, position: Operand, count: Operand, candidate: Callable[[Operand], Operand], type: imp.Type
) -> Operand:
    """The candidate at a position that `choice` drew. Candidates that are arrays must be of one shape."""
    if type.rank:
        length = emit.branch(
            emit(">", count, integer(0)), lambda: emit("length", candidate(integer(0))), lambda: integer(0)
        )
        return emit.each(
            length, lambda i: chosen(emit, position, count, lambda k: emit.item(candidate(k), i), type.item)
        )

    def item(k: Location) -> Operand:
        return emit.branch(emit("=", k, integer(0)), lambda: position, lambda: candidate(emit("-", k, integer(1))))

    # The position and the candidates may differ in type. Each is a slot, whose number is a real whatever the type.
    output = Location("", type)
    emit.nodes.append(Factor("chosen", output, (emit.each(emit("+", count, integer(1)), item),), emit.span))
    return output
