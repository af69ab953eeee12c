"""Fusion: rewriting groups of factors as one, so that an observation becomes a single site.

Every comparison of a continuous value becomes `within(x, lower, upper)`, with bounds that are not. `abs x < m`, two
bounds on one value joined by `&&` or `||`, and two such bounds observed in turn, are each one interval. What may
be no number lies neither inside an interval nor beyond its ends, so there the one is not the negation of the other.
"""

from dataclasses import replace

from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.analysis.signs import RealValues
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import ABOVE_ALL, BELOW_ALL, Factor, Gate, Graph, Node, Plate, Subgraph, may_fail
from funfer.compiler.ir.imp import Location, Operand
from funfer.runtime.errors import Span

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "=": "="}
_OTHER_STRICTNESS = {"<": "<=", "<=": "<"}


def fuse(graph: Graph) -> Graph:
    return with_body(graph, _Fusion(graph).subgraph(graph.body))


class _Fusion:
    def __init__(self, graph: Graph) -> None:
        reals = RealValues(graph)
        self._random, self._continuous, self._maybe_nan = graph.random, reals.continuous, reals.maybe_nan
        self._definitions: dict[Operand, Node] = {}
        self._nodes: list[Node] = []
        # The observations of the current subgraph that bound a value on one side, by that value.
        self._half_bounded: dict[Operand, tuple[Factor, Factor]] = {}

    def subgraph(self, subgraph: Subgraph) -> Subgraph:
        outside = self._nodes, self._half_bounded
        self._nodes, self._half_bounded = [], {}
        for node in subgraph.nodes:
            self._node(node)
        fused = Subgraph(tuple(self._nodes), subgraph.values)
        self._nodes, self._half_bounded = outside
        return fused

    def _add(self, node: Node) -> None:
        if self._half_bounded and may_fail(node):
            self._half_bounded.clear()
        self._nodes.append(node)
        self._definitions.update(dict.fromkeys(node.outputs, node))

    def _compute(
        self, kind: str, type: imp.Type, span: Span, *inputs: Operand, detail: tuple[str, ...] = ()
    ) -> Location:
        output = Location("", type)
        self._add(Factor(kind, output, inputs, span, detail))
        return output

    def _defined_by(self, kind: str, operand: Operand) -> Factor | None:
        node = self._definitions.get(operand)
        return node if isinstance(node, Factor) and node.kind == kind else None

    def _node(self, node: Node) -> None:
        match node:
            case Factor(kind, _, (left, right)) if kind in _MIRRORED and self._continuous.intersection(node.inputs):
                self._compare(node, kind, left, right)
            case Factor("observe", _, (value,)):
                self._observe(value, node.span)
            case Gate():
                gate = replace(node, then=self.subgraph(node.then), otherwise=self.subgraph(node.otherwise))
                if not self._join_bounds(gate):
                    self._add(gate)
            case Plate():
                self._add(replace(node, body=self.subgraph(node.body)))
            case Factor():
                self._add(node)

    def _compare(self, node: Factor, op: str, value: Operand, bound: Operand) -> None:
        if value not in self._continuous:
            op, value, bound = _MIRRORED[op], bound, value
        if bound in self._continuous:
            value, bound = self._compute("-", imp.REAL, node.span, value, bound), imp.ZERO
            self._maybe_nan.update([value] if self._maybe_nan.intersection(node.inputs) else ())
        magnitude = self._defined_by("abs", value)
        if magnitude and (op[0] == "<" or (op[0] == ">" and value not in self._maybe_nan)):
            strictness = op if op[0] == "<" else _OTHER_STRICTNESS[_MIRRORED[op]]
            inputs = magnitude.inputs[0], self._compute("negate", imp.REAL, node.span, bound), bound
            self._interval(node.outputs[0], inputs, (strictness, strictness), node.span, outside=op[0] == ">")
        elif op == "=":
            self._interval(node.outputs[0], (value, bound, bound), ("<=", "<="), node.span)
        elif op[0] == "<":
            self._interval(node.outputs[0], (value, BELOW_ALL, bound), ("<=", op), node.span)
        else:
            self._interval(node.outputs[0], (value, bound, ABOVE_ALL), (_MIRRORED[op], "<="), node.span)

    def _interval(
        self, output: Location, inputs: tuple[Operand, ...], detail: tuple[str, ...], span: Span, outside: bool = False
    ) -> None:
        if outside:
            self._add(Factor("not", output, (self._compute("within", imp.BOOL, span, *inputs, detail=detail),), span))
        else:
            self._add(Factor("within", output, inputs, span, detail))

    def _join_bounds(self, gate: Gate) -> bool:
        """Rewrites `a < x && x < b` and `x < a || x > b`, if that is what the gate is."""
        if len(gate.outputs) != 1:
            return False
        outside = gate.then.values == (imp.TRUE,)
        skipped, rest = (gate.then, gate.otherwise) if outside else (gate.otherwise, gate.then)
        first, second = self._defined_by("within", gate.selector), self._defined_by("within", rest.values[0])
        if skipped != Subgraph((), (imp.Constant(outside, imp.BOOL),)) or not _is_pure(rest):
            return False
        if not first or not second or not _are_opposite(first, second):
            return False
        if outside and first.inputs[0] in self._maybe_nan:
            return False
        inputs, detail = _intersection(first, second)
        if outside:
            inputs = inputs[0], inputs[2], inputs[1]
            detail = _OTHER_STRICTNESS[detail[1]], _OTHER_STRICTNESS[detail[0]]
        for node in rest.nodes:
            self._add(node)
        self._interval(gate.outputs[0], inputs, detail, gate.span, outside)
        return True

    def _observe(self, value: Operand, span: Span) -> None:
        gate = self._definitions.get(value)
        is_conjunction = isinstance(gate, Gate) and gate.otherwise == Subgraph((), (imp.FALSE,))
        if isinstance(gate, Gate) and is_conjunction and gate in self._nodes[-1:] and gate.selector in self._random:
            self._observe_both(gate, span)
            return
        observation, interval = Factor("observe", None, (value,), span), self._defined_by("within", value)
        if interval:
            earlier = self._half_bounded.pop(interval.inputs[0], None)
            if earlier and _are_opposite(earlier[1], interval):
                self._nodes.remove(earlier[0])
                inputs, detail = _intersection(earlier[1], interval)
                both = self._compute("within", imp.BOOL, interval.span, *inputs, detail=detail)
                observation = replace(observation, inputs=(both,))
            else:
                self._half_bounded[interval.inputs[0]] = observation, interval
        self._add(observation)

    def _observe_both(self, gate: Gate, span: Span) -> None:
        """Observing `a && b` is observing `a`, then `b`. After that the conjunction is simply true."""
        self._nodes.pop()
        self._observe(gate.selector, span)
        for node in gate.then.nodes:
            self._add(node)
        self._observe(gate.then.values[0], span)
        self._add(Factor("not", gate.outputs[0], (imp.FALSE,), span))


def _are_opposite(first: Factor, second: Factor) -> bool:
    """Whether two intervals bound one value, one from below only and the other from above only."""
    sides = {(f.inputs[1] == BELOW_ALL, f.inputs[2] == ABOVE_ALL) for f in (first, second)}
    return first.inputs[0] == second.inputs[0] and sides == {(True, False), (False, True)}


def _intersection(first: Factor, second: Factor) -> tuple[tuple[Operand, ...], tuple[str, ...]]:
    """The inputs and the detail of the interval that two opposite ones share."""
    low, high = (first, second) if first.inputs[2] == ABOVE_ALL else (second, first)
    return (*low.inputs[:2], high.inputs[2]), (low.detail[0], high.detail[1])


def _is_pure(subgraph: Subgraph) -> bool:
    return all(
        isinstance(node, Factor) and node.output and node.kind != "draw" and not imp.can_fail(node.kind, node.inputs)
        for node in subgraph.nodes
    )
