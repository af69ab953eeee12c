"""Metropolis-Hastings over traces, in several chains, with their diagnostics. `sampling/chains.py` makes the steps."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from funfer.backends.sampling.chains import STEP_SIZE_WORDS
from funfer.backends.sampling.diagnosis import Chains
from funfer.backends.sampling.driver import Finished, Overflow, Session
from funfer.backends.sampling.rounds import Round, Sampler
from funfer.backends.sampling.runs import Task
from funfer.backends.sampling.samples import read
from funfer.compiler.pipeline import Stages
from funfer.runtime.errors import FunferError

_CHAINS = 4
_LEAST_WARM_UP = 500
_LEAST_ATTEMPTS = 10_000  # to find a chain's first state
_MOST_KEPT = 250_000  # steps of one chain; a longer one is thinned
_FEWEST_KEPT = 500  # a chain is not thinned further to save memory

_MOST_R_HAT = 1.05
_MOST_CHECKED_R_HAT = 1.01

_SCOUTS = 60  # with the chains, they miss a peak that draws a tenth of all starts about once in 1,000 times
_SAMPLES_PER_SCOUT_STEP = 512  # so that the scouts add about a fifth to the work
_KEPT_BY_SCOUT = 15


class Metropolis(Sampler):
    name = "mh"

    def sample(self, session: Session, samples: int) -> list[Finished]:
        """If the output overflows, the chains are run again and thinned more."""
        steps = math.ceil(samples / _CHAINS)
        every = math.ceil(steps / _MOST_KEPT)
        tasks = partial(_tasks, session.seeds(_CHAINS), steps, max(_LEAST_WARM_UP, steps // 4))
        while steps // every > _FEWEST_KEPT:
            with suppress(Overflow):
                return session.run(partial(tasks, every), samples)
            every *= 8
        return session.run(partial(tasks, every), samples)

    def weigh(self, session: Session, work: Sequence[Finished], samples: int) -> Round | None:
        outputs = [one.machine.output for one in work]
        if not any(output.used for output in outputs):
            return None
        found = read(outputs, self.native.program, session.data)
        found = found.where(found.weights > 0)
        if not len(found.weights):
            return None
        lengths = np.bincount(found.sources, found.weights, _CHAINS).astype(int)
        chains = Chains(found, lengths[lengths > 0])
        diagnoses = list(chains.diagnoses())
        worst_r_hat, worst = max(((one.r_hat, one.result) for one in diagnoses), default=(1.0, ""))
        effective = min((one.effective for one in diagnoses), default=float(lengths.sum()))
        doubts = []
        if lengths.min() < lengths.max():
            doubts.append("some chains found no run that fits the observations; raise `--samples`")
        if worst_r_hat > _MOST_R_HAT:
            doubts.append(f"its chains disagree about `{worst}`, with an R-hat of {worst_r_hat:.3g}; raise `--samples`")
        note = f"{samples:,} steps in {_CHAINS} chains, R-hat {worst_r_hat:.3f}"
        return Round(
            found.tables,
            found.weights / lengths.sum(),
            effective,
            log_evidence=None,
            note=note,
            reservations=_reservations(session, chains, worst_r_hat, samples),
            evidence=f"an R-hat of {worst_r_hat:.3f}, light tails, and no other peak found from {_SCOUTS} more starts",
            doubts=tuple(doubts),
            r_hat=worst_r_hat,
        )


def _tasks(seeds: Sequence[int], steps: int, warm_up: int, every: int, _most_threads: int) -> list[Task]:
    return [
        Task(
            is_chain=1,
            seed=seed,
            stop=steps,
            warm_up=warm_up,
            every=every,
            most_attempts=max(steps, _LEAST_ATTEMPTS),
            step_sizes=np.zeros(STEP_SIZE_WORDS),
            furthest=-1,
        )
        for seed in seeds
    ]


def _reservations(session: Session, chains: Chains, worst_r_hat: float, samples: int) -> Iterator[str]:
    if worst_r_hat > _MOST_CHECKED_R_HAT:
        yield f"its R-hat is above {_MOST_CHECKED_R_HAT}"
    yield from chains.reservations()
    yield _doubt_of_scouts(session, chains, samples)


def _doubt_of_scouts(session: Session, chains: Chains, samples: int) -> str:
    """Four chains all find the same one of two equal peaks once in eight times, and then agree perfectly.

    So *scouts*, which are short chains from starts of their own, look for other peaks. Their draws are not kept.
    """
    warm_up = max(_LEAST_WARM_UP, samples // _SAMPLES_PER_SCOUT_STEP)
    every = warm_up // _KEPT_BY_SCOUT
    seeds = session.seeds(_CHAINS + _SCOUTS)[_CHAINS:]
    try:
        work = session.run(partial(_tasks, seeds, every * _KEPT_BY_SCOUT, warm_up, every), samples)
        outputs = [one.machine.output for one in work]
        if not all(output.used for output in outputs):
            return "a chain from another start found no run that fits the observations"
        scouts = read(outputs, session.native.program, session.data)
    except FunferError as error:
        return f"a chain from another start stopped, because {error.message}"
    stray = chains.result_that_strays(scouts.where(scouts.weights > 0))
    return stray and f"a chain from another start settled on other values of `{stray}`, which may have several peaks"


def prepare(stages: Stages) -> Metropolis:
    return Metropolis(stages)
