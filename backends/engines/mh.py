"""Metropolis-Hastings over traces, in several chains."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.backends.outcomes import Outcomes
from funfer.backends.sampling.driver import Finished, Overflow, Session
from funfer.backends.sampling.rounds import Round, Sampler
from funfer.backends.sampling.runs import SCALES, Task
from funfer.backends.sampling.samples import Samples, read
from funfer.compiler.ir import types
from funfer.compiler.pipeline import Stages
from funfer.runtime.diagnostics.mixing import mixing

_CHAINS, _LEAST_WARM_UP, _LEAST_ATTEMPTS = 4, 500, 10_000
_MOST_KEPT, _MOST_R_HAT = 250_000, 1.05
# Of a result, so many items are diagnosed; of an item that is no number, so many values.
_ITEMS, _VALUES = 64, 4
_LONGEST_DIAGNOSED = 5000


class Metropolis(Sampler):
    name = "mh"

    def sample(self, session: Session, samples: int) -> list[Finished]:
        steps = -(-samples // _CHAINS)

        def tasks(every: int) -> list[Task]:
            lengths = {"stop": steps, "warm_up": max(_LEAST_WARM_UP, steps // 4), "every": every}
            search = {"most_attempts": max(steps, _LEAST_ATTEMPTS), "furthest": -1}
            return [
                Task(is_chain=1, seed=s, scales=np.zeros(2 * SCALES), **lengths, **search)
                for s in session.seeds(_CHAINS)
            ]

        every = -(-steps // _MOST_KEPT)
        while steps // every > _LEAST_WARM_UP:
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
        judged = list(_judged(found, lengths[lengths > 0]))
        r_hat, worst = max(((r, name) for name, r, _ in judged), default=(1.0, ""))
        effective = min((size for _, _, size in judged), default=float(lengths.sum()))
        doubts = []
        if lengths.min() < lengths.max():
            doubts.append("some chains found no run that fits the observations; raise `--samples`")
        if r_hat > _MOST_R_HAT:
            doubts.append(f"its chains disagree about `{worst}`, with an R-hat of {r_hat:.3g}; raise `--samples`")
        note = f"{samples:,} steps in {_CHAINS} chains, R-hat {r_hat:.3f}"
        return Round(found.tables, found.weights / lengths.sum(), effective, None, note, tuple(doubts))


def _judged(found: Samples, lengths: NDArray[Any]) -> Iterator[tuple[str, float, float]]:
    """A result's name, with the R-hat and the effective size of something about it. Long chains are judged by the means
    of batches, whose effective size converts by the ratio of variances."""
    steps = np.repeat(np.arange(len(found.weights)), found.weights)
    batch = -(-lengths.min() // _LONGEST_DIAGNOSED)
    rows = np.stack([chain[-(lengths.min() // batch * batch) :] for chain in np.split(steps, np.cumsum(lengths)[:-1])])
    for table in found.tables:
        for quantity in _quantities(table, found.weights):
            if np.isfinite(quantity).all():
                chains = (quantity - quantity[0])[rows]
                means = chains.reshape(len(rows), -1, batch).mean(axis=2)
                r_hat, size = mixing(means)
                spread = means.var()
                yield table.shape.name, r_hat, min(rows.size, size * chains.var() / spread if spread else rows.size)


def _quantities(table: Outcomes, counts: NDArray[Any]) -> Iterator[NDArray[np.float64]]:
    size = table.items.shape[1]
    for column in np.unique(np.linspace(0, size - 1, min(size, _ITEMS)).astype(int)):
        items = table.items[:, column]
        if table.shape.type in (types.REAL, types.INT, types.BOOL):
            yield items.astype(np.float64)
        else:
            yield from (
                (items == value).astype(np.float64) for value in np.argsort(-np.bincount(items, counts))[:_VALUES]
            )


def prepare(stages: Stages) -> Metropolis:
    return Metropolis(stages)
