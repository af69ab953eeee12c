"""Moving each operation out of the loops and branches on which its inputs do not depend.

A variance that every row computes from one sd is then computed once, and so is a covariance's Cholesky factor. Only an
operation that cannot fail may move, since it will run even where its place would not have been reached.
"""

from functools import partial

from funfer.backends.density.emitter import MATRIX_OPERATIONS
from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import DRAWS, Factor, Graph, Node, Plate, Subgraph, map_inner
from funfer.compiler.ir.imp import Operand


def hoisted(graph: Graph) -> Graph:
    return with_body(graph, _Hoister(graph).subgraph(graph.body, ()))


def _may_move(factor: Factor) -> bool:
    """An `item` may, since its position has been checked, and a check stays where it is."""
    is_pure = factor.output is not None and factor.kind not in (*DRAWS, "case")
    return is_pure and (factor.kind in MATRIX_OPERATIONS or not imp.can_fail(factor.kind, factor.inputs))


class _Hoister:
    """`_open` has the nodes so far of each subgraph around the one at hand. A value's depth is its place in that."""

    def __init__(self, graph: Graph) -> None:
        self._random = graph.random
        self._open: list[list[Node]] = []
        self._depths: dict[Operand, int] = {}

    def subgraph(self, subgraph: Subgraph, own: tuple[Operand, ...], in_branch: int = 0) -> Subgraph:
        """`in_branch` is the depth of the innermost case of a gate."""
        depth = len(self._open)
        self._open.append([])
        self._depths.update(dict.fromkeys(own, depth))
        for node in subgraph.nodes:
            target = depth
            if isinstance(node, Factor) and _may_move(node):
                target = max((self._depths.get(x, 0) for x in node.inputs), default=0)
                if node.kind in MATRIX_OPERATIONS and node.output not in self._random:
                    target = max(target, in_branch)  # the branch may be what keeps a singular matrix away
            bound = (node.position, *node.states) if isinstance(node, Plate) else ()
            below = in_branch if isinstance(node, Plate) else depth + 1
            placed = map_inner(node, partial(self.subgraph, own=bound, in_branch=below))
            self._open[target].append(placed)
            self._depths.update(dict.fromkeys(node.outputs, target))
        return Subgraph(tuple(self._open.pop()), subgraph.values)
