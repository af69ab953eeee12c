"""Mixtures whose rows' own choices are summed out as the rows go by, and never stored.

Each class here works out the parts' expected log densities, runs a kernel of `backends.vmp.mixtures` over the rows, and
turns the sums that it returns into statistics for the continuous variables.
"""

from __future__ import annotations

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import jit
from funfer.runtime.abi import LANES, Buffer, records
from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.plan import Plan
from funfer.runtime.abi.ragged import spans
from funfer.runtime.abi.vmp import CategoricalMixturePass, LinearMixturePass, MixtureFamily, MixturePart, MixtureRun
from funfer.runtime.errors import InferenceError, Span, impossible
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals, aligned_zeros
from funfer.runtime.native.threads import together
from funfer.runtime.vmp import seeding
from funfer.runtime.vmp.log_joint import ExpectedStatistics, LogJoint

_ROWS_PER_THREAD = 30_000
_LEAST_LOG_LIKELIHOOD = -270.0  # relative to the largest, so that its product with a mixing weight does not underflow
_LEAST_SLOPE = -1e150  # stands for log 0, which a feature of 0 would turn into NaN
_TINY = 1e-300
_SAMPLED_ROWS = 4000


class _BoundMixture(NamedTuple):
    """`parts` are `MixturePart` records, and each of the `shards` holds one thread's part of the `runs`.

    It `has_labels` if they are a result.
    """

    kernels: Library
    log_joint: LogJoint
    parts: NDArray[Any]
    shards: list[Buffer]
    runs: NDArray[Any]
    has_labels: bool


def bound_mixtures(kernels: Library, plan: Plan, binding: Binding, log_joint: LogJoint, threads: int) -> list[Mixture]:
    all_runs, all_parts = records(binding.mixture_runs, MixtureRun), records(binding.mixture_parts, MixturePart)
    mixtures = []
    for number in np.unique(all_runs["mixture"]):
        runs, parts = all_runs[all_runs["mixture"] == number], all_parts[all_parts["mixture"] == number]
        words = binding.mixture_rows.items[: binding.mixture_rows.count]
        if len(runs) < len(all_runs):
            own_words, _ = spans(runs["first"], runs["rows"] * runs["words"])
            words = words[own_words]
        has_labels = any(result.mixture == number for result in plan.results)
        bound = _BoundMixture(kernels, log_joint, parts, _shards(runs, threads), runs, has_labels)
        mixtures.append(_checked_mixture(bound, runs, words, plan.origins[runs["origin"][0]].span))
    return mixtures


def _checked_mixture(bound: _BoundMixture, runs: NDArray[Any], words: Ints, span: Span) -> Mixture:
    """The kernels check no position, so all that they rely on is checked here."""
    parts = bound.parts
    family, length = MixtureFamily(parts["family"][0]), parts["count"][0]
    if (width := runs["width"].max()) > len(parts):
        raise InferenceError(f"position {width - 1} is outside an array of {len(parts)} items", span)
    if (parts["count"] != length).any() or (family == MixtureFamily.GAUSSIAN and (runs["words"] != length).any()):
        raise InferenceError("the arrays of this mixture must all be of one length", span)
    if family == MixtureFamily.CATEGORICAL:
        if words.min() < 0 or words.max() >= length:
            raise impossible(span)
        return _CategoricalMixture(bound, words)
    values = words.view(np.float64).reshape(-1, runs["words"][0]).T
    if not np.isfinite(values).all():
        raise InferenceError("a value here is not a finite number", span)
    linear: dict[MixtureFamily, Callable[[_BoundMixture, Reals], Mixture]] = {
        MixtureFamily.GAUSSIAN: _GaussianMixture,
        MixtureFamily.BETA: _BetaMixture,
        MixtureFamily.GAMMA: _GammaMixture,
    }
    return linear[family](bound, values)


