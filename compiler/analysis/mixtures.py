"""Random choices between continuous unknowns: `if z then a else b`, or `means.[z]`, with z random.

Where many choices share the unknowns, as a mixture's rows do, EP averages over their labellings and VMP does well.
Where one choice has them to itself, as in a comparison of models, it is the other way round: VMP fits the unknowns of
the case that it favours, leaves the rest at their priors, and so favours that case still more.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from funfer.compiler.analysis.dependence import continuous
from funfer.compiler.analysis.loop_variance import LoopVariance
from funfer.compiler.ir.graph import Factor, Gate, Graph, Plate, Subgraph, inner, read, walk
from funfer.compiler.ir.imp import Operand


@dataclass(frozen=True)
class Selection:
    """It `is_shared` if every case has unknowns of its own that other repeats of this choice pick too.

    The `private` unknowns are those that only some cases use, and no other repeat.
    """

    node: Factor | Gate
    is_shared: bool
    private: frozenset[Operand]


class _Unknown(NamedTuple):
    """A continuous value, or the item at a `position` of an array of them."""

    value: Operand
    position: Operand | None = None


def selections(graph: Graph) -> Iterator[Selection]:
    return _Selections(graph).within(graph.body, None)


class _Selections:
    def __init__(self, graph: Graph) -> None:
        self._random = graph.random
        self._unknowns = continuous(graph)
        self._variance = LoopVariance(graph, self._unknowns)

    def within(self, subgraph: Subgraph, loop_draws: set[_Unknown] | None) -> Iterator[Selection]:
        """`loop_draws` are the draws of the innermost loop around the subgraph, if there is one."""
        for node in subgraph.nodes:
            match node:
                case Factor("item", _, (array, position)) if array in self._unknowns and position in self._random:
                    yield self._of_item(node, is_in_loop=loop_draws is not None)
                case Gate(selector=selector) if selector in self._random:
                    yield self._of_case(node, loop_draws)
            for case in inner(node):
                yield from self.within(case, _draws(case) if isinstance(node, Plate) else loop_draws)

    def _of_item(self, item: Factor, is_in_loop: bool) -> Selection:
        array, position = item.inputs
        if self._is_private(_Unknown(array), self._variance.as_written(position)):
            return Selection(item, is_shared=False, private=frozenset([array]))
        return Selection(item, is_shared=is_in_loop, private=frozenset())

    def _of_case(self, gate: Gate, loop_draws: set[_Unknown] | None) -> Selection:
        in_then, in_otherwise = set(self._used(gate.then)), set(self._used(gate.otherwise))
        only_then, only_otherwise = in_then - in_otherwise, in_otherwise - in_then
        private = {
            unknown
            for unknown in only_then | only_otherwise
            if unknown in (loop_draws or ()) or self._is_private(unknown, gate.selector)
        }
        is_shared = loop_draws is not None and bool(only_then - private) and bool(only_otherwise - private)
        return Selection(gate, is_shared, frozenset(unknown.value for unknown in private))

    def _is_private(self, unknown: _Unknown, selector: Operand) -> bool:
        """Whether the unknown is drawn anew in every loop in which the selector may differ."""
        drawn_anew = self._variance.drawn_anew[unknown.value]
        if unknown.position is not None and unknown.value.type.rank in drawn_anew:
            drawn_anew |= {unknown.position}
        return self._variance.may_differ[selector] <= drawn_anew

    def _used(self, case: Subgraph) -> Iterator[_Unknown]:
        """What the case draws, and what it reads from outside."""
        nodes = list(walk(case))
        made: set[Operand] = {output for node in nodes for output in node.outputs}

        def from_outside(operands: tuple[Operand, ...]) -> list[Operand]:
            return [x for x in operands if x in self._unknowns and x not in made]

        for node in nodes:
            kind = node.kind if isinstance(node, Factor) else None
            if kind in ("length", "require"):
                continue
            position = self._variance.written_positions.get(read(node)[1]) if kind == "item" else None
            yield from (_Unknown(x, position) for x in from_outside(read(node)))
            if kind == "draw" and node.outputs[0] in self._unknowns:
                yield _Unknown(node.outputs[0])
        yield from map(_Unknown, from_outside(case.values))


def _draws(body: Subgraph) -> set[_Unknown]:
    return {_Unknown(node.outputs[0]) for node in walk(body) if isinstance(node, Factor) and node.kind == "draw"}


def is_symmetric(graph: Graph) -> bool:
    """Whether a loop multiplies two unknowns, or its repeats choose at random between the same ones."""
    unknowns = continuous(graph)
    repeated = [node for plate in walk(graph.body) if isinstance(plate, Plate) for node in walk(plate.body)]
    products = [set(node.inputs) for node in repeated if isinstance(node, Factor) and node.kind in ("*", "dot")]
    return any(len(sides & unknowns) == 2 for sides in products) or any(pick.is_shared for pick in selections(graph))
