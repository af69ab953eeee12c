"""What the kept steps of Markov chains show of their mixing, and whether that is enough to vouch for them."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.backends.outcomes import Outcomes
from funfer.backends.sampling.samples import Samples
from funfer.compiler.ir import types
from funfer.runtime.answer import Floats
from funfer.runtime.diagnostics.mixing import effective_size, r_hat
from funfer.runtime.diagnostics.precision import doubt_of_sd

_ITEMS_DIAGNOSED = 64  # of one result
_VALUES_DIAGNOSED = 4  # of an item that is not a number
_LONGEST_DIAGNOSED = 5000  # a longer chain is diagnosed by the means of batches

# The mass beyond the end of a 95% interval may be off by 0.015, which is then over four standard errors.
_TAIL, _ENOUGH_IN_TAIL = 0.025, 2000


class Diagnosis(NamedTuple):
    """Of one quantity that is derived from a result."""

    result: str
    r_hat: float
    effective: float


class Chains:
    """The weight of a row of `found` is how many steps it was kept for. `lengths` are their sums over each chain."""

    def __init__(self, found: Samples, lengths: NDArray[Any]) -> None:
        self._found = found
        self._batch_size = math.ceil(lengths.min() / _LONGEST_DIAGNOSED)
        self._rows = _rows_by_step(found.weights, lengths, self._batch_size)

    def diagnoses(self) -> Iterator[Diagnosis]:
        for table in self._found.tables:
            for quantity in _quantities(table, self._found.weights):
                if np.isfinite(quantity).all():
                    steps = (quantity - quantity[0])[self._rows]
                    yield Diagnosis(table.shape.name, r_hat(self._batch_means(steps)), self._effective(steps))

    def reservations(self) -> Iterator[str]:
        """As in a `Round`. The diagnoses speak for the means; these tests are of the tails and the sds."""
        for table in self._found.tables:
            if table.items.shape[1] > _ITEMS_DIAGNOSED:
                yield f"only {_ITEMS_DIAGNOSED} items of `{table.shape.name}` were diagnosed"
            if table.shape.type in (types.REAL, types.INT):
                for quantity in _quantities(table, self._found.weights):
                    yield self._doubt_of_spread(table.shape.name, (quantity - quantity[0])[self._rows])

    def result_that_strays(self, scouts: Samples) -> str:
        """The name of one that some other chain has, for most of its steps, at values that these never took."""
        steps_by_scout = np.bincount(scouts.sources, scouts.weights)
        for table, scouted in zip(self._found.tables, scouts.tables, strict=True):
            if table.items.shape[1] != scouted.items.shape[1]:
                return table.shape.name
            for is_new in _are_new(table, scouted):
                if (2 * np.bincount(scouts.sources, scouts.weights * is_new) > steps_by_scout).any():
                    return table.shape.name
        return ""

    def _doubt_of_spread(self, name: str, steps: Floats) -> str:
        low, high = np.quantile(steps, (_TAIL, 1.0 - _TAIL))
        if min(self._effective(1.0 * (steps <= low)), self._effective(1.0 * (steps >= high))) < _ENOUGH_IN_TAIL:
            return f"its chains seldom visit the tails of `{name}`"
        # Thinned to their effective number, the squares are about independent.
        squares = np.square(steps - steps.mean())
        thinned = squares.ravel()[:: math.ceil(steps.size / self._effective(squares / (squares.max() or 1.0)))]
        return doubt_of_sd(name, thinned, 1.0 / len(thinned))

    def _batch_means(self, steps: Floats) -> Floats:
        return np.asarray(steps.reshape(len(steps), -1, self._batch_size).mean(axis=2))

    def _effective(self, steps: Floats) -> float:
        """Long chains are diagnosed by the means of batches.

        Steps and batches have the same overall mean, whose variance is var / effective size for either. So the
        effective size of the steps is that of the batches, times var(steps) / var(batches).
        """
        batch_means = self._batch_means(steps)
        batch_variance = batch_means.var()
        if not batch_variance:
            return float(steps.size)
        return float(min(steps.size, effective_size(batch_means) * steps.var() / batch_variance))


def _are_new(table: Outcomes, other: Outcomes) -> Iterator[NDArray[np.bool_]]:
    """For each item, which rows of the other table hold a number outside this one's range, or a value that it lacks."""
    for own, theirs in zip(table.items.T, other.items.T, strict=True):
        if table.shape.type in (types.REAL, types.INT):
            yield (theirs < own.min()) | (theirs > own.max())
        elif table.shape.is_spelled:
            yield ~np.isin(np.array(other.texts), np.array(table.texts)[np.unique(own)])[theirs]
        else:
            yield ~np.isin(theirs, own)


def _rows_by_step(times_kept: NDArray[Any], lengths: NDArray[Any], batch_size: int) -> NDArray[np.intp]:
    """For each chain, the row of the output at each of its last steps. All have the same number of whole batches."""
    rows = np.repeat(np.arange(len(times_kept)), times_kept)
    chains = np.split(rows, np.cumsum(lengths)[:-1])
    common_length = lengths.min() // batch_size * batch_size
    return np.stack([chain[-common_length:] for chain in chains])


def _quantities(table: Outcomes, times_kept: NDArray[Any]) -> Iterator[NDArray[np.float64]]:
    """For evenly spaced items, the item itself if it is a number, and else the indicators of its commonest values."""
    size = table.items.shape[1]
    columns = np.unique(np.linspace(0, size - 1, min(size, _ITEMS_DIAGNOSED)).astype(int))
    for column in columns:
        items = table.items[:, column]
        if table.shape.type in (types.REAL, types.INT, types.BOOL):
            yield items.astype(np.float64)
        else:
            commonest = np.argsort(-np.bincount(items, times_kept))[:_VALUES_DIAGNOSED]
            for value in commonest:
                yield (items == value).astype(np.float64)
