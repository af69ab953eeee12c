"""The native loops of the two samplers, around a compiled program."""

import math

from funfer.backends.llvm.code import Code, kernel, subroutine
from funfer.backends.llvm.hashing import mix
from funfer.backends.llvm.values import INT, REAL, Operand, Value, View
from funfer.backends.numerics.libm import exp, log
from funfer.backends.numerics.special import log_add
from funfer.backends.sampling import delayed, expressions
from funfer.backends.sampling.choices import nth
from funfer.backends.sampling.machine import Machine, RunStatus, begin, go_on, outweighs, require
from funfer.backends.sampling.rows import report
from funfer.backends.sampling.variates import below, gaussian, random_word, sqrt, uniform
from funfer.backends.sampling.writer import FunctionWriter, Unit
from funfer.runtime.native.structs import Reals, Struct

SCALES = 2**16

_SINGLE, _WALK, _ACCEPTANCE = 0.85, 0.75, 0.44
_STARTS, _RECENT, _WORK_PER_RUN = 200, 8, 10


class Task(Struct):
    """Runs `first` to `stop` of importance sampling, or one chain that keeps every so many steps after its warm-up."""

    is_chain: int
    seed: int
    first: int
    stop: int
    warm_up: int
    every: int
    most_attempts: int
    scales: Reals  # by place: the logarithm of a step's size, and how often it has been adapted
    done: int
    # The death that came after the most observations.
    furthest: int
    fault_site: int
    found: int


def write(unit: Unit) -> str:
    def body(code: Code, m: View, task: View) -> None:
        code.define("program", lambda code, machine: _program(unit, code, View(Machine, machine)), 1)
        code.define("report", lambda code, machine, value: report(unit, code, View(Machine, machine), value), 2)
        while unit.unwritten:
            unit.unwritten.pop()()
        m.stack_end = code.stack_pointer() - m.stack_bytes
        for is_chain in code.either(task.is_chain != 0):
            (_chain if is_chain else _importance)(code, m, task)

    return kernel(body, Machine, Task)


def _program(unit: Unit, code: Code, m: View) -> Value:
    out = FunctionWriter(unit, code, m, code.value(unit.salt()), code.value(0))
    for at, given in enumerate(unit.program.inputs):
        out[given.variable] = m.inputs[at]
    value = expressions.block(out, unit.program.body).bits()
    if unit.survey.is_delaying:
        delayed.settle(code, m)
    return value


@subroutine
def _run(code: Code, m: View, task: View, seed: Value, is_traced: Operand) -> Value:
    """The program's value. A run that dies leaves a weight of zero, and the status as it found it."""
    run, proposal = m.outermost, m.proposal
    require(code, m, m.most_steps > 0, RunStatus.TOO_LONG)
    m.context, m.top, m.floor, m.steps, m.runs, run.is_traced = run, m.heap, m.heap, 0, m.runs + 1, is_traced
    proposal.new.count, proposal.cursor, proposal.log_ratio, proposal.has_walked = 0, 0, 0.0, 0
    begin(run, seed)
    value = code.call("program", m)
    m.context, m.work = run, m.work + m.steps + _WORK_PER_RUN
    with code.when(m.status == RunStatus.DEAD):
        m.status, run.log_weight = RunStatus.RUNNING, -math.inf
        with code.when(run.passed > task.furthest):
            task.furthest, task.fault_site, task.found = run.passed, m.fault_site, m.found
    return value


def _importance(code: Code, m: View, task: View) -> None:
    for i in code.range(task.first, task.stop):
        value = go_on(code, m, _run(code, m, task, mix(task.seed, i), 0))
        with code.when(m.outermost.log_weight > -math.inf):
            go_on(code, m, code.call("report", m, value))
        task.done += 1


def _accept(m: View) -> None:
    proposal = m.proposal
    proposal.old, proposal.new, proposal.mask = proposal.new, proposal.old, 0


def _redraw_all(proposal: View) -> None:
    proposal.target, proposal.share = 0, 2**63 - 1


