"""The summary of a result under a mixture of fits, and joint draws from that mixture."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.answer import Answer, Floats, Summary
from funfer.runtime.cutset.adaptive import Weighted
from funfer.runtime.errors import InferenceError
from funfer.runtime.forward.summaries import COPIED_LEVELS, TabulatedQuantiles
from funfer.runtime.native.structs import Ints, Reals
from funfer.runtime.results.intervals import is_bool, quantiles

_LEVELS = 65  # at which each fit's quantiles are taken
_NUMBERS_AT_ONCE = 2**22


class Mixed:
    """Adds up one result's summaries. The mixture's variance is the mean of the variances plus that of the means."""

    def __init__(self, name: str, first: Summary) -> None:
        self._name, self._first, self._total = name, first, 0.0
        self._shift: Floats | float = 0.0  # Σ weight × (mean − the first mean)
        self._second_moment: Floats | float = 0.0  # about the first mean
        self._probs: dict[int | str, Floats] | None = None if first.probs is None else {}

    def add(self, summary: Summary, weight: float) -> None:
        first = self._first
        if not all(map(np.array_equal, summary.offsets, first.offsets)):
            raise InferenceError(f"the result `{self._name}` is an array whose length is random")
        self._total += weight
        if summary.mean is not None and summary.variance is not None and first.mean is not None:
            deviation = summary.mean - first.mean
            self._shift += weight * deviation
            self._second_moment += weight * (summary.variance + deviation * deviation)
        if summary.probs is None or summary.values is None:
            self._probs = None
        elif self._probs is not None:
            for value, column in zip(summary.values, summary.probs.T, strict=True):
                self._probs[value] = self._probs.get(value, 0.0) + weight * column

    def summary(self, fits: Callable[[], Sequence[tuple[Answer, float]]]) -> Summary:
        """`fits` gives some fits, with their weights, for the quantiles."""
        mixed = replace(self._first, parameters={}, quantile=None, values=None, probs=None)
        if mixed.mean is not None:
            shift = self._shift / self._total
            mixed.mean, mixed.variance = (
                mixed.mean + shift,
                np.maximum(self._second_moment / self._total - shift**2, 0.0),
            )
        if self._probs is not None:
            values = list(self._probs) if mixed.mean is None else sorted(self._probs)
            columns = [self._probs[value] / self._total for value in values]
            mixed.values, mixed.probs = tuple(values), np.column_stack(columns) if columns else self._first.probs
        elif not is_bool(mixed):
            mixed.family, mixed.quantile = "Mixture", _Quantiles(self._name, mixed, fits)
        return mixed


class _Quantiles:
    """The fits' quantiles are pooled. A few fits give the mixture's shape, which is then set to its mean and sd."""

    def __init__(self, name: str, mixed: Summary, fits: Callable[[], Sequence[tuple[Answer, float]]]) -> None:
        self._name, self._fits = name, fits
        self._mean, self._variance = np.asarray(mixed.mean), np.asarray(mixed.variance)

    def __call__(self, levels: Floats, places: NDArray[np.intp]) -> Floats:
        pieces = 1 + len(places) * len(self._fits()) * _LEVELS // _NUMBERS_AT_ONCE
        return np.hstack([self._of(levels, some) for some in np.array_split(places, pieces)])

    def _of(self, levels: Floats, places: NDArray[np.intp]) -> Floats:
        from scipy.special import ndtr

        scores = np.linspace(-4.0, 4.0, _LEVELS)
        masses = np.diff(ndtr(np.concatenate(([-np.inf], 0.5 * (scores[1:] + scores[:-1]), [np.inf]))))
        pooled = np.concatenate([quantiles(fit.summaries[self._name], ndtr(scores), places) for fit, _ in self._fits()])
        weights = np.concatenate([weight * masses for _, weight in self._fits()])
        weights /= weights.sum()
        found = np.empty((len(levels), len(places)))
        for at, column in enumerate(pooled.T):
            order = np.argsort(column)
            found[:, at] = np.interp(levels, np.cumsum(weights[order]) - 0.5 * weights[order], column[order])
        centre = weights @ pooled
        variance = weights @ np.square(pooled - centre)
        stretch = np.sqrt(np.divide(self._variance[places], variance, out=np.ones(len(places)), where=variance > 0.0))
        return np.asarray(
            (self._mean[places] + stretch * (found - centre)).clip(pooled.min(axis=0), pooled.max(axis=0))
        )

    def __reduce__(self) -> tuple[type[TabulatedQuantiles], tuple[Floats]]:
        """A copy cannot fit, so it holds a table."""
        return TabulatedQuantiles, (self(COPIED_LEVELS, np.arange(len(self._mean))),)


def thinned(nodes: Weighted, most: int) -> Weighted:
    """At most so many of them, by systematic resampling."""
    if len(nodes.points) <= most:
        return nodes
    order = np.lexsort(nodes.points.T)
    chosen = order[
        np.searchsorted(np.cumsum(nodes.weights[order]), (np.arange(most) + 0.5) / most * nodes.weights.sum())
    ]
    kept, times = np.unique(chosen, return_counts=True)
    return Weighted(nodes.points[kept], times / most, nodes.log_mass)


class JointDraws:
    """Each draw takes its coordinates from `smooth`, and the rest from the fit at the nearest node.

    `columns` are the coordinates' names, with whether each is discrete. A discrete one is far from its other values.
    """

    def __init__(
        self,
        smooth: Weighted,
        nodes: Weighted,
        columns: Sequence[tuple[str, bool]],
        fits: Callable[[], Sequence[tuple[Answer, float]]],
    ) -> None:
        self._smooth, self._nodes, self._columns, self._fits = smooth, nodes, columns, fits
        self._nearest: Ints | None = None

    def __call__(self, count: int, rng: np.random.Generator, names: Collection[str]) -> dict[str, NDArray[Any]]:
        picks = np.searchsorted(np.cumsum(self._smooth.weights)[:-1], rng.random(count))
        draws = {
            name: self._smooth.points[picks, at, None].astype(np.int64 if is_discrete else np.float64)
            for at, (name, is_discrete) in enumerate(self._columns)
        }
        if not (inner := [name for name in names if name not in draws]):
            return draws
        nodes = self._nearest_nodes()[picks]
        order, counts = np.argsort(nodes, kind="stable"), np.bincount(nodes, minlength=len(self._fits()))
        parts = [
            fit.sampler(int(n), rng) for (fit, _), n in zip(self._fits(), counts, strict=True) if n and fit.sampler
        ]
        back = np.argsort(order)
        return draws | {name: np.concatenate([part[name] for part in parts])[back] for name in inner}

    def _nearest_nodes(self) -> Ints:
        from scipy.spatial import KDTree

        if self._nearest is None:
            points: Reals = self._smooth.points
            centre = self._smooth.weights @ points
            spread = np.sqrt(self._smooth.weights @ np.square(points - centre))
            scale = np.where([is_discrete for _, is_discrete in self._columns], 1e-3, np.maximum(spread, 1e-300))
            self._nearest = (
                KDTree(self._nodes.points / scale).query(points / scale)[1]
                if points.shape[1]
                else np.zeros(1, np.int64)
            )
        return self._nearest
