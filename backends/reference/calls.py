"""Calls. A function is the compound of its number and what it captured, and the number picks the body that runs.

All the runs that make one call pass through the body together. A recursion is the limit of its unfoldings, so it is
followed until the runs still inside weigh next to nothing.
"""

import math
import sys
import threading
from collections.abc import Hashable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache, partial

from funfer.backends.memory import Worker
from funfer.backends.reference.control import Operand, head, lookup
from funfer.backends.reference.evaluation import MAX_STEPS
from funfer.backends.reference.measure import Measure, State, Transformer, choose, compose, merge, pure
from funfer.backends.reference.terms import Term, compound, parts
from funfer.runtime.errors import FunferError

# The keys under which a body finds its function, its argument and the store, and puts its value.
CLOSURE, ARGUMENT, STORE, RETURNED = object(), object(), object(), object()
_CALLER = object()

# The cost of a recursion can grow exponentially with its depth, so it is cut sooner than a sum.
_SHARE_OF_DEPTH = 0.75
_FIRST_SAMPLED_ROUND = 8
# A thread's stack has 2 MB for each thousand frames that Python allows.
_STACK_BYTES, _FRAMES = 2**21, 1000
_PATIENCE = 0.1


class Functions:
    def __init__(self) -> None:
        self._bodies: list[Transformer] = []
        # For each function that is running: how often it has been entered, and the cut set by the outermost call.
        self._running: dict[int, tuple[int, Truncation]] = {}

    def define(self, body: Transformer) -> int:
        self._bodies.append(body)
        return len(self._bodies) - 1

    def call(self, target: Hashable, function: Operand, argument: Operand, is_last: bool = False) -> Transformer:
        """A call that `is_last` in a body forgets that body's variables, so a chain of such calls stays small."""

        def frame(state: State) -> State:
            return {CLOSURE: lookup(function, state), ARGUMENT: lookup(argument, state), STORE: state[STORE]}

        def transform(measure: Measure) -> Measure:
            saved = [_CALLER] if is_last else [v for v in measure[0].state if v is not STORE] if measure else []

            def push(state: State) -> State:
                return {**frame(state), _CALLER: state[_CALLER] if is_last else compound(state[v] for v in saved)}

            def pop(state: State) -> State:
                caller = [state[_CALLER]] if is_last else parts(state[_CALLER])
                return {**dict(zip(saved, caller, strict=True)), STORE: state[STORE], target: state[RETURNED]}

            body = choose(head(CLOSURE), lambda number: partial(self._enter, number))
            return compose(pure(push), merge, body, pure(pop), merge)(measure)

        return transform

    @contextmanager
    def afresh(self) -> Iterator[None]:
        before, self._running = self._running, {}
        try:
            yield
        finally:
            self._running = before

    def _enter(self, number: int, measure: Measure) -> Measure:
        evaluation, before = measure[0].evaluation, self._running.get(number)
        rounds, cut = before or (0, Truncation(measure))
        measure = cut(rounds, measure)
        self._running[number] = rounds + 1, cut
        try:
            with evaluation.nested():
                return _with_room(self._bodies[number], measure) if measure else []
        finally:
            self._running.pop(number)
            self._running.update({number: before} if before else {})


class Truncation:
    """Leaves out, and accounts for, the runs whose weight is negligible beside that with which a repetition began."""

    def __init__(self, start: Measure) -> None:
        log_weights = [run.log_weight for run in start]
        self._is_symbolic = any(isinstance(log_weight, Term) for log_weight in log_weights)
        self._log_mass = cache(partial(start[0].evaluation.log_mass, log_weights))

    def __call__(self, rounds: int, measure: Measure) -> Measure:
        # Weighing by sample points is dear, so it is done only each time that the number of rounds has doubled.
        may_sample = rounds >= _FIRST_SAMPLED_ROUND and rounds.bit_count() == 1
        if not rounds or (self._is_symbolic and not may_sample):
            return measure
        kept = []
        for run in measure:
            evaluation = run.evaluation
            if may_sample or not isinstance(run.log_weight, Term):
                log_mass = evaluation.log_mass([run.log_weight])
                if log_mass <= self._log_mass() - _SHARE_OF_DEPTH * evaluation.depth:
                    evaluation.neglect(log_mass, run.log_weight)
                    continue
            kept.append(run)
        return kept


def _with_room(body: Transformer, measure: Measure) -> Measure:
    """Python limits the depth of each thread's stack, so a deep recursion goes on in a new thread."""
    try:
        sys._getframe(sys.getrecursionlimit() // 2)
    except ValueError:
        return body(measure)
    outcome: Future[Measure] = Future()

    def run() -> None:
        try:
            outcome.set_result(body(measure))
        except BaseException as error:
            outcome.set_exception(error.with_traceback(None) if isinstance(error, FunferError) else error)

    worker = Worker(partial(copy_context().run, run))
    is_main = threading.current_thread() is threading.main_thread()
    try:
        worker.start(_STACK_BYTES * math.ceil(sys.getrecursionlimit() / _FRAMES))
        # A signal's handler runs on the main thread, which must wake for that if another thread got the signal.
        while is_main and not worker.has_ended(_PATIENCE):
            pass
    except BaseException:
        measure[0].evaluation.steps = MAX_STEPS  # this stops the threads that hold the deeper calls
        raise
    finally:
        worker.join()
    return outcome.result()
