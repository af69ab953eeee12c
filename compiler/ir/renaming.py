"""Putting other operands in the place of some of a graph's, as a rewrite must when it moves, drops or copies nodes."""

from collections.abc import Container, Mapping
from dataclasses import replace

from funfer.compiler.ir.graph import Factor, Gate, Node, Plate, Subgraph, walk
from funfer.compiler.ir.imp import Location, Operand


def fresh_names(subgraph: Subgraph) -> dict[Operand, Operand]:
    """A new location for each that the subgraph assigns. A copy needs them, since each may be assigned only once."""
    names: dict[Operand, Operand] = {}
    for node in walk(subgraph):
        own = (node.position, *node.states) if isinstance(node, Plate) else ()
        names |= {x: Location(x.name, x.type) for x in (*node.outputs, *own)}
    return names


def renamed(subgraph: Subgraph, names: Mapping[Operand, Operand], without: Container[Node] = ()) -> Subgraph:
    """With the new names wherever the old are read or assigned, and `without` some nodes, at any depth."""

    def name(x: Operand) -> Operand:
        return names.get(x, x)

    def target(x: Location) -> Location:
        new = name(x)
        assert isinstance(new, Location)
        return new

    def changed(node: Node) -> Node:
        if isinstance(node, Factor):
            return replace(node, output=node.output and target(node.output), inputs=tuple(map(name, node.inputs)))
        outputs = tuple(map(target, node.outputs))
        if isinstance(node, Gate):
            return Gate(outputs, name(node.selector), inside(node.then), inside(node.otherwise), node.span)
        return replace(
            node,
            outputs=outputs,
            count=name(node.count),
            position=target(node.position),
            states=tuple(map(target, node.states)),
            starts=tuple(map(name, node.starts)),
            body=inside(node.body),
        )

    def inside(body: Subgraph) -> Subgraph:
        nodes = [changed(node) for node in body.nodes if node not in without]
        return Subgraph(tuple(nodes), tuple(map(name, body.values)))

    return inside(subgraph)
