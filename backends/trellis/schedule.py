"""Cutting a factor graph into the stages of a trellis.

Outside a step, each value has one of three roles. It is *known* if the data decides it. It is *held* if it is a random
scalar that a step or a fold has made: the states hold it for as long as later steps read it. It is *referred to* if it
comes out of a scan or a loop. Such a value, or array of them, belongs to layers that are past, so results may be
computed from it, but nothing may be drawn or observed.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from funfer.backends.distributions.table import has_record
from funfer.compiler.analysis.loop_invariants import loop_invariants
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, inner, parts, reads, walk, weighs
from funfer.compiler.ir.imp import Location, Operand


class NoTrellis(Exception):
    """The graph needs a junction tree."""


@dataclass(frozen=True)
class Plain:
    """A node that is run once: it is known, or takes an item or the length of an array of references."""

    node: Node


@dataclass(frozen=True)
class Step:
    """Nodes that are run from each state of a layer, and lead to a new one, which holds their `outputs`."""

    nodes: tuple[Node, ...]
    outputs: tuple[Location, ...]


@dataclass(frozen=True)
class Chain:
    """A scan or a fold, with a layer for each repeat. Its body's nodes are sorted by what they need.

    `invariant` nodes are known and the same in every repeat, and those `of_row` are known. Those `before` weigh the old
    state alone, and those `after` the new one. The `moves` are the rest. If they read nothing of the row, the chain
    `is_stationary`, and its layers can share one transition.
    """

    plate: Plate
    invariant: tuple[Node, ...]
    of_row: tuple[Node, ...]
    before: tuple[Node, ...]
    moves: tuple[Node, ...]
    after: tuple[Node, ...]
    is_stationary: bool


@dataclass(frozen=True)
class Reading:
    """A function of scalars that are referred to, which must turn out to belong to one layer."""

    node: Node


@dataclass(frozen=True)
class Nest:
    """A loop without states, or a gate that the data decides, with the stages of each of its subgraphs."""

    node: Gate | Plate
    cases: tuple[tuple[Stage, ...], ...]


Stage: TypeAlias = Plain | Step | Chain | Reading | Nest


def free(nodes: Iterable[Node]) -> list[Location]:
    """What the nodes read from outside themselves."""
    nodes = list(nodes)
    inside = [part for node in nodes for part in parts(node)]
    made = {output for part in inside for output in part.outputs}
    made.update(own for part in inside if isinstance(part, Plate) for own in (part.position, *part.states))
    operands = (operand for node in nodes for operand in reads(node))
    return list(dict.fromkeys(x for x in operands if isinstance(x, Location) and x not in made))


def draws(nodes: Iterable[Node]) -> bool:
    return any(isinstance(part, Factor) and part.kind == "draw" for node in nodes for part in parts(node))


def needs(stage: Stage) -> set[Location]:
    """All that the stage may read from the present states."""
    match stage:
        case Step():
            return set(free(stage.nodes))
        case Chain():
            return set(free([stage.plate]))
        case Nest():
            return {location for case in stage.cases for below in case for location in needs(below)}
        case Plain() | Reading():
            return set()


class Schedule:
    """Raises `NoTrellis` unless the graph has a random chain, and can be cut."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.held: set[Operand] = set()
        self.referred: set[Operand] = set()
        self._invariant_in: dict[Node, Plate] = {}
        nodes = list(walk(graph.body))
        if not any(map(self._is_chain, nodes)) or not all(map(_can_be_listed, nodes)):
            raise NoTrellis
        self.stages = self._stages(graph.body)
        for plate, invariants in loop_invariants(graph).items():
            if not all(self._is_seldom_computed(node, plate) for node in invariants):
                raise NoTrellis

    def _is_seldom_computed(self, invariant: Node, plate: Plate) -> bool:
        """The binder computes a costly invariant of a plate only once. Here it is computed once for each chain, if it
        stands outside the chain's gates. Many chains may each repeat it, unless its cost can grow with the data."""
        chain = self._invariant_in.get(invariant)
        return chain is plate or (chain is not None and self._graph.from_data.isdisjoint(reads(invariant)))

    def is_random(self, operand: Operand) -> bool:
        return operand in self.held or operand in self.referred

    def _is_chain(self, node: Node) -> bool:
        return isinstance(node, Plate) and not self._graph.random.isdisjoint(node.states)

    def _stages(self, subgraph: Subgraph) -> tuple[Stage, ...]:
        """Nodes gather into one step until another random stage ends it. Plain ones go before it."""
        stages: list[Stage] = []
        pending: list[Node] = []
        for node in subgraph.nodes:
            stage = self._stage(node)
            if stage is None:
                pending.append(node)
                self.held.update(node.outputs)
                continue
            if pending and not isinstance(stage, Plain):
                stages.append(_step(pending, subgraph))
                pending = []
            stages.append(stage)
        return (*stages, _step(pending, subgraph)) if pending else tuple(stages)

    def _stage(self, node: Node) -> Stage | None:
        """`None` if the node is part of a step."""
        inputs = free([node])
        if not (draws([node]) or any(map(self.is_random, inputs))):
            return Plain(node)
        refers = not self.referred.isdisjoint(inputs)
        if isinstance(node, Plate):
            if self.is_random(node.count):
                raise NoTrellis
            return self._chain(node) if node.states else self._nest(node)
        has_loops = any(isinstance(part, Plate) for part in parts(node))
        if isinstance(node, Gate) and not self.is_random(node.selector) and (refers or has_loops):
            return self._nest(node)
        if not refers:
            return None
        if isinstance(node, Factor) and node.kind in ("item", "length"):
            array, *position = node.inputs
            if array in self.referred and not any(map(self.is_random, position)):
                self.referred.update(node.outputs if node.kind == "item" else ())
                return Plain(node)
        scalars = [*filter(self.is_random, inputs), *node.outputs]
        if draws([node]) or any(map(weighs, parts(node))) or any(own.type.rank for own in scalars):
            raise NoTrellis
        self.referred.update(node.outputs)
        return Reading(node)

    def _nest(self, node: Gate | Plate) -> Nest:
        cases = tuple(self._stages(case) for case in inner(node))
        for output, *values in zip(node.outputs, *(case.values for case in inner(node)), strict=True):
            if any(map(self.is_random, values)):
                self.referred.add(output)
        return Nest(node, cases)

    def _chain(self, plate: Plate) -> Chain:
        states = [state for state in plate.states if state in self._graph.random]
        if not self.referred.isdisjoint(free([plate])) or any(state.type.rank for state in states):
            raise NoTrellis
        self.held.update(states)
        invariant, of_row, random = [], [], []
        changing: set[Operand] = {own for own in (plate.position, *plate.states) if own not in self.held}
        for node in plate.body.nodes:
            inputs = free([node])
            if draws([node]) or not self.held.isdisjoint(inputs):
                random.append(node)
                self.held.update(node.outputs)
            elif any(map(weighs, parts(node))) or not changing.isdisjoint(inputs):
                of_row.append(node)
                changing.update(node.outputs)
            else:
                invariant.append(node)
                self._invariant_in.update(dict.fromkeys(parts(node), plate))

        following = []
        for state, start, value, output in zip(
            plate.states, plate.starts, plate.body.values, plate.outputs, strict=True
        ):
            if state in self.held:
                following.append(value)
                (self.referred if plate.repetition == "scan" else self.held).add(output)
            elif start in self.held or value in self.held:
                raise NoTrellis
        before, moves, after = _sorted_by_states(random, set(states), set(following))
        is_stationary = changing.isdisjoint([*free(moves), *following])
        return Chain(plate, tuple(invariant), tuple(of_row), before, moves, after, is_stationary)


