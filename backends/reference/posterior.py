"""From the measure that a program denotes to its evidence and marginals."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from funfer.backends.reference.evaluation import Evaluation, Impossible
from funfer.backends.reference.measure import Measure, undominated
from funfer.backends.reference.results import ReportedResult
from funfer.backends.reference.terms import NEVER, Term, Value, parts
from funfer.runtime import schema
from funfer.runtime.answer import Answer, Floats, Summary
from funfer.runtime.diagnostics import precision
from funfer.runtime.errors import InferenceError, Span

FEWEST_EFFECTIVE = 100
_MOST_OF_VARIANCE = 0.2
_MOST_CELLS = 10_000_000
_DTYPES: dict[object, type] = {schema.Scalar("real"): np.float64, schema.Scalar("bool"): np.bool_}

# A run's weight and one of its items: each a single number, or one per sample point.
_Weighted = tuple[Any, Any]


def answer(measure: Measure, evaluation: Evaluation, results: Sequence[tuple[Hashable, ReportedResult]]) -> Answer:
    """`results` pairs each result with the variable that holds it."""
    items = [[_levels(run.state[variable], result)[-1] for variable, result in results] for run in measure]
    numeric = [r for r, (_, result) in enumerate(results) if not result.spell]
    values = [run.log_weight for run in measure] + [x for run in items for r in numeric for x in run[r]]
    terms = list(dict.fromkeys(value for value in values if isinstance(value, Term)))
    count, columns = evaluation.points.evaluate(terms)
    at_points: dict[Value, Any] = dict(zip(terms, columns, strict=True))
    log_weights = [at_points.get(run.log_weight, run.log_weight) for run in measure]

    is_live = [bool(np.any(log_weight != NEVER)) for log_weight in log_weights]
    counted = undominated(measure, is_live)
    if not counted:
        raise _impossible(evaluation, count if terms or evaluation.was_sampled else None)
    peak = float(np.max([np.max(log_weights[i]) for i in counted]))
    if not math.isfinite(peak):
        span = evaluation.losses[-1][0] if evaluation.losses else evaluation.span
        raise InferenceError("the density of the observations is infinite or undefined", span)
    weights = [np.exp(log_weights[i] - peak) for i in counted]
    mass = math.fsum(float(np.mean(weight)) for weight in weights)
    weights = [weight / mass for weight in weights]

    summaries, tables, warnings = {}, {}, []
    for r, (variable, result) in enumerate(results):
        offsets = _offsets([measure[i].state[variable] for i in counted], result)
        texts = _number_texts([items[i][r] for i in counted], result)
        tables[result.name] = table = [
            [(weight, at_points.get(x, x)) for weight, x in zip(weights, item, strict=True)]
            for item in zip(*(items[i][r] for i in counted), strict=True)
        ]
        summaries[result.name] = _summary(result, offsets, table, texts, evaluation.data)
        if result.type == schema.Scalar("real") and any(map(_rests_on_one_point, table)):
            warnings.append(f"one sample gives much of the variance of `{result.name}`, which may have none")

    effective = None
    if any(isinstance(x, Term) for i in counted for result in ([measure[i].log_weight], *items[i]) for x in result):
        effective = count / float(np.mean(np.square(sum(weights))))
        if effective < FEWEST_EFFECTIVE:
            warnings = [f"its {count:,} samples are worth only {effective:.0f}; raise `--samples`, or use less data"]
    is_exact = not terms and not evaluation.was_sampled and evaluation.log_neglected == NEVER
    note = "" if effective is None else f"{count:,} weighted samples"
    log_evidence = peak + math.log(mass)
    # A run that no sample survives may still have had about 1 / count of its weight left.
    for span, log_weight in [] if all(is_live) else _fatal(evaluation):
        if span and log_weight - math.log(count) > log_evidence - math.log(FEWEST_EFFECTIVE):
            warnings.append(f"no sample gets past the observation at {span}, which may be rare and not impossible")
            break
    checked_by = unchecked_note = ""
    if effective is not None and not warnings:
        reservations = _reservations(effective, count, weights, tables, summaries)
        if reservation := next(filter(None, reservations), ""):
            unchecked_note = precision.unchecked_note("reference", reservation)
        else:
            checked_by = f"{effective:,.0f} effective samples, and light tails in the weights and in every result"
    return Answer(
        "reference",
        is_exact,
        not warnings,
        None,
        log_evidence,
        summaries,
        tuple(warnings),
        effective_samples=effective,
        note=note,
        checked_by=checked_by,
        unchecked_note=unchecked_note,
        sampler=partial(_resample, weights, tables, summaries),
    )


def _reservations(
    effective: float,
    count: int,
    weights: list[Any],
    tables: Mapping[str, list[list[_Weighted]]],
    summaries: Mapping[str, Summary],
) -> Iterator[str]:
    """Each test's reason not to call the answer `checked`, or nothing. A sample is a point, which all runs share."""
    yield precision.doubt_of_count(effective)
    by_point = np.broadcast_to(sum(weights), count) / count
    yield precision.doubt_of_weights(by_point)
    for name, summary in summaries.items():
        if summary.mean is None or summary.family == "Bernoulli":
            continue
        for item, mean in zip(tables[name], summary.mean, strict=True):
            if all(np.ndim(x) == 0 and x == item[0][1] for _, x in item):
                continue  # every run was listed, so this is a true constant
            terms = sum(np.where(weight > 0, weight * np.square(x - mean), 0.0) for weight, x in item)
            yield precision.doubt_of_sd(name, np.broadcast_to(terms, count) / count, by_point)


