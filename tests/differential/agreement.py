"""When two outcomes of one program count as the same."""

import math
from dataclasses import dataclass

import numpy as np

from funfer.runtime.errors import FunferError, InferenceError

# Between two computed answers, relative to one more than the sd; between sampled ones, in standard errors.
ROUNDING = 1e-7
STANDARD_ERRORS = 5.0
SAMPLERS = "importance", "mh"
CHAINS = "mh", "nuts"


class Disagreement(AssertionError):
    pass


@dataclass(frozen=True)
class Accuracy:
    """How far an approximate answer may be from the truth.

    `mean` is in true sds, `sd_ratio` holds both ways, `probability` is absolute, and `log_evidence` is in nats.
    """

    mean: float
    sd_ratio: float
    probability: float
    log_evidence: float


# An answer further off than this would mislead its user.
USEFUL = Accuracy(mean=0.25, sd_ratio=1.25, probability=0.03, log_evidence=0.25)
# Where every site is log-concave, EP's errors are a few hundredths at most, so one of a tenth is a fault.
CLOSE = Accuracy(mean=0.05, sd_ratio=1.05, probability=0.02, log_evidence=0.05)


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
    error = _sampling_error(expected, found)
    if found.engine not in CHAINS:
        _require_close(f"{what}: log evidence", expected.log_evidence, found.log_evidence, error)
    is_sampled = found.engine in (*SAMPLERS, *CHAINS)
    draws = [side.sampler(2**14, np.random.default_rng(0)) for side in (expected, found) if is_sampled]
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
                both = _probability(ours, value), _probability(theirs, value)
                _require_close(f"{what}: P({name} = {value})", *both, error / 2)


def require_near(what, expected, found, accuracy):
    """Holds an approximate answer to `accuracy`, plus the sampling error of the expected one."""
    if isinstance(expected, Failure):
        raise Disagreement(f"{what}: expected {expected.kind}, found answer\n{expected.error}")
    error = _sampling_error(expected)
    _require_close(f"{what}: log evidence", expected.log_evidence, found.log_evidence, accuracy.log_evidence + error)
    allowed_probability = accuracy.probability + error / 2
    for name, ours in expected.summaries.items():
        theirs = found.summaries[name]
        if ours.probs is not None:
            for value in {*ours.values, *theirs.values}:
                both = _probability(ours, value), _probability(theirs, value)
                _require_close(f"{what}: P({name} = {value})", *both, allowed_probability)
        elif ours.family == "Bernoulli":
            _require_close(f"{what}: P({name})", ours.mean, theirs.mean, allowed_probability)
        else:
            true_sd, sd = np.sqrt(ours.variance), np.sqrt(theirs.variance)
            allowed_mean = (accuracy.mean + error) * true_sd + ROUNDING
            allowed_sd = (accuracy.sd_ratio - 1 + error) * np.minimum(true_sd, sd) + ROUNDING
            _require_close(f"{what}: mean of {name}", ours.mean, theirs.mean, allowed_mean)
            _require_close(f"{what}: sd of {name}", true_sd, sd, allowed_sd)


def require_sound(what, expected, found):
    """What holds of even a poor approximation: the results have their shapes, and every number is one."""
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


def _sampling_error(*answers):
    """The allowance for a quantity whose sd is 1."""
    samples = [answer.effective_samples for answer in answers if answer.effective_samples]
    return ROUNDING + STANDARD_ERRORS * math.sqrt(sum(1 / count for count in samples))


def _probability(summary, value):
    return summary.probs[:, summary.values.index(value)] if value in summary.values else 0.0


def _require_close(what, expected, found, allowed):
    if not np.all(np.abs(expected - found) <= allowed):
        raise Disagreement(f"{what}: expected {expected}, found {found}, allowed {allowed}")
