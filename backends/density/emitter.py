"""Writing the nodes of a graph, as if they were expressions.

Besides Imp's operations, a density's graph has these kinds of factor:

    latent(…)             a draw, as a transform of its coordinate; `transforms` lists them
    log_density(x, p…)    of the scalar distribution in `detail`; log_mass(lower, upper, p…) likewise
    log_indicator(b)      0 or −∞
    select(b, x, y), lgamma(x), invert_lower(m)
    weigh(t), prior(t)    adds a term; that of a draw's own prior is there even in a branch that is not taken
    order(x, y)           says that x < y is observed, so that a draw's transform may see to it

`cases` and `labels` add those that discrete draws need.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Node, Plate, Subgraph
from funfer.compiler.ir.imp import Location, Operand
from funfer.runtime.errors import Span

TERMS = ("weigh", "prior")
MATRIX_OPERATIONS = ("cholesky", "invert_lower", "solve")
# The detail of a `logsumexp` over the cases of discrete draws, in which a NaN is a case without weight.
OF_CASES = ("of cases",)
REPORTING = ("choice", "chosen")
_GIVING_REALS = ("latent", "log_density", "log_mass", "log_indicator", "lgamma", "logsumexp")


def real(value: float) -> imp.Constant:
    return imp.Constant(value, imp.REAL)


def integer(value: int) -> imp.Constant:
    return imp.Constant(value, imp.INT)


def _type(kind: str, inputs: Sequence[Operand]) -> imp.Type:
    if kind in _GIVING_REALS:
        return imp.REAL
    if kind == "select" or kind in MATRIX_OPERATIONS:
        return inputs[-1].type
    if kind in ("case", "choice", "reach", "cut"):
        return imp.INT
    if kind in ("group", "rows_by"):
        return imp.INT.array.array
    return imp.BOOL if kind == "within" else imp.assigned_type(kind, inputs)


class Emitter:
    """Appends to `nodes`, with the place `span`."""

    def __init__(self, span: Span) -> None:
        self.span = span
        self.nodes: list[Node] = []

    def __call__(self, kind: str, *inputs: Operand, detail: Sequence[str] = (), name: str = "") -> Location:
        output = Location(name, _type(kind, inputs))
        self.nodes.append(Factor(kind, output, inputs, self.span, tuple(detail)))
        return output

    def effect(self, kind: str, *inputs: Operand, detail: Sequence[str] = ()) -> None:
        self.nodes.append(Factor(kind, None, inputs, self.span, tuple(detail)))

    def item(self, array: Operand, *positions: Operand) -> Operand:
        for position in positions:
            array = self("item", array, self("position", position, self("length", array)))
        return array

    def common_length(self, first: Operand, second: Operand) -> Location:
        return self("same_length", self("length", first), self("length", second))

    @contextmanager
    def inside(self) -> Iterator[list[Node]]:
        outside = self.nodes, self.span
        self.nodes = []
        yield self.nodes
        self.nodes, self.span = outside

    def each(self, count: Operand, body: Callable[[Location], Operand]) -> Location:
        position = Location("", imp.INT)
        with self.inside() as nodes:
            value = body(position)
        output = Location("", value.type.array)
        self.nodes.append(Plate((output,), "for", count, position, (), (), Subgraph(tuple(nodes), (value,)), self.span))
        return output

    def scan(self, count: Operand, start: Operand, step: Callable[[Location, Location], Operand]) -> Location:
        """All `count` + 1 states. `step` takes the position and the state."""
        position, state = Location("", imp.INT), Location("", start.type)
        with self.inside() as nodes:
            following = step(position, state)
        output, body = Location("", start.type.array), Subgraph(tuple(nodes), (following,))
        self.nodes.append(Plate((output,), "scan", count, position, (state,), (start,), body, self.span))
        return output

    def branch(self, condition: Operand, then: Callable[[], Operand], otherwise: Callable[[], Operand]) -> Location:
        cases = []
        for case in (then, otherwise):
            with self.inside() as nodes:
                value = case()
            cases.append(Subgraph(tuple(nodes), (value,)))
        output = Location("", value.type)
        self.nodes.append(Gate((output,), condition, cases[0], cases[1], self.span))
        return output

    def total(self, count: Operand, term: Callable[[Location], Operand]) -> Location:
        return self("sum", self.each(count, term))

    def copy(self, value: Operand, target: Location) -> None:
        """Makes the target that value. It is the one item of an array, since a graph has no plain assignment."""
        self.nodes.append(Factor("item", target, (self("array", value), integer(0)), self.span))
