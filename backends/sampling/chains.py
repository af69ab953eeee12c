"""Metropolis-Hastings over traces, after Wingate, Stuhlmüller and Goodman.

A step changes one choice, or draws again those at a random fraction of all places. The program is then run again, and
every other choice that is met again keeps its value. With L for a run's likelihood and n for its number of choices, the
step is accepted with probability min(1, A), where

    A = L′ / L  ×  ∏ p′(x′) / p(x)  ×  J  ×  n / n′.

- The product is over the choices that were kept or moved, whose distributions may have changed. A choice that is new,
  gone or drawn again comes from its prior in one direction or the other, so its density cancels with the proposal's.
- J is x′ / x for a step along the logarithm of x, and otherwise 1. `choices` accumulates it with the product.
- n / n′ is there only if one choice was picked, since the reverse step must pick the same one from the new trace.

The chain writes a row for each state that it keeps, whose weight is the number of times that it was kept.
"""

import math

from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.hashing import mix
from funfer.backends.llvm.values import INT, REAL, Value, View
from funfer.backends.numerics.libm import exp, log
from funfer.backends.numerics.special import log_add
from funfer.backends.sampling.choices import nth
from funfer.backends.sampling.machine import go_on, outweighs, size_of
from funfer.backends.sampling.runs import TRACED, UNTRACED, run_once
from funfer.backends.sampling.variates import below, gaussian, random_word, sqrt, uniform
from funfer.runtime.native.structs import Struct

_SINGLE_CHOICE_PROBABILITY = 0.85
_WALK_PROBABILITY = 0.75  # that a single choice takes a step, and is not drawn again
_EVERY_PLACE = 2**63 - 1  # as a `Proposal.redraw_threshold`

_TARGET_ACCEPTANCE = 0.44  # the best rate for a random walk on a Gaussian in one dimension
_ADAPTATION_GAIN = 3.0
_LARGEST_LOG_STEP = 100.0

_FORWARD_RUNS = 200  # from which the first state is picked
_RECENT_CHOICES = 8
_BACKWARD_PROBABILITY = 1e-3  # that the search for a first state keeps a change for the worse


class StepSize(Struct):
    """The standard deviation of a random walk's steps. Places share one if their low bits agree."""

    log_size: float
    adaptations: float


_STEP_SIZES = 2**16
STEP_SIZE_WORDS = _STEP_SIZES * size_of(StepSize)


def run_chain(code: Code, m: View, task: View) -> None:
    value = go_on(code, m, _find_first_state(code, m, task))
    code.leave_if(m.outermost.log_weight == -math.inf)
    chain = _ChainWriter(code, m, task)
    chain.move_to(value)
    for step in code.range(-task.warm_up, task.stop):
        chain.step(is_warming_up=step < 0)
        with code.when((step >= 0) & ((task.every == 1) | (step % task.every == 0))):
            chain.keep()
        task.done += 1


