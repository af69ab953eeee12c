"""The programs that have exact answers, as graphs of discrete values alone.

A continuous draw becomes the number of a site that holds its law, and `variable(number)` stands for it in expressions.
A comparison of such an expression becomes a Boolean `choice`, and observing that it is 0 a `likelihood` of `zero(e)`.
"""

from collections import defaultdict

from funfer.backends.binder.representation import Representations
from funfer.backends.distributions.densities import LOG_DENSITIES
from funfer.backends.exact.transforms import INVERTIBLE
from funfer.backends.nonlinear.expressions import Expression, Op
from funfer.backends.nonlinear.extract import Extracted, Rewriter
from funfer.backends.refusal import NoRule
from funfer.compiler.analysis.dependence import continuous, reachable
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Graph, copies, walk
from funfer.compiler.ir.imp import Location, Operand


def represent(graph: Graph) -> tuple[Extracted, Representations]:
    _refuse_pairs(graph)
    extracted = _Fragment(graph).extracted()
    return extracted, Representations(extracted.graph)


def _refuse_pairs(graph: Graph) -> None:
    """Where two operands may come from one draw, whether they do is seen only with the data."""
    varying = continuous(graph)
    sources: defaultdict[Operand, list[Operand]] = defaultdict(list)
    for node in walk(graph.body):
        for source, target in copies(node):
            sources[target].append(source)
        if isinstance(node, Factor) and node.output in varying and node.kind not in ("draw", "array", "item"):
            sources[node.outputs[0]] += (random := [operand for operand in node.inputs if operand in varying])
            if len(random) == 2 and varying.isdisjoint(reachable(random[:1], sources) & reachable(random[1:], sources)):
                hint = "a real may be transformed and compared with known values, but not combined with another"
                raise NoRule("a function of two continuous draws", node.span, hint)


class _Fragment(Rewriter):
    def __init__(self, graph: Graph) -> None:
        super().__init__(graph, set())
        self.algebra.forms.clear()

    def factor(self, factor: Factor, arguments: tuple[Expression, ...]) -> None:
        algebra, kind, output = self.algebra, factor.kind, factor.output
        if kind in ("draw", "density", "mass"):
            self._law(factor, arguments)
        elif kind in ("array", "item", "length") or not any(isinstance(argument, Op) for argument in arguments):
            super().factor(factor, arguments)
        elif kind == "observe":
            algebra.factor("likelihood", None, (), Op("zero", arguments))
        elif kind == "within":
            algebra.factor("choice", output, (imp.Constant(1, imp.INT),), Op("within", arguments, factor.detail))
        elif output and kind in INVERTIBLE:
            self.values[output] = algebra.bounded(Op(kind, arguments))
        else:
            what = (
                "a distribution with a continuous parameter" if kind == "require" else f"`{kind}` of a continuous value"
            )
            raise NoRule(what, factor.span)

    def _law(self, factor: Factor, arguments: tuple[Expression, ...]) -> None:
        algebra, output, (family, *names) = self.algebra, factor.output, factor.detail
        if any(isinstance(argument, Op) for argument in arguments):
            raise NoRule("a draw that depends on a continuous value", factor.span)
        if (family, names[-1]) not in LOG_DENSITIES:
            raise NoRule(f"a draw from `{family}`", factor.span)
        if factor.kind != "mass" and not (output and output.type == imp.REAL):
            super().factor(factor, arguments)
            return
        if family == "Uniform":
            width: Operand = algebra.emit(
                "-", *(x for x in arguments[:-3:-1] if isinstance(x, Location | imp.Constant))
            )
            algebra.nodes.append(Factor("require", None, (width,), factor.span, ("positive", "`hi` less `lo`")))
        if output:
            algebra.factor("quantity", number := Location("", imp.INT), (), Op("drawn", arguments, factor.detail))
            self.values[output] = Op("variable", (number,))
        else:
            algebra.factor("likelihood", None, (), Op("mass", arguments, factor.detail))
