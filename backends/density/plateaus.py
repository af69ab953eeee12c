"""Observations of a function that is flat in places, as bounds on its argument. `solving` can then make those masses.

    observe (y = max(c, x))                     if y > c then observe (x = y) else observe (y = c && x ≤ c)
    observe (k = floor x)         become        observe (k ≤ x < k + 1)
    observe (b = (x > c))                       if b then observe (x > c) else observe (x ≤ c)

y, k and b are known, and so is the c of `max` or `min`. An observed real is an atom on a plateau, and a density off it.
In a branch that chance decides, that would matter to the other branch, so there it is left alone.
"""

from collections.abc import Callable
from functools import partial

from funfer.backends.density.emitter import Emitter
from funfer.compiler.analysis.counts import Counts
from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.analysis.signs import RealValues
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import ABOVE_ALL, BELOW_ALL, Factor, Gate, Graph, Node, Subgraph, map_inner, uses
from funfer.compiler.ir.imp import ONE, Operand
from funfer.compiler.ir.renaming import renamed

_OTHER_STRICTNESS = {"<": "<=", "<=": "<"}


def with_plateaus_as_bounds(graph: Graph) -> Graph:
    plateaus = _Plateaus(graph)
    body = plateaus.subgraph(graph.body, is_optional=False)
    return with_body(graph, renamed(body, {}, plateaus.unused) if plateaus.unused else body)


class _Plateaus:
    def __init__(self, graph: Graph) -> None:
        self._random, self._reals, self._made_by = graph.random, RealValues(graph), Counts(graph).made_by
        self._uses = uses(graph.body)
        self.unused: list[Node] = []  # `prune` would keep an `int`, since it can fail

    def subgraph(self, subgraph: Subgraph, is_optional: bool) -> Subgraph:
        nodes: list[Node] = []
        for node in subgraph.nodes:
            emit = Emitter(node.span)
            if isinstance(node, Factor) and node.kind == "observe":
                self._observation(emit, node.inputs[0], is_optional)
            is_inside = is_optional or (isinstance(node, Gate) and node.selector in self._random)
            nodes += emit.nodes or [map_inner(node, lambda case: self.subgraph(case, is_inside))]  # noqa: B023
        return Subgraph(tuple(nodes), subgraph.values)

    def _known_and_random(self, kind: str, value: Operand) -> tuple[Operand, Operand] | None:
        """The two inputs of the operation that makes the value, if it is of this kind and has one of each."""
        maker = self._made_by(kind, value)
        if not maker or sum(x in self._random for x in maker.inputs) != 1:
            return None
        known, random = sorted(maker.inputs, key=self._random.__contains__)
        return known, random

    def _observation(self, emit: Emitter, observed: Operand, is_optional: bool) -> None:
        """It emits nothing if the observation stays as it is."""
        if negation := self._made_by("not", observed):
            self._truth(emit, imp.FALSE, negation.inputs[0])
        elif sides := self._known_and_random("=", observed):
            self._truth(emit, *sides)
            truncation = self._made_by("int", sides[1])
            if truncation and self._made_by("floor", truncation.inputs[0]):
                self._level(emit, emit("real", sides[0]), truncation.inputs[0])
                if self._uses[observed] == self._uses[sides[1]] == 1:
                    self.unused += filter(None, (truncation, self._made_by("=", observed)))
        elif not is_optional and observed.type == imp.REAL and (sides := self._known_and_random("-", observed)):
            self._level(emit, *sides)

    def _truth(self, emit: Emitter, holds: Operand, value: Operand) -> None:
        test = self._made_by("within", value)
        if not test or not self._reals.maybe_nan.isdisjoint(test.inputs):
            return
        (x, lower, upper), (above, below) = test.inputs, test.detail
        if upper == ABOVE_ALL:
            opposite = partial(_bound, emit, x, BELOW_ALL, lower, ("<=", _OTHER_STRICTNESS[above]))
        elif lower == BELOW_ALL:
            opposite = partial(_bound, emit, x, upper, ABOVE_ALL, (_OTHER_STRICTNESS[below], "<="))
        else:
            return
        _either(emit, holds, partial(_bound, emit, x, lower, upper, test.detail), opposite)

    def _level(self, emit: Emitter, y: Operand, value: Operand) -> None:
        if floor := self._made_by("floor", value):
            emit.effect("observe", emit("=", y, emit("floor", y)))
            _bound(emit, floor.inputs[0], y, emit("+", y, ONE), ("<=", "<"))
        elif sides := self._known_and_random("max", value):
            _clipped(emit, y, *sides, is_from_below=True)
        elif sides := self._known_and_random("min", value):
            _clipped(emit, y, *sides, is_from_below=False)


def _clipped(emit: Emitter, y: Operand, limit: Operand, x: Operand, is_from_below: bool) -> None:
    def on_plateau() -> None:
        emit.effect("observe", emit("=", y, limit))
        lower, upper = (BELOW_ALL, limit) if is_from_below else (limit, ABOVE_ALL)
        _bound(emit, x, lower, upper, ("<=", "<="))

    is_free = emit(">" if is_from_below else "<", y, limit)
    _either(emit, is_free, lambda: emit.effect("observe", emit("-", x, y)), on_plateau)


def _bound(emit: Emitter, x: Operand, lower: Operand, upper: Operand, strictness: tuple[str, ...]) -> None:
    emit.effect("observe", emit("within", x, lower, upper, detail=strictness))


def _either(emit: Emitter, condition: Operand, *cases: Callable[[], None]) -> None:
    subgraphs = []
    for case in cases:
        with emit.inside() as nodes:
            case()
        subgraphs.append(Subgraph(tuple(nodes), ()))
    emit.nodes.append(Gate((), condition, subgraphs[0], subgraphs[1], emit.span))
