"""Evaluation to distributions, with each call cached on its arguments up to renaming.

A call's states move from stop to stop together. A call that meets one which is still open, as a recursion does when its
arguments repeat, waits for that call's outcomes; calls that wait for one another are completed together.

Infinite sums are cut by a `budget`: a run whose weight has fallen below exp(−budget) makes no more recursive calls, and
its weight goes to the outcome `LOST`. Calls nest as generators on a list, so Python's stack stays shallow.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator
from typing import Any, TypeAlias

from funfer.backends import limits
from funfer.backends.exact.general import cells
from funfer.backends.exact.general.code import (
    CONTEXT,
    HEAP,
    PACK,
    Branch,
    Context,
    Function,
    Goto,
    Jump,
    Registers,
    Return,
    Segment,
    Stop,
    Weigh,
)
from funfer.backends.exact.general.heaps import Heap, State, canonical, join, split
from funfer.backends.exact.general.values import Names, Node, Value, node_of
from funfer.backends.exact.general.weights import LOST, NEVER, Weights, add, solve, total
from funfer.runtime.errors import InferenceError, Span
from funfer.runtime.messages.exact import Beyond

# The closure and arguments with their heap, how many cells are pinned, and how many queries the call is inside.
Key: TypeAlias = tuple[State, int, int]
# Where a caller goes on, with its state and its names for the pinned cells. After a tail call it is `None`.
Sequel: TypeAlias = tuple[Stop, State, Names] | None
Task: TypeAlias = Iterator[Any]

_STEPS_OF_A_STOP, _STEPS_OF_A_CALL = 4, 20
# How far off a mean may be, beside the mean of the sizes of its values.
_LOG_ERROR_OF_A_MEAN = math.log(1e-14)


class Call:
    """`outcomes` maps a value and its heap to a weight. `observed` is a place where some run was weighed.

    While it is open, `place` is its place among the open calls and `low` the lowest place of one that it waits for.
    """

    __slots__ = ("budget", "jumps", "key", "low", "observed", "outcomes", "place", "sent", "stops", "waiters")

    def __init__(self, key: Key, budget: float, place: int) -> None:
        self.key, self.budget, self.low = key, budget, place
        self.place: int | None = place
        self.observed: Span | None = None
        self.outcomes: Weights = {}
        self.stops: dict[Stop, Weights] = {}
        self.jumps: Weights = {}
        # The outcomes that its waiters have had, which are no longer in `outcomes`.
        self.sent: Weights = {}
        self.waiters: Weights = {}


class _Demanded(Exception):
    """Holds the call that the run outside the innermost query must make."""


class Evaluation:
    def __init__(self, registers: Registers, context: Context, most_steps: int, most_depth: int) -> None:
        self.registers, self.context, self.most_steps, self._most_depth = registers, context, most_steps, most_depth
        registers[CONTEXT], registers[PACK] = context, context.nodes.pack
        self.rejected: Span | None = None
        self.cut: Span | None = None
        self.endless: Span | None = None
        self._calls: dict[Key, Call] = {}
        self._open: list[Call] = []
        self._jumped: set[Key] = set()
        self._means: dict[State, float | None] = {}
        self._demands: dict[Key, Value] = {}
        self._budget = 0.0

    def outcomes(self, main: Function, budget: float) -> Weights:
        """Calls that lost nothing are kept for the next time."""
        self._calls = {key: call for key, call in self._calls.items() if LOST not in call.outcomes}
        self._jumped, self._means, self._budget, self.cut = set(), {}, budget, None
        key: Key = (((Node(main, ()),), ()), 0, 0)
        tasks, demand = [self._evaluate(key, budget)], None
        while tasks:
            try:
                task = tasks[-1].throw(demand) if demand else next(tasks[-1], None)  # type: ignore[attr-defined]
            except _Demanded as raised:
                task, demand = None, raised.with_traceback(None)
            except StopIteration:
                task = demand = None
            else:
                demand = None
            if task is None:
                tasks.pop()
            else:
                tasks.append(task)
                if len(tasks) > self._most_depth:
                    raise limits.too_deep(self._most_depth, _function(self._open[-1].key[0]).span)
        return self._calls[key].outcomes

    def _spend(self, steps: int, span: Span) -> None:
        self.context.steps += steps
        if self.context.steps > self.most_steps:
            raise limits.too_long(self.most_steps, self.cut or span)

    def _flow(self, call: Call, segment: Segment, weight: float) -> None:
        """Runs the state in the registers as far as its next stop."""
        r, context = self.registers, self.context
        while True:
            for run in segment.runs:
                run(r)
            context.steps += len(segment.runs) + 1
            exit = segment.exit
            kind = type(exit)
            if kind is Branch:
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
        context.steps += _STEPS_OF_A_STOP + len(heap)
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
            raise _Demanded(cells.outside(r[exit.reads[0]], heap, exit.span))

    def _enter(self, call: Call, state: State, weight: float) -> None:
        r, function = self.registers, _function(state)
        arguments, r[HEAP] = state
        for register, argument in zip(function.parameters, arguments, strict=True):
            r[register] = argument
        self._flow(call, function.start, weight)

    def _evaluate(self, key: Key, budget: float) -> Task:
        call = self._calls[key] = Call(key, budget, len(self._open))
        self._open.append(call)
        self.context.steps += _STEPS_OF_A_CALL
        self._enter(call, key[0], 0.0)
        if call.stops or call.jumps:
            yield from self._advance(call)
        if call.low == call.place:
            if call.waiters:
                yield from self._complete(call)
            else:
                self._open.pop().place = None

    def _advance(self, call: Call) -> Task:
        """Until all its states have ended, or wait for open calls."""
        stops = call.stops
        while stops or call.jumps:
            if not stops:
                yield from self._jump(call)
                continue
            stop = min(stops, key=_order) if len(stops) > 1 else next(iter(stops))
            states = stops.pop(stop)
            if stop.kind in ("draw", "merge"):
                for (values, heap), weight in states.items():
                    self._restore(stop, values, heap)
                    self._draw(call, stop, heap, weight)
                continue
            # The heaviest go first, so that a call is seldom made again with a larger budget.
            for (callee, rest, shared), weight in _heaviest_first(states):
                if stop.kind in ("ask", "mean"):
                    yield from self._ask(call, stop, callee, rest, shared, weight)
                    continue
                key, budget = (callee, len(shared), call.key[2]), call.budget + weight
                if self._is_due(key, budget):
                    yield self._evaluate(key, budget)
                self._receive(call, key, (stop, rest, shared), weight)

    def _restore(self, stop: Stop, values: tuple[Value, ...], heap: Heap) -> None:
        r = self.registers
        r[HEAP] = heap
        for register, value in zip(stop.kept, values, strict=True):
            r[register] = value

    def _draw(self, call: Call, stop: Stop, heap: Heap, weight: float) -> None:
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

    def _jump(self, call: Call) -> Task:
        """A tail call goes on in the caller the first time that it is made, and is cached if it is made again."""
        jumps, call.jumps = call.jumps, {}
        for state, weight in _heaviest_first(jumps):
            key, budget = (state, call.key[1], call.key[2]), call.budget + weight
            is_due = self._is_due(key, budget)
            if is_due and key not in self._jumped and key not in self._calls:
                self._jumped.add(key)
                self.context.steps += _STEPS_OF_A_STOP
                self._enter(call, state, weight)
                continue
            if is_due:
                yield self._evaluate(key, budget)
            self._receive(call, key, None, weight)

    def _is_due(self, key: Key, budget: float) -> bool:
        known = self._calls.get(key)
        if known is None:
            return budget >= 0.0 or not _function(key[0]).is_recursive
        return known.place is None and LOST in known.outcomes and budget > 1.25 * max(known.budget, 0.0) + 2.0

    def _cut(self, call: Call, weight: float, span: Span) -> None:
        self.cut = span
        add(call.outcomes, LOST, weight)

    def _receive(self, call: Call, key: Key, sequel: Sequel, weight: float) -> None:
        callee = self._calls.get(key)
        if callee is None:
            self._cut(call, weight, _function(key[0]).span)
            return
        if callee.observed:
            call.observed = callee.observed
            if sequel and sequel[0].kind == "supply":
                message = "a query reaches this observation through a lazy value or a `mem` that was made outside it"
                raise InferenceError(message, callee.observed, "use that value before the query, or make it inside")
        if callee.place is None:
            self._resume(call, sequel, callee.outcomes, weight)
        else:
            call.low, callee.budget = (
                min(call.low, callee.low),
                max(callee.budget, min(call.budget + weight, call.budget)),
            )
            add(callee.waiters, (call, sequel), weight)
            self._resume(call, sequel, callee.sent, weight)

    def _resume(self, call: Call, sequel: Sequel, outcomes: Weights, weight: float, way: int = 0) -> None:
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
            (value,), returned = outcome
            self._restore(stop, values, heap)
            if returned:
                value, r[HEAP] = join(heap, shared, value, returned)
            r[stop.target] = value
            self._flow(call, stop.ways[way], weight + chance)

    def _complete(self, leader: Call) -> Task:
        """Solves the calls that wait for one another, unless they turn out to wait for an earlier one as well."""
        first = leader.low
        is_linear = all(sequel is None for call in self._open[first:] for _, sequel in call.waiters)
        if not is_linear or any(call.sent for call in self._open[first:]):
            is_linear = False
            yield from self._circulate(leader)
            if leader.low < first:
                return
        group, span = self._open[first:], _function(leader.key[0]).span
        observed = next((call.observed for call in group if call.observed), None)
        links: list[Weights] = [{} for _ in group]
        for at, call in enumerate(group):
            for (waiter, _), weight in call.waiters.items():
                add(links[waiter.place - first], at, weight)
        # What was not sent is lost, and so is the share of each waiter that it would have gone on with.
        constants = [call.outcomes if is_linear else _as_lost(call.outcomes) for call in group]
        if not is_linear and any(constants):
            self.cut = span
        solve(links, constants, is_linear and not observed, lambda steps: self._spend(steps, span))
        for call, constant in zip(group, constants, strict=True):
            if LOST in constant:
                constant[LOST], self.endless = min(constant[LOST], 0.0), span
            call.outcomes, call.observed, call.place = call.sent | constant, observed, None
            call.sent, call.waiters = {}, {}
        del self._open[first:]

    def _circulate(self, leader: Call) -> Task:
        """Sends outcomes to the waiters until those that are left are negligible.

        Each pass takes them in the order of their discovery, so an outcome that is built from earlier ones, as a count
        is, has its whole weight by its turn.
        """
        first = known = leader.low
        serials: dict[tuple[Call, Any], int] = {}
        queue: list[tuple[int, int, Call, Any]] = []
        queued: set[int] = set()
        now = 0, -1
        changed: dict[Call, None] = {}
        while leader.low == first:
            changed |= dict.fromkeys(self._open[known:])
            known = len(self._open)
            for call in changed:
                leader.low = min(leader.low, call.low)
                self.context.steps += len(call.outcomes) // 4
                for outcome, weight in call.outcomes.items():
                    if weight > -leader.budget and outcome is not LOST:
                        serial = serials.setdefault((call, outcome), len(serials))
                        if serial not in queued:
                            queued.add(serial)
                            heapq.heappush(queue, (now[0] + (serial <= now[1]), serial, call, outcome))
            if not queue:
                return
            turn, serial, call, outcome = heapq.heappop(queue)
            now, weight = (turn, serial), call.outcomes.pop(outcome)
            queued.remove(serial)
            self._spend(_STEPS_OF_A_CALL, _function(call.key[0]).span)
            add(call.sent, outcome, weight)
            changed = {waiter: None for waiter, _ in call.waiters}
            for (waiter, sequel), share in call.waiters.items():
                self._resume(waiter, sequel, {outcome: weight}, share)
            for waiter in changed:
                yield from self._advance(waiter)

    def _ask(self, call: Call, stop: Stop, inner: State, rest: State, shared: Names, weight: float) -> Task:
        """A query's outcomes are divided by its evidence, with what was lost counted in, so that none is overstated."""
        (arguments, heap), is_mean = inner, stop.kind == "mean"
        key = (arguments, cells.lent(self.registers[PACK], heap)), len(heap), call.key[2] + 1
        budget, first = self._budget if is_mean else max(call.budget + weight, 0.0), len(self._open)
        if call.budget + weight < 0.0 and call.key[2]:
            self._cut(call, weight, stop.span)
            return
        if key not in self._demands and self._is_due(key, budget):
            try:
                yield self._evaluate(key, budget)
            except _Demanded as demand:
                self._demands[key] = demand.args[0]
                for given_up in self._open[first:]:
                    del self._calls[given_up.key]
                del self._open[first:]
        if key in self._demands:
            self._resume(call, (stop, rest, shared), {((self._demands[key],), heap): 0.0}, weight, way=1)
            return
        outcomes = self._calls[key].outcomes
        if not outcomes:
            hint = "no run of the query satisfies all its observations"
            raise InferenceError(
                "the observations of this query have probability zero", _queried(arguments, stop), hint
            )
        evidence = total(outcomes.values())
        self.context.steps += len(outcomes)
        answers: Weights = {}
        if not is_mean:
            for outcome, chance in outcomes.items():
                answer = outcome if outcome is LOST else (outcome[0], heap + outcome[1][len(heap) :])
                answers[answer] = chance - evidence
        elif (mean := self._means.get(inner)) is not None or (mean := _mean(outcomes, evidence, stop.span)) is not None:
            self._means[inner], answers[(mean,), heap] = mean, 0.0
        else:
            answers[LOST] = 0.0
        self._resume(call, (stop, rest, shared), answers, weight)


