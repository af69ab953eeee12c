"""Solving an observation for the draw in it, which then needs no coordinate. `inverses` has the formulas.

    x ~ D;  observe f(x) = y             becomes         x = f⁻¹(y);  density(x; D);  weigh(log |dx / dy|)
    x ~ D;  observe a < f(x) < b         becomes         mass(f⁻¹(a), f⁻¹(b); D)

f is a path of invertible operations, whose other inputs do not depend on x. After an equation x has its value, so it
may be used again. A bound needs x to have no other use. If the observation is in a branch, as it is where some values
are missing or censored, the draw moves into each case first. The latest draw that can be solved for is taken.
A gate whose cases each yield such a function of a draw counts as a draw, and takes the equation into its cases.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from funfer.backends.density.emitter import Emitter
from funfer.backends.density.inverses import Interval, Step
from funfer.compiler.analysis.dependence import dependences, with_body
from funfer.compiler.analysis.signs import RealValues
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Subgraph, inner, reads, rewritten, uses, walk
from funfer.compiler.ir.imp import Operand
from funfer.compiler.ir.renaming import fresh_names, renamed
from funfer.runtime.errors import Span


def solved(graph: Graph) -> Graph:
    return with_body(graph, rewritten(graph.body, _Solver(graph).subgraph))


def _is_drawn(node: Factor | Gate) -> bool:
    if isinstance(node, Gate):
        return [output.type for output in node.outputs] == [imp.REAL]
    return node.kind == "draw" and FAMILIES[node.detail[0]].yields in ("real", "int")


def _observations(subgraph: Subgraph) -> int:
    observed = (node.inputs[0] for node in walk(subgraph) if isinstance(node, Factor) and node.kind == "observe")
    return sum(value.type == imp.REAL for value in observed)


@dataclass
class _Drawn:
    """A draw, and the `dependents` that have followed it so far. `makers` has the values of them all."""

    draw: Factor | Gate
    dependents: list[Node] = field(default_factory=list)
    makers: dict[Operand, Node] = field(default_factory=dict)

    def add(self, node: Node) -> None:
        self.dependents += [] if node is self.draw else [node]
        self.makers |= dict.fromkeys(node.outputs, node)

    def place_in(self, factor: Factor) -> int | None:
        """That of its one input which depends on the draw."""
        places = [place for place, x in enumerate(factor.inputs) if x in self.makers]
        return places[0] if len(places) == 1 else None


class _Solver:
    def __init__(self, graph: Graph) -> None:
        self._positive = RealValues(graph).positive
        observed = (node.inputs[0] for node in walk(graph.body) if isinstance(node, Factor) and node.kind == "observe")
        self._observed = dependences(graph).sources(observed, through=lambda factor: factor.kind != "draw")

    def subgraph(self, subgraph: Subgraph) -> Subgraph:
        for at, node in reversed(list(enumerate(subgraph.nodes))):
            if isinstance(node, Factor | Gate) and _is_drawn(node) and node.outputs[0] in self._observed:
                later = self._solved(node, Subgraph(subgraph.nodes[at + 1 :], subgraph.values))
                subgraph = Subgraph(subgraph.nodes[:at] + later.nodes, later.values) if later else subgraph
        return subgraph

    def _solved(self, draw: Factor | Gate, later: Subgraph) -> Subgraph | None:
        """What replaces the draw and all that is later. The nodes that do not depend on it go ahead."""
        drawn, ahead = _Drawn(draw), list[Node]()
        drawn.add(draw)
        for at, node in enumerate(later.nodes):
            if drawn.makers.keys().isdisjoint(reads(node)):
                ahead.append(node)
                continue
            rest, found = Subgraph(later.nodes[at + 1 :], later.values), None
            if isinstance(node, Gate):
                found = self._in_cases(drawn, node, rest)
            elif isinstance(node, Factor) and node.kind == "observe":
                found = self._at(drawn, node, Subgraph((*drawn.dependents, *rest.nodes), rest.values))
            if found:
                return Subgraph((*ahead, *found.nodes), found.values)
            drawn.add(node)
        return None

    def _in_cases(self, drawn: _Drawn, gate: Gate, rest: Subgraph) -> Subgraph | None:
        is_plain = all(isinstance(node, Factor) and node.kind != "draw" for node in drawn.dependents)
        if gate.selector in drawn.makers or not is_plain or isinstance(drawn.draw, Gate):
            return None
        moving, needed = (drawn.draw, *drawn.dependents), uses(rest)
        kept = tuple(x for node in moving for x in node.outputs if needed[x])
        cases, is_solved = [], False
        for case in inner(gate):
            names = fresh_names(Subgraph(moving, ()))
            self._positive |= {new for old, new in names.items() if old in self._positive}
            own = renamed(Subgraph(moving + case.nodes, case.values + kept), names)
            assert isinstance(own.nodes[0], Factor)
            found = self._solved(own.nodes[0], Subgraph(own.nodes[1:], own.values))
            cases.append(found or own)
            is_solved |= found is not None
        moved = replace(gate, outputs=gate.outputs + kept, then=cases[0], otherwise=cases[1])
        return Subgraph((moved, *rest.nodes), rest.values) if is_solved else None

    def _path(self, drawn: _Drawn, value: Operand) -> list[Step] | None:
        """The steps from the value down to the draw."""
        steps = []
        while (maker := drawn.makers[value]) is not drawn.draw:
            if not isinstance(maker, Factor) or (place := drawn.place_in(maker)) is None:
                return None
            positive = (x for x in maker.inputs if x in self._positive or (isinstance(x, imp.Constant) and x.value > 0))
            steps.append(Step(maker, place, frozenset(positive)))
            value = maker.inputs[place]
        return steps if all(step.is_invertible for step in steps) else None

    def _at(self, drawn: _Drawn, observation: Factor, rest: Subgraph) -> Subgraph | None:
        """`rest` has the draw's dependents, and all that follows the observation."""
        emit, [observed] = Emitter(observation.span), observation.inputs
        if observed.type != imp.BOOL:
            return self._equation(
                emit, drawn, observed, imp.Constant(0.0 if observed.type == imp.REAL else 0, observed.type), rest
            )
        test = drawn.makers[observed]
        if not isinstance(test, Factor) or (place := drawn.place_in(test)) is None:
            return None
        if test.kind == "=" and test.inputs[0].type == imp.INT:
            return self._equation(emit, drawn, test.inputs[place], test.inputs[1 - place], rest)
        if test.kind == "within" and place == 0 and drawn.draw.outputs[0].type == imp.REAL:
            return self._bound(emit, drawn, test, rest)
        return None

    def _equation(self, emit: Emitter, drawn: _Drawn, side: Operand, y: Operand, rest: Subgraph) -> Subgraph | None:
        if (path := self._path(drawn, side)) is None:
            return None
        values = {side: y}
        for step in path:
            if step.factor.kind in ("*", "**") and step.other not in step.positive:
                what = "the size of a number that multiplies an observed draw, or is its power,"
                emit.effect("require", emit("abs", step.other), detail=("positive", what))
            values[step.x] = x = step.inverse(emit, y)
            step.weigh_jacobian(emit, x, y)
            y = x
        if isinstance(drawn.draw, Factor):
            emit.effect("density", y, *drawn.draw.inputs, detail=drawn.draw.detail)
        else:
            then, otherwise = (self._yielding(case, y, emit.span) for case in inner(drawn.draw))
            if not (then and otherwise):
                return None
            emit.nodes.append(replace(drawn.draw, outputs=(), then=then, otherwise=otherwise))
        rest = renamed(rest, values, without=[step.factor for step in path])
        return Subgraph((*emit.nodes, *rest.nodes), rest.values)

    def _yielding(self, case: Subgraph, y: Operand, span: Span) -> Subgraph | None:
        """The case, solved for yielding this value."""
        emit = Emitter(span)
        emit.effect("observe", emit("-", case.values[0], y))
        found = self.subgraph(Subgraph((*case.nodes, *emit.nodes), ()))
        return found if _observations(found) <= _observations(case) else None

    def _bound(self, emit: Emitter, drawn: _Drawn, test: Factor, rest: Subgraph) -> Subgraph | None:
        path, use_counts = self._path(drawn, test.inputs[0]), uses(rest)
        if (
            isinstance(drawn.draw, Gate)
            or path is None
            or use_counts[test.outputs[0]]
            or not all(step.is_monotone for step in path)
        ):
            return None
        if any(use_counts[x] != 1 for x in (test.inputs[0], *(step.x for step in path))):
            return None
        interval = Interval(*test.inputs[1:])
        for step in path:
            interval = step.preimage(emit, interval)
        emit.effect("mass", *interval, *drawn.draw.inputs, detail=drawn.draw.detail)
        rest = renamed(rest, {}, without=[test, *(step.factor for step in path)])
        return Subgraph((*emit.nodes, *rest.nodes), rest.values)
