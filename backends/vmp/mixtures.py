"""Kernels that sum out each row's choice of a mixture's part, and keep only the sufficient statistics.

For a row x, let ℓₖ = E log πₖ + E log p(x | part k), where π are the mixing weights. The best distribution of the row's
choice is given by the responsibilities

    rₖ = exp(ℓₖ) / Z, with Z = Σₖ exp(ℓₖ),

and the row's term of the bound is then log Z. The count of πₖ gains rₖ, and part k gains rₖ times the row's statistics.
"""

import math
from collections.abc import Iterator

from funfer.backends.evaluator.heap import records
from funfer.backends.llvm.arithmetic import maximum, multiply_add, nearest, polynomial, power_of_two
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import INT, REAL, Pointer, Type, Value, View
from funfer.backends.numerics.coefficients import EXP2
from funfer.backends.numerics.special import log
from funfer.runtime.abi import LANES
from funfer.runtime.abi.vmp import MixtureRun

_CACHE_LINE = 8  # words
_PREFETCHED_ROWS = 128
_LEAST_WEIGHT = 2.0**-400  # relative to the largest, so that the product of two weights does not underflow
_ROW_VECTOR = Type(REAL.scalar, LANES)  # a number for each of `LANES` rows


def _exp_of_nonpositive(x: Value) -> Value:
    """exp(x) = 2ⁿ 2ᶠ with n whole and |f| ≤ ½. It is good to 2e-13, and never below `_LEAST_WEIGHT`."""
    exponent = maximum(x * (1 / math.log(2)), math.log2(_LEAST_WEIGHT))
    whole = nearest(exponent)
    return x.code.value(polynomial(EXP2, exponent - whole) * power_of_two(whole))


