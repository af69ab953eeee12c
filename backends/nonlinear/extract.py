"""Leaving only known and linear values in a graph, by moving each nonlinear operation into the curves that use it.

Where a nonlinear value passes through an array, a gate or a plate, its leaves pass instead.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

from funfer.backends.distributions.densities import LOG_DENSITIES
from funfer.backends.nonlinear import priors
from funfer.backends.nonlinear.algebra import SMOOTH, Algebra, scaled_exp
from funfer.backends.nonlinear.expressions import Expression, Op, Slot, leaves, locations, overlay, with_leaves
from funfer.backends.nonlinear.priors import Law
from funfer.backends.nonlinear.uses import Uses
from funfer.backends.refusal import NoRule
from funfer.compiler.analysis.dependence import analyse, continuous
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, walk
from funfer.compiler.ir.imp import Location, Operand
from funfer.compiler.lowering import leaves as layout


@dataclass(frozen=True)
class Extracted:
    """A result with an entry in `families` is a quantity. That entry names the family that it is closest to."""

    graph: Graph
    families: tuple[str | None, ...]


def extract_nonlinear(graph: Graph, conjugate: set[Operand]) -> Extracted:
    """The `conjugate` draws are left as they are, with all that is computed from them."""
    return Rewriter(graph, conjugate).extracted()


def _family(value: Expression) -> str | None:
    if not isinstance(value, Op):
        return None
    return "Gamma" if scaled_exp(value) else "Beta" if value.name == "logistic" else "Transformed"


class Rewriter:
    def __init__(self, graph: Graph, conjugate: set[Operand]) -> None:
        self._graph, self._conjugate, self._uses = graph, conjugate, Uses(graph, continuous(graph))
        self.algebra = Algebra(continuous(graph, conjugate))
        self.values: dict[Operand, Expression] = {}
        checks = (node for node in walk(graph.body) if isinstance(node, Factor) and node.kind == "require")
        self._positive = {node.inputs[0] for node in checks if node.detail[0] == "positive"}

    def extracted(self) -> Extracted:
        graph, asked = self._graph, []
        self.algebra.nodes, values = self.subgraph(graph.body)
        for result, value in zip(graph.results, values, strict=True):
            self.algebra.span = result.span
            asked.append(self.ask(value) if isinstance(value, Op) else cast(Operand, value))
        body = Subgraph(tuple(self.algebra.nodes), tuple(asked))
        return Extracted(analyse(graph.inputs, body, graph.results), tuple(map(_family, values)))

    def _value(self, operand: Operand) -> Expression:
        return self.values.get(operand, operand)

    def subgraph(self, subgraph: Subgraph) -> tuple[list[Node], list[Expression]]:
        outside, self.algebra.nodes = self.algebra.nodes, []
        for node in subgraph.nodes:
            self.algebra.span = node.span
            if isinstance(node, Factor):
                self.factor(node, tuple(map(self._value, node.inputs)))
            else:
                self._block(node)
        nodes, self.algebra.nodes = self.algebra.nodes, outside
        return nodes, list(map(self._value, subgraph.values))

    def _keep(self, factor: Factor, arguments: Sequence[Expression]) -> None:
        self.algebra.nodes.append(replace(factor, inputs=cast(tuple[Operand, ...], tuple(arguments))))

    def factor(self, factor: Factor, arguments: tuple[Expression, ...]) -> None:
        algebra, kind, output = self.algebra, factor.kind, factor.output
        is_curved = any(isinstance(argument, Op) for argument in arguments)
        if kind in ("draw", "density", "mass"):
            self._distribution(factor, arguments)
        elif kind == "require" and not algebra.is_known(arguments[0]):
            priors.require(algebra, factor, arguments[0])
        elif algebra.is_linear(kind, arguments) or (kind in ("array", "item", "length", "observe") and not is_curved):
            self._keep(factor, arguments)
        elif kind == "observe" and factor.inputs[0].type == imp.BOOL:
            algebra.factor("likelihood", None, (), Op("log", arguments))
        elif kind == "length":
            self._keep(factor, locations(arguments[0])[:1])
        elif output:
            self.values[output] = self._curved(factor, output, arguments)
        else:
            raise NoRule("observing that a nonlinear function is 0", factor.span, "observe a draw around it instead")

    def _curved(self, factor: Factor, output: Location, arguments: tuple[Expression, ...]) -> Expression:
        algebra = self.algebra
        match factor.kind:
            case "array":
                return self._through(arguments, lambda items: algebra.emit("array", *items))
            case "item":
                items = {x: algebra.emit("item", x, cast(Operand, arguments[1])) for x in locations(arguments[0])}
                return with_leaves(arguments[0], lambda leaf: items[leaf] if isinstance(leaf, Location) else leaf)
            case "within" if output in self._uses.tested:
                Law(algebra, ("Bernoulli", "p"), [Op("within", arguments, factor.detail)]).choose(output)
                return output
            case "within":
                return Op("within", arguments, factor.detail)
            case "*" if factor.inputs[0] is factor.inputs[1] in self._positive and not scaled_exp(arguments[0]):
                return Op("variance", arguments[:1])
            case op if op in SMOOTH:
                return algebra.apply(op, *arguments)
            case "sum" | "dot":
                what = (
                    "a sum of nonlinear terms"
                    if any(isinstance(a, Op) for a in arguments)
                    else "`dot` of two random arrays"
                )
                raise NoRule(what, factor.span)
        raise NoRule(f"`{factor.kind}` of a continuous value", factor.span, "compare the value with bounds instead")

    def _distribution(self, factor: Factor, arguments: tuple[Expression, ...]) -> None:
        algebra, output, (family, *names) = self.algebra, factor.output, factor.detail
        values, parameters = arguments[: -len(names)], arguments[-len(names) :]
        is_known = all(map(algebra.is_known, arguments))
        is_gaussian = family in ("Gaussian", "MultivariateGaussian") and algebra.is_known(arguments[-1])
        is_linear = is_gaussian and not any(isinstance(argument, Op) for argument in arguments)
        is_discrete = not output or output.type.base != "real"
        if factor.kind != "mass" and (is_linear or (is_known and (is_discrete or output in self._conjugate))):
            self._keep(factor, arguments)
            return
        if (family, names[-1]) not in LOG_DENSITIES or family == "Categorical":
            raise NoRule(f"a `{family}` with these parameters", factor.span)
        law = Law(algebra, factor.detail, parameters)
        if not output:
            law.weigh(factor.kind, *values)
        elif output not in self._uses.consumed:
            self.values[output] = law.op("drawn")
        elif is_discrete:
            law.choose(output)
        elif family == "LogNormal" and algebra.is_known(parameters[1]) and not isinstance(parameters[0], Op):
            algebra.forms.add(logarithm := Location(output.name, imp.REAL))
            self._keep(replace(factor, output=logarithm, detail=("Gaussian", *names)), parameters)
            self.values[output] = algebra.apply("exp", logarithm)
        else:
            self.values[output] = law.latent(output.name, output in self._uses.bent)

    def _through(self, alternatives: Sequence[Expression], join: Callable[[list[Operand]], Location]) -> Expression:
        """One expression for the alternatives, each of whose leaves is made by joining theirs."""
        template, fillings = overlay(alternatives, self.algebra.forms)
        rank = max((leaf.type.rank for filling in fillings for leaf in filling.values()), default=0)
        if rank and any(Slot("choice", 0) in filling for filling in fillings):
            raise NoRule("a choice between arrays of different nonlinear functions", self.algebra.span)
        joined: dict[Slot | Operand, Expression] = {}
        for slot in dict.fromkeys(leaf for leaf in leaves(template) if isinstance(leaf, Slot)):
            zero = layout.zero(next(filling[slot].type for filling in fillings if slot in filling))
            joined[slot] = leaf = join([filling.get(slot, zero) for filling in fillings])
            if slot.sort == "form":
                self.algebra.forms.add(leaf)
        return with_leaves(template, lambda leaf: joined.get(leaf, leaf))

    def _block(self, node: Gate | Plate) -> None:
        cases = [
            self.subgraph(case) for case in ((node.body,) if isinstance(node, Plate) else (node.then, node.otherwise))
        ]
        self.algebra.span = node.span
        if isinstance(node, Plate) and node.states:
            starts = tuple(map(self._value, node.starts))
            if any(isinstance(value, Op) for value in (*starts, *cases[0][1])):
                raise NoRule("a chain whose state is a nonlinear function", node.span, "draw each state around it")
            node = replace(node, starts=cast(tuple[Operand, ...], starts))
        outputs: list[Location] = []
        yields: list[list[Operand]] = []

        def join(operands: list[Operand], output: Location | None = None) -> Location:
            outputs.append(
                output or Location("", operands[0].type.array if isinstance(node, Plate) else operands[0].type)
            )
            yields.append(operands)
            return outputs[-1]

        for output, *values in zip(node.outputs, *(values for _, values in cases), strict=True):
            if any(isinstance(value, Op) for value in values):
                self.values[output] = self._through(values, join)
            else:
                join(cast(list[Operand], values), output)
        inner = [Subgraph(tuple(nodes), tuple(row[k] for row in yields)) for k, (nodes, _) in enumerate(cases)]
        if isinstance(node, Plate):
            self.algebra.nodes.append(replace(node, outputs=tuple(outputs), body=inner[0]))
        else:
            self.algebra.nodes.append(replace(node, outputs=tuple(outputs), then=inner[0], otherwise=inner[1]))

    def ask(self, value: Op) -> Location:
        """The numbers of a result's quantities, in arrays of the result's shape."""
        algebra, arrays = self.algebra, [leaf for leaf in locations(value) if leaf.type.rank]
        if not arrays:
            algebra.factor("quantity", number := Location("", imp.INT), (), value)
            return number
        count, position = algebra.emit("length", arrays[0]), Location("", imp.INT)
        outside, algebra.nodes = algebra.nodes, []
        items: dict[Slot | Operand, Expression] = {array: algebra.emit("item", array, position) for array in arrays}
        number = self.ask(cast(Op, with_leaves(value, lambda leaf: items.get(leaf, leaf))))
        body, algebra.nodes = Subgraph(tuple(algebra.nodes), (number,)), outside
        numbers = Location("", number.type.array)
        algebra.nodes.append(Plate((numbers,), "for", count, position, (), (), body, algebra.span))
        return numbers
