"""What the passes that rewrite draws need to know of a graph."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

from funfer.compiler.analysis.dependence import continuous, reachable
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import LOCATED
from funfer.compiler.ir.graph import Factor, Graph, Node, Subgraph, copies, flows, inner, uses, walk
from funfer.compiler.ir.imp import Operand

_SIGNED = (*LOCATED, "Uniform")


def is_real_draw(node: Node | None) -> bool:
    return isinstance(node, Factor) and node.kind == "draw" and node.outputs[0].type == imp.REAL


def _in_order(subgraph: Subgraph) -> Iterator[Node]:
    """Every node, each after those inside it."""
    for node in subgraph.nodes:
        for case in inner(node):
            yield from _in_order(case)
        yield node


class Facts:
    def __init__(self, graph: Graph) -> None:
        outermost = (node for node in graph.body.nodes if isinstance(node, Factor))
        self.unrepeated = {output for node in outermost for output in node.outputs}
        self.graph, self.continuous = graph, continuous(graph)
        self.uses = uses(graph.body)

    def is_plain(self, draw: Factor) -> bool:
        """Whether it is Gaussian noise that the engines integrate out as it stands."""
        return draw.detail[0] == "Gaussian" and draw.inputs[-1] not in self.continuous

    @cached_property
    def positive(self) -> set[Operand]:
        """Reals, and arrays of them, that are above zero in almost every run."""
        found: set[Operand] = set()

        def holds(x: Operand) -> bool:
            return x.value > 0 if isinstance(x, imp.Constant) else x in found

        for node in _in_order(self.graph.body):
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
        return found

    @cached_property
    def undefined(self) -> set[Operand]:
        """The continuous values that may be no number, such as `log x`. Then every comparison with them is false."""
        unsigned: set[Operand] = set(self.positive)
        affects: defaultdict[Operand, list[Operand]] = defaultdict(list)
        roots: list[Operand] = []

        def is_unsigned(x: Operand) -> bool:
            return x.value >= 0 if isinstance(x, imp.Constant) else x in unsigned

        for node in walk(self.graph.body):
            match node:
                case Factor("draw"):
                    continue
                case Factor("**", _, (_, imp.Constant(power))) if power % 1 == 0:
                    unsigned.update(node.outputs if power % 2 == 0 else ())
                case Factor("log" | "sqrt" | "**", output, (x, *_)) if output in self.continuous:
                    roots += () if is_unsigned(x) else node.outputs
                case Factor("abs"):
                    unsigned.update(node.outputs)
                case Factor("+" | "*" | "/" as op, _, (x, y)):
                    if (op == "*" and x == y) or (is_unsigned(x) and is_unsigned(y)):
                        unsigned.update(node.outputs)
            for source, target in flows(node):
                affects[source] += [target] if target in self.continuous else []
        return reachable(roots, affects)

    @cached_property
    def curved(self) -> set[Operand]:
        """The continuous values that are not linear in the draws."""
        found: set[Operand] = set()

        for node in _in_order(self.graph.body):
            if not isinstance(node, Factor):
                found.update(y for x, y in copies(node) if x in found)
            elif node.kind == "draw":
                found.update(node.outputs if node.detail[0] == "LogNormal" else ())
            elif node.output in self.continuous and (found.intersection(node.inputs) or self._bends(node)):
                found.update(node.outputs)
        return found

    def _bends(self, factor: Factor) -> bool:
        varies = [x in self.continuous for x in factor.inputs]
        if factor.kind in ("*", "dot"):
            return all(varies)
        return varies[1] if factor.kind == "/" else factor.kind not in ("+", "-", "negate", "sum", "array", "item")
