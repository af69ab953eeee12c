"""Moving the rows that use a discrete unknown into the loop that draws it, where `summing` can sum it out.

    z = for p < n: draw                        rows = rows_by(for r < m: key(r), n)
    for r < m: body(r, z[key(r)])    becomes   z = for p < n: (draw;  for r in rows[p]: body(r, draw))

`rows_by(keys, n)` lists, for each number below n, the positions that have it as their key. So a label may serve any
number of rows, in any order. The states of a scan are taken alike, with the rows of its first state before it.
A row may also read two states that follow each other, and then has the later one's key.
A key out of range goes to the nearest end, where the body's own check still finds it.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

from funfer.backends.density.emitter import Emitter, integer
from funfer.backends.density.mapped_labels import with_one_map_inlined
from funfer.compiler.analysis.counts import Counts
from funfer.compiler.analysis.dependence import NEEDS, dependences, with_body
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import Factor, Graph, Node, Plate, Subgraph, inner, parts, read, reads, rewritten, walk
from funfer.compiler.ir.imp import Location, Operand
from funfer.compiler.ir.renaming import fresh_names, renamed
from funfer.compiler.passes.joining import IsWanted, join_loops
from funfer.compiler.passes.likelihoods import fuse_likelihoods
from funfer.compiler.passes.prune import prune


def beside_their_rows(graph: Graph) -> Graph:
    """Loops of one length are simply joined, which also passes labels through `Array.zip` and `Array.map`."""
    if (joined := join_loops(graph, _worth_joining)) is not graph:
        graph = fuse_likelihoods(joined)
    graph = _with_counts_for_lengths(graph)
    while (inlined := with_one_map_inlined(graph, _labels(graph))) is not graph:
        graph = prune(inlined)
    while (moved := _after_one_move(graph)) is not graph:
        graph = prune(moved)
    return graph


def _discrete_draws(node: Node) -> list[Factor]:
    draws = (part for part in parts(node) if isinstance(part, Factor) and part.kind == "draw")
    return [draw for draw in draws if FAMILIES[draw.detail[0]].is_discrete]


def _labels(graph: Graph) -> set[Operand]:
    """The values that the discrete draws of some loop decide, other than through a continuous draw."""
    draws = {draw for node in walk(graph.body) if isinstance(node, Plate) for draw in _discrete_draws(node)}

    def passes_on(vertex: object) -> bool:
        return vertex in draws or not (isinstance(vertex, Factor) and vertex.kind == "draw")

    return {x for x in dependences(graph).descendants(draws, NEEDS, passes_on) if isinstance(x, Location)}


def _worth_joining(graph: Graph) -> IsWanted:
    """Besides labels, draws that are observed without noise must meet their observations, for `solving`."""
    observed = (
        x for node in walk(graph.body) if isinstance(node, Factor) and node.kind == "observe" for x in read(node)
    )
    reals = [x for x in observed if x.type == imp.REAL]
    wanted = _labels(graph) | dependences(graph).sources(reals, through=lambda factor: factor.kind != "draw")
    return lambda loop, _: any(x in wanted and x in graph.random for x in loop.outputs)


def _with_counts_for_lengths(graph: Graph) -> Graph:
    """Asking for the length of an array of labels would seem to need the labels."""
    makers, labels = Counts(graph).makers, _labels(graph)

    def counted(node: Node) -> Node:
        if not (isinstance(node, Factor) and node.kind == "length" and node.inputs[0] in labels):
            return node
        loop = makers.get(node.inputs[0])
        if not isinstance(loop, Plate) or loop.repetition == "fold":
            return node
        return replace(node, kind="+", inputs=(loop.count, integer(int(loop.repetition == "scan"))))

    body = rewritten(graph.body, lambda body: Subgraph(tuple(map(counted, body.nodes)), body.values))
    return with_body(graph, body)


def _after_one_move(graph: Graph) -> Graph:
    labels, counts = _labels(graph), Counts(graph)
    for body in (graph.body, *(case for node in walk(graph.body) for case in inner(node))):
        for at, node in enumerate(body.nodes):
            if not (isinstance(node, Plate) and node.repetition != "fold" and _discrete_draws(node)):
                continue
            if moved := _with_a_user_moved(body, at, labels.intersection(node.outputs), graph, counts):
                return with_body(graph, rewritten(graph.body, lambda old: moved if old == body else old))  # noqa: B023
    return graph


def _with_a_user_moved(body: Subgraph, at: int, labels: set[Operand], graph: Graph, counts: Counts) -> Subgraph | None:
    """The loop at that place goes down to its user. What lies between them and depends on it then waits for both."""
    loop, ahead = body.nodes[at], list(body.nodes[:at])
    assert isinstance(loop, Plate)
    waiting: list[Node] = []
    late: set[Operand] = set()
    for place, node in enumerate(body.nodes[at + 1 :], at + 1):
        needed = set(reads(node))
        if needed.isdisjoint((*late, *loop.outputs)):
            ahead.append(node)
            continue
        if isinstance(node, Plate) and not node.outputs and needed & labels and not needed & late:
            user = _User(node, loop, graph, counts)
            if user.can_move():
                return Subgraph((*ahead, *user.moved(), *waiting, *body.nodes[place + 1 :]), body.values)
        waiting.append(node)
        late.update(node.outputs)
    return None


class _Shifted(NamedTuple):
    base: Operand
    offset: int


class _User:
    """A loop over `rows`, without outputs, that reads the arrays of another `loop`. Its *picks* are the items read."""

    def __init__(self, rows: Plate, loop: Plate, graph: Graph, counts: Counts) -> None:
        self._rows, self._loop, self._graph, self._counts = rows, loop, graph, counts
        self._own = fresh_names(rows.body).keys()
        factors = (node for node in walk(rows.body) if isinstance(node, Factor))
        self._picks = [factor for factor in factors if factor.kind == "item" and factor.inputs[0] in loop.outputs]
        self._keys = sorted((self._shifted(self._key(pick)) for pick in self._picks), key=lambda key: key.offset)

    def _key(self, pick: Factor) -> Operand:
        check = self._counts.made_by("position", pick.inputs[1])
        return check.inputs[0] if check else pick.inputs[1]

    def _formula(self, value: Operand) -> Hashable | None:
        """How a row computes the value from the data, or `None` unless plain operations do."""
        if value in self._graph.random:
            return None
        if value not in self._own:
            return value
        maker = self._counts.makers.get(value)
        if not isinstance(maker, Factor):
            return None
        formulas = tuple(map(self._formula, maker.inputs))
        return None if None in formulas else (maker.kind, maker.detail, formulas)

    def _shifted(self, key: Operand) -> _Shifted:
        for kind, sign, place in (("+", 1, 0), ("+", 1, 1), ("-", -1, 1)):
            maker = self._counts.made_by(kind, key)
            if maker and isinstance(constant := maker.inputs[place], imp.Constant):
                base, offset = self._shifted(maker.inputs[1 - place])
                return _Shifted(base, offset + sign * int(constant.value))
        return _Shifted(key, 0)

    def can_move(self) -> bool:
        if not self._picks or sum(x in self._loop.outputs for x in reads(self._rows)) != len(self._picks):
            return False
        formulas = {self._formula(key.base) for key in self._keys}
        has_two_at_hand = self._loop.repetition == "scan" and not any(pick.outputs[0].type.rank for pick in self._picks)
        return len(formulas) == 1 and None not in formulas and self._spread <= int(has_two_at_hand)

    @property
    def _spread(self) -> int:
        return self._keys[-1].offset - self._keys[0].offset

    def moved(self) -> list[Node]:
        emit, loop = Emitter(self._rows.span), self._loop
        is_scan = loop.repetition == "scan"
        items = emit("+", loop.count, integer(int(is_scan)))
        keys = emit.each(self._rows.count, lambda row: self._key_in_range(emit, row, items))
        rows_by_item = emit("rows_by", keys, items)
        if is_scan:
            self._run_rows(emit, rows_by_item, integer(0), loop.starts, loop.starts)
        with emit.inside() as nodes:
            item = emit("+", loop.position, integer(int(is_scan)))
            self._run_rows(emit, rows_by_item, item, loop.body.values, loop.states)
        return [*emit.nodes, replace(loop, body=Subgraph((*loop.body.nodes, *nodes), loop.body.values))]

    def _key_in_range(self, emit: Emitter, row: Location, items: Operand) -> Operand:
        def computed(value: Operand) -> Operand:
            maker = self._counts.makers.get(value)
            if value not in self._own or not isinstance(maker, Factor):
                return row if value is self._rows.position else value
            output = Location("", value.type)
            emit.nodes.append(replace(maker, output=output, inputs=tuple(map(computed, maker.inputs))))
            return output

        key = emit("+", computed(self._keys[-1].base), integer(self._keys[-1].offset))
        return emit("position", emit("max", emit("min", key, emit("-", items, integer(1))), integer(0)), items)

    def _run_rows(
        self, emit: Emitter, rows_by_item: Operand, item: Operand, values: Sequence[Operand], before: Sequence[Operand]
    ) -> None:
        """A copy of the user for the rows of one item, whose picks are the loop's `values`, or the states `before`."""
        position, rows = Location("", imp.INT), emit.item(rows_by_item, item)
        with emit.inside() as nodes:
            names = fresh_names(self._rows.body) | {self._rows.position: emit.item(rows, position)}

        def picking(node: Node) -> list[Node]:
            if not (isinstance(node, Factor) and node in self._picks):
                return [node]
            own, k = Emitter(node.span), self._loop.outputs.index(node.inputs[0])
            if self._spread:
                names[node.outputs[0]] = own("select", own("=", node.inputs[1], item), values[k], before[k])
            else:
                names[node.outputs[0]] = values[k]
            return own.nodes

        body = rewritten(
            self._rows.body, lambda old: Subgraph(tuple(x for y in old.nodes for x in picking(y)), old.values)
        )
        body = Subgraph((*nodes, *renamed(body, names).nodes), ())
        emit.nodes.append(replace(self._rows, count=emit("length", rows), position=position, body=body))
