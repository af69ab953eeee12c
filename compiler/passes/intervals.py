"""Comparisons as intervals, so that an observation of a continuous value's range becomes a single site.

Every comparison of a continuous value becomes `within(x, lower, upper)`, with bounds that are not continuous:

    x > a                              within(x, a, ∞)
    x > y, both continuous             within(x - y, 0, ∞)
    abs x < m                          within(x, -m, m)
    a < x && x < b                     within(x, a, b)
    x < a || x > b                     not within(x, a, b)
    observe a < x; observe x < b       observe within(x, a, b)

What may be no number lies neither inside an interval nor beyond its ends, so there the one is not the negation of the
other. The comparisons that are replaced stay in the graph, for `prune` to remove.
"""

from dataclasses import replace
from typing import NamedTuple

from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.analysis.signs import RealValues
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import ABOVE_ALL, BELOW_ALL, Factor, Gate, Graph, Node, Plate, Subgraph, may_fail
from funfer.compiler.ir.imp import Location, Operand
from funfer.runtime.errors import Span

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "=": "="}
_OTHER_STRICTNESS = {"<": "<=", "<=": "<"}


class _Interval(NamedTuple):
    """`lower < value < upper`, where each `op` is `<` or `<=`."""

    value: Operand
    lower: Operand
    upper: Operand
    lower_op: str = "<="
    upper_op: str = "<="

    @staticmethod
    def of(within: Factor) -> "_Interval":
        value, lower, upper = within.inputs
        return _Interval(value, lower, upper, *within.detail)

    def test(self, output: Location, span: Span) -> Factor:
        return Factor("within", output, (self.value, self.lower, self.upper), span, (self.lower_op, self.upper_op))

    @property
    def is_only_from_below(self) -> bool:
        return self.lower != BELOW_ALL and self.upper == ABOVE_ALL

    @property
    def is_only_from_above(self) -> bool:
        return self.lower == BELOW_ALL and self.upper != ABOVE_ALL


class _ObservedInterval(NamedTuple):
    observation: Factor
    interval: _Interval


def fuse_intervals(graph: Graph) -> Graph:
    return with_body(graph, _Fusion(graph).subgraph(graph.body))