def _shards(runs: NDArray[Any], threads: int) -> list[Buffer]:
    """The runs, cut so that each thread has as many rows. Their `first` counts rows from the mixture's first."""
    ends = np.cumsum(runs["rows"])
    shard_count = max(min(threads, ends[-1] // _ROWS_PER_THREAD), 1)
    cuts = np.linspace(0, ends[-1], shard_count + 1).astype(np.int64)
    shards = []
    for first, stop in itertools.pairwise(cuts):
        clipped = runs.copy()
        clipped["first"] = np.maximum(ends - runs["rows"], first)
        clipped["rows"] = np.minimum(ends, stop) - clipped["first"]
        words = clipped[clipped["rows"] > 0].view(np.int64)
        shards.append(Buffer(count=len(words), items=words))
    return shards


class Mixture(ABC):
    _passes: Sequence[LinearMixturePass | CategoricalMixturePass]

    def __init__(self, bound: _BoundMixture) -> None:
        self._kernels, self._log_joint, self._parts = bound.kernels, bound.log_joint, bound.parts
        self._expected = bound.log_joint.conjugates.expected  # which is updated in place
        self._runs, self.number = bound.runs, int(bound.parts["mixture"][0])
        self.origin = int(bound.runs["origin"][0])
        rows, _ = self.size
        # At random, since rows may come in a cycle; but always the same ones.
        self._sample = np.sort(np.random.default_rng(0).choice(rows, min(rows, _SAMPLED_ROWS), replace=False))

    @property
    def size(self) -> tuple[int, int]:
        """Its rows, and the most parts that a row chooses among."""
        return int(self._runs["rows"].sum()), int(self._runs["width"].max())

    def responsibilities(self) -> Reals:
        """A row for each row of data: the softmax of E log weight + E log density over the parts."""
        return self._normalised(self._log_densities(is_sampled=False), self._runs["rows"])

    def sampled_responsibilities(self) -> Reals:
        """Those of a few thousand of the rows."""
        run_of_row = np.searchsorted(np.cumsum(self._runs["rows"]), self._sample, side="right")
        return self._normalised(self._log_densities(is_sampled=True), np.bincount(run_of_row, None, len(self._runs)))

    def _normalised(self, logs: Reals, rows_per_run: Ints) -> Reals:
        runs = self._runs
        for part in range(logs.shape[1]):
            is_offered = part < runs["width"]
            log_mixing = np.where(is_offered, self._expected[runs["weights"] + part * is_offered], -math.inf)
            logs[:, part] += np.repeat(log_mixing, rows_per_run)
        logs -= logs.max(axis=1, keepdims=True)
        weights = np.exp(logs, out=logs)
        weights /= weights.sum(axis=1, keepdims=True)
        return weights

    @abstractmethod
    def _log_densities(self, is_sampled: bool) -> Reals:
        """A new array of each row's expected log density under each part that is offered, up to a constant."""

    @abstractmethod
    def update(self, statistics: ExpectedStatistics) -> float:
        """Adds the rows' statistics under their best responsibilities, and returns their term of the bound."""

    @abstractmethod
    def break_symmetry(self, statistics: ExpectedStatistics, rng: np.random.Generator) -> None:
        """Adds the rows' statistics under responsibilities that tell the parts apart."""

    @abstractmethod
    def _log_density_coefficients(self) -> Reals:
        """A row per part, of the numbers that decide its expected log density."""

    def is_symmetric(self) -> bool:
        """Whether two parts explain every row alike. Updates alone would never separate them."""
        coefficients = self._log_density_coefficients() + 0.0  # which turns −0 into 0
        return len({row.tobytes() for row in coefficients}) < len(self._parts)

    def _run_passes(self, kernel_name: str, statistics: ExpectedStatistics) -> tuple[Reals, float]:
        """Runs a thread for each shard. Adds to the mixing weights' counts, and returns the sums and the log mass."""
        kernel = self._kernels[kernel_name]
        first, *others = self._passes
        first.counts = statistics.counts

        def run(shard: LinearMixturePass | CategoricalMixturePass) -> None:
            shard.sums[:] = 0.0
            if shard is not first:
                shard.counts[:] = 0.0
            kernel(shard)

        together([functools.partial(run, shard) for shard in self._passes])
        for shard in others:
            first.sums += shard.sums
            first.counts += shard.counts
        return first.sums, sum(shard.log_mass for shard in self._passes)


class _LinearMixture(Mixture):
    """A part's expected log density is an intercept, plus slopes times the row's `_features`.

    A start clusters the rows by their `_points`. Both arrays have a column for each row.
    """

    _points: Reals

    def __init__(self, bound: _BoundMixture, feature_count: int, rows: int) -> None:
        super().__init__(bound)
        parts = len(bound.parts)
        padded = np.zeros((feature_count, rows + LANES))  # the kernel reads whole vectors
        self._features = padded[:, :rows]
        self._slopes = np.empty((parts, feature_count + 1))
        self._passes = [
            LinearMixturePass(
                runs=runs,
                parts=parts,
                features=feature_count,
                values=padded,
                stride=rows + LANES,
                expected=self._expected,
                slopes=self._slopes,
                work=aligned_zeros((parts + 1) * (feature_count + 2) * LANES),
                counts=np.empty(len(self._expected)),
                sums=np.empty_like(self._slopes),
            )
            for runs in bound.shards
        ]

    @abstractmethod
    def _add_sums(self, row_counts: Reals, feature_sums: Reals, statistics: ExpectedStatistics) -> None:
        """Given each part's expected number of rows, and a row with its weighted sum of each feature."""

    def _log_densities(self, is_sampled: bool) -> Reals:
        _, parts = self.size
        coefficients = self._log_density_coefficients()[:parts]
        features = self._features[:, self._sample] if is_sampled else self._features
        logs: Reals = features.T @ coefficients[:, 1:].T
        logs += coefficients[:, 0]
        return logs

    def update(self, statistics: ExpectedStatistics) -> float:
        self._slopes[:] = self._log_density_coefficients()
        sums, log_mass = self._run_passes("vmp linear mixture", statistics)
        self._add_sums(sums[:, 0], sums[:, 1:], statistics)
        return log_mass

    def break_symmetry(self, statistics: ExpectedStatistics, rng: np.random.Generator) -> None:
        """Each part gets one cluster of a sample of the rows, scaled up to stand for them all."""
        rows, parts = self._points.shape[1], len(self._parts)
        sample = seeding.sample_of(rows, rng)
        cluster = seeding.clusters(self._points[:, sample], parts, rng)
        scale = rows / len(sample)
        sums = np.column_stack([np.bincount(cluster, feature, parts) for feature in self._features[:, sample]])
        self._add_sums(np.bincount(cluster, minlength=parts) * scale, sums * scale, statistics)


class _GaussianMixture(_LinearMixture):
    """A part has a quadratic term −½ τ (m − y)² for each of a row's values y, where m is the term's residual.

    In n dimensions those values are xᵢ and xᵢ + xⱼ, in the order of a lower triangle. Both y and m are measured from
    the mean of y over the rows, so that large values cost no digits. The features are each y and then each y², since

        E[−½ τ (m − y)²] = −½ E τ E[m²] + (E τ E m) y − (½ E τ) y².
    """

    def __init__(self, bound: _BoundMixture, values: Reals) -> None:
        count, rows = values.shape
        super().__init__(bound, 2 * count, rows)
        self._centre = values.mean(axis=1)
        centred = np.subtract(values, self._centre[:, None], out=self._features[:count])
        np.square(centred, out=self._features[count:])
        self._terms = self._parts["first"][:, None] + np.arange(count)
        self._factors = self._parts["other"]
        i, j = np.tril_indices(math.isqrt(2 * count))  # count = n (n + 1) / 2
        self._points = centred[i == j]

    def _log_density_coefficients(self) -> Reals:
        precision = self._log_joint.expected_precisions()[self._terms]
        all_means, all_variances = self._log_joint.residual_moments()
        mean = all_means[self._terms] - self._centre
        at_centre = (precision * (mean * mean + all_variances[self._terms])).sum(axis=1)
        intercept = self._log_joint.expected_log_constants()[self._factors] - 0.5 * at_centre
        return np.column_stack((intercept, precision * mean, -0.5 * precision))

    def _add_sums(self, row_counts: Reals, feature_sums: Reals, statistics: ExpectedStatistics) -> None:
        sums, sums_of_squares = np.hsplit(feature_sums, 2)
        mean = sums / np.maximum(row_counts[:, None], _TINY)
        statistics.weights[self._factors] = row_counts
        statistics.data_mean[self._terms] = self._centre + mean
        statistics.data_scatter[self._terms] = np.maximum(sums_of_squares - mean * sums, 0.0)


class _OneParameterMixture(_LinearMixture):
    """The parts differ in one parameter, whose likelihood has two sufficient statistics, s and t: the features."""

    def __init__(self, bound: _BoundMixture, values: Reals) -> None:
        super().__init__(bound, *values.shape)
        self._features[:] = values
        self._is_random = self._parts["first"] >= 0
        s, t = values
        # Rows are clustered by the root of their own estimate of the parameter, which has a steadier variance.
        # If s never varies, as for exponential waiting times, only t tells them apart.
        points = np.sqrt(self._estimates(s, t)) if np.ptp(s) else np.log(t + _TINY)
        self._points = np.nan_to_num(points)[None]

    @abstractmethod
    def _estimates(self, s: Reals, t: Reals) -> Reals:
        """What each row alone says of the parameter."""

    @abstractmethod
    def _expected_slopes(self) -> tuple[Reals, Reals]:
        """Each part's expected coefficients of s and of t."""

    def _log_density_coefficients(self) -> Reals:
        intercept = np.zeros(len(self._parts))
        return np.maximum(np.column_stack((intercept, *self._expected_slopes())), _LEAST_SLOPE)


class _BetaMixture(_OneParameterMixture):
    """The log likelihood is s log p + t log(1 − p), where p is a Beta variable or the known `scale`."""

    def _estimates(self, s: Reals, t: Reals) -> Reals:
        return s / (s + t)

    def _expected_slopes(self) -> tuple[Reals, Reals]:
        parts = self._parts
        return (
            np.where(self._is_random, self._expected[parts["first"]], np.log(parts["scale"])),
            np.where(self._is_random, self._expected[parts["other"]], np.log1p(-parts["scale"])),
        )

    def _add_sums(self, row_counts: Reals, feature_sums: Reals, statistics: ExpectedStatistics) -> None:
        s, t = feature_sums.T
        np.add.at(statistics.counts, self._parts["first"], s)
        np.add.at(statistics.counts, self._parts["other"], t)


class _GammaMixture(_OneParameterMixture):
    """The log likelihood is s log(c λ) − t c λ, where c is the known `scale`, and λ is a Gamma variable or 1."""

    def _estimates(self, s: Reals, t: Reals) -> Reals:
        """If some t is 0 there is no ratio, and t stands in for it."""
        return s / t if t.all() else t

    def _expected_slopes(self) -> tuple[Reals, Reals]:
        parts = self._parts
        expected_log = self._expected[parts["first"]]  # 0 for the component −1
        minus_mean = np.where(self._is_random, self._expected[parts["other"]], -1.0)
        return expected_log + np.log(parts["scale"]), parts["scale"] * minus_mean

    def _add_sums(self, row_counts: Reals, feature_sums: Reals, statistics: ExpectedStatistics) -> None:
        s, t = feature_sums.T
        np.add.at(statistics.counts, self._parts["first"], s)
        np.add.at(statistics.counts, self._parts["other"], t * self._parts["scale"])


class _CategoricalMixture(Mixture):
    """Each part is a Dirichlet variable over the categories, as the topics of a topic model are."""

    def __init__(self, bound: _BoundMixture, categories: Ints) -> None:
        super().__init__(bound)
        self._category_count = int(self._parts["count"][0])
        self._rows_per_category = np.bincount(categories, minlength=self._category_count)
        # Merging repeats will write over the categories.
        self._unmerged = categories.copy() if bound.has_labels else None
        self._sampled_categories = categories[self._sample]

        # The parts go in the fewest equal chunks of at most `LANES`, each padded to whole registers.
        register = 8 if jit.host().has_wide_registers else 4
        chunks = math.ceil(len(self._parts) / LANES)
        chunk_parts = math.ceil(len(self._parts) / (chunks * register)) * register
        stride = chunks * chunk_parts
        self._kernel_name = f"vmp categorical mixture {chunk_parts}"

        def new_table() -> Reals:
            return aligned_zeros(self._category_count * stride, is_scattered=True).reshape(-1, stride)

        self._likelihoods = new_table()
        repeats = np.zeros(len(categories) + LANES)
        self._passes = [
            CategoricalMixturePass(
                runs=runs,
                categories=categories,
                repeats=repeats,
                stride=stride,
                expected=self._expected,
                likelihoods=self._likelihoods,
                work=aligned_zeros(2 * stride),
                counts=np.empty(len(self._expected)),
                sums=new_table(),
            )
            for runs in bound.shards
        ]
        together([functools.partial(self._kernels["vmp merge repeats"], shard) for shard in self._passes])

    def _log_density_coefficients(self) -> Reals:
        return np.array([self._expected[first : first + self._category_count] for first in self._parts["first"]])

    def _log_densities(self, is_sampled: bool) -> Reals:
        _, parts = self.size
        categories = self._sampled_categories if is_sampled else self._unmerged
        assert categories is not None
        return self._log_density_coefficients()[:parts].T[categories]

    def _add_counts(self, counts: Reals, statistics: ExpectedStatistics) -> None:
        """Given each part's expected number of rows in each category."""
        for first, of_part in zip(self._parts["first"], counts, strict=True):
            statistics.counts[first : first + self._category_count] += of_part

    def update(self, statistics: ExpectedStatistics) -> float:
        """The kernel gets each category's likelihoods relative to their largest, which the log mass then gets back."""
        parts = len(self._parts)
        log_likelihoods = self._log_density_coefficients()
        largest = log_likelihoods.max(axis=0)
        likelihoods = np.exp(np.maximum(log_likelihoods - largest, _LEAST_LOG_LIKELIHOOD))
        self._likelihoods[:, :parts] = likelihoods.T
        sums, log_mass = self._run_passes(self._kernel_name, statistics)
        self._add_counts(likelihoods * sums[:, :parts].T, statistics)
        return log_mass + float((largest * self._rows_per_category).sum())

    def break_symmetry(self, statistics: ExpectedStatistics, rng: np.random.Generator) -> None:
        """Each category's rows are divided among the parts in proportions drawn from a flat Dirichlet."""
        draws = rng.exponential(size=(len(self._parts), self._category_count))
        self._add_counts(draws / draws.sum(axis=0) * self._rows_per_category, statistics)
