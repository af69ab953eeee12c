"""The Dirichlet, Gamma and Wishart variables: their expected statistics, and their part in the bound."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from funfer.runtime.frames import Ints, Reals
from funfer.runtime.messages.layout import LANES, Binding, Component, Report, Sweep, records
from funfer.runtime.messages.library import Library
from funfer.runtime.threads import together

_PER_THREAD = 50_000


class Conjugates:
    """`expected` is the slope of the log normaliser in each component: E log p, or E log λ and −E λ, or their like.

    It has one more item at the end, a 0, for the component −1. `base` is the prior with all that always holds.
    """

    def __init__(self, kernels: Library, binding: Binding, threads: int) -> None:
        self._threads = threads
        self._kernels, self._components = kernels, records(binding.components, Component)
        components, count = self._components, len(self._components)
        self.base = components["posterior"].copy()
        self._starts = np.flatnonzero(components["first"] == np.arange(count))
        widths = components["width"][self._starts]
        self._lengths, self._is_dirichlet = np.diff(self._starts, append=count), widths > 0
        self._shapes = self._starts[widths == 0]
        self._wisharts = {int(-width): self._starts[widths == width] for width in np.unique(widths[widths < 0])}
        self.expected, self.counts = np.zeros(count + 1), self.base
        self._log_prior = self.set(components["prior"].copy(), True)

    def _gammas(self, x: Reals, with_logs: bool) -> tuple[Reals, Reals]:
        memory, shards = np.empty((3, len(x) + LANES)), max(min(self._threads, len(x) // _PER_THREAD), 1)
        memory[0, : len(x)], memory[0, len(x) :] = x, 1.0
        cuts, calls = [len(x) * k // shards // LANES * LANES for k in range(shards)], []
        for first, stop in itertools.pairwise([*cuts, len(x)]):
            report = Report(mean=memory[0, first:], variance=memory[1, first:], log_weight=memory[2, first:])
            calls.append(partial(self._kernels["vmp gammas"], Sweep(count=stop - first, value=with_logs), report))
        together(calls)
        return memory[1, : len(x)], memory[2, : len(x)] if with_logs else np.zeros(len(x))

    def set(self, counts: Reals, with_normaliser: bool = False) -> float:
        """Returns the log normaliser, if asked to."""
        self.counts, expected = counts, self.expected
        if not len(counts):
            return 0.0
        own, logs = self._gammas(counts, with_normaliser)
        totals, total_logs = self._gammas(np.add.reduceat(counts, self._starts), with_normaliser)
        np.subtract(own, np.repeat(totals, self._lengths), out=expected[:-1])
        total = (np.add.reduceat(logs, self._starts) - total_logs)[self._is_dirichlet].sum() if with_normaliser else 0.0
        shape, rate = counts[self._shapes], counts[self._shapes + 1]
        expected[self._shapes], expected[self._shapes + 1] = own[self._shapes] - np.log(rate), -shape / rate
        total += (logs[self._shapes] - shape * np.log(rate)).sum()
        for places, half_df, scale in self.wisharts():
            size, (rows, columns) = scale.shape[1], np.tril_indices(scale.shape[1])
            own, logs = self._gammas((half_df[:, None] - 0.5 * np.arange(size)).ravel(), with_normaliser)
            log_volume, weights = np.linalg.slogdet(scale)[1], half_df[:, None, None] * scale
            weights[:, range(size), range(size)] += weights.diagonal(0, 1, 2) - weights.sum(axis=2)
            expected[places[:, 0] - 1] = own.reshape(-1, size).sum(axis=1) + log_volume
            expected[places] = -weights[:, rows, columns]
            total += (
                logs.sum() + (half_df * log_volume).sum() + len(scale) * 0.25 * size * (size - 1) * math.log(math.pi)
            )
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
        return (
            self.set(self.counts, True)
            - self._log_prior
            + float(((self.base - self.counts) * self.expected[:-1]).sum())
        )

    def publish(self) -> None:
        """Makes the binding's components the posterior."""
        self._components["posterior"] = self.counts
