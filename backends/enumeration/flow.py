"""The states of one call, and how each runs from a stop to the next.

Every weight here is a logarithm, and is relative to the start of its call.
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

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
from funfer.backends.enumeration.trimming import Trimmer
from funfer.backends.enumeration.usage import WHOLE, Usage
from funfer.backends.enumeration.values import Names, Value
from funfer.backends.enumeration.weights import LOST, NEVER, Weights, add
from funfer.runtime.errors import Span


class Key(NamedTuple):
    """All that the outcomes of a call depend on."""

    state: State  # the closure and its arguments, with their heap
    # The caller also holds the first cells, so they cannot be renamed. This is what it may read of each.
    pinned: tuple[Usage, ...]
    query_depth: int  # how many queries the call is inside


# Where a caller goes on, with its state and its names for the pinned cells. After a tail call it is `None`.
Sequel: TypeAlias = tuple[Stop, State, Names] | None

STEPS_OF_A_STOP = 4


class CachedCall:
    """A call is *open* until all its outcomes are known.

    `place` and `low` are as in Tarjan's algorithm for strongly connected components: the call's position on the stack
    of open calls, and the lowest position of a call that it waits for.
    """

    __slots__ = (
        "budget",
        "delivered",
        "jumps",
        "key",
        "low",
        "observed",
        "outcomes",
        "place",
        "repeats",
        "stops",
        "waiters",
    )

    def __init__(self, key: Key, budget: float, place: int) -> None:
        self.key = key
        self.budget = budget
        self.place: int | None = place  # `None` once it is complete
        self.low = place
        self.observed: Span | None = None  # where some run was weighed
        # Each of these gives a weight to each of its keys.
        self.outcomes: Weights = {}  # a value with its heap, or `LOST`
        self.delivered: Weights = {}  # the outcomes that its waiters have had, which are no longer in `outcomes`
        self.stops: dict[Stop, Weights] = {}  # the states that wait at each stop
        self.jumps: Weights = {}  # the states of tail calls that are yet to be made
        self.repeats: Weights = {}  # the keys of tail calls that have been made before
        self.waiters: Weights = {}  # a call that waits for this one's outcomes, with its `Sequel`


class Demanded(Exception):
    """Holds the call that the run outside the innermost query must make."""


class Flow:
    """`rejected` is the last observation that a run failed, and `cut` the last place where one was cut short."""

    def __init__(self, registers: Registers, context: SharedState, most_steps: int, is_trimmed: bool) -> None:
        self.registers, self.context, self.most_steps = registers, context, most_steps
        registers[CONTEXT] = context
        registers[PACK] = context.nodes.pack
        self._trimmer = Trimmer(context.nodes) if is_trimmed else None
        self.rejected: Span | None = None
        self.cut: Span | None = None

    def _spend(self, steps: int, span: Span) -> None:
        self.context.steps += steps
        if self.context.steps > self.most_steps:
            raise limits.too_long(self.most_steps, self.cut or span)

    def _flow(self, call: CachedCall, segment: Segment, weight: float) -> None:
        """Runs the state in the registers as far as its next stop, and files it there.

        This is the engine's inner loop, so it makes as few calls as it can.
        """
        r, context = self.registers, self.context
        while True:
            for run in segment.runs:
                run(r)
            context.steps += len(segment.runs) + 1
            exit = segment.exit
            kind = type(exit)
            if kind is Fork:
                segment = exit.ways[0 if r[exit.reads[0]] else 1]
            elif kind is Goto:
                segment = exit.ways[0]
                if context.steps > self.most_steps:
                    self._spend(0, exit.span)
            elif kind is Weigh:
                log_likelihood = exit.log_weight(r)
                if log_likelihood != 0.0:
                    call.observed = exit.span
                    if log_likelihood == NEVER:
                        self.rejected = exit.span
                        return
                    weight += log_likelihood
                segment = exit.ways[0]
            else:
                break
        heap, pinned = r[HEAP], len(call.key.pinned)
        context.steps += STEPS_OF_A_STOP + len(heap)
        if context.steps > self.most_steps:
            self._spend(0, exit.span)
        state: Any
        if kind is Stop:
            kept, is_call = exit.read_kept(r), exit.kind not in ("draw", "merge")
            if heap and self._trimmer:
                passed = exit.read(r) if is_call else ()
                kept, heap = self._trimmer.state(kept, exit.usages, passed, heap, call.key.pinned)
            if not is_call:
                state = canonical(kept, heap, pinned)
            elif heap:
                state = split(exit.read(r), kept, heap, pinned, exit.is_plain, len(exit.ways) > 1)
            else:
                # What `split` gives when there are no cells: the callee's state, the caller's, and no shared names.
                state = (exit.read(r), heap), (kept, heap), ()
            if exit in call.stops:
                add(call.stops[exit], state, weight)
            else:
                call.stops[exit] = {state: weight}
        elif kind is Return or kind is Jump:
            passed = (r[exit.reads[0]],) if kind is Return else exit.read(r)
            if pinned and self._trimmer:
                _, heap = self._trimmer.state((), (), passed, heap, call.key.pinned)
            add(call.outcomes if kind is Return else call.jumps, canonical(passed, heap, pinned), weight)
        else:
            raise Demanded(memoisation.outside(r[exit.reads[0]], heap, exit.span))

    def _pinned(self, call: CachedCall, stop: Stop, rest: State, shared: Names) -> tuple[Usage, ...]:
        """The `Key.pinned` of a callee, whose caller waits at this stop in the state `rest`."""
        if shared and self._trimmer:
            return self._trimmer.of_shared(rest, stop.usages, call.key.pinned, shared)
        return (WHOLE,) * len(shared)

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
        """Goes on with each value of a draw. A stop that only merges states has one value, which is not used."""
        r = self.registers
        values, lost = stop.list_values(r, call.budget + weight) if stop.list_values else ([(None, 0.0)], NEVER)
        if lost > NEVER:
            self._cut(call, weight + lost, stop.span)
        kept = stop.read_kept(r)
        for value, log_probability in values:
            # A loop may have come round to its variables again.
            self._restore(stop, kept, heap)
            r[stop.target] = value
            self._flow(call, stop.ways[0], weight + log_probability)

    def _cut(self, call: CachedCall, weight: float, span: Span) -> None:
        self.cut = span
        add(call.outcomes, LOST, weight)

    def _resume(
        self, call: CachedCall, sequel: Sequel, outcomes: Weights, weight: float, floor: float = NEVER, way: int = 0
    ) -> None:
        """Goes on from a call with each of its outcomes.

        Where the outcomes are an infinite sum already, runs that they take below the `floor` are cut as well.
        """
        if sequel is None:
            self.context.steps += len(outcomes)
            for outcome, log_probability in outcomes.items():
                add(call.outcomes, outcome, weight + log_probability)
            return
        r = self.registers
        stop, (values, heap), shared = sequel
        for outcome, log_probability in outcomes.items():
            if outcome is LOST:
                add(call.outcomes, LOST, weight + log_probability)
                continue
            if weight + log_probability < floor:
                self.context.steps += 1
                self._cut(call, weight + log_probability, stop.span)
                continue
            (value,), returned = outcome
            self._restore(stop, values, heap)
            if returned:
                value, r[HEAP] = join(heap, shared, value, returned)
            r[stop.target] = value
            self._flow(call, stop.ways[way], weight + log_probability)


def function_of(state: State) -> Procedure:
    """The procedure that a call enters. A curried function that is given several arguments takes them all at once."""
    values, _ = state
    closure = values[0]
    function: Procedure = (closure[0] if type(closure) is tuple else closure).tag
    has_several_arguments = len(values) > 2
    return function.whole if function.whole and has_several_arguments else function
