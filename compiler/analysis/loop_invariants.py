"""The costly known values that a loop would compute again and again, though they are the same in every repeat.

    for x in xs do observe (y = sample (Gaussian(slope * (x - Array.sum xs), 1.0)))

would take time in the square of the number of rows. Such a value is not moved out of its loop, since computing it may
be an error, which only a run that reaches it must have. An engine computes it at its first use, and keeps it.
"""

from collections import defaultdict

from funfer.compiler.ir.graph import DRAWS, Factor, Graph, Node, Plate, Subgraph, inner, parts, reads
from funfer.compiler.ir.imp import Operand
from funfer.compiler.ir.primitives import ON_WHOLE_ARRAYS

_FEW_ITEMS = 8
# The kinds of factor that do something besides computing their output, even when all their inputs are known.
_WITH_EFFECTS = (*DRAWS, "quantity")


def loop_invariants(graph: Graph) -> dict[Plate, list[Node]]:
    """For each loop, the costly nodes inside it that are the same in all its repeats, but not in those of the next out.

    A value's *level* is how many of the loops around it it may depend on.
    """
    found: defaultdict[Plate, list[Node]] = defaultdict(list)
    levels: dict[Operand, int] = {}

    def visit(subgraph: Subgraph, loops: tuple[Plate, ...]) -> None:
        for node in subgraph.nodes:
            level = len(loops)
            if loops and _is_known_and_pure(node, graph):
                # What the node defines inside itself has no level yet.
                level = max((levels.get(operand, 0) for operand in reads(node)), default=0)
                if level < len(loops) and _is_costly(node):
                    found[loops[level]].append(node)
            inside = (*loops, node) if isinstance(node, Plate) else loops
            if isinstance(node, Plate):
                levels.update(dict.fromkeys((node.position, *node.states), len(inside)))
            for case in inner(node):
                visit(case, inside)
            levels.update(dict.fromkeys(node.outputs, level))

    visit(graph.body, ())
    return dict(found)


def _is_known_and_pure(node: Node, graph: Graph) -> bool:
    factors = [part for part in parts(node) if isinstance(part, Factor)]
    if any(factor.kind in _WITH_EFFECTS or (not factor.output and factor.kind != "require") for factor in factors):
        return False
    return graph.random.isdisjoint(reads(node))


def _is_costly(node: Node) -> bool:
    if isinstance(node, Factor):
        return node.kind in ("sum", "dot", *ON_WHOLE_ARRAYS) or (node.kind == "array" and len(node.inputs) > _FEW_ITEMS)
    return isinstance(node, Plate)