def _function(state: State) -> Function:
    closure = state[0][0]
    function: Function = (closure[0] if type(closure) is tuple else closure).tag
    return function.whole if function.whole and len(state[0]) > 2 else function


def _order(stop: Stop) -> int:
    return stop.order


def _heaviest_first(states: Weights) -> list[tuple[Any, float]]:
    return sorted(states.items(), key=lambda pair: -pair[1])


def _as_lost(outcomes: Weights) -> Weights:
    return {LOST: total(outcomes.values())} if outcomes else {}


def _queried(arguments: tuple[Value, ...], stop: Stop) -> Span:
    return node_of(arguments[0]).tag.span if stop.kind == "ask" else stop.span


def _mean(outcomes: Weights, evidence: float, span: Span) -> float | None:
    """`None` if what was lost could move it, were its values as large as the largest that was found."""
    values = [
        (outcome[0][0], math.exp(weight - evidence)) for outcome, weight in outcomes.items() if outcome is not LOST
    ]
    if not all(math.isfinite(value) for value, _ in values):
        raise Beyond("this is the expectation of something that is not always a finite number", span)
    if LOST in outcomes:
        size, largest = (
            sum(abs(value) * chance for value, chance in values),
            max((abs(v) for v, _ in values), default=0),
        )
        if outcomes[LOST] - evidence > _LOG_ERROR_OF_A_MEAN + (math.log(size / largest) if size else 0.0):
            return None
    return math.fsum(value * chance for value, chance in values) / math.fsum(chance for _, chance in values)
