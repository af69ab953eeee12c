"""When two outcomes of one program count as the same."""

import math
from dataclasses import dataclass

import numpy as np

from funfer.runtime.errors import FunferError, InferenceError

# Between two computed answers, relative to one more than the sd; between sampled ones, in standard errors.
ROUNDING = 1e-7
STANDARD_ERRORS = 5.0
SAMPLERS = "importance", "mh"


class Disagreement(AssertionError):
    pass


@dataclass(frozen=True)
class Failure:
    """`kind` is `impossible` for observations of probability zero, `refusal`, or `fault` for the model's own error."""

    kind: str
    error: FunferError


def outcome(run, *arguments):
    """An `Answer`, or a `Failure` that points at the source."""
    try:
        return run(*arguments)
    except FunferError as error:
        if error.span is None:
            raise AssertionError(f"this error names no line: {error}") from error
        if not isinstance(error, InferenceError):
            return Failure("fault", error)
        is_certain = "probability zero" in error.message and "samples" not in error.message
        return Failure("impossible" if is_certain else "refusal", error)


def is_refusal(outcome):
    return isinstance(outcome, Failure) and outcome.kind == "refusal"


def is_fault(outcome):
    return isinstance(outcome, Failure) and outcome.kind == "fault"


def require_same(what, expected, found, inner_sd=0.0):
    if isinstance(expected, Failure) or isinstance(found, Failure):
        kinds = [side.kind if isinstance(side, Failure) else "answer" for side in (expected, found)]
        if kinds[0] != kinds[1]:
            errors = "\n".join(str(side.error) for side in (expected, found) if isinstance(side, Failure))
            raise Disagreement(f"{what}: expected {kinds[0]}, found {kinds[1]}\n{errors}")
        return
    require_sound(what, expected, found)
    samples = [answer.effective_samples for answer in (expected, found) if answer.effective_samples]
    error = ROUNDING + STANDARD_ERRORS * math.sqrt(sum(1 / count for count in samples))
    if found.engine != "mh":
        _require_close(f"{what}: log evidence", expected.log_evidence, found.log_evidence, error)
    draws = [side.sampler(2**14, np.random.default_rng(0)) for side in (expected, found) if found.engine in SAMPLERS]
    for name, ours in expected.summaries.items():
        theirs = found.summaries[name]
        if ours.mean is not None:
            sds = np.sqrt(ours.variance), np.sqrt(theirs.variance)
            sds = [np.hypot(sd, inner_sd * (ours.family == "Empirical")) for sd in sds]
            # The second term allows for an event too rare to have been sampled.
            allowed = error * np.maximum(*sds) + max(ROUNDING, error**2)
            spread = 2 * allowed * np.maximum(*sds) + max(ROUNDING, error**2)
            if draws:
                # The standard error of a variance is the sd of the squares, which a rare far value makes large.
                apart = np.concatenate([side[name] for side in draws]) - ours.mean
                furthest = np.abs(apart).max(axis=0)
                allowed = allowed + error**2 * furthest
                spread = np.maximum(spread, error * np.std(apart**2, axis=0) + (error * furthest) ** 2)
            _require_close(f"{what}: mean of {name}", ours.mean, theirs.mean, allowed)
            _require_close(f"{what}: variance of {name}", ours.variance, theirs.variance, spread)
        if ours.probs is not None:
            for value in {*ours.values, *theirs.values}:
                _require_close(f"{what}: P({name} = {value})", _chance(ours, value), _chance(theirs, value), error / 2)


def require_sound(what, expected, found):
    """What holds of an approximate answer too: the results have their shapes, and every number is one."""
    if list(expected.summaries) != list(found.summaries):
        raise Disagreement(f"{what}: the results are {list(found.summaries)}")
    for name, theirs in found.summaries.items():
        shapes = [
            (side.type, side.axes, [list(offsets) for offsets in side.offsets], side.mean is None, side.probs is None)
            for side in (expected.summaries[name], theirs)
        ]
        if shapes[0] != shapes[1]:
            raise Disagreement(f"{what}: {name} should have the shape {shapes[0]}, but has {shapes[1]}")
        if theirs.mean is not None and not (np.isfinite(theirs.mean + theirs.variance) & (theirs.variance >= 0)).all():
            raise Disagreement(f"{what}: {name} has mean {theirs.mean} and variance {theirs.variance}")
        if theirs.probs is not None:
            _require_close(f"{what}: total probability of {name}", 1.0, theirs.probs.sum(axis=-1), ROUNDING)


def _chance(summary, value):
    return summary.probs[:, summary.values.index(value)] if value in summary.values else 0.0


def _require_close(what, expected, found, allowed):
    if not np.all(np.abs(expected - found) <= allowed):
        raise Disagreement(f"{what}: expected {expected}, found {found}, allowed {allowed}")