@subroutine
def _start(code: Code, m: View, task: View) -> Value:
    """Makes a run of positive weight the old trace, if one can be found, and gives its value.

    It is picked by weight from some forward runs. Where none survives, single choices are drawn again, and each change
    is kept unless the run then dies sooner.
    """
    run, proposal = m.outermost, m.proposal
    total, chosen = code.cell(-math.inf), code.cell(mix(task.seed, 0))
    for i in code.range(_STARTS):
        go_on(code, m, _run(code, m, task, mix(task.seed, i), 0))
        with code.when(run.log_weight > -math.inf):
            total.value = log_add(total.value, run.log_weight)
            chosen.value = (log(uniform(m)) < run.log_weight - total.value).select(mix(task.seed, i), chosen.value)
    _redraw_all(proposal)
    passed = code.cell(0)
    for _ in code.range(task.most_attempts):
        value = go_on(code, m, _run(code, m, task, chosen.value, 1))
        with code.when((run.log_weight > -math.inf) | (run.passed >= passed.value) | (uniform(m) < 1e-3)):
            passed.value = run.passed
            _accept(m)
        code.leave_if(run.log_weight > -math.inf, value)
        count = proposal.old.count
        _redraw_all(proposal)
        with code.when((count > 0) & (uniform(m) < _SINGLE)):
            span = ((uniform(m) < 0.5) & (count > _RECENT)).select(_RECENT, count)
            proposal.target, proposal.step, proposal.share = nth(proposal.old, count - 1 - below(code, m, span)), 0.0, 0
        chosen.value = random_word(m)
    return code.value(0)


def _chain(code: Code, m: View, task: View) -> None:
    """Metropolis-Hastings over traces, after Wingate, Stuhlmüller and Goodman. A row's weight is how often it is kept.

    A step changes one choice, or draws again those at a random share of all places. Every other choice that is met
    again keeps its value. Choices that come or go were drawn from their priors, so their densities cancel.
    """
    run, proposal, output = m.outermost, m.proposal, m.output
    value = go_on(code, m, _start(code, m, task))
    code.leave_if(run.log_weight == -math.inf)
    log_weight, atoms, densities = code.cell(0.0), code.cell(0), code.cell(0)
    row, kept, halvings = code.cell(0), code.cell(0), code.cell(1)

    def adopt(value: Value) -> None:
        log_weight.value, atoms.value, densities.value = run.log_weight, run.atoms, run.densities
        with code.when(kept.value == 0):
            output.used, output.count = row.value, output.count - 1
        row.value, kept.value = output.used, 0
        go_on(code, m, code.call("report", m, value))
        output.rows[row.value] = 0

    output.count = 1
    adopt(value)
    for step in code.range(-task.warm_up, task.stop):
        count, scale = proposal.old.count, code.cell(0)
        with code.when((step < 0) & (count >> halvings.value > 0)):
            halvings.value += 1
        is_single = (count > 0) & (uniform(m) < _SINGLE)
        for holds in code.either(is_single):
            if holds:
                target = nth(proposal.old, below(code, m, count))
                proposal.target, proposal.share, proposal.step = target, 0, 0.0
                scale.value = 2 * (target.place & SCALES - 1)
                with code.when(uniform(m) < _WALK):
                    proposal.step = exp(task.scales[scale.value]) * gaussian(code, m)
            else:
                proposal.target, proposal.salt = 0, random_word(m)
                proposal.share = code.value(2**63 - 1) >> below(code, m, halvings.value)
        value = go_on(code, m, _run(code, m, task, random_word(m), 1))
        # The reverse step must pick the same choice, from among the new trace's.
        picking = is_single.select(log(count.to(REAL) / proposal.new.count.to(REAL)), 0.0)
        is_likelier = log(uniform(m)) < run.log_weight - log_weight.value + proposal.log_ratio + picking
        gains = outweighs(run.atoms, run.densities, atoms.value, densities.value)
        loses = outweighs(atoms.value, densities.value, run.atoms, run.densities)
        is_accepted = (run.log_weight > -math.inf) & (gains | (is_likelier & ~loses))
        with code.when((step < 0) & (proposal.has_walked != 0)):
            task.scales[scale.value + 1] = times = task.scales[scale.value + 1] + 1.0
            adapted = task.scales[scale.value] + (is_accepted.to(REAL) - _ACCEPTANCE) * 3.0 / sqrt(times)
            task.scales[scale.value] = (abs(adapted) < 100.0).select(adapted, task.scales[scale.value])
        with code.when(is_accepted):
            _accept(m)
            adopt(value)
        with code.when((step >= 0) & ((task.every == 1) | (step % task.every == 0))):
            kept.value += 1
            output.rows[row.value] = kept.value.to(INT)
        task.done += 1
