"""What the two samplers share: how many samples to take, and how to report them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np

from funfer.backends.outcomes import Outcomes, resampler, summarise
from funfer.backends.sampling.driver import Finished, Native, Overflow, Session
from funfer.backends.sampling.rarity import rarest_chance
from funfer.compiler.ir import types
from funfer.compiler.pipeline import Stages
from funfer.runtime import schema
from funfer.runtime.answer import Answer, Floats, Summary
from funfer.runtime.diagnostics.precision import ENOUGH_EFFECTIVE, doubt_of_count, unchecked_note
from funfer.runtime.errors import InferenceError
from funfer.runtime.options import Options

FEWEST_EFFECTIVE = 100
SAMPLES_LIMIT = 10**10
# Without `--samples`, the rounds grow until enough samples are effective, or the next round would be costly.
_FIRST_ROUND = 10_000
_GROWTH = 4
_MOST_STEPS = 200_000_000
_MOST_SAMPLES = 20_000_000
_MOST_OF_VARIANCE = 0.2  # the fraction of a variance that may come from one sample
_LEAST_TIMES_MADE = 20  # that a rare choice is expected to be, for the samples to speak for it

_NATIVE: WeakKeyDictionary[Stages, Native] = WeakKeyDictionary()


@dataclass(frozen=True)
class Round:
    """`weights` are positive and sum to 1. `doubts` are reasons, besides too few samples, not to trust it.

    `reservations` yields a clause for each reason not to call it `checked`, or an empty one for a test that it passes.
    It does its work only as it is read. `evidence` says what it means that there is none.
    """

    tables: list[Outcomes]
    weights: Floats
    effective: float
    log_evidence: float | None
    note: str
    reservations: Iterator[str]
    evidence: str
    doubts: tuple[str, ...] = ()
    r_hat: float | None = None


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
        if options.samples and options.samples > SAMPLES_LIMIT:
            message = f"{options.samples:,} samples are over the limit of {SAMPLES_LIMIT:,}"
            raise InferenceError(message, hint="lower `--samples`")
        try:
            return self._answer(data, options)
        except MemoryError:
            hint = "return less, or lower `--samples`"
            raise Overflow("there is not enough memory to summarise the samples", hint=hint) from None

    def _answer(self, data: schema.Data, options: Options) -> Answer:
        compile_seconds_before = self.native.compile_seconds
        session = Session(self.native, data, options, self.name)
        samples = options.samples or _FIRST_ROUND
        while True:
            work = self.sample(session, samples)
            found = self.weigh(session, work, samples)
            effective = _with_inner_error(found.effective, work) if found else 0.0
            is_good = found is not None and effective >= ENOUGH_EFFECTIVE and not found.doubts
            if options.samples or is_good or _is_next_round_costly(work, samples, session.most_output):
                break
            samples *= _GROWTH
            del work, found  # the next round needs their room
        if found is None:
            raise session.nothing_survives(work, samples)
        summaries = {table.shape.name: summarise(table, found.weights, data) for table in found.tables}
        warnings = _warnings(found, summaries, samples, effective)
        reservation = "" if warnings else self._reservation(found, work, effective)
        return Answer(
            engine=self.name,
            exact=False,
            converged=not warnings,
            sweeps=None,
            log_evidence=found.log_evidence,
            summaries=summaries,
            warnings=warnings,
            compile_seconds=self.native.compile_seconds - compile_seconds_before,
            effective_samples=effective,
            r_hat=found.r_hat,
            note=found.note,
            checked_by="" if warnings or reservation else f"{effective:,.0f} effective samples, {found.evidence}",
            unchecked_note=reservation and unchecked_note(self.name, reservation),
            sampler=resampler(found.tables, found.weights),
        )

    def _reservation(self, found: Round, work: Sequence[Finished], effective: float) -> str:
        """The first reason not to call the answer `checked`, or nothing."""
        if too_few := doubt_of_count(effective):
            return too_few
        if any(one.machine.estimates.count for one in work):
            return "the program uses estimates of queries or expectations, whose errors it may magnify"
        if (chance := rarest_chance(self.native.program)) * effective < _LEAST_TIMES_MADE:
            return f"the model may have a choice as rare as {chance:.1g}, which the samples could miss"
        return next(filter(None, found.reservations), "")


def _is_next_round_costly(work: Sequence[Finished], samples: int, most_output: int) -> bool:
    """An estimate that several threads have made counts once, so that their number does not matter."""
    estimates_steps = int(np.max([one.machine.estimates.costs for one in work], axis=0).sum())
    steps = sum(one.machine.work for one in work) + estimates_steps
    output_words = sum(one.machine.output.used for one in work)
    return (
        _GROWTH * steps > _MOST_STEPS or _GROWTH * output_words > most_output / 4 or _GROWTH * samples > _MOST_SAMPLES
    )


def _with_inner_error(effective: float, work: Sequence[Finished]) -> float:
    """A pool's or an expectation's error is shared by the samples that use it, so it does not average out.

    The two variances add: 1 / effective size = 1 / outer size + the mean of 1 / inner size.
    """
    estimates = [one.machine.estimates for one in work]
    uses = sum(estimate.count for estimate in estimates)
    inner_variance = sum(estimate.variance for estimate in estimates) / max(1, uses)
    return 1.0 / (1.0 / effective + inner_variance)


def _warnings(found: Round, summaries: dict[str, Summary], samples: int, effective: float) -> tuple[str, ...]:
    if effective < FEWEST_EFFECTIVE:
        too_few = f"its {samples:,} samples are worth only {effective:.0f}; raise `--samples`, or use less data"
        return (too_few, *found.doubts)
    heavy_tails = [
        f"one sample gives much of the variance of `{table.shape.name}`, which may have none"
        for table in found.tables
        if _rests_on_one(table, summaries[table.shape.name], found.weights)
    ]
    return (*found.doubts, *heavy_tails)


def _rests_on_one(table: Outcomes, summary: Summary, weights: Floats) -> bool:
    """Whether some item's variance comes from one far value, as a Cauchy's does."""
    if table.shape.type != types.REAL or not table.items.size:
        return False
    assert summary.mean is not None and summary.variance is not None
    variance_terms = np.square(table.items - summary.mean) * weights[:, None]
    return bool((variance_terms.max(axis=0) > _MOST_OF_VARIANCE * summary.variance).any())