def _fatal(evaluation: Evaluation, sampled_only: bool = True) -> list[tuple[Span | None, float]]:
    """Where a run lost its weight at every sample point, with the logarithm of the weight that it had."""
    losses = [loss for loss in evaluation.losses if isinstance(loss[2], Term) or not sampled_only]
    _, found = evaluation.points.evaluate([log_weight for _, *both in losses for log_weight in both])
    return [
        (span, float(special.logsumexp(before)) - math.log(np.size(before)))
        for (span, _, _), before, after in zip(losses, found[::2], found[1::2], strict=True)
        if np.any(before != NEVER) and np.all(after == NEVER)
    ]


def _impossible(evaluation: Evaluation, samples: int | None) -> InferenceError:
    """Points at the last place where a run lost all its weight."""
    span = (_fatal(evaluation, sampled_only=False) or evaluation.losses or [(evaluation.span,)])[-1][0]
    if samples is None:
        return Impossible("the observations have probability zero: no run gets past this point", span)
    message = (
        f"the observations have probability zero, or too little for {samples:,} samples: none gets past this point"
    )
    return InferenceError(message, span, "if they are only unlikely, raise `--samples` or use less data")


def _levels(value: Value, result: ReportedResult) -> list[list[Value]]:
    """The arrays at each depth, and last the items."""
    levels = [[value]]
    for _ in result.axes:
        levels.append([item for array in levels[-1] for item in parts(array)])
    return levels


def _number_texts(runs: list[list[Value]], result: ReportedResult) -> tuple[str, ...]:
    """Replaces each item that is reported as text by its position among the texts."""
    if not result.spell:
        return ()
    spelled = {item: result.spell(iter(parts(item))) for item in sorted({x for run in runs for x in run}, key=parts)}
    positions = {text: at for at, text in enumerate(dict.fromkeys(spelled.values()))}
    for run in runs:
        run[:] = [positions[spelled[item]] for item in run]
    return tuple(positions)


def _offsets(values: list[Value], result: ReportedResult) -> tuple[NDArray[np.int64], ...]:
    def lengths(value: Value) -> list[list[int]]:
        return [[len(parts(array)) for array in level] for level in _levels(value, result)[:-1]]

    shape = lengths(values[0])
    if any(lengths(value) != shape for value in values[1:]):
        hint = "return a list, its length, or an array of a fixed length"
        raise InferenceError(f"the length of the result `{result.name}` is random", result.span, hint)
    return tuple(np.cumsum([0, *level], dtype=np.int64) for level in shape)


