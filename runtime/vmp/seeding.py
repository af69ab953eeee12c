"""Starting points that are spread over the data: greedy k-means++ on a sample, polished by Lloyd's iteration."""

from __future__ import annotations

import numpy as np

from funfer.runtime.native.structs import Ints, Reals

SAMPLE = 1500
_TRIES, _CANDIDATES, _POLISHES = 3, 8, 6


def _distances(points: Reals, centres: Reals) -> Reals:
    """Points are columns. The result has a row per centre."""
    total = np.zeros((centres.shape[1], points.shape[1]))
    for coordinate, centre in zip(points, centres, strict=True):
        total += (coordinate - centre[:, None]) ** 2
    return total


def centres(points: Reals, count: int, rng: np.random.Generator) -> tuple[Reals, Reals]:
    """That many centres, as columns, and the unit in which each coordinate is measured."""
    if points.shape[1] > SAMPLE:
        points = points[:, rng.integers(points.shape[1], size=SAMPLE)]
    unit = points.std(axis=1, keepdims=True)
    unit[~(unit > 0.0)] = 1.0
    tries = [_polished(points / unit, _seeded(points / unit, count, rng)) for _ in range(_TRIES)]
    return min(tries, key=lambda found: found[1])[0] * unit, unit


def nearest(points: Reals, found: Reals, unit: Reals) -> Ints:
    return np.asarray(_distances(points / unit, found / unit).argmin(axis=0))


def _seeded(points: Reals, count: int, rng: np.random.Generator) -> Reals:
    chosen = [int(rng.integers(points.shape[1]))]
    least = _distances(points, points[:, chosen])[0]
    for _ in range(count - 1):
        totals = np.cumsum(least)
        candidates = np.minimum(np.searchsorted(totals, rng.random(_CANDIDATES) * totals[-1]), len(least) - 1)
        trials = np.minimum(least, _distances(points, points[:, candidates]))
        best = trials.sum(axis=1).argmin()
        chosen, least = [*chosen, int(candidates[best])], trials[best]
    return points[:, chosen]


def _polished(points: Reals, found: Reals) -> tuple[Reals, float]:
    for _ in range(_POLISHES):
        distances = _distances(points, found)
        cluster = distances.argmin(axis=0)
        sizes = np.bincount(cluster, minlength=found.shape[1])
        sums = np.array([np.bincount(cluster, coordinate, found.shape[1]) for coordinate in points])
        found = np.where(sizes > 0, sums / np.maximum(sizes, 1), found)
    return found, float(distances.min(axis=0).sum())
