"""A graph with some of its outermost draws *cut*: each becomes a function of a new input, its coordinate u.

The draw's prior stays, as the density of u. So the evidence of the new graph is the joint density of u and the data.

| Draw | Value | u = 0 is |
|---|---|---|
| from the whole line, or its exponential | location + scale × u | the prior's centre |
| positive | typical size × eᵘ | of the prior's size |
| between bounds | lower + (upper − lower) logistic(u) | half way |
| discrete | u, a whole number below its count | the least value |
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from funfer.backends.density.emitter import Emitter, integer, real
from funfer.backends.distributions.record import Positive
from funfer.backends.distributions.table import has_record, record_for
from funfer.compiler.analysis.dependence import analyse
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import ABOVE_ALL, BELOW_ALL, Factor, Graph, Node, Subgraph
from funfer.compiler.ir.imp import ONE, ZERO, Location, Operand
from funfer.compiler.passes import checks
from funfer.runtime import schema
from funfer.runtime.abi.plan import HIDDEN


@dataclass(frozen=True)
class Cut:
    """`count` is the number of a discrete draw's values."""

    draw: Factor
    coordinate: imp.Input
    count: Operand | None


def can_be_cut(node: Node) -> bool:
    if not (isinstance(node, Factor) and node.kind == "draw"):
        return False
    family = FAMILIES[node.detail[0]]
    if family.is_discrete:
        return family.yields != "int" or isinstance(family.support.upper, str)
    if family.base:  # the data may give an infinite bound, which the transform could not take
        bounds = node.inputs[:2]
        return all(isinstance(bound, imp.Constant) for bound in bounds) and bounds != (BELOW_ALL, ABOVE_ALL)
    return has_record(node.detail)


def conditioned(graph: Graph, draws: Collection[Node]) -> tuple[Graph, list[Cut]]:
    nodes: list[Node] = []
    cuts: list[Cut] = []
    for node in graph.body.nodes:
        if node not in draws:
            nodes.append(node)
            continue
        assert isinstance(node, Factor)
        emit, is_discrete = Emitter(node.span), FAMILIES[node.detail[0]].is_discrete
        u = Location("", imp.INT if is_discrete else imp.REAL)
        declaration = schema.Input(f"{HIDDEN}cut {len(cuts)}", schema.Scalar(u.type.base))
        emit.nodes += checks.of_constraints(node)
        count = _cut_discrete(emit, node, u) if is_discrete else None
        if not is_discrete:
            emit.copy(_cut_continuous(emit, node, u), node.outputs[0])
        cuts.append(Cut(node, imp.Input(declaration, (u,), node.span), count))
        nodes += emit.nodes
    inputs = (*graph.inputs, *(cut.coordinate for cut in cuts))
    return analyse(inputs, Subgraph(tuple(nodes), graph.body.values), graph.results), cuts


def _cut_discrete(emit: Emitter, draw: Factor, u: Location) -> Operand:
    """Returns the count."""
    family, [output] = FAMILIES[draw.detail[0]], draw.outputs
    emit.copy(emit("=", u, integer(1)) if family.yields == "bool" else u, output)
    emit.effect("density", output, *draw.inputs, detail=draw.detail)
    if family.yields == "position":
        return emit("length", draw.inputs[0])
    greatest = family.bound(family.support.upper, draw.inputs)
    return (
        integer(2)
        if isinstance(greatest, float)
        else emit("+", greatest, integer(0 if family.support.excludes_upper else 1))
    )


def _cut_continuous(emit: Emitter, draw: Factor, u: Location) -> Operand:
    """Returns the value. A graph weighs only by densities, so each Jacobian is written as one."""
    family, record = FAMILIES[draw.detail[0]], record_for(draw.detail)
    if family.is_symmetric or family.name == "LogNormal":
        *shapes, location, spread = draw.inputs
        is_exponential = family.name == "LogNormal"
        scale = spread if family.symmetric_spread == "scale" else emit("sqrt", spread)
        emit.effect(
            "density", u, *shapes, ZERO, ONE, detail=("Gaussian", *draw.detail[1:]) if is_exponential else draw.detail
        )
        on_the_line = emit("+", location, emit("*", scale, u))
        return emit("exp", on_the_line) if is_exponential else on_the_line
    if family.base:
        return _cut_truncated(emit, draw, u)
    if issubclass(record, Positive):
        value = emit("*", _typical_size(emit, draw, record), emit("exp", u))
        emit.effect("density", value, *draw.inputs, detail=draw.detail)
        emit.effect("density", ZERO, value, detail=("Exponential", "rate"))  # which is the value, dx / du
        return value
    for outcome in (imp.TRUE, imp.FALSE):  # logistic(u) logistic(−u)
        emit.effect("density", outcome, u, detail=("Bernoulli", "logit"))
    share = emit("logistic", u)
    if family.name == "Uniform":  # its density cancels the width
        lower, upper = draw.inputs
        return emit("+", lower, emit("*", emit("-", upper, lower), share))
    assert family.name == "Beta", f"no transform for `{family.name}`"
    emit.effect("density", share, *draw.inputs, detail=draw.detail)
    return share


def _cut_truncated(emit: Emitter, draw: Factor, u: Location) -> Operand:
    lower, upper, *_ = draw.inputs
    slope: Operand
    if lower != BELOW_ALL and upper != ABOVE_ALL:
        inside = emit("*", emit("-", upper, lower), emit("logistic", u))
        value, slope = emit("+", lower, inside), emit("*", inside, emit("logistic", emit("negate", u)))
    else:
        slope = emit("exp", u)
        value = emit("+", lower, slope) if upper == ABOVE_ALL else emit("-", upper, slope)
    emit.effect("density", value, *draw.inputs, detail=draw.detail)
    emit.effect("density", ZERO, slope, detail=("Exponential", "rate"))  # which is the slope
    return value


def _typical_size(emit: Emitter, draw: Factor, record: type[Positive]) -> Operand:
    parameters = dict(zip(draw.detail[1:], draw.inputs, strict=True))
    if isinstance(record.typical_size, str):
        return parameters[record.typical_size]
    op, *operands = record.typical_size
    return emit(op, *(parameters[x] if isinstance(x, str) else real(x) for x in operands))
