"""What the passes that rewrite draws need to know of a graph."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property

from funfer.compiler import imp
from funfer.compiler.analysis import continuous
from funfer.compiler.distributions import LOCATED
from funfer.compiler.graph import Factor, Graph, Node, Subgraph, copies, inner, read, walk
from funfer.compiler.imp import Operand

_SIGNED = (*LOCATED, "Uniform")


def reads(node: Node) -> Iterator[Operand]:
    """Each use of an operand by the node or inside it."""
    for part in walk(Subgraph((node,), ())):
        yield from read(part)
        yield from (value for case in inner(part) for value in case.values)


def is_real_draw(node: Node | None) -> bool:
    return isinstance(node, Factor) and node.kind == "draw" and node.outputs[0].type == imp.REAL


class Facts:
    def __init__(self, graph: Graph) -> None:
        outermost = (node for node in graph.body.nodes if isinstance(node, Factor))
        self.unrepeated = {output for node in outermost for output in node.outputs}
        self.graph, self.continuous = graph, continuous(graph)
        self.uses = Counter([*graph.body.values, *(x for node in graph.body.nodes for x in reads(node))])

    def is_plain(self, draw: Factor) -> bool:
        """Whether it is Gaussian noise that the engines integrate out as it stands."""
        return draw.detail[0] == "Gaussian" and draw.inputs[-1] not in self.continuous

    @cached_property
    def positive(self) -> set[Operand]:
        """Reals, and arrays of them, that are above zero in almost every run."""
        found: set[Operand] = set()

        def holds(x: Operand) -> bool:
            return x.value > 0 if isinstance(x, imp.Constant) else x in found

        def visit(subgraph: Subgraph) -> None:
            for node in subgraph.nodes:
                for case in inner(node):
                    visit(case)
                match node:
                    case Factor("draw", _, (first, *_), _, (family, *_)) if is_real_draw(node):
                        if family not in _SIGNED or (family == "Uniform" and (first == imp.ZERO or holds(first))):
                            found.update(node.outputs)
                    case Factor("exp" | "logistic"):
                        found.update(node.outputs)
                    case Factor("+" | "*" | "/" | "sqrt" | "**") if node.outputs[0].type == imp.REAL:
                        if all(map(holds, node.inputs[:1] if node.kind == "**" else node.inputs)):
                            found.update(node.outputs)
                    case _:
                        passed = list(copies(node))
                        found.update({y for _, y in passed} - {y for x, y in passed if not holds(x)})

        visit(self.graph.body)
        return found

    @cached_property
    def curved(self) -> set[Operand]:
        """The continuous values that are not linear in the draws."""
        found: set[Operand] = set()

        def visit(subgraph: Subgraph) -> None:
            for node in subgraph.nodes:
                for case in inner(node):
                    visit(case)
                if not isinstance(node, Factor):
                    found.update(y for x, y in copies(node) if x in found)
                elif node.kind == "draw":
                    found.update(node.outputs if node.detail[0] == "LogNormal" else ())
                elif node.output in self.continuous and (found.intersection(node.inputs) or self._bends(node)):
                    found.update(node.outputs)

        visit(self.graph.body)
        return found

    def _bends(self, factor: Factor) -> bool:
        varies = [x in self.continuous for x in factor.inputs]
        if factor.kind in ("*", "dot"):
            return all(varies)
        return varies[1] if factor.kind == "/" else factor.kind not in ("+", "-", "negate", "sum", "array", "item")