class _ChainWriter:
    """Writes the code of a chain, and holds its variables."""

    def __init__(self, code: Code, m: View, task: View) -> None:
        self._code, self._m, self._task = code, m, task
        self._run, self._proposal, self._output = m.outermost, m.proposal, m.output
        # The current state's likelihood, and how many of its observed reals were atoms and how many had densities.
        self._log_weight = code.cell(0.0)
        self._atoms = code.cell(0)
        self._densities = code.cell(0)
        # Where the current state's row starts, and its weight. The first `move_to` takes back an empty row.
        self._row = code.cell(0)
        self._times_kept = code.cell(0)
        self._output.count = 1
        # A step that draws many choices again takes 2⁻ᵏ of the places, for a k below this.
        self._halvings = code.cell(1)
        self._step_size_slot = code.cell(0)

    def move_to(self, value: Value) -> None:
        """Makes the latest run the current state. Its row replaces that of the last state, if that was never kept."""
        code, m, run, output = self._code, self._m, self._run, self._output
        self._log_weight.value = run.log_weight
        self._atoms.value = run.atoms
        self._densities.value = run.densities
        with code.when(self._times_kept.value == 0):
            output.used = self._row.value
            output.count -= 1
        self._row.value = output.used
        self._times_kept.value = 0
        go_on(code, m, code.call("report", m, value))
        output.rows[self._row.value] = 0

    def keep(self) -> None:
        self._times_kept.value += 1
        self._output.rows[self._row.value] = self._times_kept.value.to(INT)

    def step(self, is_warming_up: Value) -> None:
        """The proposals adapt only during warm-up, so the steps that are kept leave the posterior invariant."""
        code, m = self._code, self._m
        old_count = self._proposal.old.count
        with code.when(is_warming_up & (old_count >> self._halvings.value > 0)):
            self._halvings.value += 1
        changes_one = (old_count > 0) & (uniform(m) < _SINGLE_CHOICE_PROBABILITY)
        for is_one in code.either(changes_one):
            if is_one:
                self._propose_one(old_count)
            else:
                self._propose_many()
        value = go_on(code, m, run_once(code, m, self._task, random_word(m), TRACED))
        is_accepted = self._accepts(changes_one, old_count)
        with code.when(is_warming_up & (self._proposal.has_walked != 0)):
            self._adapt(is_accepted)
        with code.when(is_accepted):
            _swap_traces(self._proposal)
            self.move_to(value)

    def _propose_one(self, old_count: Value) -> None:
        code, m, proposal = self._code, self._m, self._proposal
        target = nth(proposal.old, below(code, m, old_count))
        _redraw_one(proposal, target)
        self._step_size_slot.value = target.place & (_STEP_SIZES - 1)
        with code.when(uniform(m) < _WALK_PROBABILITY):
            proposal.step = exp(self._step_size().log_size) * gaussian(code, m)

    def _propose_many(self) -> None:
        code, m, proposal = self._code, self._m, self._proposal
        proposal.target = 0
        proposal.salt = random_word(m)
        proposal.redraw_threshold = code.value(_EVERY_PLACE) >> below(code, m, self._halvings.value)

    def _accepts(self, changes_one: Value, old_count: Value) -> Value:
        """An atom outweighs any density, so A is infinite or 0 between runs of which one has an atom for a density."""
        run, proposal = self._run, self._proposal
        log_count_ratio = changes_one.select(log(old_count.to(REAL) / proposal.new.count.to(REAL)), 0.0)
        log_acceptance = run.log_weight - self._log_weight.value + proposal.log_ratio + log_count_ratio
        passes = log(uniform(self._m)) < log_acceptance
        gains_atom = outweighs(run.atoms, run.densities, self._atoms.value, self._densities.value)
        loses_atom = outweighs(self._atoms.value, self._densities.value, run.atoms, run.densities)
        is_accepted: Value = (run.log_weight > -math.inf) & (gains_atom | (passes & ~loses_atom))
        return is_accepted

    def _adapt(self, is_accepted: Value) -> None:
        """Robbins-Monro: the t-th adaptation adds gain × (accepted − target) / √t to the logarithm of the size."""
        size = self._step_size()
        size.adaptations += 1.0
        change = (is_accepted.to(REAL) - _TARGET_ACCEPTANCE) * _ADAPTATION_GAIN / sqrt(size.adaptations)
        adapted = size.log_size + change
        size.log_size = (abs(adapted) < _LARGEST_LOG_STEP).select(adapted, size.log_size)

    def _step_size(self) -> View:
        return View(StepSize, (self._task.step_sizes + self._step_size_slot.value * size_of(StepSize)).address)


def _swap_traces(proposal: View) -> None:
    proposal.old, proposal.new = proposal.new, proposal.old
    proposal.mask = 0  # the index is of the former old trace


def _redraw_all(proposal: View) -> None:
    proposal.target = 0
    proposal.redraw_threshold = _EVERY_PLACE


def _redraw_one(proposal: View, target: View) -> None:
    proposal.target = target
    proposal.step = 0.0
    proposal.redraw_threshold = 0


@subroutine
def _find_first_state(code: Code, m: View, task: View) -> Value:
    """Makes a run of positive weight the old trace, if one can be found, and gives its value.

    It is picked by weight from some forward runs. Where none survives, choices are drawn again, and each change is
    kept unless the run then dies sooner.
    """
    run, proposal = m.outermost, m.proposal
    seed = code.cell(_pick_forward_run(code, m, task))
    _redraw_all(proposal)
    passed = code.cell(0)
    for _ in code.range(task.most_attempts):
        value = go_on(code, m, run_once(code, m, task, seed.value, TRACED))
        survives = run.log_weight > -math.inf
        with code.when(survives | (run.passed >= passed.value) | (uniform(m) < _BACKWARD_PROBABILITY)):
            passed.value = run.passed
            _swap_traces(proposal)
        code.leave_if(survives, value)
        _propose_repair(code, m)
        seed.value = random_word(m)
    return code.value(0)


def _pick_forward_run(code: Code, m: View, task: View) -> Value:
    """The seed of a run picked by weight. Each run replaces the pick with probability weight / total so far."""
    run = m.outermost
    log_total = code.cell(-math.inf)
    picked = code.cell(mix(task.seed, 0))
    for i in code.range(_FORWARD_RUNS):
        seed = mix(task.seed, i)
        go_on(code, m, run_once(code, m, task, seed, UNTRACED))
        with code.when(run.log_weight > -math.inf):
            log_total.value = log_add(log_total.value, run.log_weight)
            replaces = log(uniform(m)) < run.log_weight - log_total.value
            picked.value = replaces.select(seed, picked.value)
    return code.value(picked.value)


def _propose_repair(code: Code, m: View) -> None:
    """Changes a run that died. Half the single changes are to one of its last choices, the likeliest culprits."""
    proposal = m.proposal
    count = proposal.old.count
    _redraw_all(proposal)
    with code.when((count > 0) & (uniform(m) < _SINGLE_CHOICE_PROBABILITY)):
        candidates = ((uniform(m) < 0.5) & (count > _RECENT_CHOICES)).select(_RECENT_CHOICES, count)
        _redraw_one(proposal, nth(proposal.old, count - 1 - below(code, m, candidates)))
