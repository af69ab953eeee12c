"""The summary of a result under a mixture of fits, and joint draws from that mixture."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi.cutset import Coordinate
from funfer.runtime.answer import Answer, Floats, Summary
from funfer.runtime.cutset.joint import Joint
from funfer.runtime.cutset.mixture_quantiles import MixtureQuantiles
from funfer.runtime.cutset.weighted import Weighted
from funfer.runtime.ep.driver import require_same_data
from funfer.runtime.errors import InferenceError
from funfer.runtime.forward.summaries import COPIED_LEVELS, TabulatedQuantiles
from funfer.runtime.native.structs import Ints, Reals
from funfer.runtime.results.intervals import is_bool, quantiles
from funfer.runtime.schema import Scalar

_LEVELS = 65  # at which each fit's quantiles are taken
# A far node lies so much lower than the highest, and 1 more for each coordinate. Such nodes may give this share of a
# variance; beyond that, what lies further out still would matter.
_FAR_FALL, MOST_FROM_FAR = 4.5, 0.1
_MOST_COUNTED_MISS = 3.0  # of one node's log density, which may lie beyond a cliff
_NUMBERS_AT_ONCE, _FITS_AT_ONCE = 2**22, 16
# The share of a steady result's variance that lies between the fits, and the sd of their variances over their mean.
_MOST_BETWEEN, _MOST_VARIATION = 0.5, 1.0


class Mixed:
    """Adds up one result's summaries. The mixture's variance is the mean of the variances plus that of the means."""

    def __init__(self, name: str, first: Summary) -> None:
        self._name, self._first, self._total = name, first, 0.0
        self._shift: Floats | float = 0.0  # Σ weight × (mean − the first mean)
        self._second_moment: Floats | float = 0.0  # about the first mean
        self._variance: Floats | float = 0.0  # Σ weight × variance
        self._squared_variance: Floats | float = 0.0
        self._far: list[tuple[float, Floats, Floats]] = []  # the weights, means and variances of the far fits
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
            self._variance += weight * summary.variance
            self._squared_variance += weight * np.square(summary.variance)
        if summary.probs is None or summary.values is None:
            self._probs = None
        elif self._probs is not None:
            for value, column in zip(summary.values, summary.probs.T, strict=True):
                self._probs[value] = self._probs.get(value, 0.0) + weight * column

    def note_far(self, summary: Summary, weight: float) -> None:
        """Of a fit that lies far out in the coordinates' tail, whether or not it has been added."""
        if summary.mean is not None and summary.variance is not None:
            self._far.append((weight, summary.mean, summary.variance))

    @property
    def rests_on_the_tail(self) -> bool:
        """Whether the far fits give much of some item's variance."""
        if self._first.mean is None or is_bool(self._first):
            return False
        shift = self._shift / self._total
        centre, whole = self._first.mean + shift, self._second_moment - self._total * shift**2
        from_far = sum(weight * (variance + np.square(mean - centre)) for weight, mean, variance in self._far)
        return bool(np.any(from_far > MOST_FROM_FAR * whole + 1e-20 * centre**2))

    @property
    def is_steady(self) -> bool:
        """Whether the fits differ so little that a rule of low degree mixes them well."""
        if self._first.mean is None:
            return False
        within, shift = self._variance / self._total, self._shift / self._total
        whole = self._second_moment / self._total - shift**2
        means_agree = whole - within <= _MOST_BETWEEN * whole
        variances_agree = self._squared_variance / self._total <= (1.0 + _MOST_VARIATION**2) * within**2
        return bool(np.all(means_agree & variances_agree))

    def summary(self, fits: Callable[[], Sequence[tuple[Answer, float]]], are_all: bool) -> Summary:
        """`fits` gives fits with their weights, for the quantiles. They `are_all` of the mixture, or a sample of it."""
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
        elif are_all and mixed.type == Scalar("real"):
            components, weights = [fit.summaries[self._name] for fit, _ in fits()], [weight for _, weight in fits()]
            mixed.family, mixed.quantile = "Mixture", MixtureQuantiles(components, np.array(weights))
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


