"""What is known of a graph's real values before any data: their signs, and whether they are linear in the draws.

The passes that rewrite draws ask this, because most of their rewrites hold only for some values. τ·z can be drawn
directly only if τ is not 0, and `not (x < a)` is `x >= a` only if x is a number.
"""

from collections.abc import Iterator
from functools import cached_property

from funfer.compiler.analysis.dependence import continuous, dependences
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import Factor, Graph, Node, Subgraph, copies, inner, uses, walk
from funfer.compiler.ir.imp import Operand

_LINEAR = ("+", "-", "negate", "sum", "array", "item")


def is_real_draw(node: Node | None) -> bool:
    return isinstance(node, Factor) and node.kind == "draw" and node.outputs[0].type == imp.REAL


def _innermost_first(subgraph: Subgraph) -> Iterator[Node]:
    """Every node, each after those inside it."""
    for node in subgraph.nodes:
        for case in inner(node):
            yield from _innermost_first(case)
        yield node


class RealValues:
    """Each set holds arrays too, for what is true of all their items. A pass adds the values that it makes."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.continuous = continuous(graph)

    @cached_property
    def use_counts(self) -> dict[Operand, int]:
        """How many places in the graph read each value."""
        return uses(self.graph.body)

    @cached_property
    def outermost(self) -> set[Operand]:
        """The outputs of the factors that are in no gate or plate."""
        return {output for node in self.graph.body.nodes if isinstance(node, Factor) for output in node.outputs}

    def is_gaussian_noise(self, draw: Factor) -> bool:
        """Whether it is a Gaussian of known variance, which the engines integrate out as it stands."""
        return draw.detail[0] == "Gaussian" and draw.inputs[-1] not in self.continuous

    @cached_property
    def positive(self) -> set[Operand]:
        """The values that are above zero in almost every run."""
        found: set[Operand] = set()

        def is_positive(x: Operand) -> bool:
            return x.value > 0 if isinstance(x, imp.Constant) else x in found

        def is_supported_above_zero(draw: Factor) -> bool:
            family = FAMILIES[draw.detail[0]]
            lower = family.bound(family.support.lower, draw.inputs)
            return lower >= 0.0 if isinstance(lower, float) else lower == imp.ZERO or is_positive(lower)

        for node in _innermost_first(self.graph.body):
            match node:
                case Factor("draw") if is_real_draw(node):
                    if is_supported_above_zero(node):
                        found.update(node.outputs)
                case Factor("exp" | "logistic" | "gaussianCdf"):
                    found.update(node.outputs)
                case Factor("+" | "*" | "/" | "sqrt" | "**") if node.outputs[0].type == imp.REAL:
                    # A power of a positive base is positive whatever its exponent.
                    deciding = node.inputs[:1] if node.kind == "**" else node.inputs
                    if all(map(is_positive, deciding)):
                        found.update(node.outputs)
                case _:
                    # A copy is positive if all that may be copied into it is.
                    targets = {target for _, target in copies(node)}
                    doubtful = {target for source, target in copies(node) if not is_positive(source)}
                    found.update(targets - doubtful)
        return found

    @cached_property
    def maybe_nan(self) -> set[Operand]:
        """The continuous values that may be no number, such as `log x`. Then every comparison with them is false."""

        def passes_nan_on(factor: Factor) -> bool:
            return factor.kind != "draw" and factor.output in self.continuous

        return dependences(self.graph).dependents(self._outside_domains(), through=passes_nan_on)

    def _outside_domains(self) -> Iterator[Operand]:
        """The logarithms, roots and fractional powers of what may be negative, and the factorisations."""
        non_negative: set[Operand] = set(self.positive)

        def is_non_negative(x: Operand) -> bool:
            return x.value >= 0 if isinstance(x, imp.Constant) else x in non_negative

        for node in walk(self.graph.body):
            match node:
                case Factor("**", _, (_, imp.Constant(power))) if power % 1 == 0:
                    if power % 2 == 0:
                        non_negative.update(node.outputs)
                case Factor("log" | "log10" | "log1p" | "sqrt" | "**", output, (x, *_)) if output in self.continuous:
                    if not is_non_negative(x):
                        yield from node.outputs
                case Factor("cholesky" | "solve", output) if output in self.continuous:
                    yield from node.outputs
                case Factor("abs"):
                    non_negative.update(node.outputs)
                case Factor("+" | "*" | "/" as op, _, (x, y)):
                    is_square = op == "*" and x == y
                    if is_square or (is_non_negative(x) and is_non_negative(y)):
                        non_negative.update(node.outputs)

    @cached_property
    def nonlinear(self) -> set[Operand]:
        """The continuous values that are not linear in the draws. A log-normal is held as `exp` of a Gaussian."""
        found: set[Operand] = set()
        for node in _innermost_first(self.graph.body):
            if not isinstance(node, Factor):
                found.update(target for source, target in copies(node) if source in found)
            elif node.kind == "draw":
                if node.detail[0] == "LogNormal":
                    found.update(node.outputs)
            elif node.output in self.continuous and (found.intersection(node.inputs) or not self._is_linear(node)):
                found.update(node.outputs)
        return found

    def _is_linear(self, factor: Factor) -> bool:
        """Whether it is linear in its continuous inputs."""
        if factor.kind in ("*", "dot"):
            return not self.continuous.issuperset(factor.inputs)
        if factor.kind == "/":
            return factor.inputs[1] not in self.continuous
        return factor.kind in _LINEAR