def _runs(code: Code, mixture: View) -> Iterator[View]:
    for number in code.range(mixture.runs.count // len(MixtureRun.fields)):
        yield records(mixture.runs, MixtureRun, number)


def _first_lanes(code: Code, lanes: int, count: Value) -> Value:
    """A mask that is true in the first `count` lanes."""
    return code.vector(range(lanes)) < count.to(REAL)


def linear_mixture(code: Code, mixture: View) -> None:
    """For parts with E log p(x | k) = bₖ + Σⱼ sₖⱼ fⱼ(x). Part k gains Σ rₖ and each Σ rₖ fⱼ over the rows."""
    _LinearKernel(code, mixture).write()


class _LinearKernel:
    """Each lane of a vector is a row. The lanes keep sums of their own, which are added up at the end."""

    def __init__(self, code: Code, mixture: View) -> None:
        self.code, self.mixture = code, mixture
        self.slopes, self.stride = mixture.slopes, mixture.stride
        self.feature_count = mixture.features
        self.per_part = self.feature_count + 1  # the entries that a part has in `slopes` and `sums`
        self.sum_count = mixture.parts * self.per_part
        self.zero = code.value(0.0, _ROW_VECTOR)

        # The work space holds a vector for each part, then for each sum, and then for each feature.
        self.scores = mixture.work.lanes(LANES)
        self.sums = self.scores + mixture.parts
        self.features = self.sums + self.sum_count

    def write(self) -> None:
        code, mixture = self.code, self.mixture
        log_mass = code.cell(self.zero)
        for k in code.range(self.sum_count):
            self.sums[k] = 0.0
        for run in _runs(code, mixture):
            first, rows, parts = run.first, run.rows, run.width
            log_mixing = mixture.expected + run.weights
            for done in code.range(0, rows, LANES):
                self._load_features(first + done)
                largest = self._log_weights(log_mixing, parts)
                total = self._exponentiate(largest, parts)
                is_row = _first_lanes(code, LANES, rows - done)
                inverse_total = is_row.select(1.0 / total, 0.0)
                log_mass.value += is_row.select(largest + log(total), 0.0)
                self._add_statistics(inverse_total, parts)
            self._count_choices(run, parts)
        for k in code.range(self.sum_count):
            mixture.sums[k] += self.sums[k].total()
        mixture.log_mass = log_mass.value.total()

    def _load_features(self, first_row: Value) -> None:
        for j in self.code.range(self.feature_count):
            self.features[j] = (self.mixture.values + (j * self.stride + first_row)).lanes(LANES)[0]

    def _log_weights(self, log_mixing: Pointer, parts: Value) -> Value:
        """Sets `scores` to the ℓₖ, and returns their maximum."""
        code = self.code
        largest = code.cell(self.zero - math.inf)
        for k in code.range(parts):
            slopes = self.slopes + k * self.per_part
            intercept = slopes[0]
            log_weight = code.cell(self.zero + (log_mixing[k] + intercept))
            for j in code.range(self.feature_count):
                log_weight.value = multiply_add(slopes[1 + j], self.features[j], log_weight.value)
            self.scores[k] = log_weight.value
            largest.value = maximum(log_weight.value, largest.value)
        return largest.value

    def _exponentiate(self, largest: Value, parts: Value) -> Value:
        """Turns `scores` into exp(ℓₖ − largest), and returns their sum."""
        total = self.code.cell(self.zero)
        for k in self.code.range(parts):
            weight = _exp_of_nonpositive(self.scores[k] - largest)
            self.scores[k] = weight
            total.value += weight
        return total.value

    def _add_statistics(self, inverse_total: Value, parts: Value) -> None:
        for k in self.code.range(parts):
            responsibility = self.scores[k] * inverse_total
            sums = self.sums + k * self.per_part
            sums[0] += responsibility
            for j in self.code.range(self.feature_count):
                sums[1 + j] = multiply_add(responsibility, self.features[j], sums[1 + j])

    def _count_choices(self, run: View, parts: Value) -> None:
        """Σ rₖ is emptied after each run, since it also goes to that run's own mixing weights."""
        for k in self.code.range(parts):
            at = k * self.per_part
            expected_rows = self.sums[at].total()
            self.sums[at] = 0.0
            self.mixture.counts[run.weights + k] += expected_rows
            self.mixture.sums[at] += expected_rows


def merge_repeats(code: Code, mixture: View) -> None:
    """Keeps each category once in each run, in place, with its number of rows in `repeats`.

    `sums` must hold zeros. It serves to note, for each category, 1 more than the place where it was last kept.
    """
    categories, after_last_kept = mixture.categories, mixture.sums.of(INT)
    end = code.cell(records(mixture.runs, MixtureRun, 0).first)  # of the rows kept so far
    for run in _runs(code, mixture):
        first = end.value
        for row in code.range(run.first, run.first + run.rows):
            category = categories[row]
            is_new = after_last_kept[category] <= first
            place = is_new.select(end.value, after_last_kept[category] - 1)
            categories[place] = category
            after_last_kept[category] = place + 1
            mixture.repeats[place] += 1.0
            end.value += is_new.bits()
        run.first = first
        run.rows = end.value - first


def categorical_mixture(chunk_parts: int, code: Code, mixture: View) -> None:
    """For parts that are categorical distributions. `chunk_parts` of them are held in registers at a time.

    Here exp(ℓₖ) factorises as θₖ φ[v, k], where θₖ = exp(E log πₖ) belongs to the run and the likelihood φ[v, k] to the
    row's category v, so a row needs no exponential. With Z = Σₖ θₖ φ[v, k], a row that is repeated n times adds

        n log Z to `log_mass`, n θₖ / Z to sums[v, k], and n θₖ φ[v, k] / Z to the count of πₖ.

    The caller multiplies `sums` by φ afterwards, which gives the expected counts of the parts' categories.
    """
    _CategoricalKernel(code, mixture, chunk_parts).write()


class _CategoricalKernel:
    """Each lane of a vector is a part. Rows go `LANES` at a time, to share one vector logarithm and division."""

    def __init__(self, code: Code, mixture: View, chunk_parts: int) -> None:
        self.code, self.mixture = code, mixture
        self.lanes = math.gcd(chunk_parts, _CACHE_LINE)
        self.chunk = range(chunk_parts // self.lanes)  # the vectors of one chunk of parts
        self.vectors = mixture.stride // self.lanes  # of all the parts
        self.likelihoods = mixture.likelihoods.lanes(self.lanes)
        self.sums = mixture.sums.lanes(self.lanes)

        # For the present run: θ over its largest, and Σ n φ / Z over its rows so far.
        self.mixing = mixture.work.lanes(self.lanes)
        self.usage = self.mixing + self.vectors
        # For each of the present rows: Z as a vector whose lanes are yet to be added, and a number (Z, then n / Z).
        self.partial_totals = code.scratch(self.mixing.item, LANES)
        self.row_numbers = code.scratch(REAL, LANES)

    def write(self) -> None:
        code, mixture = self.code, self.mixture
        all_categories = mixture.categories
        log_mass = code.cell(code.value(0.0, _ROW_VECTOR))
        for i in code.range(LANES):
            self.partial_totals[i] = 0.0
            self.row_numbers[i] = 0.0
        for run in _runs(code, mixture):
            first, rows, parts = run.first, run.rows, run.width
            log_mixing, counts = mixture.expected + run.weights, mixture.counts + run.weights
            self._prefetch_later_runs(log_mixing, counts, parts)
            largest = self._begin_run(log_mixing, parts)
            for done in code.range(0, rows, LANES):
                count = (rows - done < LANES).select(rows - done, LANES)
                is_row = _first_lanes(code, LANES, count)
                categories, own_repeats = all_categories + (first + done), mixture.repeats + (first + done)
                repeats = is_row.select(own_repeats.lanes(LANES)[0], 0.0)
                self._prefetch_later_rows(categories, own_repeats)
                total = is_row.select(self._normalisers(categories, count), 1.0)
                log_mass.value += repeats * (log(total) + largest)
                self._add_statistics(categories, count, repeats / total)
            for k in code.range(parts):
                counts[k] += self.mixing.of(REAL)[k] * self.usage.of(REAL)[k]
        mixture.log_mass = log_mass.value.total()

    def _prefetch_later_runs(self, log_mixing: Pointer, counts: Pointer, parts: Value) -> None:
        """The mixing weights of successive runs usually lie end to end."""
        for k in self.code.range(0, parts, _CACHE_LINE):
            (log_mixing + (k + 2 * parts)).prefetch()
            (counts + (k + parts)).prefetch()

    def _prefetch_later_rows(self, categories: Pointer, repeats: Pointer) -> None:
        for ahead in range(_PREFETCHED_ROWS, _PREFETCHED_ROWS + LANES, _CACHE_LINE):
            (categories + ahead).prefetch()
            (repeats + ahead).prefetch()

    def _begin_run(self, log_mixing: Pointer, parts: Value) -> Value:
        """Sets `mixing`, with zeros in its padding, and clears `usage`. Returns the largest E log πₖ."""
        code = self.code
        largest = code.cell(-math.inf)
        for k in code.range(parts):
            log_weight = log_mixing[k]
            self.mixing.of(REAL)[k] = log_weight
            largest.value = maximum(log_weight, largest.value)
        for vector in code.range(self.vectors):
            is_part = _first_lanes(code, self.lanes, parts - vector * self.lanes)
            log_ratio = is_part.select(self.mixing[vector] - largest.value, 0.0)
            self.mixing[vector] = is_part.select(_exp_of_nonpositive(log_ratio), 0.0)
            self.usage[vector] = 0.0
        return largest.value

    def _normalisers(self, categories: Pointer, count: Value) -> Value:
        """A vector with each row's Z. It leaves `partial_totals` as it finds them, all zeros."""
        code, lanes, partial_totals = self.code, self.lanes, self.partial_totals
        for first in code.range(0, self.vectors, len(self.chunk)):
            mixing = [self.mixing[first + k] for k in self.chunk]
            for i in code.range(count):
                place = categories[i] * self.vectors + first
                products = [mixing[k] * self.likelihoods[place + k] for k in self.chunk]
                for k in self.chunk[:: _CACHE_LINE // lanes]:
                    (self.sums + (place + k)).prefetch()  # for `_add_statistics`
                partial_totals[i] = sum(products, partial_totals[i])
        for i in code.range(0, count, lanes):
            (self.row_numbers + i).lanes(lanes)[0] = _sum_of_each([partial_totals[i + k] for k in range(lanes)])
            for k in range(lanes):
                partial_totals[i + k] = 0.0
        return self.row_numbers.lanes(LANES)[0]

    def _add_statistics(self, categories: Pointer, count: Value, scales: Value) -> None:
        """`scales` has each row's n / Z."""
        code = self.code
        self.row_numbers.lanes(LANES)[0] = scales
        for first in code.range(0, self.vectors, len(self.chunk)):
            mixing = [self.mixing[first + k] for k in self.chunk]
            usage = [code.cell(self.usage[first + k]) for k in self.chunk]
            for i in code.range(count):
                place = categories[i] * self.vectors + first
                scale = self.row_numbers[i]
                for k in self.chunk:
                    usage[k].value = multiply_add(self.likelihoods[place + k], scale, usage[k].value)
                    self.sums[place + k] = multiply_add(mixing[k], scale, self.sums[place + k])
            for k in self.chunk:
                self.usage[first + k] = usage[k].value


def _sum_of_each(vectors: list[Value]) -> Value:
    """Given n vectors of n lanes, a vector whose lane i is the sum of vector i.

    Each round adds neighbouring lanes, which packs two vectors into one.
    """
    even = list(range(0, 2 * len(vectors), 2))
    odd = list(range(1, 2 * len(vectors), 2))
    while len(vectors) > 1:
        vectors = [a.shuffle(even, b) + a.shuffle(odd, b) for a, b in zip(vectors[::2], vectors[1::2], strict=True)]
    return vectors[0]
