"""What the two samplers share: how many samples to take, and how to report them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np

from funfer.backends.outcomes import Outcomes, resampler, summarise
from funfer.backends.sampling.driver import MOST_OUTPUT, Finished, Native, Session
from funfer.compiler.ir import types
from funfer.compiler.pipeline import Stages
from funfer.runtime import schema
from funfer.runtime.answer import Answer, Floats, Summary
from funfer.runtime.options import Options

FEWEST_EFFECTIVE = 100
# Without `--samples`, each round is four times the last, until enough are effective or the next would be costly.
_FIRST_ROUND, _ENOUGH, _MOST_WORK, _MOST_SAMPLES = 10_000, 5_000, 200_000_000, 20_000_000
_MOST_OF_VARIANCE = 0.2

_NATIVE: WeakKeyDictionary[Stages, Native] = WeakKeyDictionary()


@dataclass(frozen=True)
class Round:
    """`weights` are positive and sum to 1. `doubts` are reasons, besides too few samples, not to trust it."""

    tables: list[Outcomes]
    weights: Floats
    effective: float
    log_evidence: float | None
    note: str
    doubts: tuple[str, ...] = ()


class Sampler(ABC):
    name: ClassVar[str]

    def __init__(self, stages: Stages) -> None:
        self.native = _NATIVE.setdefault(stages, Native(stages.anf_for("samplers")))

    @abstractmethod
    def sample(self, session: Session, samples: int) -> list[Finished]: ...

    @abstractmethod
    def weigh(self, session: Session, work: Sequence[Finished], samples: int) -> Round | None:
        """`None` if no run has any weight."""

    def run(self, data: schema.Data, options: Options) -> Answer:
        before = self.native.compile_seconds
        session, samples = Session(self.native, data, options, self.name), options.samples or _FIRST_ROUND
        while True:
            work = self.sample(session, samples)
            found = self.weigh(session, work, samples)
            effective = _with_inner_error(found.effective, work) if found else 0.0
            if options.samples or (found and effective >= _ENOUGH and not found.doubts) or _is_costly(work, samples):
                break
            samples *= 4
        if found is None:
            raise session.nothing_survives(work, samples)
        summaries = {table.shape.name: summarise(table, found.weights, data) for table in found.tables}
        warnings = list(found.doubts)
        if effective < FEWEST_EFFECTIVE:
            warnings.insert(
                0, f"its {samples:,} samples are worth only {effective:.0f}; raise `--samples`, or use less data"
            )
        else:
            heavy = (t.shape.name for t in found.tables if _rests_on_one(t, summaries[t.shape.name], found.weights))
            warnings += [f"one sample gives much of the variance of `{name}`, which may have none" for name in heavy]
        return Answer(
            self.name,
            False,
            not warnings,
            None,
            found.log_evidence,
            summaries,
            tuple(warnings),
            self.native.compile_seconds - before,
            effective,
            found.note,
            resampler(found.tables, found.weights),
        )


def _is_costly(work: Sequence[Finished], samples: int) -> bool:
    steps, words = sum(one.machine.work for one in work), max(one.machine.output.used for one in work) * len(work)
    return 4 * steps > _MOST_WORK or 16 * words > MOST_OUTPUT or 4 * samples > _MOST_SAMPLES


def _with_inner_error(effective: float, work: Sequence[Finished]) -> float:
    """A pool's or an expectation's error is shared by the samples that use it, so it does not average out."""
    estimates = [one.machine.estimates for one in work]
    return 1.0 / (1.0 / effective + sum(e.variance for e in estimates) / max(1, sum(e.count for e in estimates)))


def _rests_on_one(table: Outcomes, summary: Summary, weights: Floats) -> bool:
    """Whether some item's variance comes from one far value, as a Cauchy's does."""
    if table.shape.type != types.REAL or not table.items.size:
        return False
    assert summary.mean is not None and summary.variance is not None
    shares = np.square(table.items - summary.mean) * weights[:, None]
    return bool((shares.max(axis=0) > _MOST_OF_VARIANCE * summary.variance).any())
