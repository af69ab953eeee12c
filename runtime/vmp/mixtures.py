"""Mixtures whose rows' own choices are summed out as the rows go by, and never stored."""

from __future__ import annotations

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import jit
from funfer.runtime.abi import LANES, Buffer, records
from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.plan import Plan
from funfer.runtime.abi.ragged import spans
from funfer.runtime.abi.vmp import MixtureFamily, MixturePart, MixturePass, MixtureRun
from funfer.runtime.errors import InferenceError, impossible
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals, aligned_zeros
from funfer.runtime.native.threads import together
from funfer.runtime.vmp import seeding
from funfer.runtime.vmp.terms import Responsibilities, Terms

_ROWS_PER_THREAD = 30_000
_LEAST_LOG = -270.0


def blends(kernels: Library, plan: Plan, binding: Binding, terms: Terms, threads: int) -> Iterator[Mixture]:
    all_runs, all_parts = records(binding.mixture_runs, MixtureRun), records(binding.mixture_parts, MixturePart)
    for number in np.unique(all_runs["blend"]):
        runs, parts = all_runs[all_runs["blend"] == number], all_parts[all_parts["blend"] == number]
        span, words = plan.origins[runs["origin"][0]].span, binding.mixture_rows.items[: binding.mixture_rows.count]
        if len(runs) < len(all_runs):
            words = words[spans(runs["first"], runs["rows"] * runs["words"])[0]]
        if (width := runs["width"].max()) > len(parts):
            raise InferenceError(f"position {width - 1} is outside an array of {len(parts)} items", span)
        blending, counts = MixtureFamily(parts["blending"][0]), parts["count"]
        if (counts != counts[0]).any() or (blending == MixtureFamily.GAUSSIAN and (runs["words"] != counts[0]).any()):
            raise InferenceError("the arrays of this mixture must all be of one length", span)
        if blending == MixtureFamily.CATEGORICAL:
            if words.min() < 0 or words.max() >= counts[0]:
                raise impossible(span)
            yield _Positions(kernels, terms, _shards(runs, threads), parts, words)
        elif not np.isfinite(values := words.view(np.float64).reshape(-1, runs["words"][0]).T).all():
            raise InferenceError("a value here is not a finite number", span)
        else:
            yield (_Gaussians if blending == MixtureFamily.GAUSSIAN else _Statistics)(
                kernels, terms, _shards(runs, threads), parts, values
            )


