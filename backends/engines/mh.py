"""Metropolis-Hastings over traces, in several chains, with their diagnostics. `sampling/chains.py` makes the steps."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.backends.outcomes import Outcomes
from funfer.backends.sampling.chains import STEP_SIZE_WORDS
from funfer.backends.sampling.driver import Finished, Overflow, Session
from funfer.backends.sampling.rounds import Round, Sampler
from funfer.backends.sampling.runs import Task
from funfer.backends.sampling.samples import Samples, read
from funfer.compiler.ir import types
from funfer.compiler.pipeline import Stages
from funfer.runtime.diagnostics.mixing import effective_size, r_hat

_CHAINS = 4
_LEAST_WARM_UP = 500
_LEAST_ATTEMPTS = 10_000  # to find a chain's first state
_MOST_KEPT = 250_000  # steps of one chain; a longer one is thinned
_FEWEST_KEPT = 500  # a chain is not thinned further to save memory

_MOST_R_HAT = 1.05
_ITEMS_DIAGNOSED = 64  # of one result
_VALUES_DIAGNOSED = 4  # of an item that is not a number
_LONGEST_DIAGNOSED = 5000  # a longer chain is diagnosed by the means of batches


class Metropolis(Sampler):
    name = "mh"

    def sample(self, session: Session, samples: int) -> list[Finished]:
        """If the output overflows, the chains are run again and thinned more."""
        steps = math.ceil(samples / _CHAINS)
        every = math.ceil(steps / _MOST_KEPT)
        while steps // every > _FEWEST_KEPT:
            with suppress(Overflow):
                return session.run(partial(_tasks, session, steps, every), samples)
            every *= 8
        return session.run(partial(_tasks, session, steps, every), samples)

    def weigh(self, session: Session, work: Sequence[Finished], samples: int) -> Round | None:
        outputs = [one.machine.output for one in work]
        if not any(output.used for output in outputs):
            return None
        found = read(outputs, self.native.program, session.data)
        found = found.where(found.weights > 0)
        if not len(found.weights):
            return None
        lengths = np.bincount(found.sources, found.weights, _CHAINS).astype(int)
        diagnoses = list(_diagnose(found, lengths[lengths > 0]))
        worst_r_hat, worst = max(((one.r_hat, one.result) for one in diagnoses), default=(1.0, ""))
        effective = min((one.effective for one in diagnoses), default=float(lengths.sum()))
        doubts = []
        if lengths.min() < lengths.max():
            doubts.append("some chains found no run that fits the observations; raise `--samples`")
        if worst_r_hat > _MOST_R_HAT:
            doubts.append(f"its chains disagree about `{worst}`, with an R-hat of {worst_r_hat:.3g}; raise `--samples`")
        note = f"{samples:,} steps in {_CHAINS} chains, R-hat {worst_r_hat:.3f}"
        return Round(found.tables, found.weights / lengths.sum(), effective, None, note, tuple(doubts))


def _tasks(session: Session, steps: int, every: int, _most_threads: int) -> list[Task]:
    return [
        Task(
            is_chain=1,
            seed=seed,
            stop=steps,
            warm_up=max(_LEAST_WARM_UP, steps // 4),
            every=every,
            most_attempts=max(steps, _LEAST_ATTEMPTS),
            step_sizes=np.zeros(STEP_SIZE_WORDS),
            furthest=-1,
        )
        for seed in session.seeds(_CHAINS)
    ]


class _Diagnosis(NamedTuple):
    """Of one quantity that is derived from a result."""

    result: str
    r_hat: float
    effective: float


def _diagnose(found: Samples, lengths: NDArray[Any]) -> Iterator[_Diagnosis]:
    """Long chains are diagnosed by the means of batches.

    Steps and batches have the same overall mean, whose variance is var / effective size for either. So the effective
    size of the steps is that of the batches, times var(steps) / var(batches).
    """
    batch_size = math.ceil(lengths.min() / _LONGEST_DIAGNOSED)
    rows = _rows_by_step(found.weights, lengths, batch_size)
    for table in found.tables:
        for quantity in _quantities(table, found.weights):
            if not np.isfinite(quantity).all():
                continue
            chains = (quantity - quantity[0])[rows]
            batch_means = chains.reshape(len(rows), -1, batch_size).mean(axis=2)
            batch_variance = batch_means.var()
            effective = effective_size(batch_means) * chains.var() / batch_variance if batch_variance else rows.size
            yield _Diagnosis(table.shape.name, r_hat(batch_means), min(rows.size, effective))


def _rows_by_step(times_kept: NDArray[Any], lengths: NDArray[Any], batch_size: int) -> NDArray[np.intp]:
    """For each chain, the row of the output at each of its last steps. All have the same number of whole batches."""
    rows = np.repeat(np.arange(len(times_kept)), times_kept)
    chains = np.split(rows, np.cumsum(lengths)[:-1])
    common_length = lengths.min() // batch_size * batch_size
    return np.stack([chain[-common_length:] for chain in chains])


def _quantities(table: Outcomes, times_kept: NDArray[Any]) -> Iterator[NDArray[np.float64]]:
    """For evenly spaced items, the item itself if it is a number, and else the indicators of its commonest values."""
    size = table.items.shape[1]
    columns = np.unique(np.linspace(0, size - 1, min(size, _ITEMS_DIAGNOSED)).astype(int))
    for column in columns:
        items = table.items[:, column]
        if table.shape.type in (types.REAL, types.INT, types.BOOL):
            yield items.astype(np.float64)
        else:
            commonest = np.argsort(-np.bincount(items, times_kept))[:_VALUES_DIAGNOSED]
            for value in commonest:
                yield (items == value).astype(np.float64)


def prepare(stages: Stages) -> Metropolis:
    return Metropolis(stages)
