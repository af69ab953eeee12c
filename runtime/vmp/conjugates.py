"""The Dirichlet, Gamma and Wishart variables: their expected statistics, and their part in the bound."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from funfer.runtime.abi import records
from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.conjugates import Component, Counts
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals
from funfer.runtime.native.threads import together

_PER_THREAD = 50_000


class Conjugates:
    """`expected` is the slope of the log normaliser in each component: E log p, or E log λ and −E λ, or their like.

    It has one more item at the end, a 0, for the component −1. `base` is the prior with all that always holds.
    """

    def __init__(self, kernels: Library, binding: Binding, threads: int) -> None:
        self._kernels, self._components = kernels, records(binding.components, Component)
        components, count = self._components, len(self._components)
        self.base = components["posterior"].copy()
        self._starts = np.flatnonzero(components["first"] == np.arange(count))
        widths = components["width"][self._starts]
        self._is_dirichlet, self._shapes = widths > 0, self._starts[widths == 0]
        self._wisharts = {int(-width): self._starts[widths == width] for width in np.unique(widths[widths < 0])}
        self.expected, self.counts = np.zeros(count + 1), self.base
        starts, shards = np.append(self._starts, count), max(min(threads, count // _PER_THREAD), 1)
        cuts = np.searchsorted(starts, np.linspace(0, count, shards + 1)).tolist()
        self._shards = [
            Counts(count=stop - first, results=self.expected, start=starts[first:], totals=np.empty(stop - first))
            for first, stop in itertools.pairwise(cuts)
            if self._is_dirichlet[first:stop].any()
        ]
        self.set(components["prior"].copy())
        self._log_prior = self._log_normaliser()

    def _apply(self, function: str, counts: Reals) -> Reals:
        results = np.empty(counts.shape)
        if counts.size:
            self._kernels[f"vmp {function}"](Counts(count=counts.size, counts=counts, results=results))
        return results

    def set(self, counts: Reals) -> None:
        self.counts, expected = counts, self.expected
        for shard in self._shards:
            shard.counts = counts
        together([partial(self._kernels["vmp dirichlets"], shard) for shard in self._shards])
        shape, rate = counts[self._shapes], counts[self._shapes + 1]
        expected[self._shapes], expected[self._shapes + 1] = (
            self._apply("digammas", shape) - np.log(rate),
            -shape / rate,
        )
        for places, half_df, scale in self.wisharts():
            size, (rows, columns) = scale.shape[1], np.tril_indices(scale.shape[1])
            digammas = self._apply("digammas", half_df[:, None] - 0.5 * np.arange(size))
            weights = half_df[:, None, None] * scale
            weights[:, range(size), range(size)] += weights.diagonal(0, 1, 2) - weights.sum(axis=2)
            expected[places[:, 0] - 1] = digammas.sum(axis=1) + np.linalg.slogdet(scale)[1]
            expected[places] = -weights[:, rows, columns]

    def _log_normaliser(self) -> float:
        counts, log_gamma = self.counts, partial(self._apply, "log gammas")
        if not len(counts):
            return 0.0
        logs, totals = log_gamma(counts), np.add.reduceat(counts, self._starts)
        total = (np.add.reduceat(logs, self._starts) - log_gamma(totals))[self._is_dirichlet].sum()
        total += (logs[self._shapes] - counts[self._shapes] * np.log(counts[self._shapes + 1])).sum()
        for _, half_df, scale in self.wisharts():
            size = scale.shape[1]
            total += log_gamma(half_df[:, None] - 0.5 * np.arange(size)).sum()
            total += (half_df * np.linalg.slogdet(scale)[1] + 0.25 * size * (size - 1) * math.log(math.pi)).sum()
        return float(total)

    def wisharts(self) -> Iterator[tuple[Ints, Reals, Reals]]:
        """For each size: the components of the lower triangles, half the degrees of freedom, and twice the scales."""
        for size, first in self._wisharts.items():
            rows, columns = np.tril_indices(size)
            places, matrix = first[:, None] + 1 + np.arange(len(rows)), np.empty((len(first), size, size))
            matrix[:, rows, columns] = matrix[:, columns, rows] = self.counts[places]
            diagonal = matrix.diagonal(0, 1, 2).copy()
            matrix = 0.5 * (matrix - diagonal[:, None] - diagonal[:, :, None])
            matrix[:, range(size), range(size)] = diagonal
            yield places, self.counts[first], np.asarray(np.linalg.inv(matrix), np.float64)

    def bound(self) -> float:
        """E log (prior × all that always holds / posterior)."""
        return self._log_normaliser() - self._log_prior + float(((self.base - self.counts) * self.expected[:-1]).sum())

    def publish(self) -> None:
        """Makes the binding's components the posterior."""
        self._components["posterior"] = self.counts