def _summary(
    result: ReportedResult,
    offsets: tuple[NDArray[np.int64], ...],
    table: list[list[_Weighted]],
    texts: tuple[str, ...],
    data: schema.Data,
) -> Summary:
    summary = Summary(result.type, "Categorical", result.axes, offsets, None, None)
    if not isinstance(result.type, schema.Scalar):
        summary.values = result.type.cases or data.members[result.type.name] if result.type else texts
        summary.probs = _probabilities(result, table, np.arange(len(summary.values)))
        return summary
    summary.mean, summary.variance = np.array([_moments(item) for item in table]).reshape(-1, 2).T.copy()
    if not np.isfinite([summary.mean, summary.variance]).all():
        raise InferenceError(f"the result `{result.name}` is not a finite number", result.span)
    if result.type.name == "int":
        seen = [np.unique(_alive(weight, x)[1]) for item in table for weight, x in item]
        values = np.unique(np.concatenate(seen)) if seen else np.empty(0, np.int64)
        summary.values, summary.probs = tuple(values.tolist()), _probabilities(result, table, values)
    elif result.type.name == "bool":
        summary.family, summary.mean = "Bernoulli", np.clip(summary.mean, 0.0, 1.0)
    else:
        summary.family, summary.quantile = "Empirical", partial(_quantiles, table)
    return summary


def _quantiles(table: list[list[_Weighted]], levels: Floats, places: NDArray[np.intp]) -> Floats:
    found = np.empty((len(levels), len(places)))
    for column, place in enumerate(places):
        probabilities, values = _pooled(table[place])
        found[:, column] = np.quantile(values, levels, weights=probabilities, method="inverted_cdf")
    return found


def _resample(
    weights: list[Any],
    tables: Mapping[str, list[list[_Weighted]]],
    summaries: Mapping[str, Summary],
    count: int,
    generator: np.random.Generator,
) -> dict[str, NDArray[Any]]:
    """Each draw picks a run and then one of its sample points, by weight, and reads every result there."""
    masses = np.array([np.mean(weight) for weight in weights])
    runs = generator.choice(len(weights), count, p=masses / masses.sum())
    draws: dict[str, NDArray[Any]] = {
        name: np.empty((count, len(tables[name])), _DTYPES.get(summary.type, np.int64))
        for name, summary in summaries.items()
    }
    for run in np.unique(runs):
        rows, weight = np.flatnonzero(runs == run), weights[run]
        items = [(draws[name], i, item[run][1]) for name, table in tables.items() for i, item in enumerate(table)]
        if np.ndim(weight):
            points = generator.choice(len(weight), len(rows), p=weight / weight.sum())
        else:
            points = generator.integers(max((np.size(x) for _, _, x in items), default=1), size=len(rows))
        for drawn, column, x in items:
            drawn[rows, column] = x[points] if np.ndim(x) else x
    return draws


def _alive(weight: Any, x: Any) -> tuple[Floats, NDArray[Any]]:
    """The probabilities and the values at the points that have weight. Elsewhere a value may be undefined."""
    if not isinstance(x, np.ndarray):
        return np.array([np.mean(weight) if np.ndim(weight) else weight]), np.array([x])
    weight = np.broadcast_to(weight, x.shape)
    return weight[weight > 0] / len(x), x[weight > 0]


def _pooled(item: list[_Weighted]) -> tuple[Floats, NDArray[Any]]:
    probabilities, values = zip(*(_alive(weight, x) for weight, x in item), strict=True)
    return np.concatenate(probabilities), np.concatenate(values)


def _moments(item: list[_Weighted]) -> tuple[float, float]:
    probabilities, values = _pooled(item)
    values = values.astype(np.float64)
    # About the likeliest value, so that a constant has no variance and a rare event keeps its digits.
    centre = values[np.argmax(probabilities)]
    shift = probabilities @ (values - centre)
    return centre + shift, probabilities @ (values - centre - shift) ** 2


def _rests_on_one_point(item: list[_Weighted]) -> bool:
    mean, variance = _moments(item)
    sampled = (_alive(weight, x) for weight, x in item if isinstance(x, np.ndarray))
    largest = max((np.max(p * (x - mean) ** 2, initial=0.0) for p, x in sampled), default=0.0)
    return bool(largest > _MOST_OF_VARIANCE * variance)


def _probabilities(result: ReportedResult, table: list[list[_Weighted]], values: NDArray[np.int64]) -> Floats:
    if len(table) * len(values) > _MOST_CELLS:
        message = f"the result `{result.name}` needs a table of {len(table):,} items by {len(values):,} values"
        raise InferenceError(message, result.span, "leave it out, or return it as a `real`")
    rows = [np.bincount(np.searchsorted(values, x), p, len(values)) for p, x in map(_pooled, table)]
    return np.array(rows, dtype=np.float64).reshape(len(table), len(values))
