"""Importance sampling: forward runs, each weighed by its observations."""

import math
from collections.abc import Sequence

import numpy as np

from funfer.backends.sampling.driver import Finished, Session
from funfer.backends.sampling.rounds import Round, Sampler
from funfer.backends.sampling.runs import Task
from funfer.backends.sampling.samples import read
from funfer.compiler.pipeline import Stages
from funfer.runtime.native import threads


class Importance(Sampler):
    name = "importance"

    def sample(self, session: Session, samples: int) -> list[Finished]:
        """A run's seed follows from its number, so the threads only share out the same runs."""
        count, seed = min(threads.allowed(session.options), -(-samples // 1000)), session.seeds(1)[0]
        ends = [samples * i // count for i in range(count + 1)]
        return session.run(
            lambda: [Task(seed=seed, first=ends[i], stop=ends[i + 1], furthest=-1) for i in range(count)], samples
        )

    def weigh(self, session: Session, work: Sequence[Finished], samples: int) -> Round | None:
        outputs = [one.machine.output for one in work]
        if not any(output.count for output in outputs):
            return None
        found = read(outputs, self.native.program, session.data)
        log_weights = found.weights.view(np.float64)
        peak = float(log_weights.max())
        weights = np.exp(log_weights - peak)
        mass = float(weights.sum())
        weights /= mass
        tables, weights = found.where(weights > 0.0).tables, weights[weights > 0.0]
        effective = min(1.0 / float(np.square(weights).sum()), samples)
        return Round(tables, weights, effective, peak + math.log(mass / samples), f"{samples:,} samples")


def prepare(stages: Stages) -> Importance:
    return Importance(stages)
