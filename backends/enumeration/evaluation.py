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
from funfer.backends.enumeration.heaps import Heap, State
from funfer.backends.enumeration.usage import WHOLE
from funfer.backends.enumeration.values import Compound, Names, Value, node_of
from funfer.backends.enumeration.weights import LOST, NEVER, Weights, add, solve, total
from funfer.runtime.errors import Beyond, InferenceError, Span

# It yields the evaluation of each call that must be made before it can go on.
Evaluating: TypeAlias = Generator[Any, None, None]

_STEPS_OF_A_CALL = 20
# How far off a mean may be, beside the mean of the sizes of its values.
_LOG_ERROR_OF_A_MEAN = math.log(1e-14)


class Enumerator(Flow):
    def __init__(
        self, registers: Registers, context: SharedState, most_steps: int, most_depth: int, is_trimmed: bool
    ) -> None:
        super().__init__(registers, context, most_steps, is_trimmed)
        self._most_depth = most_depth
        self.endless: Span | None = None  # a recursion that lost some weight
        self._calls: dict[Key, CachedCall] = {}
        self._open: list[CachedCall] = []
        self._jumped: dict[Key, float] = {}  # the budget of each tail call that went on in its caller
        self._means: dict[State, float] = {}
        self._demands: dict[Key, Value] = {}  # the call that each query needs its outer run to make first
        self._budget = 0.0

    def outcomes(self, main: Procedure, budget: float) -> Weights:
        """Calls that lost nothing are kept for the next time."""
        self._calls = {key: call for key, call in self._calls.items() if LOST not in call.outcomes}
        self._jumped = {}
        self._means = {}
        self._budget = budget
        self.cut = None
        closure = Compound(main, ())
        key = Key(((closure,), ()), pinned=(), query_depth=0)
        self._drive(self._evaluate(key, budget))
        return self._calls[key].outcomes

    def _drive(self, outermost: Evaluating) -> None:
        """Runs nested evaluations on a stack of its own. A `Demanded` passes down the stack until one catches it."""
        stack = [outermost]
        demand: Demanded | None = None
        while stack:
            try:
                inner = stack[-1].throw(demand) if demand else next(stack[-1], None)
                demand = None
            except Demanded as raised:
                inner = None
                demand = raised.with_traceback(None)
            except StopIteration:
                inner = demand = None
            if inner is None:
                stack.pop()
            else:
                stack.append(inner)
                if len(stack) > self._most_depth:
                    raise limits.too_deep(self._most_depth, function_of(self._open[-1].key.state).span)

    def _evaluate(self, key: Key, budget: float) -> Evaluating:
        call = self._calls[key] = CachedCall(key, budget, len(self._open))
        self._open.append(call)
        self.context.steps += _STEPS_OF_A_CALL
        self._enter(call, key.state, 0.0)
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
                key = Key(callee, self._pinned(call, stop, rest, shared), call.key.query_depth)
                budget = call.budget + weight
                if self._is_due(key, budget):
                    yield self._evaluate(key, budget)
                self._receive(call, key, (stop, rest, shared), weight)
        if call.repeats:
            yield from self._repeat(call)

    def _jump(self, call: CachedCall) -> None:
        """A tail call goes on in the caller the first time that it is made, and is cached if it is made again."""
        jumps, call.jumps = call.jumps, {}
        for state, weight in jumps.items():
            key = Key(state, call.key.pinned, call.key.query_depth)
            budget = call.budget + weight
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
        """Whether to evaluate a call: it is new and affordable, or it lost weight and its budget has grown enough."""
        known = self._calls.get(key)
        if known is None:
            return budget >= 0.0 or not function_of(key.state).is_recursive
        return known.place is None and LOST in known.outcomes and budget > 1.25 * max(known.budget, 0.0) + 2.0

    def _receive(self, call: CachedCall, key: Key, sequel: Sequel, weight: float) -> None:
        """Goes on with the callee's outcomes so far, and waits for the rest if it is still open."""
        callee = self._calls.get(key)
        if callee is None:
            self._cut(call, weight, function_of(key.state).span)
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
            call.low = min(call.low, callee.low)
            callee.budget = max(callee.budget, min(call.budget + weight, call.budget))
            add(callee.waiters, (call, sequel), weight)
            self._resume(call, sequel, callee.delivered, weight, -self._open[callee.low].budget)

    def _complete(self, leader: CachedCall) -> Evaluating:
        """Solves the calls that wait for one another, unless they turn out to wait for an earlier one as well.

        If every wait is a tail call, each call's outcomes are a linear combination of the others', and the equations
        are solved directly. Otherwise outcomes are passed round until the rest is negligible.
        """
        first = leader.low
        is_linear = all(
            not call.delivered and all(sequel is None for _, sequel in call.waiters) for call in self._open[first:]
        )
        if not is_linear:
            yield from self._circulate(leader)
            if leader.low < first:
                return
        self._solve_group(first, is_linear, function_of(leader.key.state).span)

    def _solve_group(self, first: int, is_linear: bool, span: Span) -> None:
        """Completes the open calls from this place on."""
        group = self._open[first:]
        observed = next((call.observed for call in group if call.observed), None)
        links: list[Weights] = [{} for _ in group]
        for at, call in enumerate(group):
            for (waiter, _), weight in call.waiters.items():
                add(links[waiter.place - first], at, weight)
        # What was not delivered is lost, and so is the part of each waiter that would have gone on with it.
        constants = [call.outcomes if is_linear else _as_lost(call.outcomes) for call in group]
        if not is_linear and any(constants):
            self.cut = span
        solve(links, constants, is_stochastic=is_linear and not observed, spend=lambda steps: self._spend(steps, span))
        for call, solution in zip(group, constants, strict=True):
            if LOST in solution:
                solution[LOST] = min(solution[LOST], 0.0)
                self.endless = span
            call.outcomes = call.delivered | solution
            call.observed = observed
            call.place = None
            call.delivered = {}
            call.waiters = {}
        del self._open[first:]

    def _circulate(self, leader: CachedCall) -> Evaluating:
        """Delivers outcomes to the waiters until those that are left are negligible."""
        first = leader.low
        seen_count = first  # the open calls from here on have not been looked at
        agenda = _Agenda()
        changed: list[CachedCall] = []
        while leader.low == first:
            for call in dict.fromkeys([*changed, *self._open[seen_count:]]):
                leader.low = min(leader.low, call.low)
                self.context.steps += len(call.outcomes) // 4
                for outcome, weight in call.outcomes.items():
                    if weight > -leader.budget and outcome is not LOST:
                        agenda.add(call, outcome)
            seen_count = len(self._open)
            if agenda.is_empty():
                return
            call, outcome = agenda.pop()
            changed = self._deliver(call, outcome, floor=-leader.budget)
            for waiter in changed:
                yield from self._advance(waiter)

    def _deliver(self, call: CachedCall, outcome: Any, floor: float) -> list[CachedCall]:
        """Resumes each of the call's waiters with one outcome, and gives those waiters."""
        weight = call.outcomes.pop(outcome)
        self._spend(_STEPS_OF_A_CALL, function_of(call.key.state).span)
        add(call.delivered, outcome, weight)
        for (waiter, sequel), waiting_weight in call.waiters.items():
            self._resume(waiter, sequel, {outcome: weight}, waiting_weight, floor)
        return list(dict.fromkeys(waiter for waiter, _ in call.waiters))

    def _ask(self, call: CachedCall, stop: Stop, inner: State, rest: State, shared: Names, weight: float) -> Evaluating:
        """Evaluates the body of a query or an expectation as a run of its own, and goes on with its answers."""
        arguments, heap = inner
        is_mean = stop.kind == "mean"
        lent_heap = memoisation.lent(self.registers[PACK], heap)
        key = Key((arguments, lent_heap), (WHOLE,) * len(heap), call.key.query_depth + 1)
        # Queries may nest without end, and one may demand ever more of an infinite structure.
        if call.budget + weight < 0.0 and (call.key.query_depth or heap):
            self._cut(call, weight, stop.span)
            return
        budget = self._budget if is_mean else max(call.budget + weight, 0.0)
        if key not in self._demands and self._is_due(key, budget):
            yield from self._evaluate_query(key, budget)
        sequel = stop, rest, shared
        if key in self._demands:
            self._resume(call, sequel, {((self._demands[key],), heap): 0.0}, weight, way=1)
            return

        outcomes = self._calls[key].outcomes
        if not outcomes:
            message = "the observations of this query have probability zero"
            span = stop.span if is_mean else node_of(arguments[0]).tag.span
            raise InferenceError(message, span, "no run of the query satisfies all its observations")
        self.context.steps += len(outcomes)
        answers = self._expectation(inner, outcomes, stop.span) if is_mean else _normalised(outcomes, heap)
        self._resume(call, sequel, answers, weight)

    def _evaluate_query(self, key: Key, budget: float) -> Evaluating:
        """If the query demands a call of its outer run, that is noted, and the calls that it left open are given up."""
        first = len(self._open)
        try:
            yield self._evaluate(key, budget)
        except Demanded as demand:
            self._demands[key] = demand.args[0]
            for given_up in self._open[first:]:
                del self._calls[given_up.key]
            del self._open[first:]

    def _expectation(self, inner: State, outcomes: Weights, span: Span) -> Weights:
        """One certain outcome: the mean, or `LOST` if this budget is too small to find it."""
        if inner not in self._means:
            mean = _mean(outcomes, span)
            if mean is None:
                return {LOST: 0.0}
            self._means[inner] = mean
        _, heap = inner
        return {((self._means[inner],), heap): 0.0}


