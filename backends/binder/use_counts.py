"""Which random reals must become variables.

A draw whose value flows to one place only needs no variable: it travels as the noise of a linear form, and is
integrated out inside the site where it ends. Any value that is used twice is settled where it is made.
"""

from collections import Counter, defaultdict

from funfer.compiler.analysis.dependence import checked_positions, reachable
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Plate, Subgraph, copies, walk
from funfer.compiler.ir.imp import Operand

_MANY = 2


def shared(graph: Graph, discretised: set[Operand]) -> set[Operand]:
    """The values that may hold no noise. For an array or an event, that goes for the reals that it was made from.

    A `discretised` event is a variable itself.
    """
    repeated: set[Operand] = set()
    made_from: defaultdict[Operand, list[Operand]] = defaultdict(list)
    checked = checked_positions(graph)
    for node in walk(graph.body):
        for source, target in copies(node):
            if target.type != imp.REAL:
                made_from[target].append(source)
        if isinstance(node, Plate) and node.repetition == "scan":
            repeated.update(node.starts, node.body.values)
        elif isinstance(node, Factor) and node.output and node.output.type == imp.BOOL:
            made_from[node.output] += (
                () if node.output in discretised or node.kind in ("draw", "choice") else node.inputs
            )
        elif isinstance(node, Factor) and node.kind == "draw" and node.outputs[0].type.rank:
            made_from[node.outputs[0]] += node.inputs

    def uses(subgraph: Subgraph, position: Operand | None) -> Counter[tuple[Operand, bool]]:
        """Counts per run of the subgraph. A use is marked if it takes only the item at the plate's own position."""
        count = Counter((value, False) for value in subgraph.values)
        for node in subgraph.nodes:
            match node:
                case Factor("item", _, (array, at)):
                    own = checked.get(at) is position is not None
                    count[array, own] += 1 if own else _MANY
                case Factor("part"):
                    count.update(dict.fromkeys(((operand, False) for operand in node.inputs), _MANY))
                case Factor(kind) if kind not in ("length", "require"):
                    count.update((operand, False) for operand in node.inputs)
                case Gate():
                    count[node.selector, False] += 1
                    count.update(uses(node.then, position) | uses(node.otherwise, position))
                case Plate():
                    count.update((start, False) for start in node.starts)
                    inside = uses(node.body, node.position)
                    close(inside, node.states)
                    for (operand, own), times in inside.items():
                        count[operand, False] += times if own else _MANY
        close(count, [output for node in subgraph.nodes for output in node.outputs])
        return count

    def close(count: Counter[tuple[Operand, bool]], local: list[imp.Location] | tuple[imp.Location, ...]) -> None:
        repeated.update(x for x in local if count.pop((x, False), 0) + count.pop((x, True), 0) > 1)

    uses(graph.body, None)
    return reachable(repeated, made_from) & graph.random
