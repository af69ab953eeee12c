"""The summary of a result from its draws, which come a chunk at a time and need not be kept.

From n independent draws, a mean has the standard error sd / √n. An sd has the relative standard error
√((κ − 1) / 4n), where κ is the kurtosis.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import schema
from funfer.runtime.abi.plan import ForwardResult
from funfer.runtime.answer import Floats, Summary
from funfer.runtime.errors import InferenceError
from funfer.runtime.native.structs import Ints

_MOST_CELLS = 10_000_000  # in the table of an `int`
_MOST_KEPT = 2**22  # numbers of one result
_MOST_REDRAWN = 2**27  # numbers held at once, for the quantiles of a result whose draws were not kept
_REDRAWS = 2560
COPIED_LEVELS = np.array([0, 0.001, 0.005, 0.01, 0.025, *np.linspace(0.05, 0.95, 19), 0.975, 0.99, 0.995, 0.999, 1])

Redraw = Callable[[int], Iterable[NDArray[Any]]]


def labels_of(result: ForwardResult, data: schema.Data) -> tuple[str, ...] | None:
    return (result.type.cases or data.members[result.type.name]) if isinstance(result.type, schema.Index) else None


class Tally:
    """What has been seen of one result. `labels` are the members of its index, if its items are members."""

    def __init__(self, result: ForwardResult, labels: tuple[str, ...] | None) -> None:
        self.result, self._labels = result, labels
        self.count = 0
        self._kept: list[NDArray[Any]] | None = []
        self._values: Ints | None = None
        if labels is not None or result.type == schema.Scalar("int"):
            self._values = np.arange(len(labels or ()))

    def add(self, draws: NDArray[Any]) -> None:
        """A row per draw, and a column per item."""
        if not self.count:
            self._start(draws)
        self.count += len(draws)
        # The deviations are taken in a unit of about their own size, so that their fourth powers stay in range.
        deviations = (draws - self._centre) / self._unit
        squares = np.square(deviations)
        self._sums[0] += deviations.sum(axis=0)
        self._sums[1] += squares.sum(axis=0)
        self._sums[2] += np.einsum("ij,ij->j", squares, deviations)
        self._sums[3] += np.einsum("ij,ij->j", squares, squares)
        if self._values is not None:
            self._count_values(self._values, draws)
        if self._kept is not None and self.count * draws.shape[1] <= _MOST_KEPT:
            self._kept.append(draws.copy())
        else:
            self._kept = None

    def _start(self, draws: NDArray[Any]) -> None:
        self._centre: Floats = draws[0].astype(np.float64)
        reach = np.abs(draws - self._centre).max(axis=0)
        self._unit: Floats = np.where(reach > 0.0, reach, np.where(self._centre != 0.0, np.abs(self._centre), 1.0))
        self._sums = np.zeros((4, draws.shape[1]))  # of the first four powers
        self._counts = np.zeros((draws.shape[1], len(self._labels or ())))

    def _count_values(self, known: Ints, draws: Ints) -> None:
        items = draws.shape[1]
        values = known if self._labels is not None else np.union1d(known, draws)
        if items * len(values) > _MOST_CELLS and self._labels is None:
            self._values = None
            return
        cells = np.arange(items) * len(values) + np.searchsorted(values, draws)
        counts = np.bincount(cells.ravel(), minlength=items * len(values)).reshape(items, len(values)).astype(float)
        counts[:, np.searchsorted(values, known)] += self._counts
        self._values, self._counts = values, counts

    @property
    def sd_error(self) -> float:
        """The largest relative standard error of an item's sd. Truth values and members are judged by probabilities."""
        if self.result.type not in (schema.Scalar("real"), schema.Scalar("int")):
            return 0.0
        m1, m2, m3, m4 = self._sums / self.count
        variance = m2 - m1**2
        fourth = m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4
        kurtosis = np.where(variance > 0.0, fourth / variance**2, 1.0)
        return float(np.sqrt(np.maximum(kurtosis - 1.0, 0.0).max(initial=0.0) / (4 * self.count)))

    @property
    def rarest_count(self) -> float:
        """For truth values, how often the rarest outcome of any item has come."""
        if self.result.type != schema.Scalar("bool"):
            return np.inf
        changes = np.abs(self._sums[0])  # from the first draw
        return float(np.minimum(changes, self.count - changes).min(initial=np.inf))

    def summary(self, offsets: tuple[Ints, ...], redraw: Redraw) -> Summary:
        """`redraw` gives that many of the result's draws again, in chunks."""
        result = self.result
        summary = Summary(result.type, "Empirical", result.axes, offsets, None, None)
        if self._values is not None:
            summary.family, summary.probs = "Categorical", self._counts / self.count
            summary.values = tuple(self._values.tolist()) if self._labels is None else self._labels
        if self._labels is not None:
            return summary
        shift = self._sums[0] / self.count
        summary.mean = self._centre + self._unit * shift
        summary.variance = self._unit**2 * np.maximum(self._sums[1] / self.count - shift**2, 0.0)
        if not (np.isfinite(summary.mean) & np.isfinite(summary.variance)).all():
            hint = "look for a division by zero, an overflow, or the `log` or `sqrt` of a negative number"
            raise InferenceError(f"the result `{result.name}` is not a finite number", result.span, hint)
        if result.type == schema.Scalar("bool"):
            summary.family, summary.mean = "Bernoulli", summary.mean.clip(0.0, 1.0)
        elif self._values is None and self._kept is not None:
            summary.quantile = _KeptQuantiles(np.concatenate(self._kept))
        elif self._values is None:
            summary.quantile = _RedrawnQuantiles(redraw, len(summary.mean))
        return summary


def _quantiles(draws: NDArray[Any], levels: Floats) -> Floats:
    """The least draw that has each level's share at or below it. One sort is quicker than selecting for each level."""
    ranks = np.ceil(levels * len(draws)).astype(np.intp).clip(1, len(draws)) - 1
    return np.asarray(np.sort(draws, axis=0)[ranks], np.float64)


class _KeptQuantiles:
    def __init__(self, draws: NDArray[Any]) -> None:
        self._draws = draws

    def __call__(self, levels: Floats, places: NDArray[np.intp]) -> Floats:
        return _quantiles(self._draws[:, places], levels)


class _RedrawnQuantiles:
    """A copy cannot draw, so it holds a table of quantiles."""

    def __init__(self, redraw: Redraw, items: int) -> None:
        self._redraw, self._items = redraw, items

    def __call__(self, levels: Floats, places: NDArray[np.intp]) -> Floats:
        found = np.empty((len(levels), len(places)))
        at_once = _MOST_REDRAWN // _REDRAWS
        for first in range(0, len(places), at_once):
            some = slice(first, first + at_once)
            draws = np.concatenate([chunk[:, places[some]] for chunk in self._redraw(_REDRAWS)])
            found[:, some] = _quantiles(draws, levels)
        return found

    def __reduce__(self) -> tuple[type[TabulatedQuantiles], tuple[Floats]]:
        return TabulatedQuantiles, (self(COPIED_LEVELS, np.arange(self._items)),)


class TabulatedQuantiles:
    def __init__(self, table: Floats) -> None:
        self._table = table

    def __call__(self, levels: Floats, places: NDArray[np.intp]) -> Floats:
        position = np.interp(levels, COPIED_LEVELS, np.arange(len(COPIED_LEVELS)))
        below = np.minimum(position.astype(np.intp), len(COPIED_LEVELS) - 2)
        share = (position - below)[:, None]
        return np.asarray((1 - share) * self._table[below][:, places] + share * self._table[below + 1][:, places])
