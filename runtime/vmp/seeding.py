"""Clusters from which to start a mixture: greedy k-means++ on a sample, refined by Lloyd's iteration.

k-means++ draws each new centre with probability proportional to a point's squared distance from the centres so far.
The greedy form draws several candidates, and keeps the one that leaves the least sum of squared distances.

SciPy's `kmeans2` is not used. It has only the plain form, which far more often puts two centres in one cluster and
none in another, a local optimum that VMP does not leave. Importing it also takes longer than a small fit does.

Points and centres are columns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from funfer.runtime.native.structs import Ints, Reals

_SAMPLE_SIZE = 1500
_TRIES = 3
_CANDIDATES = 8
_LLOYD_STEPS = 6


class _Clustering(NamedTuple):
    centres: Reals
    sum_of_squares: float


def sample_of(count: int, rng: np.random.Generator) -> Ints:
    """The positions of enough points to find the centres from, among that many."""
    return np.arange(count) if count <= _SAMPLE_SIZE else rng.integers(count, size=_SAMPLE_SIZE)


def clusters(points: Reals, count: int, rng: np.random.Generator) -> Ints:
    """Each point's cluster, of `count`. Each coordinate is measured in its own standard deviations."""
    sample = points if points.shape[1] <= _SAMPLE_SIZE else points[:, sample_of(points.shape[1], rng)]
    unit = sample.std(axis=1, keepdims=True)
    unit[~(unit > 0.0)] = 1.0
    sample = sample / unit
    tries = [_refined(sample, _greedy_centres(sample, count, rng)) for _ in range(_TRIES)]
    best = min(tries, key=lambda clustering: clustering.sum_of_squares)
    return np.asarray(_squared_distances(points / unit, best.centres).argmin(axis=0))


def _squared_distances(points: Reals, centres: Reals) -> Reals:
    """With a row per centre and a column per point."""
    total = np.zeros((centres.shape[1], points.shape[1]))
    for of_points, of_centres in zip(points, centres, strict=True):
        total += (of_points - of_centres[:, None]) ** 2
    return total


def _greedy_centres(points: Reals, count: int, rng: np.random.Generator) -> Reals:
    point_count = points.shape[1]
    chosen = [int(rng.integers(point_count))]
    to_nearest = _squared_distances(points, points[:, chosen])[0]
    while len(chosen) < count:
        cumulative = np.cumsum(to_nearest)
        drawn = np.searchsorted(cumulative, rng.random(_CANDIDATES) * cumulative[-1])
        candidates = np.minimum(drawn, point_count - 1)
        with_candidate = np.minimum(to_nearest, _squared_distances(points, points[:, candidates]))
        best = with_candidate.sum(axis=1).argmin()
        chosen.append(int(candidates[best]))
        to_nearest = with_candidate[best]
    return points[:, chosen]


def _refined(points: Reals, centres: Reals) -> _Clustering:
    """Moves each centre to the mean of its nearest points, if it has any. The sum is from before the last move."""
    count = centres.shape[1]
    for _ in range(_LLOYD_STEPS):
        distances = _squared_distances(points, centres)
        cluster = distances.argmin(axis=0)
        sizes = np.bincount(cluster, minlength=count)
        sums = np.array([np.bincount(cluster, coordinate, count) for coordinate in points])
        centres = np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
    return _Clustering(centres, float(distances.min(axis=0).sum()))
