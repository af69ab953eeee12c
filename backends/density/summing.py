"""Summing discrete draws out of the density, and drawing them again for the results.

Draws that meet in some node form a *tangle*, with all the nodes of their subgraph that depend on them. A tangle whose
values no term outside the subgraph needs becomes one term, the logarithm of the sum over its cases:

    k = case(2);  prior(a[k]);  weigh(b[k])      becomes      ts = cases: (k = case(2);  a[k] + b[k])
                                                              weigh(logsumexp(ts))

So a row's own choice costs a few cases for each row, and a change point a pass over the rows for each of its values.
Any other tangle joins one of the subgraph around it. If that is a chain, it is summed out by the forward recursion

    αₜ(s) = logsumexp, over the paths through step t that end in the state s, of αₜ₋₁(their first state) + their terms.

For the results, each state picks one of those paths in proportion to its weight. Following the picks back from the last
state gives a draw of the whole chain.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from funfer.backends.density.cases import chosen, enumerated, log_weight
from funfer.backends.density.emitter import OF_CASES, Emitter, integer
from funfer.backends.density.lifting import is_latent, lifted, untransformed
from funfer.backends.refusal import NoRule
from funfer.compiler.analysis.dependence import NEEDS, Vertex, dependences, with_body
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, parts, reads, walk
from funfer.compiler.ir.imp import Location, Operand
from funfer.compiler.passes.prune import effects

MOST_JOINT_CHOICES = 12  # repeats of a loop whose discrete draws are summed over together


def summed_out(graph: Graph) -> Graph:
    if not any(isinstance(node, Factor) and node.kind == "case" for node in walk(graph.body)):
        return graph
    body, _ = _Summing(graph).subgraph(graph.body, [None] * len(graph.body.values))
    return with_body(graph, body)


@dataclass(eq=False)
class _Tangle:
    nodes: set[Node] = field(default_factory=set)
    values: set[Operand] = field(default_factory=set)


class _Tangles:
    """The `nodes` of one subgraph so far, and the tangles among them."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.all: list[_Tangle] = []

    def touching(self, values: Sequence[Operand]) -> list[_Tangle]:
        return [tangle for tangle in self.all if not tangle.values.isdisjoint(values)]

    def joined(self, tangles: Sequence[_Tangle]) -> _Tangle:
        whole = _Tangle({node for one in tangles for node in one.nodes}, {x for one in tangles for x in one.values})
        self.all = [*(tangle for tangle in self.all if tangle not in tangles), whole]
        return whole

    def add(self, node: Node, has_cases: bool = False) -> None:
        met = self.touching(list(reads(node)))
        if isinstance(node, Factor) and node.kind == "latent" and met:
            node, met = untransformed(node), []
        elif not isinstance(node, Factor) and (met or has_cases) and any(map(is_latent, parts(node))):
            skeleton, node = lifted(node, [x for tangle in met for x in tangle.values])
            self.nodes += skeleton
        self.nodes.append(node)
        if met or has_cases or (isinstance(node, Factor) and node.kind == "case"):
            tangle = self.joined(met)
            tangle.nodes.add(node)
            tangle.values.update(node.outputs)

    def take(self, tangle: _Tangle) -> list[Node]:
        """Removes the tangle, and returns its nodes in order."""
        taken = [node for node in self.nodes if node in tangle.nodes]
        self.nodes = [node for node in self.nodes if node not in tangle.nodes]
        self.all.remove(tangle)
        return taken


