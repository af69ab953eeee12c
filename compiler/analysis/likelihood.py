"""The values that a model's own observations depend on, and whether another model has the same ones.

Two models have the same likelihood if they make the same observations in the same order, of values that are computed
alike from the same inputs and from draws that correspond one to one. Names, layout, results, and whatever only the
results need may all differ. The graphs are those before any pass, since a pass may heed the results.
"""

from collections.abc import Iterator
from typing import NamedTuple

from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, weighs
from funfer.compiler.ir.imp import Location, Operand
from funfer.runtime.errors import Span


class Definition(NamedTuple):
    """How a value is made: by what `operation`, of which `operands`. The role is `input`, `draw`, `loop` or `value`."""

    role: str
    operation: tuple[object, ...]
    operands: tuple[Operand, ...]
    span: Span


class _Context(NamedTuple):
    """The positions of the loops and the selectors of the gates around a node, with the case of each gate."""

    cases: tuple[bool | None, ...] = ()
    operands: tuple[Operand, ...] = ()

    def inside(self, operand: Operand, case: bool | None = None) -> "_Context":
        return _Context((*self.cases, case), (*self.operands, operand))


class Likelihood:
    """`definitions` has the values behind the observations, in the graph's order.

    Conditions that were added to the model count only `with_conditions`.
    """

    def __init__(self, graph: Graph, with_conditions: bool = False) -> None:
        self._random = graph.random
        self._observations: list[Definition] = []
        everything = {
            location: Definition("input", (given.declaration, leaf), (), given.span)
            for given in graph.inputs
            for leaf, location in enumerate(given.locations)
        }
        everything.update(self._definitions(graph.body, _Context()))
        if not with_conditions:
            sources = {given.span.source for given in graph.inputs}
            self._observations = [one for one in self._observations if one.span.source in sources]
        needed: set[Location] = set()
        pending = [operand for observation in self._observations for operand in observation.operands]
        while pending:
            if isinstance(value := pending.pop(), Location) and value not in needed:
                needed.add(value)
                pending += everything[value].operands
        self.definitions = {value: definition for value, definition in everything.items() if value in needed}

    def _definitions(self, subgraph: Subgraph, context: _Context) -> Iterator[tuple[Location, Definition]]:
        for node in subgraph.nodes:
            if isinstance(node, Gate):
                yield from self._of_gate(node, context)
            elif isinstance(node, Plate):
                yield from self._of_plate(node, context)
            elif weighs(node):
                self._observations.append(_repeated(node, context))
            elif node.kind == "draw":
                yield node.outputs[0], _repeated(node, context)
            elif node.output:
                yield node.output, _value(node, (node.kind, node.detail), *node.inputs)

    def _of_gate(self, gate: Gate, context: _Context) -> Iterator[tuple[Location, Definition]]:
        yield from self._definitions(gate.then, context.inside(gate.selector, True))
        yield from self._definitions(gate.otherwise, context.inside(gate.selector, False))
        for output, then, otherwise in zip(gate.outputs, gate.then.values, gate.otherwise.values, strict=True):
            yield output, _value(gate, ("if",), gate.selector, then, otherwise)

    def _of_plate(self, plate: Plate, context: _Context) -> Iterator[tuple[Location, Definition]]:
        position, values = plate.position, plate.body.values
        yield position, Definition("loop", context.cases, (plate.count, *context.operands), plate.span)
        for state, start, following in zip(plate.states, plate.starts, values, strict=False):
            yield state, _value(plate, ("state",), position, start, following)
        yield from self._definitions(plate.body, context.inside(position))
        for output, collected in zip(plate.outputs, plate.states or values, strict=True):
            yield output, _value(plate, (plate.repetition,), position, collected)

    def counterparts(self, other: "Likelihood") -> dict[Location, Location] | None:
        """For each value, the other's that equals it. `None` if the likelihoods differ."""
        if len(self._observations) != len(other._observations):
            return None
        pending = list(zip(self._observations, other._observations, strict=True))
        pairs: dict[tuple[Location, Location], None] = {}
        while pending:
            own, theirs = pending.pop()
            if (own.role, own.operation, len(own.operands)) != (theirs.role, theirs.operation, len(theirs.operands)):
                return None
            for x, y in zip(own.operands, theirs.operands, strict=True):
                if not (isinstance(x, Location) and isinstance(y, Location)):
                    if x != y:
                        return None
                elif (x, y) not in pairs:
                    pairs[x, y] = None
                    pending.append((self.definitions[x], other.definitions[y]))
        # A known value may be computed twice in one model and once in the other. A draw or a loop may not.
        single = [(x, y) for x, y in pairs if x in self._random or self.definitions[x].role == "loop"]
        is_one_to_one = len({x for x, _ in single}) == len({y for _, y in single}) == len(single)
        return dict(list(pairs)) if is_one_to_one else None


def _repeated(factor: Factor, context: _Context) -> Definition:
    """A draw or an observation, for which it also matters when and how often it is made."""
    operation = (factor.kind, factor.detail, context.cases)
    return Definition("draw", operation, (*factor.inputs, *context.operands), factor.span)


def _value(node: Node, operation: tuple[object, ...], *operands: Operand) -> Definition:
    return Definition("value", operation, operands, node.span)
