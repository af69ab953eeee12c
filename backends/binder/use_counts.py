"""Which random reals must become variables, found by counting their uses.

A draw whose value flows to one place only needs no variable: it travels as the noise of a linear form, and is
integrated out inside the site where it ends. In

    x ~ Gaussian(0, 1);  for i < n: (y ~ Gaussian(x, 1); observe y > 0)

each y is such noise. But x is used n times, and noise that went to each of those sites would be independent there. So
a value that may be used twice in a run becomes a variable where it is made.
"""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from funfer.compiler.analysis.dependence import checked_positions, dependences
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Plate, Subgraph
from funfer.compiler.ir.imp import Operand

# All that matters of a count is whether it is more than one.
_MANY = 2


def used_repeatedly(graph: Graph, discretised: set[Operand]) -> set[Operand]:
    """The values that may hold no noise. For an array or an event, that goes for the reals that it was made from.

    A `discretised` event is a variable itself, so using it again does not use its reals again.
    """

    def holds_its_inputs(factor: Factor) -> bool:
        output = factor.outputs[0]
        if output.type == imp.BOOL:
            return output not in discretised and factor.kind not in ("draw", "choice")
        return factor.kind == "draw" and output.type.rank > 0

    repeated = _UseCounter(graph).repeated
    held = dependences(graph).sources(repeated, through=holds_its_inputs, until=lambda x: x.type == imp.REAL)
    return held & graph.random


class _Use(NamedTuple):
    """A use `is_own_item` if it takes only the item at the position of the innermost plate.

    All the plate's repeats together then use each item of the array once.
    """

    operand: Operand
    is_own_item: bool = False


class _UseCounter:
    """Finds the values that are `repeated`: used more than once for each time that they are made."""

    def __init__(self, graph: Graph) -> None:
        self.repeated: set[Operand] = set()
        self._written_positions = checked_positions(graph)
        self._free_uses(graph.body, None)

    def _free_uses(self, subgraph: Subgraph, position: Operand | None) -> Counter[_Use]:
        """How often one run of the subgraph uses each value from outside. `position` is the innermost plate's."""
        counts = Counter(map(_Use, subgraph.values))
        for node in subgraph.nodes:
            if isinstance(node, Factor):
                self._count_factor(counts, node, position)
            elif isinstance(node, Gate):
                counts[_Use(node.selector)] += 1
                # Only one case runs, so each value has the greater of its two counts.
                counts.update(self._free_uses(node.then, position) | self._free_uses(node.otherwise, position))
            else:
                self._count_plate(counts, node)
        self._end_scope(counts, [output for node in subgraph.nodes for output in node.outputs])
        return counts

    def _count_factor(self, counts: Counter[_Use], factor: Factor, position: Operand | None) -> None:
        if factor.kind == "item":
            array, checked = factor.inputs
            is_own_item = position is not None and self._written_positions.get(checked) is position
            counts[_Use(array, is_own_item)] += 1 if is_own_item else _MANY
        elif factor.kind == "part":
            # Every row of a mixture uses a component's parameters.
            for operand in factor.inputs:
                counts[_Use(operand)] += _MANY
        elif factor.kind not in ("length", "require"):
            counts.update(map(_Use, factor.inputs))

    def _count_plate(self, counts: Counter[_Use], plate: Plate) -> None:
        if plate.repetition == "scan":
            # Each state goes both to the next repeat and into the output.
            self.repeated.update(plate.starts, plate.body.values)
        counts.update(map(_Use, plate.starts))
        per_repeat = self._free_uses(plate.body, plate.position)
        self._end_scope(per_repeat, plate.states)
        for use, times in per_repeat.items():
            counts[_Use(use.operand)] += times if use.is_own_item else _MANY

    def _end_scope(self, counts: Counter[_Use], local: Iterable[Operand]) -> None:
        """Takes these values out of the counts, which are complete for them."""
        for value in local:
            total = counts.pop(_Use(value), 0) + counts.pop(_Use(value, is_own_item=True), 0)
            if total > 1:
                self.repeated.add(value)
