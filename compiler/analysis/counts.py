"""Which numbers of repeats are equal whatever the data."""

from collections.abc import Hashable
from typing import NamedTuple

from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Graph, Node, Plate, walk
from funfer.compiler.ir.imp import Operand

_ZERO, _ONE = imp.Constant(0, imp.INT), imp.Constant(1, imp.INT)


class LengthOf(NamedTuple):
    array: Operand


class Counts:
    def __init__(self, graph: Graph) -> None:
        self.makers: dict[Operand, Node] = {output: node for node in walk(graph.body) for output in node.outputs}

    def made_by(self, kind: str, value: Operand) -> Factor | None:
        maker = self.makers.get(value)
        return maker if isinstance(maker, Factor) and maker.kind == kind else None

    def names(self, number: Operand) -> set[Hashable]:
        """Two numbers share one only if they are equal in every run that has computed both."""
        if size := self.made_by("size", number):
            return {size.detail}
        if length := self.made_by("length", number):
            loop = self.makers.get(length.inputs[0])
            is_counted = isinstance(loop, Plate) and loop.repetition == "for"
            return self.names(loop.count) if is_counted and isinstance(loop, Plate) else {LengthOf(length.inputs[0])}
        if check := self.made_by("same_length", number):
            return self.names(check.inputs[0]) | self.names(check.inputs[1])
        end = self._end_of_range(number)
        is_never_negative = end is not None and any(self.made_by(kind, end) for kind in ("length", "size"))
        return self.names(end) if end is not None and is_never_negative else {number}

    def _end_of_range(self, number: Operand) -> Operand | None:
        """n, if the number is max(0, (n − 1) + 1), which is how often `0 .. n - 1` repeats."""
        for kind, constant, place in (("max", _ZERO, 0), ("+", _ONE, 1), ("-", _ONE, 1)):
            maker = self.made_by(kind, number)
            if not maker or maker.inputs[place] != constant:
                return None
            number = maker.inputs[1 - place]
        return number
