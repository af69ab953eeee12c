"""Importance sampling: forward runs, each weighed by its observations.

With the weights w of n runs, the evidence is estimated by Σ w / n, and the effective sample size by (Σ w)² / Σ w².
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from funfer.backends.outcomes import Outcomes
from funfer.backends.sampling.driver import Finished, Session
from funfer.backends.sampling.rounds import Round, Sampler
from funfer.backends.sampling.runs import Task
from funfer.backends.sampling.samples import read
from funfer.compiler.ir import types
from funfer.compiler.pipeline import Stages
from funfer.runtime.answer import Floats
from funfer.runtime.diagnostics.precision import doubt_of_sd, doubt_of_weights

_RUNS_PER_THREAD = 1000  # another thread is started for each so many


class Importance(Sampler):
    name = "importance"

    def sample(self, session: Session, samples: int) -> list[Finished]:
        """A run's seed follows from its number, so the threads only share out the same runs."""
        [seed] = session.seeds(1)

        def tasks(most_threads: int) -> list[Task]:
            count = min(most_threads, math.ceil(samples / _RUNS_PER_THREAD))
            ends = [samples * i // count for i in range(count + 1)]
            return [Task(seed=seed, first=first, stop=stop, furthest=-1) for first, stop in pairwise(ends)]

        return session.run(tasks, samples)

    def weigh(self, session: Session, work: Sequence[Finished], samples: int) -> Round | None:
        outputs = [one.machine.output for one in work]
        if not any(output.count for output in outputs):
            return None
        found = read(outputs, self.native.program, session.data)
        log_weights = found.weights.view(np.float64)
        peak = float(log_weights.max())
        weights = np.exp(log_weights - peak)
        total = float(weights.sum())
        log_evidence = peak + math.log(total / samples)

        weights /= total
        has_weight = weights > 0.0  # the rest have underflowed
        weights = weights[has_weight]
        effective = min(1.0 / float(np.square(weights).sum()), samples)
        tables = found.where(has_weight).tables
        evidence = "and light tails in the weights and in every result"
        return Round(
            tables, weights, effective, log_evidence, f"{samples:,} samples", _reservations(tables, weights), evidence
        )


def _reservations(tables: Sequence[Outcomes], weights: Floats) -> Iterator[str]:
    yield doubt_of_weights(weights)
    for table in tables:
        if table.shape.type in (types.REAL, types.INT):
            for column in table.items.T:
                values = (column - column[0]).astype(np.float64)
                terms = weights * np.square(values - (weights * values).sum())
                yield doubt_of_sd(table.shape.name, terms, weights)


def prepare(stages: Stages) -> Importance:
    return Importance(stages)
