"""Which inputs may be split into batches of rows.

Such an input is read only by loops over its rows, each repeat taking its own row. What a repeat makes is local to it.
Everything else is the *base* of the model, and a batch is one factor on the base's variables.
"""

import hashlib
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from funfer.backends.binder.representation import Representations
from funfer.compiler.analysis.dependence import reachable
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, inner, read, walk, weighs
from funfer.compiler.ir.imp import Operand
from funfer.runtime import schema
from funfer.runtime.abi.plan import Obstacle, RowGroup, Split
from funfer.runtime.errors import Span
from funfer.runtime.model_hash import without_comments

_CHAIN = "this passes a state from each row of `{}` to the next"
_WHOLE = "this uses `{}` other than one row at a time, in a loop over its rows"


@dataclass(frozen=True)
class _Role:
    """An array with an item per row, the number of rows, a row's position, or the first row, which gives its lengths.

    A count or a position is plus `offset`.
    """

    kind: Literal["rows", "count", "position", "zero", "first"]
    input: str
    offset: int = 0


class _Entangled(Exception):
    def __init__(self, role: _Role, span: Span, reason: str = _WHOLE) -> None:
        self.input, self.obstacle = role.input, Obstacle(reason.format(role.input), span)


class Splitting:
    """`loops` gives each loop over rows its group's number, and `salts` name the base's nodes in every version."""

    def __init__(self, graph: Graph, representations: Representations) -> None:
        self._graph, obstacles = graph, dict[str, Obstacle]()
        while True:
            try:
                trace = _Trace(graph, [g for g in graph.inputs if _has_rows(g) and g.declaration.name not in obstacles])
                break
            except _Entangled as entangled:
                obstacles[entangled.input] = entangled.obstacle
        leaders = list(dict.fromkeys(map(trace.leader, trace.leaders)))
        self.loops = {loop: leaders.index(trace.leader(name)) for loop, name in trace.loops.items()}
        self.in_rows = {node for loop in self.loops for node in walk(loop.body)}
        observed = {self.loops[loop] for loop in self.loops if any(map(weighs, walk(loop.body)))}
        groups = tuple(
            RowGroup(
                tuple(name for name in trace.leaders if trace.leader(name) == leader),
                tuple(result for result, name in trace.results.items() if trace.leader(name) == leader),
                number in observed,
                leader in map(trace.leader, trace.measured),
            )
            for number, leader in enumerate(leaders)
        )
        base = [node for node in walk(graph.body) if node not in self.in_rows and node not in self.loops]
        relevant = reachable([node for node in walk(graph.body) if weighs(node)], _sources(graph.body, True))
        shared = [node for node in base if node in relevant and graph.random.intersection((*node.outputs, *read(node)))]
        fixed = {
            name: obstacles.get(name) or Obstacle(f"`{name}` shapes the variables that the rows share", given.span)
            for name, given in self._inputs(reachable(shared, _sources(graph.body, False)))
        }
        incoming = tuple(name for name, _ in self._inputs(relevant))
        obstacle = next(self._obstacles(shared, representations), None)
        if not observed:
            nothing = Obstacle("it has no loop that observes the rows of an input", None)
            obstacle = next((obstacles[name] for name in obstacles if name in incoming), nothing)
        self.split = Split(groups, incoming, fixed, obstacle)
        self.salts = {} if obstacle else dict(self._salts(base))

    def _inputs(self, reached: set[Operand | Node]) -> Iterator[tuple[str, imp.Input]]:
        return (
            (given.declaration.name, given) for given in self._graph.inputs if reached.intersection(given.locations)
        )

    def _obstacles(self, shared: list[Node], representations: Representations) -> Iterator[Obstacle]:
        for node in shared:
            if isinstance(node, Factor) and node.kind == "row":
                yield Obstacle("this mixture is outside the loops over rows", node.span)
            if not representations.is_variational and any(
                representations.held(x).cased for x in (*node.outputs, *read(node))
            ):
                yield Obstacle("under `ep`, the rows cannot share this discrete value", node.span)

    def _salts(self, base: list[Node]) -> Iterator[tuple[Node, int]]:
        """A node is known by its text's place, not counting comments and spaces, and by which copy of that it is."""
        source, copies = self._graph.inputs[0].span.source, Counter[str]()
        before = [0, *itertools.accumulate(not character.isspace() for character in without_comments(source.text))]
        for node in base:
            if self._graph.random.intersection((*node.outputs, *read(node))) or not isinstance(node, Factor):
                span = node.span
                name = f"{before[span.start]} {before[span.end]}" if span.source == source else "asked"
                name += " draw" if isinstance(node, Factor) and node.kind in ("draw", "latent", "choice") else ""
                name += " loop" if isinstance(node, Plate) else ""
                copies[name] += 1
                digest = hashlib.sha256(f"{name} {copies[name]}".encode()).digest()
                yield node, int.from_bytes(digest[:8], "little", signed=True)


