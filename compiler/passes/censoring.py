"""Fusing a draw with the bounds that are observed on it.

A continuous draw that is only observed to lie above or below something, or both, becomes the probability of that,
`mass(lower, upper; D)` = F(upper) - F(lower), where F is the distribution function of D:

    t ~ Exponential(r)
    c = within(t, limit, ∞)    becomes         mass(limit, ∞; Exponential(r))
    observe c

A Gaussian of known variance is already one site under known bounds or a single bound, so it is left alone there.
Between two random bounds it is fused only inside a loop, where that saves a variable for each row.
"""

from collections import defaultdict
from typing import NamedTuple

from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.analysis.signs import RealValues, is_real_draw
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import (
    ABOVE_ALL,
    BELOW_ALL,
    Factor,
    Gate,
    Graph,
    Node,
    Subgraph,
    may_fail,
    reads,
    rewritten,
)
from funfer.compiler.ir.imp import Location, Operand

# A nonlinear site integrates numerically over its continuous inputs, and has rules for this many.
_MOST_INPUTS = 2


class _Bound(NamedTuple):
    """The nodes, which end in an observation, say that `lower < draw < upper` has the truth value `holds`."""

    nodes: tuple[Node, ...]
    lower: Operand
    upper: Operand
    holds: Operand = imp.TRUE

    def opposite(self) -> "_Bound":
        """Of a bound on one side."""
        if self.lower == BELOW_ALL:
            return _Bound(self.nodes, self.upper, ABOVE_ALL)
        return _Bound(self.nodes, BELOW_ALL, self.lower)

    @property
    def is_one_sided(self) -> bool:
        return (self.lower == BELOW_ALL) != (self.upper == ABOVE_ALL)


def fuse_masses(graph: Graph, takes_any: bool = False) -> Graph:
    """If it `takes_any`, it does not ask whether message passing would gain by the mass."""
    reals = RealValues(graph)
    return with_body(graph, rewritten(graph.body, lambda body: Bounds(reals, body, takes_any).fused()))


