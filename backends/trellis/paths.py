"""Running some nodes once for each outcome of their discrete draws.

A *trail* records the value that each draw has taken so far, and how many values it has. After a run, the last draw
that has a further value takes it, the later ones are forgotten, and the nodes run again. So draws may stand inside
gates and loops, and the code is written only once.
"""

import math
from collections.abc import Callable, Iterator, Sequence

from funfer.backends.distributions import categorical
from funfer.backends.distributions.table import are_valid, record_for
from funfer.backends.evaluator.graphs import Evaluator
from funfer.backends.evaluator.heap import HeapArray, reals
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import BOOL, INT, REAL, Operand, Value, View
from funfer.backends.trellis.schedule import draws
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import Factor, Graph, Node
from funfer.runtime.abi.trellis import MOST_STATES

_MOST_DRAWS = 32  # in one run


class _Trail:
    def __init__(self, code: Code) -> None:
        self._code = code
        self._taken, self._sizes = code.scratch(INT, _MOST_DRAWS), code.scratch(INT, _MOST_DRAWS)
        self._length, self._at = code.cell(0), code.cell(0)

    def draw(self, size: Value) -> Value:
        """This run's value for its next draw."""
        code, at = self._code, self._at.value
        code.leave_if(at == _MOST_DRAWS)
        with code.when(at == self._length.value):
            self._taken[at], self._sizes[at] = 0, size
            self._length.value = at + 1
        self._at.value = at + 1
        return self._taken[at]

    def advance(self) -> Value:
        """Whether there is another run."""
        code, length, has_advanced = self._code, self._length, self._code.cell(False)
        with code.repeat(lambda: (length.value > 0) & ~has_advanced.value):
            last = length.value - 1
            self._taken[last] += 1
            has_advanced.value = self._taken[last] < self._sizes[last]
            length.value = has_advanced.value.select(length.value, last)
        self._at.value = 0
        return has_advanced.value


class PathWriter(Evaluator):
    """The kernel gives way at any failure, by returning 0.

    `_log_weight` is that of the path at hand. Outside `_each_path`, it is the weight that all paths have in common.
    """

    def __init__(self, code: Code, run: View, graph: Graph) -> None:
        super().__init__(code, run, graph)
        self._log_weight = code.cell(0.0)
        self._abandon_if: Callable[[Value], None] = code.leave_if
        self._trail = _Trail(code)

    def _each_path(self, nodes: Sequence[Node], most: int) -> Iterator[Value]:
        """Loops over the runs whose weight is not zero, and gives each one's log weight.

        What comes before the first draw is the same in all of them, and is done once.
        """
        first_draw = next((place for place, node in enumerate(nodes) if draws([node])), len(nodes))
        for shared in self._one_path(nodes[:first_draw]):
            if first_draw == len(nodes):
                yield shared
            else:
                yield from (shared + own for own in self._each_outcome(nodes[first_draw:], most))

    def _each_outcome(self, nodes: Sequence[Node], most: int) -> Iterator[Value]:
        code = self._code
        has_more, runs = code.cell(True), code.cell(0)
        with code.repeat(lambda: has_more.value):
            runs.value += 1
            code.leave_if((runs.value > most) | is_interrupted(code, every=1024))
            yield from self._one_path(nodes)
            has_more.value = self._trail.advance()

    def _one_path(self, nodes: Sequence[Node]) -> Iterator[Value]:
        code, common, floor = self._code, self._log_weight, self._run.top
        self._log_weight = code.cell(0.0)
        with code.skippable() as self._abandon_if:
            self._nodes(nodes)
            yield self._log_weight.value
        self._log_weight, self._abandon_if, self._run.top = common, code.leave_if, floor

    def _check(self, node: Node, holds: Value, complaint: str, found: Operand = 0, limit: Operand = 0) -> None:
        self._code.leave_if(~holds)

    def _require(self, factor: Factor, holds: Value, complaint: str, found: Operand = 0) -> None:
        self._code.leave_if(~holds)

    def _effect(self, factor: Factor, operands: list[Value]) -> None:
        match factor.kind:
            case "observe":
                self._abandon_if(~operands[0] if operands[0].type == BOOL else operands[0] != 0)
            case "density":
                self._weigh(factor, operands[0], operands[1:])
            case _:
                super()._effect(factor, operands)

    def _factor(self, factor: Factor, operands: list[Value]) -> Value:
        if factor.kind != "draw":
            return super()._factor(factor, operands)
        size = self._number_of_values(factor, operands)
        self._code.leave_if((size < 1) | (size > MOST_STATES))
        value = self._trail.draw(size)
        self._weigh(factor, value, operands)
        return value != 0 if factor.outputs[0].type == imp.BOOL else value

    def _number_of_values(self, draw: Factor, parameters: Sequence[Value]) -> Value:
        if draw.detail[0] == "Categorical":
            return self._code.value(View(HeapArray, parameters[0]).length)
        family = FAMILIES[draw.detail[0]]
        bound = family.bound(family.support.upper, parameters)
        upper = bound if isinstance(bound, Value) else self._code.value(int(bound))
        return upper if family.support.excludes_upper else upper + 1

    def _weigh(self, factor: Factor, value: Value, parameters: Sequence[Value]) -> None:
        code = self._code
        if factor.detail[0] == "Categorical":
            log_density = self._log_probability_of_position(value, parameters[0])
        else:
            numbers = [parameter.to(REAL) for parameter in parameters]
            code.leave_if(~are_valid(factor.detail, numbers))
            log_density = code.value(record_for(factor.detail)(*numbers).log_density(value.to(REAL)))
        code.leave_if(~(log_density < math.inf))
        self._log_weight.value += log_density
        self._abandon_if(self._log_weight.value == -math.inf)

    def _log_probability_of_position(self, position: Value, weights: Value) -> Value:
        code, length, total = self._code, View(HeapArray, weights).length, self._code.cell(0.0)
        for i in code.range(length):
            total.value += reals(weights)[i]
        code.leave_if(~((total.value > 0.0) & (total.value < math.inf)))
        self._abandon_if((position < 0) | (position >= length))
        return code.value(categorical.log_probability(reals(weights)[position], total.value))
