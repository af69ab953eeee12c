"""Who judges an engine's answer, how far that lies from the judge's, and how far it may."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from funfer.backends import reference
from funfer.backends.reference.posterior import FEWEST_EFFECTIVE
from funfer.compiled import Compiled
from funfer.compiler.pipeline import Stages
from funfer.engines import NAMED, SAMPLERS
from funfer.runtime.answer import Accuracy, Answer, Floats, Summary
from funfer.runtime.errors import FunferError, InferenceError
from funfer.runtime.inference import fitted
from funfer.runtime.options import Options
from funfer.runtime.results.intervals import is_bool
from funfer.runtime.results.report import LabelledResult, Report
from funfer.runtime.schema import Data

_APPROXIMATE, _EXACT = 0.1, 1e-6
_STANDARD_ERRORS, _FALSE_ALARMS = 4.0, 1e-3
# Differences below these are rounding: the first is relative, for a mean, and the second absolute, for a probability.
_ROUNDING, _UNLISTED = 1e-12, 1e-11
# The most probability that the reference leaves out without a warning.
_NEGLECTED = 2.1e-9
_BY_DRAWS = (*SAMPLERS, "nuts")
_LEVELS = (np.arange(4096) + 0.5) / 4096


@dataclass(frozen=True)
class Difference:
    """`gap` is in the judge's sds, or in nats for the evidence."""

    name: str
    quantity: str
    engine: float
    reference: float
    gap: float


@dataclass(frozen=True)
class Verdict:
    """`passed_over` says why each better judge could not serve. `accuracy` is what the engine says of itself."""

    engine: str
    judge: str
    passed_over: tuple[str, ...]
    differences: tuple[Difference, ...]
    limit: float
    warnings: tuple[str, ...]
    accuracy: Accuracy
    accuracy_note: str

    @property
    def agrees(self) -> bool:
        return all(difference.gap <= self.limit for difference in self.differences)


def verify(compiled: Compiled, data: Data, options: Options, within: float | None) -> Verdict:
    stages = compiled.stages
    answer = fitted(compiled, options.engine or "auto", data, options)
    is_vague = (answer.effective_samples or math.inf) < FEWEST_EFFECTIVE
    if is_vague or (answer.engine == "reference" and not answer.converged):
        raise InferenceError(f"verify cannot judge this run of {answer.engine}: {answer.warnings[0]}")
    if answer.engine == "reference" and stages.has_graph:
        answer, truth, passed_over = (
            reference.run_graph(stages.graph_for("reference"), data, options),
            answer,
            list[str](),
        )
    else:
        truth, passed_over = _judgement(answer.engine, stages, data, options)
    report = Report(answer, data.members, data.warnings)
    differences = tuple(_differences(report, Report(truth, data.members)))
    limit = _limit(answer, truth, options, within)
    return Verdict(
        answer.engine,
        truth.engine,
        tuple(passed_over),
        differences,
        limit,
        report.warnings,
        report.accuracy,
        report.accuracy_note,
    )


def _judgement(engine: str, stages: Stages, data: Data, options: Options) -> tuple[Answer, list[str]]:
    """The answer of the first judge that trusts its own. A sampler judges itself only if no other can."""
    judges = [judge for judge in ("reference", *SAMPLERS) if judge != engine] + [engine] * (engine in SAMPLERS)
    reasons: list[str] = []
    for judge in judges:
        seed = options.seed if judge == "reference" else options.seed ^ 1
        try:
            truth = NAMED[judge].prepare(stages).run(data, replace(options, seed=seed))
        except reference.Impossible as error:
            raise FunferError(f"{engine} gave an answer, but {error.message}", error.span) from None
        except InferenceError as refusal:
            reason = refusal.message + (f" ({refusal.span})" if refusal.span else "")
        else:
            if truth.converged:
                return truth, reasons
            reason = truth.warnings[0]
        reasons.append(f"{judge} cannot judge this run: {reason}")
    raise InferenceError(reasons[0], hint="; ".join(reasons[1:]))


def _limit(answer: Answer, truth: Answer, options: Options, within: float | None) -> float:
    """The widest gap that counts as agreement: the engine's allowance, and the error of sampling."""
    if within is None:
        settled = 10 * options.tolerance if answer.sweeps else 0.0
        within = max(_EXACT, settled) if answer.exact else _APPROXIMATE
    return within + sum(map(_sampling_error, (answer, truth)))


