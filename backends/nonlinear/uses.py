"""How each value is used, which decides how a draw that is not Gaussian is represented.

A draw that only goes to the results needs no variable at all. One that does may be represented on its own scale, which
keeps sums of it linear, or as a transform of a Gaussian, which keeps it in its range for a `log` or a variance.
"""

from collections.abc import Iterator

from funfer.compiler.analysis.dependence import COPIES, dependences
from funfer.compiler.ir.families import FAMILIES, REAL_LINE
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, read, walk
from funfer.compiler.ir.imp import Operand

_WITH_A_DISTRIBUTION = ("draw", "density", "mass")
_SUMS = ("sum", "dot")
# These take any real, and keep it linear.
_UNRESTRICTED = ("array", "item", "length", "observe", "+", "-", "within", "require", *_SUMS)


class Uses:
    """Sets of values. A use of a copy, or of an array's item, is a use of the original.

    - `tested`: something other than a result or an observation needs it.
    - `consumed`: something other than a result needs it.
    - `needs_support`: perhaps shifted and scaled, it goes into a nonlinear function or a parameter with a limited
      range, and into no `sum` or `dot`.
    """

    def __init__(self, graph: Graph, continuous: set[Operand]) -> None:
        self._continuous = continuous
        search = dependences(graph)
        nodes = list(walk(graph.body))
        factors = [node for node in nodes if isinstance(node, Factor)]

        computed_with = [x for node in nodes for x in _computed_with(node)]
        observed = [x for factor in factors if factor.kind == "observe" for x in factor.inputs]
        self.tested = search.sources(computed_with, along=COPIES)
        self.consumed = self.tested | search.sources(observed, along=COPIES)

        restricted = [x for factor in factors for x in self._restricted_by(factor)]
        summed = [x for factor in factors if factor.kind in _SUMS for x in self._continuous_inputs(factor)]
        self.needs_support = search.sources(restricted, through=self._is_affine) - search.sources(
            summed, through=self._is_affine
        )

    def _continuous_inputs(self, factor: Factor) -> list[Operand]:
        return [operand for operand in factor.inputs if operand in self._continuous]

    def _is_affine(self, factor: Factor) -> bool:
        """Whether it is a·x + b, for one continuous x."""
        varying = self._continuous_inputs(factor)
        if len(varying) != 1:
            return False
        return factor.kind in ("+", "-", "*", "negate") or (factor.kind == "/" and varying[0] == factor.inputs[0])

    def _restricted_by(self, factor: Factor) -> list[Operand]:
        if factor.kind in _WITH_A_DISTRIBUTION:
            return list(_with_limited_range(factor))
        if factor.kind in _UNRESTRICTED or self._is_affine(factor):
            return []
        return self._continuous_inputs(factor)


def _computed_with(node: Node) -> tuple[Operand, ...]:
    """What the node does more with than to copy, measure or observe it."""
    if isinstance(node, Gate):
        return read(node)
    if isinstance(node, Plate):
        return (*read(node), *node.states)
    if node.kind == "item":
        return node.inputs[1:]
    return () if node.kind in ("array", "length", "observe") else node.inputs


def _with_limited_range(factor: Factor) -> Iterator[Operand]:
    """Of a draw, a density or a mass. Its inputs are the value or the bounds, if any, and then the parameters."""
    family, names = FAMILIES[factor.detail[0]], factor.detail[1:]
    first_parameter = len(factor.inputs) - len(names)
    if family.support != REAL_LINE or not family.is_scalar:
        yield from factor.inputs[:first_parameter]
    for name, parameter in zip(names, factor.inputs[first_parameter:], strict=True):
        if not family.is_unconstrained(name):
            yield parameter