class Bounds:
    """The bounds that one subgraph observes."""

    def __init__(self, reals: RealValues, subgraph: Subgraph, takes_any: bool = False) -> None:
        self._reals, self._subgraph, self._takes_any = reals, subgraph, takes_any
        self._places = {node: at for at, node in enumerate(subgraph.nodes)}
        # `None` stands for the subgraph itself, which reads the values that it yields.
        self._readers: defaultdict[Operand, list[Node | None]] = defaultdict(list)
        for node in subgraph.nodes:
            for operand in reads(node):
                self._readers[operand].append(node)
        for value in subgraph.values:
            self._readers[value].append(None)

    def fused(self) -> Subgraph:
        changed: dict[Node, Node | None] = {}
        for draw in self._subgraph.nodes:
            bound = self.on(draw) if isinstance(draw, Factor) and is_real_draw(draw) else None
            if isinstance(draw, Factor) and bound and not changed.keys() & bound.nodes:
                changed |= dict.fromkeys((draw, *bound.nodes))
                changed[bound.nodes[-1]] = _mass(draw, bound)
        nodes = (changed.get(node, node) for node in self._subgraph.nodes)
        return Subgraph(tuple(node for node in nodes if node), self._subgraph.values)

    def on(self, draw: Factor) -> _Bound | None:
        """The interval to fuse the draw with, if the subgraph has no other use for it."""
        readers = self._readers[draw.outputs[0]]
        bounds = [bound for reader in readers if (bound := self._bound(draw.outputs[0], reader))]
        if len(bounds) != len(readers) or len(bounds) not in (1, 2):
            return None
        bound = bounds[0] if len(bounds) == 1 else self._both(*bounds)
        return bound if bound and self._is_one_site(draw, bound) else None

    def _only_reader(self, factor: Factor) -> Node | None:
        readers = self._readers[factor.outputs[0]]
        return readers[0] if len(readers) == 1 else None

    def _bound(self, drawn: Location, reader: Node | None) -> _Bound | None:
        """What this reader of the draw observes: `within(draw, a, b)`, or the sign of its difference from a value."""
        match reader:
            case Factor("within", _, (value, lower, upper)) if value is drawn:
                return self._observed(reader, _Bound((reader,), lower, upper))
            case Factor("-", _, (left, right)) if left is not right:
                test = self._only_reader(reader)
                if not isinstance(test, Factor) or test.kind != "within":
                    return None
                if test.inputs[1:] == (imp.ZERO, ABOVE_ALL):
                    greater, lesser = left, right
                elif test.inputs[1:] == (BELOW_ALL, imp.ZERO):
                    greater, lesser = right, left
                else:
                    return None
                lower, upper = (lesser, ABOVE_ALL) if greater is drawn else (BELOW_ALL, greater)
                return self._observed(test, _Bound((reader, test), lower, upper))
        return None

    def _observed(self, test: Factor, bound: _Bound) -> _Bound | None:
        """Follows the test to its observation, perhaps through `not` or `=` with a known truth value."""
        reader = self._only_reader(test)
        if not isinstance(reader, Factor):
            return None
        bound = bound._replace(nodes=(*bound.nodes, reader))
        if reader.kind == "observe":
            return bound
        if not bound.is_one_sided or bound.holds != imp.TRUE or self._reals.maybe_nan & {bound.lower, bound.upper}:
            return None
        if reader.kind == "not":
            return self._observed(reader, bound.opposite())
        known = [x for x in reader.inputs if x not in self._reals.graph.random]
        return self._observed(reader, bound._replace(holds=known[0])) if reader.kind == "=" and known else None

    def _both(self, one: _Bound, other: _Bound) -> _Bound | None:
        """The interval between a lower and an upper bound that are both observed to hold."""
        first, second = sorted((one, other), key=lambda bound: self._places[bound.nodes[-1]])
        low, high = (first, second) if first.upper == ABOVE_ALL else (second, first)
        if (low.upper, high.lower, low.holds, high.holds) != (ABOVE_ALL, BELOW_ALL, imp.TRUE, imp.TRUE):
            return None
        # The first observation may be what rules out an error before the second.
        between = self._subgraph.nodes[self._places[first.nodes[-1]] : self._places[second.nodes[-1]]]
        return None if any(map(may_fail, between)) else _Bound(first.nodes + second.nodes, low.lower, high.upper)

    def _is_one_site(self, draw: Factor, bound: _Bound) -> bool:
        """Whether the mass is worth making, and has few enough continuous inputs to be a site."""
        reals = self._reals
        ends = [end for end in (bound.lower, bound.upper) if end not in (BELOW_ALL, ABOVE_ALL)]
        varying = reals.continuous.intersection(ends)
        if self._takes_any or not ends:
            return bool(ends)
        saves_variables = len(ends) == 2 and bool(varying) and draw.output not in reals.outermost
        if reals.is_gaussian_noise(draw) and not saves_variables:
            return False
        parameters = list(draw.inputs)
        inputs = len(varying)
        if FAMILIES[draw.detail[0]].is_symmetric and varying:
            # Only each end's distance from the location matters, and that is one input if both are linear.
            location = parameters.pop(-2)
            if not reals.nonlinear.intersection((location, *ends)):
                inputs = len(ends)
            elif len(ends) == 2:
                return False
            else:
                parameters.append(location)
        return inputs + len(reals.continuous.intersection(parameters)) <= _MOST_INPUTS


def _mass(draw: Factor, bound: _Bound) -> Node:
    """Where the data says whether the bound holds, a gate chooses between the mass on each side of it."""
    span = bound.nodes[-1].span
    if bound.holds == imp.TRUE:
        return Factor("mass", None, (bound.lower, bound.upper, *draw.inputs), span, draw.detail)
    inside, outside = _mass(draw, bound._replace(holds=imp.TRUE)), _mass(draw, bound.opposite())
    return Gate((), bound.holds, Subgraph((inside,), ()), Subgraph((outside,), ()), span)