class _Fusion:
    """Copies the graph node by node. `_nodes` is the copy of the current subgraph so far."""

    def __init__(self, graph: Graph) -> None:
        reals = RealValues(graph)
        self._random = graph.random
        self._continuous = reals.continuous
        self._maybe_nan = reals.maybe_nan
        self._definitions: dict[Operand, Node] = {}
        self._nodes: list[Node] = []
        # The observations of the current subgraph that bound a value on one side, by that value.
        self._half_bounded: dict[Operand, _ObservedInterval] = {}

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
            # An earlier bound may be what rules out this error, so it cannot wait for a later one.
            self._half_bounded.clear()
        self._nodes.append(node)
        self._definitions.update(dict.fromkeys(node.outputs, node))

    def _compute(self, kind: str, span: Span, *inputs: Operand) -> Location:
        output = Location("", imp.REAL)
        self._add(Factor(kind, output, inputs, span))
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
        """Adds `value op bound` as an interval."""
        output, span = node.outputs[0], node.span
        if value not in self._continuous:
            op = _MIRRORED[op]
            value, bound = bound, value
        if bound in self._continuous:
            value, bound = self._compute("-", span, value, bound), imp.ZERO
            if self._maybe_nan.intersection(node.inputs):
                self._maybe_nan.add(value)
        magnitude = self._defined_by("abs", value)
        if magnitude and op in ("<", "<="):
            self._add(self._around_zero(magnitude, op, bound, span).test(output, span))
        elif magnitude and op in (">", ">=") and value not in self._maybe_nan:
            opposite_op = _OTHER_STRICTNESS[_MIRRORED[op]]
            self._add_outside(self._around_zero(magnitude, opposite_op, bound, span), output, span)
        elif op == "=":
            self._add(_Interval(value, bound, bound).test(output, span))
        elif op in ("<", "<="):
            self._add(_Interval(value, BELOW_ALL, bound, upper_op=op).test(output, span))
        else:
            self._add(_Interval(value, bound, ABOVE_ALL, lower_op=_MIRRORED[op]).test(output, span))

    def _around_zero(self, magnitude: Factor, op: str, bound: Operand, span: Span) -> _Interval:
        """`abs x op bound`, for `<` or `<=`."""
        return _Interval(magnitude.inputs[0], self._compute("negate", span, bound), bound, op, op)

    def _add_outside(self, interval: _Interval, output: Location, span: Span) -> None:
        is_inside = Location("", imp.BOOL)
        self._add(interval.test(is_inside, span))
        self._add(Factor("not", output, (is_inside,), span))

    def _join_bounds(self, gate: Gate) -> bool:
        """Rewrites `a < x && x < b` and `x < a || x > b`, if that is what the gate is.

        `p && q` is the gate `p: q | false`, and `p || q` is `p: true | q`.
        """
        if len(gate.outputs) != 1:
            return False
        is_disjunction = gate.then.values == (imp.TRUE,)
        shortcut, rest = (gate.then, gate.otherwise) if is_disjunction else (gate.otherwise, gate.then)
        if shortcut != Subgraph((), (imp.Constant(is_disjunction, imp.BOOL),)) or not _is_pure(rest):
            return False
        first, second = self._defined_by("within", gate.selector), self._defined_by("within", rest.values[0])
        both = _intersection(_Interval.of(first), _Interval.of(second)) if first and second else None
        if both is None or (is_disjunction and both.value in self._maybe_nan):
            return False
        for node in rest.nodes:
            self._add(node)
        if is_disjunction:
            self._add_outside(_gap(both), gate.outputs[0], gate.span)
        else:
            self._add(both.test(gate.outputs[0], gate.span))
        return True

    def _observe(self, value: Operand, span: Span) -> None:
        gate = self._definitions.get(value)
        is_conjunction = isinstance(gate, Gate) and gate.otherwise == Subgraph((), (imp.FALSE,))
        if isinstance(gate, Gate) and is_conjunction and gate in self._nodes[-1:] and gate.selector in self._random:
            self._observe_both(gate, span)
            return
        observation = Factor("observe", None, (value,), span)
        if within := self._defined_by("within", value):
            interval = _Interval.of(within)
            earlier = self._half_bounded.pop(interval.value, None)
            if earlier and (both := _intersection(earlier.interval, interval)):
                self._nodes.remove(earlier.observation)
                is_inside = Location("", imp.BOOL)
                self._add(both.test(is_inside, within.span))
                observation = replace(observation, inputs=(is_inside,))
            else:
                self._half_bounded[interval.value] = _ObservedInterval(observation, interval)
        self._add(observation)

    def _observe_both(self, gate: Gate, span: Span) -> None:
        """Observing `a && b` is observing `a`, then `b`. After that the conjunction is simply true."""
        self._nodes.pop()
        self._observe(gate.selector, span)
        for node in gate.then.nodes:
            self._add(node)
        self._observe(gate.then.values[0], span)
        self._add(Factor("not", gate.outputs[0], (imp.FALSE,), span))


def _intersection(first: _Interval, second: _Interval) -> _Interval | None:
    """If the two bound one value, one only from below and the other only from above."""
    low, high = (first, second) if first.is_only_from_below else (second, first)
    if low.value == high.value and low.is_only_from_below and high.is_only_from_above:
        return _Interval(low.value, low.lower, high.upper, low.lower_op, high.upper_op)
    return None


def _gap(bounds: _Interval) -> _Interval:
    """Where neither bound holds: `not (b < x) && not (x < a)` is `a <= x <= b`."""
    lower_op, upper_op = _OTHER_STRICTNESS[bounds.upper_op], _OTHER_STRICTNESS[bounds.lower_op]
    return _Interval(bounds.value, bounds.upper, bounds.lower, lower_op, upper_op)


def _is_pure(subgraph: Subgraph) -> bool:
    """Whether it only computes, so that it may run where the gate would have skipped it."""
    return all(
        isinstance(node, Factor) and node.output and node.kind != "draw" and not imp.can_fail(node.kind, node.inputs)
        for node in subgraph.nodes
    )
