"""Rewrites a graph so that it holds only known and linear values, and `NonlinearFactor`s.

A nonlinear operation leaves no node. It becomes an expression, which grows until a density, an observation or a result
uses it, and there becomes a site. So with Gaussian a and b,

    rate = exp(a + b * x);  density(y; Poisson(rate))

becomes the linear f = a + b * x and the site `likelihood(f, y)`, whose term is density(y, scaled_exp(1, f)).

Where a nonlinear value passes through an array, a gate or a plate, its leaves pass instead, and the expression is put
together again on the other side.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import NamedTuple, cast

from funfer.backends.distributions.table import has_record
from funfer.backends.nonlinear import priors
from funfer.backends.nonlinear.algebra import SMOOTH, Algebra, scaled_exp
from funfer.backends.nonlinear.expressions import (
    WHICH_TEMPLATE,
    Expression,
    Op,
    Slot,
    leaves,
    locations,
    overlay,
    with_leaves,
)
from funfer.backends.nonlinear.priors import SymbolicDistribution
from funfer.backends.nonlinear.uses import Uses
from funfer.backends.refusal import NoRule
from funfer.compiler.analysis.dependence import continuous, with_body
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, inner, walk
from funfer.compiler.ir.imp import Location, Operand
from funfer.compiler.lowering.leaves import zero
from funfer.compiler.passes.truncation import is_truncated_real, untruncated


class Transform(NamedTuple):
    """A Gaussian variable is the `name` (value, logarithm or log odds) of a `draw`, once that is divided by `scale`."""

    draw: Location
    name: str
    scale: Operand | None = None


@dataclass(frozen=True)
class Extracted:
    """`families` has, for each nonlinear result, the family that it is closest to, and `None` for any other.

    Under VMP, `labels` has the results that are the labels of a mixture's rows, each with that mixture's number.
    `transforms` has the variables that stand in for draws.
    """

    graph: Graph
    families: tuple[str | None, ...]
    labels: Mapping[Operand, int] = field(default_factory=dict)
    transforms: Mapping[Location, Transform] = field(default_factory=dict)


def extract_nonlinear(graph: Graph, conjugate: set[Operand]) -> Extracted:
    """The `conjugate` draws are left as they are, with all that is computed from them."""
    return Rewriter(graph, conjugate).extracted()


def _family(value: Expression) -> str | None:
    if not isinstance(value, Op):
        return None
    return "Gamma" if scaled_exp(value) else "Beta" if value.name == "logistic" else "Transformed"


def _transform(draw: Location, value: Expression) -> Transform:
    """Of a draw that has become this expression in its variable."""
    match value:
        case Location():
            return Transform(draw, "value")
        case _ if exponential := scaled_exp(value):
            return Transform(draw, "logarithm", exponential.scale)
        case _ if _has_logistic(value):
            return Transform(draw, "log odds")
    raise ValueError(f"saved posteriors have no name for the transform {value}")


def _has_logistic(value: Expression) -> bool:
    return isinstance(value, Op) and (value.name == "logistic" or any(map(_has_logistic, value.arguments)))


class Rewriter:
    """`values` has the expression for each location that the new graph no longer computes."""

    def __init__(self, graph: Graph, conjugate: set[Operand]) -> None:
        self._graph, self._conjugate, self._uses = graph, conjugate, Uses(graph, continuous(graph))
        self.algebra = Algebra(continuous(graph, conjugate))
        self.values: dict[Operand, Expression] = {}
        self._literals: dict[Operand, tuple[Expression, ...]] = {}  # the items of each array that is written out
        self._transforms: dict[Location, Transform] = {}
        checks = (node for node in walk(graph.body) if isinstance(node, Factor) and node.kind == "require")
        self._positive = {node.inputs[0] for node in checks if node.detail[0] == "positive"}

    def extracted(self) -> Extracted:
        graph, asked = self._graph, []
        self.algebra.nodes, values = self.subgraph(graph.body)
        for result, value in zip(graph.results, values, strict=True):
            self.algebra.span = result.span
            asked.append(self.ask(value) if isinstance(value, Op) else cast(Operand, value))
        body = Subgraph(tuple(self.algebra.nodes), tuple(asked))
        return Extracted(with_body(graph, body), tuple(map(_family, values)), transforms=self._transforms)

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
        inputs = cast(tuple[Operand, ...], tuple(arguments))
        self.algebra.nodes.append(factor if inputs == factor.inputs else replace(factor, inputs=inputs))

    def factor(self, factor: Factor, arguments: tuple[Expression, ...]) -> None:
        algebra, kind, output = self.algebra, factor.kind, factor.output
        is_nonlinear = any(isinstance(argument, Op) for argument in arguments)
        if kind == "array" and output:
            self._literals[output] = arguments
        if kind in ("draw", "density", "mass"):
            self._distribution(factor, arguments)
        elif kind == "require" and not algebra.is_known(arguments[0]):
            priors.require(algebra, factor, arguments[0])
        elif algebra.is_linear(kind, arguments) or (
            kind in ("array", "item", "length", "observe") and not is_nonlinear
        ):
            self._keep(factor, arguments)
        elif kind == "observe" and factor.inputs[0].type == imp.BOOL:
            algebra.add_site("likelihood", None, (), Op("log", arguments))
        elif kind == "length":
            self._keep(factor, locations(arguments[0])[:1])
        elif output:
            self.values[output] = self._nonlinear(factor, output, arguments)
        else:
            raise NoRule("observing that a nonlinear function is 0", factor.span, "observe a draw around it instead")

    def _nonlinear(self, factor: Factor, output: Location, arguments: tuple[Expression, ...]) -> Expression:
        algebra = self.algebra
        match factor.kind:
            case "array":
                return self._through(arguments, lambda items: algebra.emit("array", *items))
            case "item":
                items = {x: algebra.emit("item", x, cast(Operand, arguments[1])) for x in locations(arguments[0])}
                return with_leaves(arguments[0], lambda leaf: items[leaf] if isinstance(leaf, Location) else leaf)
            case "within" if output in self._uses.tested:
                # Something needs the comparison's outcome, so it becomes a draw that is certain given the inputs.
                indicator = Op("within", arguments, factor.detail)
                SymbolicDistribution(algebra, ("Bernoulli", "p"), [indicator]).add_choice(output)
                return output
            case "within":
                return Op("within", arguments, factor.detail)
            case "*" if self._squares_an_sd(factor) and not scaled_exp(arguments[0]):
                return Op("variance", arguments[:1])
            case "log_density" | "log_mass":
                distribution = SymbolicDistribution(algebra, factor.detail, arguments[1 - len(factor.detail) :])
                values = arguments[: 1 - len(factor.detail)]
                return algebra.bounded(distribution.likelihood(factor.kind.removeprefix("log_"), values))
            case "logsumexp" if terms := self._literals.get(factor.inputs[0]):
                return reduce(partial(algebra.apply, "log_add"), sorted(terms, key=algebra.is_known))
            case op if op in SMOOTH:
                return algebra.apply(op, *arguments)
            case "sum" | "dot" if any(isinstance(argument, Op) for argument in arguments):
                raise NoRule("a sum of nonlinear terms", factor.span)
            case "dot":
                raise NoRule("`dot` of two random arrays", factor.span)
            case "logsumexp":
                raise NoRule("`logSumExp` or `softmax` of continuous values that are not written out", factor.span)
            case "argsort":
                raise NoRule("an order or a selection that a continuous value decides", factor.span)
            case "cholesky" | "solve":
                raise NoRule(f"`Matrix.{factor.kind}` of a continuous matrix", factor.span)
        raise NoRule(f"`{factor.kind}` of a continuous value", factor.span, "compare the value with bounds instead")

    def _squares_an_sd(self, product: Factor) -> bool:
        left, right = product.inputs
        return left is right and left in self._positive

    def _has_closed_rule(self, factor: Factor, arguments: tuple[Expression, ...]) -> bool:
        """Whether the binder takes this draw or density as it stands."""
        algebra, output = self.algebra, factor.output
        if factor.kind == "mass" or any(isinstance(argument, Op) for argument in arguments):
            return False
        if factor.detail[0] in ("Gaussian", "MultivariateGaussian") and algebra.is_known(arguments[-1]):
            return True
        needs_no_gaussian = not output or output.type.base != "real" or output in self._conjugate
        return needs_no_gaussian and all(map(algebra.is_known, arguments))

    def _distribution(self, factor: Factor, arguments: tuple[Expression, ...]) -> None:
        algebra, output, (family, *names) = self.algebra, factor.output, factor.detail
        if self._has_closed_rule(factor, arguments):
            self._keep(factor, arguments)
            return
        if not has_record(factor.detail):
            raise NoRule(f"a `{family}` with these parameters", factor.span)
        observed, parameters = arguments[: -len(names)], arguments[-len(names) :]
        distribution = SymbolicDistribution(algebra, factor.detail, parameters)
        if not output:
            distribution.add_likelihood(factor.kind, *observed)
        elif output not in self._uses.consumed:
            self.values[output] = distribution.prediction()
        elif output.type.base != "real":
            distribution.add_choice(output)
        elif is_truncated_real(factor) and not (output in self._uses.needs_support and distribution.has_transform):
            self._observe_bounds(factor)
        elif family == "LogNormal" and algebra.is_known(parameters[1]) and not isinstance(parameters[0], Op):
            # Its logarithm is a linear Gaussian draw, which needs no site.
            logarithm = Location(output.name, imp.REAL)
            algebra.forms.add(logarithm)
            self._keep(replace(factor, output=logarithm, detail=("Gaussian", *names)), parameters)
            self.values[output] = algebra.apply("exp", logarithm)
            self._transforms[logarithm] = Transform(output, "logarithm")
        else:
            self.values[output] = distribution.add_latent(output.name, needs_support=output in self._uses.needs_support)
            latent = next(
                node for node in reversed(algebra.nodes) if isinstance(node, Factor) and node.kind == "latent"
            )
            self._transforms[latent.outputs[0]] = _transform(output, self.values[output])

    def _observe_bounds(self, truncated: Factor) -> None:
        for step in untruncated(truncated, lambda bound: not self.algebra.is_known(self._value(bound))):
            arguments = tuple(map(self._value, step.inputs))
            is_linear = self.algebra.is_linear(step.kind, arguments)
            if step.kind == "-" and is_linear and not all(map(self.algebra.is_known, arguments)):
                self.algebra.forms.update(step.outputs)
            self.factor(step, arguments)

    def _through(self, alternatives: Sequence[Expression], join: Callable[[list[Operand]], Location]) -> Expression:
        """One expression for the alternatives, each of whose leaves is made by joining theirs."""
        template, fillings = overlay(alternatives, self.algebra.forms)
        rank = max((leaf.type.rank for filling in fillings for leaf in filling.values()), default=0)
        if rank and any(WHICH_TEMPLATE in filling for filling in fillings):
            raise NoRule("a choice between arrays of different nonlinear functions", self.algebra.span)
        joined: dict[Slot | Operand, Expression] = {}
        for slot in dict.fromkeys(leaf for leaf in leaves(template) if isinstance(leaf, Slot)):
            unused = zero(next(filling[slot].type for filling in fillings if slot in filling))
            joined[slot] = leaf = join([filling.get(slot, unused) for filling in fillings])
            if slot.sort == "form":
                self.algebra.forms.add(leaf)
        return with_leaves(template, lambda leaf: joined.get(leaf, leaf))

    def _block(self, node: Gate | Plate) -> None:
        """A nonlinear output is replaced by one new output for each of its leaves."""
        nodes_by_case, values_by_case = zip(*map(self.subgraph, inner(node)), strict=True)
        self.algebra.span = node.span
        if isinstance(node, Plate) and node.states:
            node = replace(node, starts=self._linear_starts(node, values_by_case[0]))
        # For each output, the operand that each case gives it.
        yielded: dict[Location, list[Operand]] = {}

        def new_output(operands: list[Operand]) -> Location:
            output = Location("", operands[0].type.array if isinstance(node, Plate) else operands[0].type)
            yielded[output] = operands
            return output

        for output, *values in zip(node.outputs, *values_by_case, strict=True):
            if any(isinstance(value, Op) for value in values):
                self.values[output] = self._through(values, new_output)
            else:
                yielded[output] = values
        cases = [
            Subgraph(tuple(nodes), tuple(operands[case] for operands in yielded.values()))
            for case, nodes in enumerate(nodes_by_case)
        ]
        if isinstance(node, Plate):
            self.algebra.nodes.append(replace(node, outputs=tuple(yielded), body=cases[0]))
        else:
            self.algebra.nodes.append(replace(node, outputs=tuple(yielded), then=cases[0], otherwise=cases[1]))

    def _linear_starts(self, chain: Plate, next_states: Sequence[Expression]) -> tuple[Operand, ...]:
        starts = tuple(map(self._value, chain.starts))
        if any(isinstance(state, Op) for state in (*starts, *next_states)):
            raise NoRule("a chain whose state is a nonlinear function", chain.span, "draw each state around it")
        return cast(tuple[Operand, ...], starts)

    def ask(self, value: Op) -> Location:
        """The numbers of a result's quantities, in arrays of the result's shape."""
        algebra, arrays = self.algebra, [leaf for leaf in locations(value) if leaf.type.rank]
        if not arrays:
            algebra.add_site("quantity", number := Location("", imp.INT), (), value)
            return number
        count, position = algebra.emit("length", arrays[0]), Location("", imp.INT)
        outside, algebra.nodes = algebra.nodes, []
        items: dict[Slot | Operand, Expression] = {array: algebra.emit("item", array, position) for array in arrays}
        number = self.ask(cast(Op, with_leaves(value, lambda leaf: items.get(leaf, leaf))))
        body, algebra.nodes = Subgraph(tuple(algebra.nodes), (number,)), outside
        numbers = Location("", number.type.array)
        algebra.nodes.append(Plate((numbers,), "for", count, position, (), (), body, algebra.span))
        return numbers
