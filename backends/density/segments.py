"""Which active operations run together, and in what order.

A *map* is a run of scalar operations in one subgraph. It ends at a loop, a branch or an array, beyond which values come
back by their slots. Each operation on arrays is a segment by itself. The operations that only lead to a subgraph's
terms form its *sink*. Nothing needs a sink's values, so it runs last, forwards and backwards in one pass.

A segment's rows are independent, unless a chain's state leads from the segment back to it. The segments on such a
cycle form one *serial* stage, whose rows run in the order in which the setup met them. Any other segment is a stage.

What draws the discrete unknowns again, or depends on those draws, is *reporting*. No term needs it.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import count

import networkx

from funfer.backends.density.emitter import MATRIX_OPERATIONS, REPORTING, TERMS
from funfer.backends.refusal import NoRule
from funfer.compiler.analysis.dependence import COPIES, dependences
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Graph, Node, Plate, Subgraph, inner, read, walk
from funfer.compiler.ir.imp import Location, Operand

ON_ARRAYS = ("sum", "dot", "logsumexp", *MATRIX_OPERATIONS, *REPORTING)
_SETTLED_BY_SETUP = ("array", "item", "length", "order", "possible")


def is_limit(factor: Factor) -> bool:
    return factor.kind == "latent" and factor.detail[0] == "limit"


def is_probe(factor: Factor) -> bool:
    return factor.kind == "latent" and factor.detail[0] == "probe"


def has_limits(factor: Factor) -> bool:
    return factor.kind == "latent" and len(factor.inputs) == 4


@dataclass(eq=False)
class Segment:
    """`inputs` come from outside it. `stored` are the outputs with slots. `uniform` inputs never vary."""

    factors: list[Factor]
    is_outermost: bool
    is_sink: bool = False
    is_serial: bool = False
    is_reporting: bool = False
    inputs: list[Location] = field(default_factory=list)
    uniform: set[Operand] = field(default_factory=set)
    stored: list[Location] = field(default_factory=list)

    @property
    def kind(self) -> str:
        return self.factors[0].kind if self.factors[0].kind in ON_ARRAYS else "map"


class Segments:
    """`stages` are in running order. The setup adds a row to each of `ending_at[node]` after that node."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._refuse_active_control()
        self._operations = [node for node in walk(graph.body) if self._is_operation(node)]
        self._makers: dict[Operand, Node] = {output: node for node in self._operations for output in node.outputs}
        self._readers: defaultdict[Operand, list[Node | None]] = defaultdict(list)
        self._note_readers(graph.body)
        self._flow = self._dependences()
        self._cyclic = {node for cycle in _cycles(self._flow) for node in cycle}
        drawn = [node for node in self._operations if isinstance(node, Factor) and node.kind in REPORTING]
        self._reporting = {node for layer in networkx.bfs_layers(self._flow, drawn) for node in layer}

        self.all: list[Segment] = []
        self.ending_at: defaultdict[Node, list[Segment]] = defaultdict(list)
        self._divide(graph.body, is_outermost=True)
        self.owner: dict[Node, Segment] = {factor: segment for segment in self.all for factor in segment.factors}
        self._find_inputs_and_outputs()
        self.stages = self._stages()

    def _refuse_active_control(self) -> None:
        random = self.graph.random
        for node in walk(self.graph.body):
            if isinstance(node, Plate) and node.count in random:
                raise NoRule("a loop of random length", node.span)
            if not isinstance(node, Factor):
                continue
            if node.kind == "argsort" and node.output in random:
                raise NoRule("an order or a selection that a continuous value decides", node.span)
            if node.kind in ("position", "same_length", "table", "case") and not random.isdisjoint(node.inputs):
                raise NoRule("a position that a continuous value decides", node.span, "use `if` to choose instead")

    def _is_operation(self, node: Node) -> bool:
        if not isinstance(node, Factor) or node.kind in _SETTLED_BY_SETUP or is_limit(node) or is_probe(node):
            return False
        return node.kind in TERMS or node.output in self.graph.random

    def _note_readers(self, subgraph: Subgraph) -> None:
        """`None` stands for a subgraph that yields the value."""
        for value in subgraph.values:
            self._readers[value].append(None)
        for node in subgraph.nodes:
            for operand in () if isinstance(node, Factor) and node.kind == "possible" else read(node):
                self._readers[operand].append(node)
            for case in inner(node):
                self._note_readers(case)

    def _dependences(self) -> networkx.DiGraph[Node]:
        """From each operation to those that may read its output, through any copies."""
        flow: networkx.DiGraph[Node] = networkx.DiGraph()
        flow.add_nodes_from(self._operations)
        for node in self._operations:
            sources = dependences(self.graph).sources(read(node), along=COPIES)
            flow.add_edges_from((self._makers[source], node) for source in sources if source in self._makers)
        return flow

    def _sink_of(self, subgraph: Subgraph) -> list[Factor]:
        sink: dict[Node | None, Factor] = {}
        for node in reversed(subgraph.nodes):
            if not isinstance(node, Factor) or node not in self._flow or node.kind in ("latent", *ON_ARRAYS):
                continue
            if all(reader in sink for output in node.outputs for reader in self._readers[output]):
                sink[node] = node
        return list(reversed(sink.values()))

    def _divide(self, subgraph: Subgraph, is_outermost: bool) -> None:
        sink, run = self._sink_of(subgraph), list[Factor]()
        in_sink = set(sink)
        for node in subgraph.nodes:
            if node in in_sink:
                continue
            if isinstance(node, Factor) and node in self._flow and node.kind not in ON_ARRAYS and not has_limits(node):
                run.append(node)
            elif not isinstance(node, Factor) or node in self._flow or (node.kind == "array" and self._is_active(node)):
                self._add_maps(run, is_outermost)
                run = []
                if isinstance(node, Factor) and node in self._flow:
                    self._add(Segment([node], is_outermost), after=node)
                for case in inner(node):
                    self._divide(case, is_outermost=False)
        self._add_maps(run, is_outermost)
        if sink:
            self._add(Segment(sink, is_outermost, is_sink=True), after=sink[-1])

    def _is_active(self, factor: Factor) -> bool:
        return factor.output in self.graph.random

    def _add_maps(self, run: list[Factor], is_outermost: bool) -> None:
        """What is not on a chain's cycle is kept apart from what is, so that it can be vector code.

        An operation's *phase* counts the changes between the two kinds on the way to it.
        """
        phases: dict[Node, int] = {}
        maps: defaultdict[tuple[bool, int, bool], list[Factor]] = defaultdict(list)
        for factor in run:
            is_cyclic = factor in self._cyclic
            earlier = [self._makers[x] for x in factor.inputs if self._makers.get(x) in phases]
            phases[factor] = max((phases[one] + ((one in self._cyclic) != is_cyclic) for one in earlier), default=0)
            maps[factor in self._reporting, phases[factor], is_cyclic].append(factor)
        for _, factors in sorted(maps.items()):
            self._add(Segment(factors, is_outermost), after=run[-1])

    def _add(self, segment: Segment, after: Node) -> None:
        segment.is_reporting = segment.factors[0] in self._reporting
        self.all.append(segment)
        self.ending_at[after].append(segment)

    def _find_inputs_and_outputs(self) -> None:
        outermost = {output for node in self.graph.body.nodes for output in node.outputs}
        outermost.update(location for given in self.graph.inputs for location in given.locations)
        for segment in self.all:
            own = {output for factor in segment.factors for output in factor.outputs}
            operands = dict.fromkeys(x for factor in segment.factors for x in factor.inputs)
            segment.inputs = [x for x in operands if isinstance(x, imp.Location) and x not in own]
            segment.uniform = {x for x in segment.inputs if x in outermost}
            for factor in segment.factors:
                readers = [reader for output in factor.outputs for reader in self._readers[output]]
                if factor.kind == "latent" or any(one is None or self.owner.get(one) is not segment for one in readers):
                    segment.stored += factor.outputs

    def _stages(self) -> list[list[Segment]]:
        """Stages that do not depend on each other keep the program's order."""
        numbers = dict(zip(self.all, count(), strict=False))
        between: networkx.DiGraph[int] = networkx.DiGraph()
        between.add_nodes_from(numbers.values())
        for source, target in self._flow.edges:
            is_direct = self.owner[source] is self.owner[target] and not self._is_fed_back(source, target)
            if not is_direct:
                between.add_edge(numbers[self.owner[source]], numbers[self.owner[target]])
        for cycle in _cycles(between):
            for number in cycle:
                self.all[number].is_serial = True
        stages = networkx.condensation(between)

        def members(stage: int) -> list[Segment]:
            return [self.all[number] for number in sorted(stages.nodes[stage]["members"])]

        def priority(stage: int) -> int:
            first = members(stage)[0]
            return numbers[first] + len(numbers) * first.is_sink

        return [members(stage) for stage in networkx.lexicographical_topological_sort(stages, key=priority)]

    def _is_fed_back(self, source: Node, target: Node) -> bool:
        """Whether the source's output may reach the target by a copy, and so from another row."""
        copied = [x for x in read(target) if x not in self._makers]
        return not dependences(self.graph).sources(copied, along=COPIES).isdisjoint(source.outputs)


def _cycles(graph: networkx.DiGraph) -> list[set]:  # type: ignore[type-arg]
    components = networkx.strongly_connected_components(graph)
    return [each for each in components if len(each) > 1 or any(graph.has_edge(node, node) for node in each)]
