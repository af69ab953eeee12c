"""Rewriting draws and observations as coordinates and terms of the log density.

    s ~ HalfCauchy(5)                       s = latent bounded(0, ∞);  prior(log_density(s; HalfCauchy(5)))
    density(y; Gaussian(m, s))    becomes   weigh(log_density(y; Gaussian(m, s)))
    observe c                               weigh(log_indicator(c))

An observed inequality is a wall, where the density drops to 0. If one side of it is a draw, that draw's transform can
keep it on the right side instead. Which draw it is shows only with the data, so each that might be gets two *limits*,
which `runtime/density/limits.py` fills in. A discrete draw becomes a `case`, which `summing` sums over.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from funfer.backends.density import shortcuts, vectors
from funfer.backends.density.emitter import Emitter, integer, real
from funfer.backends.density.scalars import ScalarDraws, meets_constraints
from funfer.backends.distributions.table import has_record
from funfer.backends.forward.ranges import Ranges
from funfer.backends.refusal import NoRule
from funfer.compiler.analysis.dependence import COPIES, NEEDS, dependences, with_body
from funfer.compiler.analysis.signs import RealValues
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES, ArrayConstraint
from funfer.compiler.ir.graph import (
    ABOVE_ALL,
    BELOW_ALL,
    Factor,
    Gate,
    Graph,
    Node,
    Subgraph,
    map_inner,
    parts,
    read,
    walk,
)
from funfer.compiler.ir.imp import ZERO, Operand
from funfer.compiler.passes import checks

_BOUNDS = {"positive": (0.0, math.inf, "<"), "non-negative": (0.0, math.inf, "<="), "probability": (0.0, 1.0, "<=")}


def with_terms(graph: Graph) -> Graph:
    rewriter = _Rewriter(graph)
    body = rewriter.subgraph(graph.body)
    probes = [Factor("latent", rewriter.probe, (), node.span, ("probe",)) for node in body.nodes[:1]]
    return with_body(graph, Subgraph((*probes, *body.nodes), body.values))


def log_density(emit: Emitter, detail: Sequence[str], value: Operand, parameters: Sequence[Operand]) -> Operand:
    """Of any distribution. For a discrete one it is the log probability."""
    if has_record(detail):
        return emit("log_density", value, *parameters, detail=detail)
    if detail[0] != "Categorical":
        return vectors.log_density(emit, detail, value, parameters)
    [weights] = parameters
    is_position = emit.branch(
        emit(">=", value, integer(0)), lambda: emit("<", value, emit("length", weights)), lambda: imp.FALSE
    )
    log_weight = emit.branch(is_position, lambda: emit("log", emit.item(weights, value)), lambda: BELOW_ALL)
    return emit("-", log_weight, emit("log", emit("sum", weights)))


class _Rewriter:
    def __init__(self, graph: Graph) -> None:
        self._graph, self._reals = graph, RealValues(graph)
        self._ranges = Ranges(graph, self._reals)
        self._makers: dict[Operand, Node] = {output: node for node in walk(graph.body) for output in node.outputs}
        self._orders: dict[Node, list[tuple[Operand, Operand]]] = {}
        self._find_orders(graph.body)
        gates = (node for node in walk(graph.body) if isinstance(node, Gate) and node.selector in graph.random)
        self._optional = {part for gate in gates for part in parts(gate) if isinstance(part, Factor)}
        self.probe = imp.Location("", imp.REAL)
        self._discrete = _only_discrete(graph)
        sides = [side for pairs in self._orders.values() for pair in pairs for side in pair]
        self._limited = dependences(graph).sources(sides, along=COPIES)

    def _find_orders(self, subgraph: Subgraph) -> None:
        """The inequalities that every run must satisfy, by the factor that demands them."""
        for node in subgraph.nodes:
            if isinstance(node, Factor):
                self._orders[node] = self._inequalities(node)
            elif self._graph.random.isdisjoint(read(node)[:1]):
                for case in (node.then, node.otherwise) if isinstance(node, Gate) else (node.body,):
                    self._find_orders(case)

    def _inequalities(self, factor: Factor) -> list[tuple[Operand, Operand]]:
        """Each as its lesser side and its greater."""
        x: Operand
        lower: Operand
        upper: Operand
        if factor.kind == "require" and factor.detail[0] in _BOUNDS and self._is_in_doubt(factor):
            x, (least, greatest, _) = factor.inputs[0], _BOUNDS[factor.detail[0]]
            lower, upper = real(least), real(greatest)
        elif factor.kind == "observe" and (test := self._made_by("within", factor.inputs[0])):
            x, lower, upper = test.inputs
        elif factor.kind == "density" and FAMILIES[factor.detail[0]].base and factor.inputs[0].type == imp.REAL:
            x, lower, upper, *_ = factor.inputs
        else:
            return []
        if x.type != imp.REAL:
            return []
        if (difference := self._made_by("-", x)) and (lower, upper) in ((ZERO, ABOVE_ALL), (BELOW_ALL, ZERO)):
            left, right = difference.inputs
            return [(right, left) if lower == ZERO else (left, right)]
        return [pair for pair in ((lower, x), (x, upper)) if BELOW_ALL not in pair and ABOVE_ALL not in pair]

    def _made_by(self, kind: str, value: Operand) -> Factor | None:
        maker = self._makers.get(value)
        return maker if isinstance(maker, Factor) and maker.kind == kind else None

    def _is_in_doubt(self, check: Factor) -> bool:
        return check.inputs[0] in self._reals.continuous and not self._ranges.always_holds(check)

    def subgraph(self, subgraph: Subgraph) -> Subgraph:
        nodes: list[Node] = []
        for node in subgraph.nodes:
            if isinstance(node, Factor):
                emit = Emitter(node.span)
                self._factor(emit, node)
                nodes += emit.nodes
            else:
                nodes.append(map_inner(node, self.subgraph))
        return Subgraph(tuple(nodes), subgraph.values)

    def _factor(self, emit: Emitter, factor: Factor) -> None:
        for pair in self._orders.get(factor, ()):
            emit.effect("order", *pair)
        is_random = not self._graph.random.isdisjoint(factor.inputs)
        match factor.kind:
            case "draw" if not FAMILIES[factor.detail[0]].is_discrete:
                self._check_constraints(emit, factor, factor.inputs)
                self._draw(emit, factor)
            case "draw":
                self._check_constraints(emit, factor, factor.inputs)
                self._discrete_draw(emit, factor)
            case "density":
                self._check_constraints(emit, factor, factor.inputs[1:])
                emit.effect("weigh", self._likelihood(emit, factor))
            case "mass":
                self._check_constraints(emit, factor, factor.inputs[2:])
                if FAMILIES[factor.detail[0]].constraints:
                    emit.effect(
                        "weigh", emit("log_indicator", meets_constraints(emit, factor.detail, factor.inputs[2:]))
                    )
                emit.effect("weigh", emit("log_mass", *factor.inputs, detail=factor.detail))
            case "observe":
                self._observe(emit, factor.inputs[0])
            case "require" if is_random:
                if factor.detail[0] in _BOUNDS and not self._ranges.always_holds(factor):
                    _require(emit, factor.inputs[0], factor.detail[0])
            case _:
                emit.nodes.append(factor)

    def _likelihood(self, emit: Emitter, density: Factor) -> Operand:
        value, *parameters = density.inputs
        is_only_last_active = self._graph.random.intersection(density.inputs) - self._discrete == {parameters[-1]}
        match density.detail if is_only_last_active else ():
            case "Poisson", _:
                exponential = self._made_by("exp", parameters[0])
                return shortcuts.poisson(emit, value, parameters[0], exponential.inputs[0] if exponential else None)
            case "Binomial", _, last:
                return (shortcuts.binomial if last == "p" else shortcuts.binomial_logit)(emit, value, *parameters)
        return log_density(emit, density.detail, value, parameters)

    def _check_constraints(self, emit: Emitter, factor: Factor, parameters: tuple[Operand, ...]) -> None:
        """Where they are random, a broken one leaves the density no number, which counts as 0."""
        if self._graph.random.isdisjoint(parameters):
            emit.nodes += checks.of_constraints(replace(factor, inputs=parameters))
        if ArrayConstraint.ENOUGH_DEGREES in FAMILIES[factor.detail[0]].constraints:
            spare = vectors.spare_degrees(emit, *parameters)
            if parameters[0] in self._graph.random:
                _require(emit, spare, "positive")
            else:
                emit.effect("require", spare, detail=("positive", "`df` less the number of rows, plus 1, in `Wishart`"))

    def _draw(self, emit: Emitter, draw: Factor) -> None:
        [output] = draw.outputs
        scalars = ScalarDraws(emit, output.name, draw in self._optional)
        if has_record(draw.detail):
            scalars.draw(draw.detail, draw.inputs, output in self._limited, output)
        else:
            emit.copy(vectors.draw(emit, scalars, draw.detail, draw.inputs), output)

    def _observe(self, emit: Emitter, value: Operand) -> None:
        if value in self._reals.continuous:
            hint = "observe a draw around it instead, with a little noise"
            raise NoRule("an observation without noise", emit.span, hint)
        if value.type == imp.REAL and value in self._graph.random:
            raise NoRule("observing a real that a discrete draw decides", emit.span, "compare it with `=` in an `if`")
        holds = value if value.type == imp.BOOL else emit("=", value, imp.Constant(0, value.type))
        emit.effect("weigh", emit("log_indicator", holds))

    def _discrete_draw(self, emit: Emitter, draw: Factor) -> None:
        [output], count = draw.outputs, self._number_of_values(emit, draw)
        value = emit("case", count)
        emit.copy(emit("=", value, integer(1)) if output.type == imp.BOOL else value, output)
        if self._is_cut(draw):
            is_near_cut = emit(">=", emit("*", integer(4), value), emit("*", integer(3), count))
            emit.effect("weigh", emit("*", self.probe, emit("select", is_near_cut, imp.ONE, ZERO)))
        log_probability = log_density(emit, draw.detail, output, draw.inputs)
        if draw in self._optional and not self._graph.random.isdisjoint(draw.inputs):
            # Where its branch is not taken its parameters may be out of range, so there each value is as likely.
            log_count = emit("log", emit("real", count))
            emit.effect("prior", emit("negate", log_count))
            emit.effect("weigh", emit("+", log_probability, log_count))
        else:
            emit.effect("prior", log_probability)

    def _is_cut(self, draw: Factor) -> bool:
        is_unbounded = has_record(draw.detail) and FAMILIES[draw.detail[0]].support.upper == math.inf
        return is_unbounded and not self._discrete.issuperset(self._graph.random.intersection(draw.inputs))

    def _number_of_values(self, emit: Emitter, draw: Factor) -> Operand:
        family = FAMILIES[draw.detail[0]]
        greatest = family.bound(family.support.upper, draw.inputs)
        if family.yields == "bool":
            return integer(2)
        if family.yields == "position":
            return emit("length", draw.inputs[0])
        if not isinstance(greatest, float):
            return emit("+", greatest, integer(0 if family.support.excludes_upper else 1))
        return emit("cut") if self._is_cut(draw) else emit("reach", *draw.inputs, detail=draw.detail)


def _only_discrete(graph: Graph) -> set[Operand]:
    """The random values that the setup knows in each case, since no continuous draw has a say in them."""
    draws = [node for node in walk(graph.body) if isinstance(node, Factor) and node.kind == "draw"]
    discrete = {draw for draw in draws if FAMILIES[draw.detail[0]].is_discrete}
    active = dependences(graph).descendants(set(draws) - discrete, NEEDS, lambda vertex: vertex not in discrete)
    return {x for x in graph.random if x not in active}


def _require(emit: Emitter, parameter: Operand, allowed: str) -> Operand:
    """A parameter that chance puts out of range gives the run the weight zero."""
    if parameter.type.rank:
        return emit.each(emit("length", parameter), lambda i: _require(emit, emit.item(parameter, i), allowed))
    lower, upper, strictness = _BOUNDS[allowed]
    number = emit("real", parameter) if parameter.type == imp.INT else parameter
    is_in_range = emit("within", number, real(lower), real(upper), detail=(strictness, "<="))
    emit.effect("weigh", emit("log_indicator", is_in_range))
    return imp.TRUE
