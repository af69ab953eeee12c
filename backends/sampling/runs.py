"""One run of a compiled program, and the loop of importance sampling."""

import math

from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.hashing import mix
from funfer.backends.llvm.values import Operand, Value, View
from funfer.backends.sampling.machine import RunStatus, begin, go_on, require
from funfer.runtime.native.structs import Reals, Struct

UNTRACED, TRACED = 0, 1
_WORK_PER_RUN = 10  # what starting a run costs, in steps


class Task(Struct):
    """One thread's work: runs `first` to `stop` of importance sampling, or a chain of `stop` steps after warm-up."""

    is_chain: int
    seed: int
    first: int
    stop: int
    warm_up: int
    every: int  # a chain keeps one step in so many
    most_attempts: int  # to find a chain's first run
    step_sizes: Reals  # a table of `chains.StepSize`
    done: int
    # Of the runs that died, the one that passed the most observations: how many, where it died, and with what value.
    furthest: int
    fault_site: int
    found: int


@subroutine
def run_once(code: Code, m: View, task: View, seed: Value, is_traced: Operand) -> Value:
    """The program's value. A run that dies leaves a weight of zero, and the status as it found it."""
    run = m.outermost
    require(code, m, m.most_steps > 0, RunStatus.TOO_LONG)
    m.context = run
    m.top = m.floor = m.heap
    m.steps = 0
    m.runs += 1
    run.is_traced = is_traced
    _clear_new_trace(m.proposal)
    begin(run, seed)

    value = code.call("program", m)

    m.context = run  # it may have stopped inside a query
    m.work += m.steps + _WORK_PER_RUN
    with code.when(m.status == RunStatus.DEAD):
        m.status = RunStatus.RUNNING
        run.log_weight = -math.inf
        with code.when(run.passed > task.furthest):
            task.furthest = run.passed
            task.fault_site = m.fault_site
            task.found = m.found
    return value


def _clear_new_trace(proposal: View) -> None:
    proposal.new.count = 0
    proposal.cursor = 0
    proposal.log_ratio = 0.0
    proposal.has_walked = 0


def run_independently(code: Code, m: View, task: View) -> None:
    """Reports each run that has any weight. The prior is the proposal, so a run's weight is its likelihood."""
    m.runs = task.first
    for i in code.range(task.first, task.stop):
        value = go_on(code, m, run_once(code, m, task, mix(task.seed, i), UNTRACED))
        with code.when(m.outermost.log_weight > -math.inf):
            go_on(code, m, code.call("report", m, value))
        task.done += 1
