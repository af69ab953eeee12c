"""Evaluation to distributions, with each call cached on its arguments up to renaming.

A call's states move from stop to stop together. A call that meets one which is still open, as a recursion does when its
arguments repeat, waits for that call's outcomes; calls that wait for one another are completed together.

Infinite sums are cut by a `budget`: a run whose weight has fallen below exp(−budget) makes no more recursive calls, and
its weight goes to the outcome `LOST`. Calls nest as generators on a list, so Python's stack stays shallow.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Generator
from typing import Any, TypeAlias

from funfer.backends import limits
from funfer.backends.enumeration import memoisation
from funfer.backends.enumeration.code import PACK, Procedure, Registers, SharedState, Stop
from funfer.backends.enumeration.flow import STEPS_OF_A_STOP, CachedCall, Demanded, Flow, Key, Sequel, function_of
from funfer.backends.enumeration.heaps import State
from funfer.backends.enumeration.values import Compound, Names, Value, node_of
from funfer.backends.enumeration.weights import LOST, NEVER, Weights, add, solve, total
from funfer.runtime.errors import Beyond, InferenceError, Span

Evaluating: TypeAlias = Generator[Any, None, None]

_STEPS_OF_A_CALL = 20
# How far off a mean may be, beside the mean of the sizes of its values.
_LOG_ERROR_OF_A_MEAN = math.log(1e-14)


class Enumerator(Flow):
    def __init__(self, registers: Registers, context: SharedState, most_steps: int, most_depth: int) -> None:
        super().__init__(registers, context, most_steps)
        self._most_depth = most_depth
        self.endless: Span | None = None
        self._calls: dict[Key, CachedCall] = {}
        self._open: list[CachedCall] = []
        self._jumped: dict[Key, float] = {}
        self._means: dict[State, float | None] = {}
        self._demands: dict[Key, Value] = {}
        self._budget = 0.0

    def outcomes(self, main: Procedure, budget: float) -> Weights:
        """Calls that lost nothing are kept for the next time."""
        self._calls = {key: call for key, call in self._calls.items() if LOST not in call.outcomes}
        self._jumped, self._means, self._budget, self.cut = {}, {}, budget, None
        key: Key = (((Compound(main, ()),), ()), 0, 0)
        tasks, demand = [self._evaluate(key, budget)], None
        while tasks:
            try:
                task = tasks[-1].throw(demand) if demand else next(tasks[-1], None)
            except Demanded as raised:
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
                    raise limits.too_deep(self._most_depth, function_of(self._open[-1].key[0]).span)
        return self._calls[key].outcomes

    def _evaluate(self, key: Key, budget: float) -> Evaluating:
        call = self._calls[key] = CachedCall(key, budget, len(self._open))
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

    def _advance(self, call: CachedCall) -> Evaluating:
        """Until all its states have ended, or wait for open calls."""
        stops = call.stops
        while stops or call.jumps:
            if not stops:
                self._jump(call)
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
        if call.repeats:
            yield from self._repeat(call)

    def _jump(self, call: CachedCall) -> None:
        """A tail call goes on in the caller the first time that it is made, and is cached if it is made again."""
        jumps, call.jumps = call.jumps, {}
        for state, weight in jumps.items():
            key, budget = (state, call.key[1], call.key[2]), call.budget + weight
            if key in self._jumped or key in self._calls or not self._is_due(key, budget):
                add(call.repeats, key, weight)
            else:
                self._jumped[key] = budget
                self.context.steps += STEPS_OF_A_STOP
                self._enter(call, state, weight)

    def _repeat(self, call: CachedCall) -> Evaluating:
        """Jumps spread breadth first, so their budgets are truer than those that nested calls pass down."""
        repeats, call.repeats = call.repeats, {}
        for key, weight in _heaviest_first(repeats):
            budget = max(call.budget + weight, self._jumped.get(key, NEVER))
            if self._is_due(key, budget):
                yield self._evaluate(key, budget)
            self._receive(call, key, None, weight)

    def _is_due(self, key: Key, budget: float) -> bool:
        known = self._calls.get(key)
        if known is None:
            return budget >= 0.0 or not function_of(key[0]).is_recursive
        return known.place is None and LOST in known.outcomes and budget > 1.25 * max(known.budget, 0.0) + 2.0

    def _receive(self, call: CachedCall, key: Key, sequel: Sequel, weight: float) -> None:
        callee = self._calls.get(key)
        if callee is None:
            self._cut(call, weight, function_of(key[0]).span)
            return
        if callee.observed:
            call.observed = callee.observed
            if sequel and sequel[0].kind == "supply":
                message = "a query reaches this observation through a lazy value or a `mem` that was made outside it"
                raise InferenceError(message, callee.observed, "use that value before the query, or make it inside")
        if callee.place is None:
            floor = -call.budget if LOST in callee.outcomes else NEVER
            self._resume(call, sequel, callee.outcomes, weight, floor)
        else:
            call.low, callee.budget = (
                min(call.low, callee.low),
                max(callee.budget, min(call.budget + weight, call.budget)),
            )
            add(callee.waiters, (call, sequel), weight)
            self._resume(call, sequel, callee.sent, weight, -self._open[callee.low].budget)

    def _complete(self, leader: CachedCall) -> Evaluating:
        """Solves the calls that wait for one another, unless they turn out to wait for an earlier one as well."""
        first = leader.low
        is_linear = all(sequel is None for call in self._open[first:] for _, sequel in call.waiters)
        if not is_linear or any(call.sent for call in self._open[first:]):
            is_linear = False
            yield from self._circulate(leader)
            if leader.low < first:
                return
        group, span = self._open[first:], function_of(leader.key[0]).span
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

    def _circulate(self, leader: CachedCall) -> Evaluating:
        """Sends outcomes to the waiters until those that are left are negligible.

        Each pass takes them in the order of their discovery, so an outcome that is built from earlier ones, as a count
        is, has its whole weight by its turn.
        """
        first = known = leader.low
        serials: dict[tuple[CachedCall, Any], int] = {}
        queue: list[tuple[int, int, CachedCall, Any]] = []
        queued: set[int] = set()
        now = 0, -1
        changed: dict[CachedCall, None] = {}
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
            self._spend(_STEPS_OF_A_CALL, function_of(call.key[0]).span)
            add(call.sent, outcome, weight)
            changed = {waiter: None for waiter, _ in call.waiters}
            for (waiter, sequel), share in call.waiters.items():
                self._resume(waiter, sequel, {outcome: weight}, share, -leader.budget)
            for waiter in changed:
                yield from self._advance(waiter)

    def _ask(self, call: CachedCall, stop: Stop, inner: State, rest: State, shared: Names, weight: float) -> Evaluating:
        """A query's outcomes are divided by its evidence, with what was lost counted in, so that none is overstated."""
        (arguments, heap), is_mean = inner, stop.kind == "mean"
        key = (arguments, memoisation.lent(self.registers[PACK], heap)), len(heap), call.key[2] + 1
        budget, first = self._budget if is_mean else max(call.budget + weight, 0.0), len(self._open)
        # Queries may nest without end, and one may demand ever more of an infinite structure.
        if call.budget + weight < 0.0 and (call.key[2] or heap):
            self._cut(call, weight, stop.span)
            return
        if key not in self._demands and self._is_due(key, budget):
            try:
                yield self._evaluate(key, budget)
            except Demanded as demand:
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