class Mixture:
    """The fits at the `nodes`, of which only the summaries stay. Those at the `kept` nodes serve draws and intervals.

    `doubted` is the weight of the fits that are neither exact nor checked, and `warnings` has that of each warning.
    """

    def __init__(self, joint: Joint, nodes: Weighted, kept: Weighted) -> None:
        self._joint, self.kept = joint, kept
        self._kept_fits: list[tuple[Answer, float]] | None = None
        self._results: dict[str, Mixed] = {}
        self.warnings: dict[str, float] = {}
        self.is_exact, self.doubted, log_evidences = True, 0.0, []
        joint.foresee(fits=len(nodes.points))
        fits: Iterable[tuple[Answer, float]] = self._fits(nodes)
        if kept is nodes:
            fits = self._kept_fits = list(fits)
        falls = nodes.heights.max() - nodes.heights
        is_far = falls > _FAR_FALL + nodes.points.shape[1]
        for (fit, weight), far in zip(fits, is_far.tolist(), strict=True):
            assert fit.log_evidence is not None
            log_evidences.append(fit.log_evidence)
            self._add(fit, weight)
            if far:
                self._note_far(fit, weight)
        misses = np.minimum(np.abs(np.array(log_evidences) - nodes.heights), _MOST_COUNTED_MISS)
        self.miss = float(np.sqrt(nodes.weights @ np.square(misses)))
        self._witness = nodes.points[:1], log_evidences[0]

    def _fits(self, nodes: Weighted) -> Iterator[tuple[Answer, float]]:
        for first in range(0, len(nodes.points), _FITS_AT_ONCE):
            some = slice(first, first + _FITS_AT_ONCE)
            yield from zip(self._joint.answers(nodes.points[some]), nodes.weights[some].tolist(), strict=True)

    def _add(self, fit: Answer, weight: float) -> None:
        for name, summary in fit.summaries.items():
            self._results.setdefault(name, Mixed(name, summary)).add(summary, weight)
        self.is_exact &= fit.exact
        self.doubted += weight * (not (fit.exact or fit.checked_by) or not fit.converged)
        for warning in fit.warnings:
            self.warnings[warning] = self.warnings.get(warning, 0.0) + weight

    def _note_far(self, fit: Answer, weight: float) -> None:
        for name, summary in fit.summaries.items():
            self._results[name].note_far(summary, weight)

    def heed(self, points: Reals, weight: float) -> None:
        """Counts these among the far fits, although they are too faint to be mixed in."""
        for fit in self._joint.answers(points):
            self._note_far(fit, weight)

    def kept_fits(self) -> list[tuple[Answer, float]]:
        """They may be fitted long after the nodes, and the data may share the caller's arrays."""
        if self._kept_fits is None:
            point, log_evidence = self._witness
            [again] = self._joint.answers(point)
            assert again.log_evidence is not None
            require_same_data(again.log_evidence, log_evidence)
            self._kept_fits = list(self._fits(self.kept))
        return self._kept_fits

    @property
    def is_steady(self) -> bool:
        return all(result.is_steady for result in self._results.values())

    @property
    def rests_on_the_tail(self) -> bool:
        return any(result.rests_on_the_tail for result in self._results.values())

    def summaries(self, is_whole: bool) -> dict[str, Summary]:
        """It `is_whole` if the kept fits are all that there are."""
        return {name: result.summary(self.kept_fits, is_whole) for name, result in self._results.items()}


class JointDraws:
    """Each draw takes its coordinates from the `whole` posterior, and the rest from the nearest fit that was kept."""

    def __init__(self, whole: Weighted, coordinates: Sequence[Coordinate], mixture: Mixture) -> None:
        self._whole, self._coordinates, self._mixture = whole, coordinates, mixture
        self._nearest: Ints | None = None

    def __call__(self, count: int, rng: np.random.Generator, names: Collection[str]) -> dict[str, NDArray[Any]]:
        weights = self._whole.weights
        picks = rng.permutation(np.repeat(np.arange(len(weights)), rng.multinomial(count, weights)))
        draws = {
            own.input: self._whole.points[picks, at, None].astype(np.int64 if own.is_discrete else np.float64)
            for at, own in enumerate(self._coordinates)
        }
        if not (inner := [name for name in names if name not in draws]):
            return draws
        nodes, fits = self._nearest_nodes()[picks], self._mixture.kept_fits()
        counts = np.bincount(nodes, minlength=len(fits))
        parts = [fit.sampler(int(n), rng) for (fit, _), n in zip(fits, counts, strict=True) if n and fit.sampler]
        place = np.empty(count, np.int64)  # of each draw among the parts
        place[np.argsort(nodes, kind="stable")] = np.arange(count)
        return draws | {name: np.concatenate([part[name] for part in parts])[place] for name in inner}

    def _nearest_nodes(self) -> Ints:
        """Distances are in standard deviations, but the values of a discrete coordinate are far apart."""
        from scipy.spatial import KDTree

        points, weights = self._whole.points, self._whole.weights
        if self._nearest is None and len(self._mixture.kept.points) == 1:
            self._nearest = np.zeros(len(points), np.int64)
        elif self._nearest is None:
            sds = np.sqrt(weights @ np.square(points - weights @ points))
            scale = np.where([own.is_discrete for own in self._coordinates], 1e-3, np.maximum(sds, 1e-300))
            self._nearest = KDTree(self._mixture.kept.points / scale).query(points / scale)[1]
        return self._nearest