def _shards(runs: NDArray[Any], threads: int) -> list[Buffer]:
    """Equal shares of the rows, which are now counted from the mixture's first."""
    ends = np.cumsum(runs["rows"])
    cuts = np.linspace(0, ends[-1], max(min(threads, ends[-1] // _ROWS_PER_THREAD), 1) + 1).astype(np.int64)
    shards = []
    for first, stop in itertools.pairwise(cuts):
        own = runs.copy()
        own["first"] = np.maximum(ends - runs["rows"], first)
        own["rows"] = np.minimum(ends, stop) - own["first"]
        words = own[own["rows"] > 0].view(np.int64)
        shards.append(Buffer(count=len(words), items=words))
    return shards


class Mixture(ABC):
    def __init__(
        self, kernels: Library, terms: Terms, shards: list[Buffer], parts: NDArray[Any], values: NDArray[Any]
    ) -> None:
        self._kernels, self._terms, self._parts = kernels, terms, parts
        expected = terms.conjugates.expected
        self._structs = [
            MixturePass(parts=len(parts), runs=runs, expected=expected, counts=np.empty(len(expected)))
            for runs in shards
        ]
        self._lay_out(values)

    def _pass(self, name: str, responsibilities: Responsibilities) -> tuple[Reals, float]:
        """Over all rows, a shard to a thread. Returns the sums and the log mass."""
        kernel, (first, *others) = self._kernels[name], self._structs
        first.counts = responsibilities.counts

        def run(struct: MixturePass) -> None:
            struct.sums[:] = 0.0
            if struct is not first:
                struct.counts[:] = 0.0
            kernel(struct)

        together([functools.partial(run, struct) for struct in self._structs])
        for struct in others:
            first.sums += struct.sums
            first.counts += struct.counts
        return first.sums, sum(struct.log_mass for struct in self._structs)

    @abstractmethod
    def _lay_out(self, values: NDArray[Any]) -> None: ...

    @abstractmethod
    def update(self, responsibilities: Responsibilities) -> float:
        """Adds the rows' statistics, and returns their part in the bound."""

    @abstractmethod
    def spread(self, responsibilities: Responsibilities, rng: np.random.Generator) -> None:
        """Adds statistics that tell the parts apart."""

    @abstractmethod
    def _explanations(self) -> Reals:
        """A row per part, of the numbers that decide its log density."""

    def is_symmetric(self) -> bool:
        return len({row.tobytes() for row in self._explanations() + 0.0}) < len(self._parts)


class _Featured(Mixture):
    """The log density is an intercept plus slopes times the features. A start looks at `_clustered`."""

    _clustered: Reals

    def _make_features(self, count: int, rows: int) -> Reals:
        self._values, self._slopes = np.zeros((count, rows + LANES)), np.empty((len(self._parts), count + 1))
        for struct in self._structs:
            struct.features, struct.stride, struct.values, struct.slopes = (
                count,
                rows + LANES,
                self._values,
                self._slopes,
            )
            struct.sums, struct.work = (
                np.empty_like(self._slopes),
                aligned_zeros((struct.parts + 1) * (count + 2) * LANES),
            )
        return self._values[:, :rows]

    @abstractmethod
    def _take(self, sums: Reals, responsibilities: Responsibilities) -> None:
        """Given each part's expected number of rows, and its sum of each feature."""

    def update(self, responsibilities: Responsibilities) -> float:
        self._slopes[:] = self._explanations()
        sums, log_mass = self._pass("vmp features", responsibilities)
        self._take(sums, responsibilities)
        return log_mass

    def spread(self, responsibilities: Responsibilities, rng: np.random.Generator) -> None:
        rows = self._clustered.shape[1]
        sample = np.arange(rows) if rows <= seeding.SAMPLE else rng.integers(rows, size=seeding.SAMPLE)
        points, count = self._clustered[:, sample], len(self._parts)
        cluster = seeding.nearest(points, *seeding.centres(points, count, rng))
        features = np.vstack((np.ones(len(sample)), self._values[:, sample]))
        self._take(
            np.column_stack([np.bincount(cluster, row, count) for row in features]) * (rows / len(sample)),
            responsibilities,
        )


class _Gaussians(_Featured):
    """The features are each square's value, measured from its mean over the rows, and then the squares of those."""

    def _lay_out(self, values: Reals) -> None:
        count, rows = values.shape
        self._centre, features = values.mean(axis=1), self._make_features(2 * count, rows)
        np.square(np.subtract(values, self._centre[:, None], out=features[:count]), out=features[count:])
        self._squares = self._parts["first"][:, None] + np.arange(count)
        self._clustered = features[np.cumsum(np.arange(1, int((2 * count) ** 0.5) + 1)) - 1]

    def _explanations(self) -> Reals:
        precision, (mean, variance) = self._terms.precisions()[self._squares], self._terms.misses()
        mean = mean[self._squares] - self._centre
        squares = (precision * (mean * mean + variance[self._squares])).sum(axis=1)
        return np.column_stack(
            (self._terms.constants()[self._parts["other"]] - 0.5 * squares, precision * mean, -0.5 * precision)
        )

    def _take(self, sums: Reals, responsibilities: Responsibilities) -> None:
        rows, (values, squares) = sums[:, :1], np.hsplit(sums[:, 1:], 2)
        mean = values / np.maximum(rows, 1e-300)
        responsibilities.weights[self._parts["other"]] = rows[:, 0]
        responsibilities.shift[self._squares], responsibilities.scatter[self._squares] = (
            self._centre + mean,
            np.maximum(squares - mean * values, 0.0),
        )


class _Statistics(_Featured):
    """The features are the two conjugate statistics."""

    def _lay_out(self, values: Reals) -> None:
        self._make_features(*values.shape)[:] = values
        self._is_beta = self._parts["blending"][0] == MixtureFamily.BETA
        total = values.sum(axis=0) if self._is_beta else values[1]
        self._clustered = np.sqrt(values[:1] / total) if self._is_beta or values[1].all() else np.sqrt(values[1:])
        self._clustered = np.nan_to_num(self._clustered if np.ptp(values[0]) else np.log(values[1:] + 1e-300))

    def _explanations(self) -> Reals:
        parts, expected = self._parts, self._terms.conjugates.expected
        is_drawn, scale, first, other = (
            parts["first"] >= 0,
            parts["scale"],
            expected[parts["first"]],
            expected[parts["other"]],
        )
        if self._is_beta:
            slopes = np.where(is_drawn, first, np.log(scale)), np.where(is_drawn, other, np.log1p(-scale))
        else:
            slopes = first + np.log(scale), scale * np.where(is_drawn, other, -1.0)
        return np.maximum(np.column_stack((np.zeros(len(parts)), *slopes)), -1e150)

    def _take(self, sums: Reals, responsibilities: Responsibilities) -> None:
        np.add.at(responsibilities.counts, self._parts["first"], sums[:, 1])
        np.add.at(
            responsibilities.counts, self._parts["other"], sums[:, 2] * (1.0 if self._is_beta else self._parts["scale"])
        )


class _Positions(Mixture):
    def _lay_out(self, values: Ints) -> None:
        parts, self._size = len(self._parts), int(self._parts["count"][0])
        chunks, register = -(-parts // LANES), 8 if jit.host().has_wide_registers else 4
        self._lanes = -(-parts // (register * chunks)) * register
        stride, self._seen = chunks * self._lanes, np.bincount(values, minlength=self._size)
        self._slopes = aligned_zeros(self._size * stride, is_scattered=True).reshape(-1, stride)
        repeats = np.zeros(len(values) + LANES)
        for struct in self._structs:
            struct.positions, struct.values, struct.stride, struct.slopes = values, repeats, stride, self._slopes
            struct.sums, struct.work = (
                aligned_zeros(self._slopes.size, is_scattered=True).reshape(-1, stride),
                aligned_zeros(2 * stride),
            )
        together([functools.partial(self._kernels["vmp merge"], struct) for struct in self._structs])

    def _explanations(self) -> Reals:
        return np.array([self._terms.conjugates.expected[first : first + self._size] for first in self._parts["first"]])

    def _take(self, counts: Reals, responsibilities: Responsibilities) -> None:
        for first, own in zip(self._parts["first"], counts, strict=True):
            responsibilities.counts[first : first + self._size] += own

    def update(self, responsibilities: Responsibilities) -> float:
        logs = self._explanations()
        top = logs.max(axis=0)
        weights = np.exp(np.maximum(logs - top, _LEAST_LOG))
        self._slopes[:, : len(logs)] = weights.T
        sums, log_mass = self._pass(f"vmp positions {self._lanes}", responsibilities)
        self._take(weights * sums[:, : len(logs)].T, responsibilities)
        return log_mass + float((top * self._seen).sum())

    def spread(self, responsibilities: Responsibilities, rng: np.random.Generator) -> None:
        """Each position's rows are shared out among the parts at random."""
        shares = rng.exponential(size=(len(self._parts), self._size))
        self._take(shares / shares.sum(axis=0) * self._seen, responsibilities)
