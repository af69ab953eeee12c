"""The programs that have exact answers, as graphs of discrete values alone.

A continuous draw becomes the number of a site that holds its distribution, and `variable(number)` stands for it in
expressions. A comparison of such an expression becomes a Boolean `choice`, and observing that it is 0 becomes a
`likelihood` of `zero(e)`.
"""

from typing import cast

from funfer.backends.binder.representation import Representations
from funfer.backends.distributions.table import has_record
from funfer.backends.exact.transforms import INVERTIBLE
from funfer.backends.nonlinear.algebra import real
from funfer.backends.nonlinear.expressions import Expression, Op
from funfer.backends.nonlinear.extract import Extracted, Rewriter
from funfer.backends.refusal import NoRule
from funfer.compiler.analysis.dependence import continuous, dependences
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import Factor, Graph, Plate, walk
from funfer.compiler.ir.imp import Location, Operand


def represent(graph: Graph) -> tuple[Extracted, Representations]:
    _refuse_functions_of_two_draws(graph)
    extracted = _Fragment(graph).extracted()
    return extracted, Representations(extracted.graph)


def _refuse_functions_of_two_draws(graph: Graph) -> None:
    """Refuses a factor whose two continuous operands have no source in common.

    If they have one, such as an array, then whether they come from one draw is seen only with the data.
    """
    varying = continuous(graph)
    # A search goes back only through these, so it finds nothing that a chain will compute later in its body.
    made_so_far: set[Operand] = set()

    def sources(operand: Operand) -> set[Operand]:
        return dependences(graph).sources([operand], through=_is_function, until=lambda x: x not in made_so_far)

    for node in walk(graph.body):
        made_so_far.update(varying.intersection(node.outputs))
        if isinstance(node, Plate):
            made_so_far.update(varying.intersection(node.states))
        if isinstance(node, Factor) and node.output in varying and _is_function(node):
            operands = [operand for operand in node.inputs if operand in varying]
            if len(operands) == 2 and varying.isdisjoint(sources(operands[0]) & sources(operands[1])):
                hint = "a real may be transformed and compared with known values, but not combined with another"
                raise NoRule("a function of two continuous draws", node.span, hint)


def _is_function(factor: Factor) -> bool:
    return factor.kind not in ("draw", "array", "item")


class _Fragment(Rewriter):
    """An argument that is an `Op` depends on a continuous draw. Any other is a value of the discrete graph."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph, set())
        self.algebra.forms.clear()

    def factor(self, factor: Factor, arguments: tuple[Expression, ...]) -> None:
        algebra, kind, output = self.algebra, factor.kind, factor.output
        if kind in ("draw", "density", "mass"):
            self._with_distribution(factor, arguments)
        elif kind in ("array", "item", "length") or not any(isinstance(argument, Op) for argument in arguments):
            super().factor(factor, arguments)
        elif kind == "observe":
            algebra.add_site("likelihood", None, (), Op("zero", arguments))
        elif kind == "within":
            algebra.add_site("choice", output, (imp.Constant(1, imp.INT),), Op("within", arguments, factor.detail))
        elif output and kind in INVERTIBLE:
            self.values[output] = algebra.bounded(Op(kind, arguments))
        else:
            what = (
                "a distribution with a continuous parameter" if kind == "require" else f"`{kind}` of a continuous value"
            )
            raise NoRule(what, factor.span)

    def _with_distribution(self, factor: Factor, arguments: tuple[Expression, ...]) -> None:
        """A draw, a density or a mass. Only a continuous draw and a mass need more than message passing gives."""
        algebra, output = self.algebra, factor.output
        family = factor.detail[0]
        if any(isinstance(argument, Op) for argument in arguments):
            raise NoRule("a draw that depends on a continuous value", factor.span)
        if not has_record(factor.detail) and family != "Categorical":
            raise NoRule(f"a draw from `{family}`", factor.span)
        if factor.kind != "mass" and not (output and output.type == imp.REAL):
            super().factor(factor, arguments)
            return
        self._require_inequalities(factor, arguments)
        if output:
            number = Location("", imp.INT)
            algebra.add_site("quantity", number, (), Op("drawn", arguments, factor.detail))
            self.values[output] = Op("variable", (number,))
        else:
            algebra.add_site("likelihood", None, (), Op("mass", arguments, factor.detail))

    def _require_inequalities(self, factor: Factor, arguments: tuple[Expression, ...]) -> None:
        """The binder does not see a draw that has become a site, so its constraints become ranges."""
        family = FAMILIES[factor.detail[0]]
        parameters = cast(tuple[Operand, ...], arguments[-len(family.parameters) :])
        for lower, upper, constraint in family.inequalities(parameters):
            gap = self.algebra.emit("-", *(real(side) if isinstance(side, float) else side for side in (upper, lower)))
            words = f"`{constraint.upper}` less `{constraint.lower}`"
            self.algebra.nodes.append(Factor("require", None, (gap,), factor.span, ("positive", words)))