def _has_rows(given: imp.Input) -> bool:
    """A row that holds an array over an open index would have to grow with it."""

    def is_keyed(type: schema.Type | None) -> bool:
        match type:
            case schema.Array(item, index):
                return (index is not None and index.cases is None) or is_keyed(item)
            case schema.Tuple(items):
                return any(map(is_keyed, items))
            case schema.Record(parts) | schema.Choice(_, parts):
                return any(is_keyed(part) for _, part in parts)
        return False

    type = given.declaration.type
    return isinstance(type, schema.Array) and type.index is None and not is_keyed(type)


def _sources(body: Subgraph, with_counts: bool) -> dict[Operand | Node, list[Operand | Node]]:
    """What each node and each location depends on. A loop's count decides only how many variables there are."""
    sources: defaultdict[Operand | Node, list[Operand | Node]] = defaultdict(list)
    for node in walk(body):
        states = node.states if isinstance(node, Plate) else ()
        sources[node] += node.starts if isinstance(node, Plate) and not with_counts else read(node)
        for location in (*node.outputs, *states):
            sources[location].append(node)
        for case in inner(node):
            for below in case.nodes:
                sources[below].append(node)
            for locations in (node.outputs, states):
                for location, value in zip(locations, case.values, strict=False):
                    sources[location].append(value)
    return sources


class _Trace:
    """Follows the inputs through the graph. Those that share a loop's position have one `leader`."""

    def __init__(self, graph: Graph, inputs: list[imp.Input]) -> None:
        self.leaders = {given.declaration.name: given.declaration.name for given in inputs}
        self.loops: dict[Plate, str] = {}
        self.measured: set[str] = set()
        self._roles: dict[Operand, _Role] = {
            location: _Role("rows", given.declaration.name) for given in inputs for location in given.locations
        }
        self._subgraph(graph.body, False)
        self.results: dict[str, str] = {}
        for result, value in zip(graph.results, graph.body.values, strict=True):
            if role := self._roles.get(value):
                if role.kind != "rows":
                    raise _Entangled(role, result.span)
                self.results[result.name] = role.input

    def leader(self, name: str) -> str:
        return name if self.leaders[name] == name else self.leader(self.leaders[name])

    def _forbid(self, operands: tuple[Operand, ...], span: Span) -> None:
        for operand in operands:
            if operand in self._roles:
                raise _Entangled(self._roles[operand], span)

    def _subgraph(self, subgraph: Subgraph, is_in_rows: bool) -> None:
        for node in subgraph.nodes:
            count = self._roles.get(node.count) if isinstance(node, Plate) else None
            if isinstance(node, Plate) and count:
                if node.repetition != "for":
                    raise _Entangled(count, node.span, _CHAIN)
                if is_in_rows or (count.kind, count.offset) != ("count", 0):
                    raise _Entangled(count, node.span)
                self.loops[node], self._roles[node.position] = count.input, replace(count, kind="position")
                self._roles |= dict.fromkeys(node.outputs, replace(count, kind="rows"))
            elif not isinstance(node, Factor):
                self._forbid(read(node), node.span)
            elif any(operand in self._roles for operand in node.inputs) and (role := self._role(node)):
                self._roles[node.outputs[0]] = role
            for case in inner(node) if isinstance(node, Gate | Plate) else ():
                self._subgraph(case, is_in_rows or count is not None)
                self._forbid(case.values, node.span)

    def _role(self, factor: Factor) -> _Role | None:
        operands = [self._roles.get(x) or (x.value if isinstance(x, imp.Constant) else None) for x in factor.inputs]
        match factor.kind, operands:
            case "length", [_Role("rows") as rows]:
                return replace(rows, kind="count")
            case ("+", [_Role("count" | "position") as role, int(step)]) | (
                "+",
                [int(step), _Role("count" | "position") as role],
            ):
                return replace(role, offset=role.offset + step)
            case "-", [_Role("count" | "position") as role, int(step)]:
                return replace(role, offset=role.offset - step)
            case "max", [0, _Role("count", _, 0) as role]:
                return role
            case ("same_length", [_Role("count", _, 0) as role, _Role("count", other, 0)]) | (
                "position",
                [_Role("position", _, 0) as role, _Role("count", other, 0)],
            ):
                self.leaders[self.leader(other)] = self.leader(role.input)
                return role
            case "item", [_Role("rows", other), _Role("position", name, 0)]:
                self.leaders[self.leader(other)] = self.leader(name)
                return None
            case "position", [0, _Role("count", _, 0) as role]:
                return replace(role, kind="zero")
            case "item", [_Role("rows") as role, _Role("zero")] if factor.inputs[0].type.rank > 1:
                self.measured.add(role.input)
                return replace(role, kind="first")
            case "length", [_Role("first")]:
                return None
        self._forbid(factor.inputs, factor.span)
        return None
