"""The states of one call, and how each runs from a stop to the next."""

from __future__ import annotations

from typing import Any, TypeAlias

from funfer.backends import limits
from funfer.backends.enumeration import memoisation
from funfer.backends.enumeration.code import (
    CONTEXT,
    HEAP,
    PACK,
    Fork,
    Goto,
    Jump,
    Procedure,
    Registers,
    Return,
    Segment,
    SharedState,
    Stop,
    Weigh,
)
from funfer.backends.enumeration.heaps import Heap, State, canonical, join, split
from funfer.backends.enumeration.values import Names, Value
from funfer.backends.enumeration.weights import LOST, NEVER, Weights, add
from funfer.runtime.errors import Span

# The closure and arguments with their heap, how many cells are pinned, and how many queries the call is inside.
Key: TypeAlias = tuple[State, int, int]
# Where a caller goes on, with its state and its names for the pinned cells. After a tail call it is `None`.
Sequel: TypeAlias = tuple[Stop, State, Names] | None

STEPS_OF_A_STOP = 4


class CachedCall:
    """`outcomes` maps a value and its heap to a weight. `observed` is a place where some run was weighed.

    While it is open, `place` is its place among the open calls and `low` the lowest place of one that it waits for.
    """

    __slots__ = (
        "budget",
        "jumps",
        "key",
        "low",
        "observed",
        "outcomes",
        "place",
        "repeats",
        "sent",
        "stops",
        "waiters",
    )

    def __init__(self, key: Key, budget: float, place: int) -> None:
        self.key, self.budget, self.low = key, budget, place
        self.place: int | None = place
        self.observed: Span | None = None
        self.outcomes: Weights = {}
        self.stops: dict[Stop, Weights] = {}
        self.jumps: Weights = {}
        self.repeats: Weights = {}
        # The outcomes that its waiters have had, which are no longer in `outcomes`.
        self.sent: Weights = {}
        self.waiters: Weights = {}


class Demanded(Exception):
    """Holds the call that the run outside the innermost query must make."""


class Flow:
    """`rejected` is the last observation that a run failed, and `cut` the last place where one was cut short."""

    def __init__(self, registers: Registers, context: SharedState, most_steps: int) -> None:
        self.registers, self.context, self.most_steps = registers, context, most_steps
        registers[CONTEXT], registers[PACK] = context, context.nodes.pack
        self.rejected: Span | None = None
        self.cut: Span | None = None

    def _spend(self, steps: int, span: Span) -> None:
        self.context.steps += steps
        if self.context.steps > self.most_steps:
            raise limits.too_long(self.most_steps, self.cut or span)

    def _flow(self, call: CachedCall, segment: Segment, weight: float) -> None:
        """Runs the state in the registers as far as its next stop."""
        r, context = self.registers, self.context
        while True:
            for run in segment.runs:
                run(r)
            context.steps += len(segment.runs) + 1
            exit = segment.exit
            kind = type(exit)
            if kind is Fork:
                segment = exit.ways[not r[exit.reads[0]]]
            elif kind is Goto:
                segment = exit.ways[0]
                if context.steps > self.most_steps:
                    self._spend(0, exit.span)
            elif kind is Weigh:
                if factor := exit.log_weight(r):
                    call.observed = exit.span
                    if factor == NEVER:
                        self.rejected = exit.span
                        return
                    weight += factor
                segment = exit.ways[0]
            else:
                break
        heap, pinned = r[HEAP], call.key[1]
        context.steps += STEPS_OF_A_STOP + len(heap)
        if context.steps > self.most_steps:
            self._spend(0, exit.span)
        state: Any
        if kind is Stop:
            if exit.kind in ("draw", "merge"):
                state = canonical(exit.read_kept(r), heap, pinned)
            elif heap:
                state = split(exit.read(r), exit.read_kept(r), heap, pinned, exit.is_plain, len(exit.ways) > 1)
            else:
                state = (exit.read(r), heap), (exit.read_kept(r), heap), ()
            if exit in call.stops:
                add(call.stops[exit], state, weight)
            else:
                call.stops[exit] = {state: weight}
        elif kind is Return:
            add(call.outcomes, canonical((r[exit.reads[0]],), heap, pinned), weight)
        elif kind is Jump:
            add(call.jumps, canonical(exit.read(r), heap, pinned), weight)
        else:
            raise Demanded(memoisation.outside(r[exit.reads[0]], heap, exit.span))

    def _enter(self, call: CachedCall, state: State, weight: float) -> None:
        r, function = self.registers, function_of(state)
        arguments, r[HEAP] = state
        for register, argument in zip(function.parameters, arguments, strict=True):
            r[register] = argument
        self._flow(call, function.start, weight)

    def _restore(self, stop: Stop, values: tuple[Value, ...], heap: Heap) -> None:
        r = self.registers
        r[HEAP] = heap
        for register, value in zip(stop.kept, values, strict=True):
            r[register] = value

    def _draw(self, call: CachedCall, stop: Stop, heap: Heap, weight: float) -> None:
        r = self.registers
        values, lost = stop.listing(r, call.budget + weight) if stop.listing else ([(None, 0.0)], NEVER)
        if lost > NEVER:
            self._cut(call, weight + lost, stop.span)
        kept = stop.read_kept(r)
        for value, chance in values:
            # A loop may have come round to its variables again.
            self._restore(stop, kept, heap)
            r[stop.target] = value
            self._flow(call, stop.ways[0], weight + chance)

    def _cut(self, call: CachedCall, weight: float, span: Span) -> None:
        self.cut = span
        add(call.outcomes, LOST, weight)

    def _resume(
        self, call: CachedCall, sequel: Sequel, outcomes: Weights, weight: float, floor: float = NEVER, way: int = 0
    ) -> None:
        """Where the outcomes are an infinite sum already, runs that they take below the `floor` are cut as well."""
        if sequel is None:
            self.context.steps += len(outcomes)
            for outcome, chance in outcomes.items():
                add(call.outcomes, outcome, weight + chance)
            return
        r, (stop, (values, heap), shared) = self.registers, sequel
        for outcome, chance in outcomes.items():
            if outcome is LOST:
                add(call.outcomes, LOST, weight + chance)
                continue
            if weight + chance < floor:
                self.context.steps += 1
                self._cut(call, weight + chance, stop.span)
                continue
            (value,), returned = outcome
            self._restore(stop, values, heap)
            if returned:
                value, r[HEAP] = join(heap, shared, value, returned)
            r[stop.target] = value
            self._flow(call, stop.ways[way], weight + chance)


def function_of(state: State) -> Procedure:
    closure = state[0][0]
    function: Procedure = (closure[0] if type(closure) is tuple else closure).tag
    return function.whole if function.whole and len(state[0]) > 2 else function