def _can_be_listed(node: Node) -> bool:
    """Draws must have few enough values to list. A real that is observed outright may be an atom among densities."""
    if not isinstance(node, Factor):
        return True
    match node.kind:
        case "observe":
            return node.inputs[0].type != imp.REAL
        case "draw" | "density" if node.detail[0] == "Categorical":
            return True
        case "density":
            return has_record(node.detail)
        case "draw":
            is_bounded = has_record(node.detail) and FAMILIES[node.detail[0]].support.upper != float("inf")
            return is_bounded and node.outputs[0].type != imp.REAL
    return True


def _step(nodes: Sequence[Node], subgraph: Subgraph) -> Step:
    own = set(nodes)
    wanted = {*subgraph.values, *(x for node in subgraph.nodes if node not in own for x in reads(node))}
    outputs = tuple(output for node in nodes for output in node.outputs if output in wanted)
    if any(output.type.rank for output in outputs):
        raise NoTrellis
    return Step(tuple(nodes), outputs)


class _Roles(NamedTuple):
    """As in `Chain`."""

    before: tuple[Node, ...]
    moves: tuple[Node, ...]
    after: tuple[Node, ...]


def _sorted_by_states(nodes: Sequence[Node], old: set[Operand], new: set[Operand]) -> _Roles:
    """Nodes that pass each other anything but a new state stay together."""
    groups: list[set[Node]] = []
    for node in nodes:
        inputs = set(free([node])) - new
        joined = [group for group in groups if any(not inputs.isdisjoint(other.outputs) for other in group)]
        groups = [group for group in groups if group not in joined] + [{node}.union(*joined)]
    made = new.intersection(output for node in nodes for output in node.outputs)
    before: set[Node] = set()
    after: set[Node] = set()
    for group in groups:
        inputs = set(free(group))
        if all(made.isdisjoint(node.outputs) for node in group):
            if inputs.isdisjoint(old - new):
                after |= group
            elif inputs.isdisjoint(made):
                before |= group
    return _Roles(
        before=tuple(node for node in nodes if node in before),
        moves=tuple(node for node in nodes if node not in before and node not in after),
        after=tuple(node for node in nodes if node in after),
    )