class _Agenda:
    """The outcomes that wait to be delivered.

    They are taken in passes, each in the order of their first discovery. So an outcome that is built from earlier ones,
    as a count is, has its whole weight by its turn.
    """

    def __init__(self) -> None:
        self._serials: dict[tuple[CachedCall, Any], int] = {}
        self._queue: list[tuple[int, int, CachedCall, Any]] = []
        self._queued: set[int] = set()
        self._pass = 0
        self._last_serial = -1

    def is_empty(self) -> bool:
        return not self._queue

    def add(self, call: CachedCall, outcome: Any) -> None:
        serial = self._serials.setdefault((call, outcome), len(self._serials))
        if serial not in self._queued:
            self._queued.add(serial)
            due_pass = self._pass if serial > self._last_serial else self._pass + 1
            heapq.heappush(self._queue, (due_pass, serial, call, outcome))

    def pop(self) -> tuple[CachedCall, Any]:
        self._pass, self._last_serial, call, outcome = heapq.heappop(self._queue)
        self._queued.remove(self._last_serial)
        return call, outcome


def _order(stop: Stop) -> int:
    return stop.order


def _heaviest_first(states: Weights) -> list[tuple[Any, float]]:
    return sorted(states.items(), key=lambda pair: -pair[1])


def _as_lost(outcomes: Weights) -> Weights:
    return {LOST: total(outcomes.values())} if outcomes else {}


