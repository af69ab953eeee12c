"""What the data decides: every location is a constant, known once the data is, or random."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import TypeVar

from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Plate, Subgraph, copies, flows, walk
from funfer.compiler.ir.imp import Location, Operand

T = TypeVar("T", bound=Hashable)


def analyse(inputs: tuple[imp.Input, ...], body: Subgraph, results: tuple[imp.Result, ...]) -> Graph:
    """An array's lengths are followed apart from its items: an array of draws has a known length."""
    affects: defaultdict[Hashable, list[Hashable]] = defaultdict(list)
    draws: list[Hashable] = []
    data: list[Hashable] = [part for given in inputs for location in given.locations for part in _whole(location)]

    def decides(source: Operand, targets: Iterable[Location]) -> None:
        affects[source] += [part for target in targets for part in _whole(target)]

    for node in walk(body):
        for source, target in copies(node):
            affects[source].append(target)
            if source.type.rank and target.type.rank:
                affects[_lengths(source)].append(_lengths(target))
        match node:
            case Gate():
                decides(node.selector, node.outputs)
            case Plate():
                decides(node.count, node.outputs)
            case Factor("draw" | "latent" | "choice", Location() as output):
                draws.append(output)
                for parameter in node.inputs:
                    affects[parameter].append(output)
                for parameter in node.inputs if output.type.rank else ():
                    affects[_lengths(parameter)].append(_lengths(output))
            case Factor("size" | "label", Location() as output):
                data.append(output)
            case Factor("length", Location() as output, (array,)):
                affects[_lengths(array)].append(output)
            case Factor("item", Location() as output, (_, position)):
                decides(position, [output])
            case Factor(_, Location() as output):
                for operand in node.inputs:
                    affects[operand].append(output)

    random, from_data = (frozenset(x for x in reachable(s, affects) if isinstance(x, Location)) for s in (draws, data))
    return Graph(inputs, body, results, random, from_data)


def continuous(graph: Graph, without: Collection[Operand] = ()) -> set[Operand]:
    """The reals that are computed from continuous draws, but not from those left out."""
    affects: defaultdict[Operand, list[Operand]] = defaultdict(list)
    draws: list[Operand] = []
    for node in walk(graph.body):
        for source, target in flows(node):
            affects[source] += [target] if target.type.base == "real" else []
        if isinstance(node, Factor) and node.kind == "draw" and node.outputs[0].type.base == "real":
            draws += node.outputs
    return reachable((draw for draw in draws if draw not in without), affects)


def computed_from(graph: Graph) -> dict[Operand, list[Operand]]:
    """The sources of what `flows` into each value."""
    sources: defaultdict[Operand, list[Operand]] = defaultdict(list)
    for node in walk(graph.body):
        for source, target in flows(node):
            sources[target].append(source)
    return sources


def checked_positions(graph: Graph) -> dict[Operand, Operand]:
    """For each position that has been checked against a length, the value that the program wrote."""
    return {n.outputs[0]: n.inputs[0] for n in walk(graph.body) if isinstance(n, Factor) and n.kind == "position"}


def reachable(starts: Iterable[T], edges: Mapping[T, Iterable[T]]) -> set[T]:
    pending = list(starts)
    found = set(pending)
    while pending:
        fresh = set(edges.get(pending.pop(), ())) - found
        found |= fresh
        pending += fresh
    return found


def _lengths(array: Operand) -> Hashable:
    return "lengths", array


def _whole(location: Location) -> list[Hashable]:
    return [location, _lengths(location)] if location.type.rank else [location]
