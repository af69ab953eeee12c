"""From the weighted outcomes of a program's runs to the summaries of its results.

The samplers and enumeration hand over each result as `Outcomes`, with a row per outcome and a column per item.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.backends.shapes import Shape
from funfer.compiler.ir import types
from funfer.runtime import schema
from funfer.runtime.answer import Floats, Summary
from funfer.runtime.errors import InferenceError

_MOST_CELLS = 10_000_000


@dataclass(frozen=True)
class Outcomes:
    """`items` are reals or integers. Where the shape `is_spelled`, they are positions in `texts`."""

    shape: Shape
    offsets: tuple[NDArray[np.int64], ...]
    items: NDArray[Any]
    texts: tuple[str, ...] = ()


def numbered(texts: Iterable[str]) -> dict[str, int]:
    """Each different text with its position in `Outcomes.texts`, the shortest first."""
    return {text: at for at, text in enumerate(sorted(set(texts), key=lambda text: (len(text), text)))}


def summarise(table: Outcomes, weights: Floats, data: schema.Data) -> Summary:
    """The `weights` are positive, and sum to 1."""
    shape, items = table.shape, table.items
    summary = Summary(None, "Categorical", shape.axes, table.offsets, None, None)
    if isinstance(shape.type, types.Index):
        summary.type = shape.type
        summary.values = shape.type.cases or data.members[shape.type.name]
        summary.probs = _probabilities(shape, items, weights, len(summary.values))
        return summary
    if shape.is_spelled:
        summary.values = table.texts
        summary.probs = _probabilities(shape, items, weights, len(table.texts))
        return summary

    summary.mean, summary.variance = _moments(table, weights)
    if shape.type == types.INT:
        values, positions = np.unique(items, return_inverse=True)
        summary.type = schema.Scalar("int")
        summary.values = tuple(values.tolist())
        summary.probs = _probabilities(shape, positions.reshape(items.shape), weights, len(values))
    elif shape.type == types.BOOL:
        summary.type = schema.Scalar("bool")
        summary.family = "Bernoulli"
        summary.mean = summary.mean.clip(0.0, 1.0)
    else:
        summary.type = schema.Scalar("real")
        summary.family = "Empirical"
        summary.quantile = partial(_quantiles, items, weights)
    return summary


def _moments(table: Outcomes, weights: Floats) -> tuple[Floats, Floats]:
    """Each item's mean and variance.

    They are taken about the likeliest outcome, so that a constant has no variance and a rare event keeps its digits.
    """
    with np.errstate(all="ignore"):
        centre = table.items[np.argmax(weights)].astype(np.float64)
        deviations = table.items - centre
        shift = _weighted_sum(weights, deviations)
        deviations -= shift
        mean = centre + shift
        variance = _weighted_sum(weights, np.square(deviations, out=deviations))
    if not (np.isfinite(mean) & np.isfinite(variance)).all():
        hint = "look for a division by zero, an overflow, or the `log` or `sqrt` of a negative number"
        raise InferenceError(f"the result `{table.shape.name}` is not a finite number", table.shape.span, hint)
    return mean, variance


def _weighted_sum(weights: Floats, rows: Floats) -> Floats:
    """Not by BLAS, whose rounding depends on its number of threads."""
    total: Floats = np.einsum("i,ij->j", weights, rows)
    return total


def resampler(
    tables: Sequence[Outcomes], weights: Floats
) -> Callable[[int, np.random.Generator], Mapping[str, NDArray[Any]]]:
    """An `Answer.sampler`, which picks whole outcomes by weight."""

    def sampler(count: int, generator: np.random.Generator) -> dict[str, NDArray[Any]]:
        rows = generator.choice(len(weights), count, p=weights)
        drawn = ((table.shape, table.items[rows]) for table in tables)
        return {shape.name: items.astype(bool) if shape.type == types.BOOL else items for shape, items in drawn}

    return sampler


def _probabilities(shape: Shape, positions: NDArray[Any], weights: Floats, count: int) -> Floats:
    size = positions.shape[1]
    if size * count > _MOST_CELLS:
        message = f"the result `{shape.name}` needs a table of {size:,} items by {count:,} values"
        raise InferenceError(message, shape.span, "leave it out, or return it as a `real`")
    rows = [np.bincount(column, weights, count) for column in positions.T]
    return np.array(rows, np.float64).reshape(size, count)


def _quantiles(items: Floats, weights: Floats, levels: Floats, places: NDArray[np.intp]) -> Floats:
    columns = [np.quantile(items[:, place], levels, weights=weights, method="inverted_cdf") for place in places]
    return np.array(columns, np.float64).reshape(len(places), len(levels)).T