def _normalised(outcomes: Weights, heap: Heap) -> Weights:
    """A query's outcomes over its evidence, with what was lost counted in, so that none is overstated.

    The cells of the outer run's `heap` were only lent, so they are put back as they were.
    """
    log_evidence = total(outcomes.values())
    answers: Weights = {}
    for outcome, weight in outcomes.items():
        if outcome is LOST:
            answers[LOST] = weight - log_evidence
        else:
            values, returned_heap = outcome
            answers[values, heap + returned_heap[len(heap) :]] = weight - log_evidence
    return answers


def _mean(outcomes: Weights, span: Span) -> float | None:
    """`None` if what was lost could move it, were its values as large as the largest that was found."""
    log_evidence = total(outcomes.values())
    terms: list[tuple[float, float]] = []
    for outcome, weight in outcomes.items():
        if outcome is not LOST:
            (value,), _ = outcome
            terms.append((value, math.exp(weight - log_evidence)))
    if not all(math.isfinite(value) for value, _ in terms):
        raise Beyond("this is the expectation of something that is not always a finite number", span)
    if LOST in outcomes:
        # It needs P(lost) × max |x| ≤ tolerance × E |x|.
        mean_size = sum(abs(value) * probability for value, probability in terms)
        largest = max((abs(value) for value, _ in terms), default=0)
        log_size_ratio = math.log(mean_size / largest) if mean_size else 0.0
        if outcomes[LOST] - log_evidence > _LOG_ERROR_OF_A_MEAN + log_size_ratio:
            return None
    weighted_sum = math.fsum(value * probability for value, probability in terms)
    return weighted_sum / math.fsum(probability for _, probability in terms)
