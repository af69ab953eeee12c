"""One call of `auto`.

The first answer is free: each rung is tried in turn, within its own limits, until one gives any. If that answer is not
vouched for, the later rungs share the work that `--effort` allows. The climb ends at the first answer that is vouched
for, and otherwise gives the most trustworthy that it met.
"""

from __future__ import annotations

from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING, Protocol, cast

from funfer.runtime.answer import Answer, Runner
from funfer.runtime.errors import Beyond, InferenceError
from funfer.runtime.ladder.rungs import (
    AROUND_PEAKS,
    FITS,
    GENERAL_SAMPLERS,
    MERITS,
    WORK_OF_EFFORT,
    count_values,
    least_work,
    may_be_tiny,
    rungs,
)
from funfer.runtime.options import Options
from funfer.runtime.program import Program, run_engine
from funfer.runtime.schema import Data

if TYPE_CHECKING:
    from funfer.runtime.nuts.driver import NutsDriver

_RANKS = {"rough": 0, "unchecked": 1, "checked": 2, "exact": 3}
_ERROR_OF_EVIDENCE = 0.03  # nats, in an answer that is vouched for
_CLEARLY_LESS = 5.0  # nats
_AMPLE_SAMPLES = 5000  # what leaves so many unchecked would leave a slower sampler's unchecked too
_WORK_OF_A_GENERAL_SAMPLER = 3e9  # about where its rounds stop growing
_WORK_AROUND_PEAKS = 1e7


class _Frugal(Protocol):
    def run(self, data: Data, options: Options, is_frugal: bool) -> Answer: ...


class _Limited(Protocol):
    def run(self, data: Data, options: Options, most_work: float) -> Answer: ...


def climb(program: Program, data: Data, options: Options) -> Answer:
    return _Climb(program, data, options).answer()


class _Climb:
    def __init__(self, program: Program, data: Data, options: Options) -> None:
        self._program, self._data, self._options = program, data, options
        self._values = count_values(data)
        self._rungs = rungs(program, self._values, may_be_tiny(data))
        self._compile_seconds = 0.0
        self._steps: list[str] = []  # what was done after the first answer, as clauses

    def answer(self) -> Answer:
        answer = first = self._first_answer()
        if not first.is_vouched_for and self._may_go_on(first):
            answer = self._bettered(first)
        answer.compile_seconds = self._compile_seconds
        return answer

    def _next_rung(self) -> str | None:
        start = perf_counter()
        engine = next(self._rungs, None)
        self._compile_seconds += perf_counter() - start
        return engine

    def _first_answer(self) -> Answer:
        """Data that is beyond message passing may be vast, so it goes only to a rung that can hope to finish."""
        failures: dict[str, InferenceError] = {}
        while engine := self._next_rung():
            if engine == AROUND_PEAKS:
                continue
            of_message_passing = failures.get("ep") or failures.get("vmp")
            if of_message_passing and engine not in FITS and least_work(engine, self._values) > WORK_OF_EFFORT["high"]:
                continue
            try:
                answer = self._run(engine, None)
            except InferenceError as error:
                if error.holds_for_every_engine or (engine in FITS and not isinstance(error, Beyond)):
                    raise
                failures[engine] = error
            else:
                because = f"this data is beyond {[*failures][-1]}" if failures else MERITS[engine]
                answer.reason = f"auto chose {engine} because {because}"
                return answer
        raise failures.get("ep") or failures.get("vmp") or [*failures.values()][-1]

    def _may_go_on(self, first: Answer) -> bool:
        """Options that cut message passing short ask for its answer as it is, unless the effort is `high`."""
        options = self._options
        is_cut_short = not options.tolerance or (options.max_sweeps is not None and not first.converged)
        is_as_asked = first.engine in FITS and (is_cut_short or options.gaussians == "factorised")
        return options.effort == "high" or (options.effort == "normal" and not is_as_asked)

    def _bettered(self, first: Answer) -> Answer:
        best, left, too_dear = first, WORK_OF_EFFORT[self._options.effort], list[str]()
        while not best.is_vouched_for and (engine := self._next_rung()):
            if engine in FITS or (engine in GENERAL_SAMPLERS and _has_ample_samples(best)):
                continue
            if engine == AROUND_PEAKS:
                check = self._around_peaks() if left > _WORK_AROUND_PEAKS else None
                best = check if check and not _has_missed_a_peak(check, first) else best
                continue
            size = self._values + (0 if engine == "cutset" else first.states_left_out)
            if least_work(engine, size) >= left:
                too_dear.append(engine)
                continue
            try:
                answer = self._run(engine, left - self._reserve(left))
            except Beyond as beyond:
                too_dear.append(engine)
                left -= beyond.work
                continue
            except InferenceError:
                self._steps.append(f"{engine} found no answer")
                continue
            left -= _WORK_OF_A_GENERAL_SAMPLER if engine in GENERAL_SAMPLERS else answer.work
            if _has_missed_a_peak(answer, first):
                self._steps.append(f"{engine} missed the peak that {first.engine} found")
            elif _is_better(answer, best):
                best = answer
            else:
                self._steps.append(f"{engine}'s answer was {answer.accuracy} and no better")
        if too_dear and not best.is_vouched_for:
            remedy = "try `--effort high`" if self._options.effort == "normal" else f"try `--engine {too_dear[0]}`"
            self._steps.append(f"{too_dear[0]} would take more than this effort, so {remedy}")
        answer = first if best is first else _joined(first, best)
        answer.history = "; ".join(filter(None, [answer.history, *self._steps]))
        return answer

    def _reserve(self, left: float) -> float:
        """A gradient may be of little use, as among walls. So with small data, some work is kept for `importance`."""
        is_affordable = least_work("importance", self._values) < _WORK_OF_A_GENERAL_SAMPLER
        return min(_WORK_OF_A_GENERAL_SAMPLER, left / 3) if is_affordable else 0.0

    def _around_peaks(self) -> Answer | None:
        """It vouches for its answer or gives way, and costs too little to count. A sampler's options pass it over."""
        from funfer.runtime.importance.driver import sample_around_peaks

        if self._options.samples or self._options.chains:
            return None
        start = perf_counter()
        driver = cast("NutsDriver", self._program.runner("nuts"))
        self._compile_seconds += perf_counter() - start - driver.compile_seconds
        try:
            return sample_around_peaks(driver, self._data, self._options)
        except InferenceError:
            return None
        finally:
            self._compile_seconds += driver.compile_seconds

    def _run(self, engine: str, most_work: float | None) -> Answer:
        """With no `most_work`, an engine keeps to its own limit."""

        def run(runner: Runner) -> Answer:
            if engine == "exact":
                return cast(_Frugal, runner).run(self._data, self._options, is_frugal=True)
            if engine in ("cutset", "nuts") and most_work is not None:
                return cast(_Limited, runner).run(self._data, self._options, most_work=most_work)
            return runner.run(self._data, self._options)

        answer = run_engine(self._program, engine, run)
        self._compile_seconds += answer.compile_seconds
        return answer