class _Summing:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._weighed = dependences(graph).ancestors(effects(graph), NEEDS)  # a check needs its cases as a term does

    def subgraph(self, subgraph: Subgraph, targets: Sequence[Location | None]) -> tuple[Subgraph, bool]:
        """`targets` are where its values go. It also returns whether some cases are left for the subgraph around it."""
        tangles = self._tangles(subgraph)
        weighed = [value for value, target in zip(subgraph.values, targets, strict=True) if target in self._weighed]
        open_tangles = tangles.touching(weighed)
        values = self._close(tangles, [one for one in tangles.all if one not in open_tangles], subgraph.values)
        return Subgraph(tuple(tangles.nodes), values), bool(open_tangles)

    def _tangles(self, subgraph: Subgraph) -> _Tangles:
        tangles = _Tangles()
        for at, node in enumerate(subgraph.nodes):
            if isinstance(node, Factor):
                tangles.add(node)
            elif isinstance(node, Gate):
                (then, is_open), (otherwise, is_also) = (
                    self.subgraph(x, node.outputs) for x in (node.then, node.otherwise)
                )
                tangles.add(replace(node, then=then, otherwise=otherwise), is_open or is_also)
            elif node.repetition == "for":
                tangles.add(*self._loop(node))
            else:
                later = {*subgraph.values, *(x for other in subgraph.nodes[at + 1 :] for x in reads(other))}
                self._chain(tangles, node, later)
        return tangles

    def _loop(self, plate: Plate) -> tuple[Plate, bool]:
        body, is_open = self.subgraph(plate.body, plate.outputs)
        if is_open and not (isinstance(plate.count, imp.Constant) and plate.count.value <= MOST_JOINT_CHOICES):
            hint = "let each row of a later loop use only one of them, at a position that the data gives"
            raise NoRule("an array of discrete unknowns that are used together", plate.span, hint)
        return replace(plate, body=body), is_open

    def _close(self, tangles: _Tangles, closing: list[_Tangle], values: tuple[Operand, ...]) -> tuple[Operand, ...]:
        """Replaces each of these tangles by its term. Returns the values, with those of the tangles drawn again."""
        for tangle in closing:
            nodes = tangles.take(tangle)
            emit, reported = Emitter(nodes[0].span), [x for x in dict.fromkeys(values) if x in tangle.values]
            weights, *candidates = enumerated(emit, lambda: [log_weight(emit, nodes), *reported])  # noqa: B023
            emit.effect("weigh", emit("logsumexp", weights, detail=OF_CASES))
            drawn = dict(zip(reported, _picked(emit, emit("choice", weights), candidates), strict=True))
            values = tuple(drawn.get(value, value) for value in values)
            tangles.nodes += emit.nodes
        return values

    def _chain(self, outside: _Tangles, plate: Plate, later: set[Operand]) -> None:
        """`later` is what the rest of the subgraph around it reads."""
        inside = self._tangles(plate.body)
        hidden = self._hidden_states(plate, inside)
        step = inside.touching([plate.body.values[k] for k in hidden] + [plate.states[k] for k in hidden])
        self._close(inside, [tangle for tangle in inside.all if tangle not in step], ())
        if not hidden:
            outside.add(replace(plate, body=Subgraph(tuple(inside.nodes), plate.body.values)))
            return
        step_nodes = inside.take(inside.joined(step))
        chain = _HiddenChain(plate, hidden, inside.nodes, step_nodes)

        # The draws of the first state are summed out with it, unless something else needs them too.
        others = {*later, plate.count, *(x for node in plate.body.nodes for x in reads(node)), *plate.body.values}
        others.update(start for k, start in enumerate(plate.starts) if k not in hidden)
        first = [one for one in outside.touching([plate.starts[k] for k in hidden]) if one.values.isdisjoint(others)]
        emit = Emitter(plate.span)
        chain.write(emit, outside.take(outside.joined(first)), is_weighed=chain.is_weighed(self._weighed))
        for node in emit.nodes:
            outside.add(node)

    def _hidden_states(self, plate: Plate, inside: _Tangles) -> list[int]:
        """The places of the states that a step's discrete draws decide. It adds what depends on them to the tangles."""
        hidden: list[int] = []
        while more := [k for k, x in enumerate(plate.body.values) if k not in hidden and inside.touching([x])]:
            hidden += more
            nodes, with_cases = inside.nodes, {node for tangle in inside.all for node in tangle.nodes}
            inside.nodes, inside.all = [], [_Tangle(values={plate.states[k] for k in hidden})]
            for node in nodes:
                inside.add(node, has_cases=node in with_cases)
        if any(plate.states[k].type.rank or plate.states[k] in self._graph.random for k in hidden):
            raise NoRule("a chain whose discrete draws decide an array, or a continuous state", plate.span)
        return hidden


def _picked(emit: Emitter, position: Operand, arrays: Sequence[Operand]) -> list[Operand]:
    return [
        chosen(emit, position, emit("length", array), lambda k: emit.item(array, k), array.type.item)  # noqa: B023
        for array in arrays
    ]


