"""The part of a draw or a gate that can be an error, which must stay where it is when the rest moves or is dropped.

An error counts if a run of positive weight reaches it. So a check may not move past an observation, which could rule
out the runs in which it fails.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

from funfer.compiler.analysis.dependence import continuous
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES, ArrayConstraint, Inequality
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Subgraph, parts, read
from funfer.compiler.ir.imp import Location, Operand


def observes(node: Node) -> bool:
    return any(isinstance(part, Factor) and part.kind in ("observe", "density") for part in parts(node))


def of_constraints(draw: Factor) -> tuple[Factor, ...]:
    """Factors that fail where the draw would, on a constraint of its family. Those on matrices have none."""
    family = FAMILIES[draw.detail[0]]
    factors: list[Factor] = []

    def require_positive(what: str, op: str, type: imp.Type, *inputs: Operand) -> None:
        computed = Location("", type)
        factors.append(Factor(op, computed, inputs, draw.span))
        factors.append(Factor("require", None, (computed,), draw.span, ("positive", f"{what} in `{family.name}`")))

    for constraint in family.constraints:
        if constraint == ArrayConstraint.NOT_EMPTY:
            require_positive("the number of counts", "length", imp.INT, draw.inputs[0])
        elif constraint == ArrayConstraint.POSITIVE_TOTAL:
            require_positive("the sum of the weights", "sum", imp.REAL, draw.inputs[0])
        elif isinstance(constraint, Inequality):
            lower, upper = (family.bound(bound, draw.inputs) for bound in (constraint.lower, constraint.upper))
            assert not isinstance(upper, float)
            least = imp.Constant(lower, upper.type) if isinstance(lower, float) else lower
            what = f"`{constraint.upper}` less `{constraint.lower}`"
            if family.parameter(constraint.upper).range == "extended":
                # The gap may be infinite, which is not in the range `positive`.
                factors.append(Factor("-", gap := Location("", imp.REAL), (upper, least), draw.span))
                require_positive(what, "min", imp.REAL, gap, imp.ONE)
            else:
                require_positive(what, "-", upper.type, upper, least)
    return tuple(factors)


class Checks:
    def __init__(self, graph: Graph) -> None:
        self._random, self._continuous = graph.random, continuous(graph)

    def are_in(self, node: Node) -> bool:
        """Whether a position, a divisor or a known parameter in it may be out of range."""
        return any(map(self._is_check, parts(node)))

    def of_draw(self, draw: Factor) -> tuple[Factor, ...]:
        """Random parameters that break a constraint are no error."""
        family = FAMILIES[draw.detail[0]]
        sides = [side for *both, _ in family.inequalities(draw.inputs) for side in both]
        return of_constraints(draw) if self._random.isdisjoint(sides or draw.inputs) else ()

    def _is_check(self, node: Node) -> bool:
        if not isinstance(node, Factor):
            return False
        if node.kind != "require":
            return imp.can_fail(node.kind, node.inputs)
        [parameter] = node.inputs
        if isinstance(parameter, imp.Constant) and not parameter.type.rank:
            return not _is_in_range(parameter.value, node.detail[0])
        return parameter not in self._random

    def _is_discrete_condition(self, node: Node) -> bool:
        """A parameter that discrete draws put out of range gives their run the weight zero, as an observation would."""
        is_range = isinstance(node, Factor) and node.kind == "require"
        return is_range and read(node)[0] in self._random and read(node)[0] not in self._continuous

    def may_rule_out(self, node: Node) -> bool:
        return observes(node) or any(map(self._is_discrete_condition, parts(node)))

    def of_gate(self, gate: Gate) -> Gate | None:
        """A gate without outputs that fails where this one does, and changes no weight when it is run before it.

        There is none if it would have to repeat an observation, or a condition on draws of its own.
        """
        if observes(gate):
            return None
        conditions = list(filter(self._is_discrete_condition, parts(gate)))
        needed = _needed(gate, [*filter(self._is_check, parts(gate)), *conditions])
        if conditions and any(isinstance(node, Factor) and node.kind == "draw" for node in needed):
            return None
        copy = _Copier(needed).node(gate)
        assert isinstance(copy, Gate)
        return copy


def _is_in_range(value: float, range: str) -> bool:
    holds = {
        "finite": True,
        "extended": True,
        "positive": value > 0,
        "non-negative": value >= 0,
        "probability": 0 <= value <= 1,
    }
    return math.isfinite(value) and holds[range]


def _needed(gate: Gate, roots: Iterable[Node]) -> set[Node | Operand]:
    """Those nodes, with the nodes of the gate that hold them or compute for them, and the values that they all read."""
    needed: set[Node | Operand] = set(roots)
    last_first = list(parts(gate))[::-1]
    size = -1
    while size < len(needed):
        size = len(needed)
        for node in last_first:
            if not needed.isdisjoint((*parts(node), *node.outputs)):
                needed |= {node, *read(node), *_values_for(node, needed)}
    return needed


def _values_for(node: Node, needed: set[Node | Operand]) -> list[Operand]:
    """What the node's subgraphs must yield. A plate is kept whole."""
    if isinstance(node, Factor):
        return []
    if not isinstance(node, Gate):
        return list(node.body.values)
    pairs = zip(node.outputs * 2, node.then.values + node.otherwise.values, strict=True)
    return [value for output, value in pairs if output in needed]


class _Copier:
    """Copies what is needed, with new locations, since each may be assigned only once."""

    def __init__(self, needed: set[Node | Operand]) -> None:
        self._needed = needed
        self._copies: dict[Operand, Location] = {}

    def _new(self, locations: Iterable[Location]) -> tuple[Location, ...]:
        copies = {location: Location(location.name, location.type) for location in locations}
        self._copies.update(copies.items())
        return tuple(copies.values())

    def _operands(self, operands: Iterable[Operand]) -> tuple[Operand, ...]:
        return tuple(self._copies.get(operand, operand) for operand in operands)

    def _subgraph(self, subgraph: Subgraph, values: Iterable[Operand]) -> Subgraph:
        nodes = tuple([self.node(node) for node in subgraph.nodes if node in self._needed])
        return Subgraph(nodes, self._operands(values))

    def node(self, node: Node) -> Node:
        if isinstance(node, Factor):
            return replace(node, inputs=self._operands(node.inputs), output=next(iter(self._new(node.outputs)), None))
        if isinstance(node, Gate):
            kept = [k for k, output in enumerate(node.outputs) if output in self._needed]
            then, otherwise = (
                self._subgraph(case, [case.values[k] for k in kept]) for case in (node.then, node.otherwise)
            )
            [selector] = self._operands([node.selector])
            return Gate(self._new(node.outputs[k] for k in kept), selector, then, otherwise, node.span)
        count, *starts = self._operands(read(node))
        position, *states = self._new((node.position, *node.states))
        body = self._subgraph(node.body, node.body.values)
        outputs = self._new(node.outputs)
        return replace(
            node, outputs=outputs, count=count, position=position, states=tuple(states), starts=tuple(starts), body=body
        )