def _has_ample_samples(answer: Answer) -> bool:
    return answer.converged and (answer.effective_samples or 0.0) >= _AMPLE_SAMPLES


def _has_missed_a_peak(later: Answer, first: Answer) -> bool:
    """The evidence of `vmp` is a lower bound. An answer that accounts for less than that has not seen its peak."""
    log_mass = later.most_log_mass if later.log_evidence is None else later.log_evidence
    if first.engine != "vmp" or first.log_evidence is None or log_mass is None:
        return False
    return log_mass < first.log_evidence - _CLEARLY_LESS


def _is_better(later: Answer, earlier: Answer) -> bool:
    """Between equals, more effective samples decide, or else the later rung's method is the sounder."""
    standings = [(_RANKS[one.accuracy], one.converged) for one in (later, earlier)]
    if standings[0] != standings[1]:
        return standings[0] > standings[1]
    if later.effective_samples and earlier.effective_samples:
        return later.effective_samples > earlier.effective_samples
    return later.converged and not earlier.effective_samples


def _evidences_differ(first: Answer, better: Answer) -> bool:
    if first.log_evidence is None or better.log_evidence is None:
        return False
    return abs(first.log_evidence - better.log_evidence) > _ERROR_OF_EVIDENCE


def _joined(first: Answer, better: Answer) -> Answer:
    """A first answer that is confirmed stands, since it has no noise and an update goes on from it.

    Its joint draws are the other's, for the marginals say nothing of the dependence.
    """
    from funfer.runtime.ladder import agreement, families

    is_judged = better.is_vouched_for and first.engine in FITS
    may_stand = is_judged and first.accuracy == "unchecked" and not better.exact
    if may_stand and agreement.confirms(better.summaries, first.summaries):
        evidence = f"auto ran {better.engine} too, and it agrees: {better.checked_by}"
        confirmed = replace(first, checked_by=evidence, sampler=better.sampler)
        if _evidences_differ(first, better):
            confirmed.log_evidence = better.log_evidence
        return confirmed
    better.reason = f"auto chose {better.engine} because {first.engine}'s answer was {first.accuracy}"
    better.history = f"auto went on to {better.engine}, since {first.engine}'s answer was {first.accuracy}"
    if is_judged and (result := agreement.refuted_result(better.summaries, first.summaries, first.engine == "vmp")):
        better.history = f"auto went on to {better.engine}, and found {first.engine} to be off about `{result}`"
        better.refuted = first.engine, result
    better.summaries = {
        name: families.in_family_of(first.summaries[name], summary) for name, summary in better.summaries.items()
    }
    if better.log_evidence is None and first.converged and first.log_evidence is not None:
        better.log_evidence = first.log_evidence
        better.note += f"; the log evidence is {first.engine}'s"
    return better
