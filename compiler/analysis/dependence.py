"""What depends on what in a factor graph, and so which values are constants, known once the data is, or random.

Each factor graph has one *dependence graph*. Its vertices are the locations, the nodes, and the `Lengths` of each
array. Its edges point the way that values flow, and `Edge` lists their labels. For `y = if c then exp x else z`:

    x ─ARGUMENT→ exp ─OUTPUT→ t ─COPY→ y        c ─SELECTOR→ gate ─OUTPUT→ y
                              z ─COPY→ y                     gate ─ENCLOSES→ exp

An analysis is a search of it: from some vertices, along edges with some labels, through factors that meet a condition.
Constants depend on nothing and have no edges. Searches give sets, whose order is arbitrary: whatever is saved or shown
takes its order from `walk`.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Set
from enum import IntEnum, auto
from typing import NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

from funfer.compiler.analysis.labelled_graph import LabelledGraph
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import DRAWS, Factor, Gate, Graph, Node, Subgraph, copies, inner, walk
from funfer.compiler.ir.imp import Location, Operand
from funfer.compiler.ir.primitives import ON_WHOLE_ARRAYS


class Edge(IntEnum):
    COPY = auto()  # from a value to one that equals it, or is an item of it, or holds it: see `graph.copies`
    ARGUMENT = auto()  # from a value to a factor that reads it, unless as below
    ARRAY = auto()  # from an array to a factor that takes an `item` of it, or its `length`
    SELECTOR = auto()  # from a condition to its gate
    COUNT = auto()  # from a number of repeats to its plate
    START = auto()  # from a chain's first state to its plate
    OUTPUT = auto()  # from a node to each of its outputs
    ENCLOSES = auto()  # from a gate or a plate to each node directly inside it
    LENGTHS = auto()  # into or out of an array's `Lengths`


COPIES = frozenset({Edge.COPY})
# A value is computed from another, or copied. A selector or a count is no source of the values that it chooses among.
FLOW = frozenset({Edge.COPY, Edge.ARGUMENT, Edge.ARRAY, Edge.OUTPUT})
# A node or a value cannot be evaluated without another.
NEEDS = FLOW | {Edge.SELECTOR, Edge.COUNT, Edge.ENCLOSES}
# A value can change with another. `ARRAY` is left out because an array of draws has a known length: an `item` is
# reached by `COPY`, and a `length` by `LENGTHS`.
_INFLUENCE = frozenset({Edge.COPY, Edge.ARGUMENT, Edge.OUTPUT, Edge.SELECTOR, Edge.COUNT, Edge.LENGTHS})


class Lengths(NamedTuple):
    """The length of an array, and those of the arrays in it."""

    array: Operand


Vertex: TypeAlias = Operand | Node | Lengths
_Arrow: TypeAlias = tuple[Vertex, Vertex, Edge]


def _every_factor(_: Factor) -> bool:
    return True


def _no_value(_: Operand) -> bool:
    return False


class Dependences(LabelledGraph[Vertex, Edge]):
    """`sources` and `dependents` are searches from values to values, and include those that they start from.

    They pass only `through` the factors that meet that condition, and go no further than a value where `until` holds.
    """

    def __init__(self, body: Subgraph) -> None:
        arrows = (arrow for node in walk(body) for arrow in _arrows(node))
        super().__init__(arrow for arrow in arrows if not isinstance(arrow[0], imp.Constant))

    def sources(
        self,
        values: Iterable[Operand],
        along: Set[Edge] = FLOW,
        through: Callable[[Factor], bool] = _every_factor,
        until: Callable[[Operand], bool] = _no_value,
    ) -> set[Operand]:
        return _values(self.ancestors(values, along, _leads_on(through, until)))

    def dependents(self, values: Iterable[Operand], through: Callable[[Factor], bool] = _every_factor) -> set[Operand]:
        return _values(self.descendants(values, FLOW, _leads_on(through, _no_value)))


def _leads_on(through: Callable[[Factor], bool], until: Callable[[Operand], bool]) -> Callable[[Vertex], bool]:
    def leads_on(vertex: Vertex) -> bool:
        if isinstance(vertex, Factor):
            return through(vertex)
        return not (isinstance(vertex, Location) and until(vertex))

    return leads_on


def _values(vertices: Iterable[Vertex]) -> set[Operand]:
    return {vertex for vertex in vertices if isinstance(vertex, Location)}


def _arrows(node: Node) -> Iterator[_Arrow]:
    yield from _arrows_in(node)
    for output in node.outputs:
        yield node, output, Edge.OUTPUT
    for source, target in copies(node):
        yield source, target, Edge.COPY
    for case in inner(node):
        for enclosed in case.nodes:
            yield node, enclosed, Edge.ENCLOSES
    yield from _arrows_of_lengths(node)


def _arrows_in(node: Node) -> Iterator[_Arrow]:
    if isinstance(node, Factor):
        for place, operand in enumerate(node.inputs):
            is_array = place == 0 and node.kind in ("item", "length")
            yield operand, node, Edge.ARRAY if is_array else Edge.ARGUMENT
    elif isinstance(node, Gate):
        yield node.selector, node, Edge.SELECTOR
    else:
        yield node.count, node, Edge.COUNT
        for start in node.starts:
            yield start, node, Edge.START


def _arrows_of_lengths(node: Node) -> Iterator[_Arrow]:
    if isinstance(node, Factor) and node.kind == "length":
        yield Lengths(node.inputs[0]), node, Edge.LENGTHS
    arrays = [output for output in node.outputs if output.type.rank]
    for source, target in copies(node):
        if source.type.rank and target.type.rank:
            yield Lengths(source), Lengths(target), Edge.LENGTHS
    for array in arrays:
        if not isinstance(node, Factor) or node.kind == "item":
            # A selector, a count or a position decides which array this is, and so how long.
            yield node, Lengths(array), Edge.LENGTHS
        elif node.kind in (*DRAWS, *ON_WHOLE_ARRAYS):
            for parameter in node.inputs:
                yield Lengths(parameter), Lengths(array), Edge.LENGTHS


_BY_GRAPH: WeakKeyDictionary[Graph, Dependences] = WeakKeyDictionary()


def dependences(graph: Graph) -> Dependences:
    """The dependence graph that `analyse` built for it."""
    return _BY_GRAPH[graph]


def analyse(inputs: tuple[imp.Input, ...], body: Subgraph, results: tuple[imp.Result, ...]) -> Graph:
    """The only maker of a `Graph`. What a draw influences is random, and what an input does is from the data."""
    factors = [node for node in walk(body) if isinstance(node, Factor)]
    draws = [factor for factor in factors if factor.kind in DRAWS]
    data: list[Vertex] = [factor for factor in factors if factor.kind in ("size", "label")]
    for given in inputs:
        for location in given.locations:
            data += [location, Lengths(location)]
    found = Dependences(body)

    def influenced_by(starts: Iterable[Vertex]) -> frozenset[Location]:
        return frozenset(x for x in found.descendants(starts, _INFLUENCE) if isinstance(x, Location))

    graph = Graph(inputs, body, results, random=influenced_by(draws), from_data=influenced_by(data))
    _BY_GRAPH[graph] = found
    return graph


def with_body(graph: Graph, body: Subgraph) -> Graph:
    """The graph after a rewrite. One that changed nothing costs no new analysis."""
    return graph if body == graph.body else analyse(graph.inputs, body, graph.results)


def continuous(graph: Graph, without: Collection[Operand] = ()) -> set[Operand]:
    """The reals, and arrays of them, that are computed from continuous draws other than those left out."""
    draws = (node for node in walk(graph.body) if isinstance(node, Factor) and node.kind == "draw")
    drawn = [draw.outputs[0] for draw in draws if gives_reals(draw) and draw.output not in without]
    return dependences(graph).dependents(drawn, through=gives_reals)


def gives_reals(factor: Factor) -> bool:
    return factor.output is not None and factor.output.type.base == "real"


def checked_positions(graph: Graph) -> dict[Operand, Operand]:
    """For each position that has been checked against a length, the value that the program wrote."""
    checks = (node for node in walk(graph.body) if isinstance(node, Factor) and node.kind == "position")
    return {check.outputs[0]: check.inputs[0] for check in checks}