class _HiddenChain:
    """A *frontier* is a list of arrays, with an item for each state that can be reached.

    They are α, the place in the frontier before of the path that the state has picked, and each of the state's parts.
    `shared` are the nodes of a step that do not depend on the hidden state, and `step` the others.
    """

    def __init__(self, plate: Plate, hidden: list[int], shared: list[Node], step: list[Node]) -> None:
        self._plate, self._hidden, self._shared, self._step = plate, hidden, shared, step
        self._outputs = [plate.outputs[k] for k in hidden]

    def is_weighed(self, weighed: set[Vertex]) -> bool:
        """Whether a term outside it needs its last state."""
        is_weighed = not weighed.isdisjoint(self._outputs)
        if is_weighed and self._plate.repetition == "scan":
            hint = "observe each state in the step that draws it, or let each row of a later loop use only one"
            raise NoRule("a chain of discrete states that are used together", self._plate.span, hint)
        return is_weighed

    def write(self, emit: Emitter, first: list[Node], is_weighed: bool) -> None:
        plate = self._plate
        starts = [plate.starts[k] for k in self._hidden]
        frontiers = self._recursion(
            emit, _merged(emit, enumerated(emit, lambda: [log_weight(emit, first), integer(0), *starts]))
        )
        alpha, _, *parts = frontiers if plate.repetition == "fold" else [emit.item(x, plate.count) for x in frontiers]
        drawn: Sequence[Operand]
        if is_weighed:
            last = emit("case", emit("length", alpha))
            emit.effect("weigh", emit.item(alpha, last))
            drawn = [emit.item(part, last) for part in parts]
        else:
            emit.effect("weigh", emit("logsumexp", alpha, detail=OF_CASES))
            last = emit("choice", alpha)
            drawn = (
                _picked(emit, last, parts) if plate.repetition == "fold" else self._traced_back(emit, last, frontiers)
            )
        for value, output in zip(drawn, self._outputs, strict=True):
            emit.copy(value, output)

    def _recursion(self, emit: Emitter, start: Sequence[Operand]) -> list[Operand]:
        """The chain with a frontier in place of its hidden states. Returns the last frontier, or for a scan all."""
        plate = self._plate
        frontier = [Location("", array.type) for array in start]

        def path() -> list[Operand]:
            alpha, _, *parts = frontier
            before = emit("case", emit("length", alpha))
            for k, part in zip(self._hidden, parts, strict=True):
                emit.copy(emit.item(part, before), plate.states[k])
            weight = emit("+", log_weight(emit, self._step), emit.item(alpha, before))
            return [weight, before, *(plate.body.values[k] for k in self._hidden)]

        with emit.inside() as nodes:
            emit.nodes += self._shared
            following = _merged(emit, enumerated(emit, path))
        outputs = [Location("", x.type if plate.repetition == "fold" else x.type.array) for x in frontier]
        kept = [k for k in range(len(plate.states)) if k not in self._hidden]
        rewritten = replace(
            plate,
            outputs=(*(plate.outputs[k] for k in kept), *outputs),
            states=(*(plate.states[k] for k in kept), *frontier),
            starts=(*(plate.starts[k] for k in kept), *start),
            body=Subgraph(tuple(nodes), (*(plate.body.values[k] for k in kept), *following)),
        )
        emit.nodes.append(rewritten)
        return list(outputs)

    def _traced_back(self, emit: Emitter, last: Operand, frontiers: Sequence[Operand]) -> list[Operand]:
        count, (_, picks, *parts) = self._plate.count, frontiers

        def at_time(arrays: Operand, time: Operand, place: Operand) -> Operand:
            return _picked(emit, place, [emit.item(arrays, time)])[0]

        from_end = emit.scan(count, last, lambda i, place: at_time(picks, emit("-", count, i), place))
        times = emit("+", count, integer(1))
        return [
            emit.each(times, lambda t: at_time(part, t, emit.item(from_end, emit("-", count, t))))  # noqa: B023
            for part in parts
        ]


def _merged(emit: Emitter, paths: Sequence[Operand]) -> list[Operand]:
    """The frontier from arrays like a frontier's, but with an item for each path."""
    weights, befores, *parts = paths
    groups = emit("group", *parts)

    def of_group(array: Operand, state: Operand) -> Operand:
        members = emit.item(groups, state)
        return emit.each(emit("length", members), lambda k: emit.item(array, emit.item(members, k)))

    def pick(state: Location) -> Operand:
        return _picked(emit, emit("choice", of_group(weights, state)), [of_group(befores, state)])[0]

    states = emit("length", groups)
    return [
        emit.each(states, lambda state: emit("logsumexp", of_group(weights, state), detail=OF_CASES)),
        emit.each(states, pick),
        *(emit.each(states, lambda state: emit.item(part, emit.item(groups, state, integer(0)))) for part in parts),  # noqa: B023
    ]
