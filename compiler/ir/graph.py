"""Factor graphs with gates and plates.

    G ::= N … N with edges out v…                                  Subgraph
    N ::= kind(x; v…)                                              Factor
        | gate v: G | G
        | plate i < v: G

A graph means the product of its factors, summed over its variables. A gate raises the product inside one case to the
power 1 and the other to the power 0, and a plate multiplies one copy of its subgraph per position.

The variables are Imp's locations. Only those in `Graph.random` are summed over: the rest are constants of the graph,
which a factor computes once the data is known. So only a gate on a random selector is a gate in the paper's sense, and
any other just tells which rows have which factors. Nodes are listed with each variable's parents before it.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

from funfer.compiler.ir import imp
from funfer.compiler.ir.imp import Location, Operand
from funfer.runtime.errors import Span

# The kinds of factor whose output is a new random value.
DRAWS = ("draw", "latent", "choice")
# The bounds of an interval that is open on that side.
BELOW_ALL, ABOVE_ALL = imp.Constant(-math.inf, imp.REAL), imp.Constant(math.inf, imp.REAL)


@dataclass(frozen=True, eq=False)
class Factor:
    """By `kind`:

    - an operation of Imp: 1 where the output equals the operation on the inputs;
    - `draw`: the density of the output, with the family and the parameters' names in `detail`;
    - `observe`: 1 where the input is true or 0, and δ(input) for a real;
    - `require`: 1 where the input is in the range `detail[0]`; `detail[1]` names the parameter.

    Fusion adds:

    - `within(x, lower, upper)`: as a comparison, with `<` or `<=` for each bound in `detail`;
    - `density(v, parameters…)`: as `draw`, but without an output and at the value v;
    - `mass(lower, upper, parameters…)`: the probability that such a draw lies between the bounds.

    An engine may add kinds to a graph of its own. `analyse` takes two of them, `latent` and `choice`, as draws.
    """

    kind: str
    output: Location | None
    inputs: tuple[Operand, ...]
    span: Span
    detail: tuple[str, ...] = ()

    @property
    def outputs(self) -> tuple[Location, ...]:
        return () if self.output is None else (self.output,)


@dataclass(frozen=True, eq=False)
class Gate:
    """Each case also holds the factors that make the outputs equal to its values."""

    outputs: tuple[Location, ...]
    selector: Operand
    then: Subgraph
    otherwise: Subgraph
    span: Span


@dataclass(frozen=True, eq=False)
class Plate:
    """As `imp.Loop`. With states it is a chain: each copy's values are the states of the next."""

    outputs: tuple[Location, ...]
    repetition: imp.Repetition
    count: Operand
    position: Location
    states: tuple[Location, ...]
    starts: tuple[Operand, ...]
    body: Subgraph
    span: Span


Node: TypeAlias = Factor | Gate | Plate


@dataclass(frozen=True)
class Subgraph:
    nodes: tuple[Node, ...]
    values: tuple[Operand, ...]


@dataclass(frozen=True, eq=False)
class Graph:
    """`from_data` holds what depends on an input. What is neither that nor `random` is a constant of the program.

    Only `analysis.dependence` makes one, because it keeps each graph's dependences for as long as the graph lives.
    """

    inputs: tuple[imp.Input, ...]
    body: Subgraph
    results: tuple[imp.Result, ...]
    random: frozenset[Location]
    from_data: frozenset[Location]


def inner(node: Node) -> tuple[Subgraph, ...]:
    if isinstance(node, Gate):
        return node.then, node.otherwise
    return (node.body,) if isinstance(node, Plate) else ()


def read(node: Node) -> tuple[Operand, ...]:
    """What the node itself reads, apart from its subgraphs."""
    if isinstance(node, Gate):
        return (node.selector,)
    return (node.count, *node.starts) if isinstance(node, Plate) else node.inputs


def walk(subgraph: Subgraph) -> Iterator[Node]:
    """Every node, each before those inside it."""
    pending = list(reversed(subgraph.nodes))
    while pending:
        node = pending.pop()
        yield node
        if not isinstance(node, Factor):
            pending += [below for case in reversed(inner(node)) for below in reversed(case.nodes)]


def parts(node: Node) -> Iterator[Node]:
    """The node, and then every node inside it."""
    return walk(Subgraph((node,), ()))


def reads(node: Node) -> Iterator[Operand]:
    """Each use of an operand by the node or inside it."""
    for part in parts(node):
        yield from read(part)
        yield from (value for case in inner(part) for value in case.values)


def uses(subgraph: Subgraph) -> Counter[Operand]:
    return Counter([*subgraph.values, *(operand for node in subgraph.nodes for operand in reads(node))])


def weighs(node: Node) -> bool:
    """Whether it is an observation, in any of the forms that fusion leaves."""
    return isinstance(node, Factor) and node.output is None and node.kind != "require"


def may_fail(node: Node) -> bool:
    """Whether it can be an error in some run. An observation before it may be what rules that run out."""
    return any(isinstance(part, Factor) and imp.can_fail(part.kind, part.inputs) for part in parts(node))


def map_inner(node: Node, change: Callable[[Subgraph], Subgraph]) -> Node:
    """The node with its subgraphs changed. It is the same node if they are the same."""
    changed = tuple([change(case) for case in inner(node)])
    if changed == inner(node):
        return node
    if isinstance(node, Gate):
        then, otherwise = changed
        return replace(node, then=then, otherwise=otherwise)
    assert isinstance(node, Plate)
    return replace(node, body=changed[0])


def rewritten(subgraph: Subgraph, rewrite: Callable[[Subgraph], Subgraph]) -> Subgraph:
    """Rewrites every subgraph, each after those inside it."""
    inside = partial(rewritten, rewrite=rewrite)
    return rewrite(Subgraph(tuple([map_inner(node, inside) for node in subgraph.nodes]), subgraph.values))


def copies(node: Node) -> Iterator[tuple[Operand, Location]]:
    """Each (source, target) where the node passes a value on unchanged, perhaps into or out of an array."""
    match node:
        case Factor("array" | "item", Location() as output):
            yield from ((source, output) for source in (node.inputs if node.kind == "array" else node.inputs[:1]))
        case Gate():
            for case in inner(node):
                yield from zip(case.values, node.outputs, strict=True)
        case Plate(repetition="for"):
            yield from zip(node.body.values, node.outputs, strict=True)
        case Plate():
            yield from zip(node.starts + node.body.values, node.states * 2, strict=True)
            yield from zip(node.states, node.outputs, strict=True)


def translate(block: imp.Block) -> Subgraph:
    """The paper's translation of Imp: one node per statement."""
    return Subgraph(tuple(map(_node, block.statements)), block.values)


def _node(statement: imp.Statement) -> Node:
    match statement:
        case imp.Assign(target, op, operands, span, detail):
            return Factor(op, target, operands, span, detail)
        case imp.Draw(target, family, parameters, operands, span):
            return Factor("draw", target, operands, span, (family, *parameters))
        case imp.Observe(operand, span):
            return Factor("observe", None, (operand,), span)
        case imp.Require(operand, range, what, span):
            return Factor("require", None, (operand,), span, (range, what))
        case imp.If(targets, condition, then, otherwise, span):
            return Gate(targets, condition, translate(then), translate(otherwise), span)
        case imp.Loop(targets, repetition, count, position, states, starts, body, span):
            return Plate(targets, repetition, count, position, states, starts, translate(body), span)