def _sampling_error(answer: Answer) -> float:
    if not answer.effective_samples:
        return 0.0
    errors = _STANDARD_ERRORS
    if answer.engine in _BY_DRAWS:
        # The widest of n Gaussian errors passes z with a probability below n exp(−z² / 2).
        count = sum(x.size for one in answer.summaries.values() for x in (one.mean, one.probs) if x is not None)
        errors = max(errors, math.sqrt(2 * math.log(max(count, 1) / _FALSE_ALARMS)))
    return errors / math.sqrt(answer.effective_samples)


def _error_of_tails(answer: Answer, name: str) -> Floats | float:
    """A sampled sd has the standard error sd √(kurtosis − 1) / 2√n. This is the part that the limit does not cover."""
    summary = answer.summaries[name]
    if answer.engine not in _BY_DRAWS or summary.mean is None or summary.variance is None:
        return 0.0
    # Fourth powers are taken in sds, where they neither overflow nor vanish.
    sd = np.sqrt(summary.variance)
    unit = np.where(sd > 0, sd, np.inf)
    if summary.quantile:
        kurtosis = np.mean(((summary.quantile(_LEVELS, np.arange(len(sd))) - summary.mean) / unit) ** 4, axis=0)
    else:
        squares = ((np.array(summary.values, float) - summary.mean[:, None]) / unit[:, None]) ** 2
        kurtosis = np.sum(summary.probs * squares * squares, axis=1)
    error = np.sqrt((kurtosis - 1).clip(0)) / 2
    return np.asarray(sd * (error - 1).clip(0) * _sampling_error(answer))


def _differences(report: Report, judge: Report) -> Iterator[Difference]:
    """The widest for each quantity of each result, then that of the evidence."""
    for result in judge.results():
        yield from _of_result(report.result(result.name), result, (report.answer, judge.answer))
    found, expected = report.answer.log_evidence, judge.answer.log_evidence
    if found is not None and expected is not None:
        # A lower bound may lie any distance below.
        gap = max(found - expected, 0.0) if report.answer.engine == "vmp" else abs(found - expected)
        yield Difference("log evidence", "", found, expected, gap)


def _of_result(result: LabelledResult, judged: LabelledResult, answers: tuple[Answer, Answer]) -> Iterator[Difference]:
    found, expected, layout = result.summary, judged.summary, judged.layout
    unlisted = _NEGLECTED if any(one.engine == "reference" and not one.exact for one in answers) else _UNLISTED

    def widest(quantity: str, a: Floats, b: Floats, scale: Floats, rounding: Floats | float) -> Difference:
        excess = np.maximum(np.abs(a - b) - rounding, 0.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            gaps = np.where(excess == 0, 0.0, excess / scale)
        place = int(np.argmax(gaps))
        name = judged.name + "".join(f"[{key}]" for key in next(layout.keys(np.array([place]))))
        return Difference(name, quantity, float(a[place]), float(b[place]), float(gaps[place]))

    def probability(quantity: str, a: Floats, b: Floats) -> Difference:
        return widest(quantity, a, b, np.sqrt(np.maximum(a * (1 - a), b * (1 - b)).clip(0)), unlisted)

    if not all(map(np.array_equal, result.layout.offsets, layout.offsets)):
        yield Difference(judged.name, "items", result.layout.size, layout.size, math.inf)
        return
    if not layout.size:
        return
    if not (found.mean is None or found.variance is None or expected.mean is None or expected.variance is None):
        if is_bool(expected):
            yield probability("probability", found.mean, expected.mean)
        else:
            sd, rounding = np.sqrt(expected.variance), _ROUNDING * np.maximum(np.abs(expected.mean), _ROUNDING)
            # A constant has no sd to measure by, so its own size, or 1, stands in.
            scale = np.where(sd > rounding, sd, np.maximum(np.abs(expected.mean), 1.0))
            yield widest("mean", found.mean, expected.mean, scale, rounding)
            tails = sum(_error_of_tails(answer, judged.name) for answer in answers)
            yield widest("sd", np.sqrt(found.variance), sd, scale, rounding + tails)
    if found.values is not None and expected.values is not None:
        ours, theirs, never = _columns(found), _columns(expected), np.zeros(layout.size)
        each = (probability(f"probability of {v}", ours.get(v, never), theirs.get(v, never)) for v in theirs | ours)
        yield max(each, key=lambda difference: difference.gap)


def _columns(summary: Summary) -> dict[int | str, Floats]:
    assert summary.values is not None and summary.probs is not None
    return dict(zip(summary.values, summary.probs.T, strict=True))
