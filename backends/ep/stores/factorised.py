"""Kernels of the factorised store, which keeps one Gaussian per variable and one message per term.

A term's cavity N(mⱼ, vⱼ) is its variable's marginal over its message. The cavities are independent, so the row's form
Σ aⱼ xⱼ + noise has the cavity N(Σ aⱼ mⱼ, Σ aⱼ² vⱼ + noise). `Tilt` derives each term's new message from that.

Each kernel is written for any number of lanes. The rows of a block are updated from the same marginals.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from funfer.backends.ep.rows import MeanAndVariance, Natural, terms
from funfer.backends.ep.stores.vector_access import fetch_ahead, gather, scatter_add
from funfer.backends.llvm.arithmetic import multiply_add, where
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import REAL, Pointer, Value, View
from funfer.backends.numerics.tilted_moments import FLATTEST, RULES, Tilt, log_site_at_mean
from funfer.runtime.abi.binding import PARAMETERS

_NO_PRECISION = 1e-150  # stands in for none; its product with a variance must not underflow
_IMPROPER = 1.000001  # a message with more than this multiple of the marginal's precision leaves an improper cavity


@dataclass(frozen=True)
class _Term:
    """One term in every lane of a block. Its cavity is kept in scratch memory while the block is updated."""

    variables: Pointer
    coefficient: Value
    message_memory: Pointer
    cavity: MeanAndVariance

    @property
    def message(self) -> Natural:
        return Natural(self.message_memory)


class _TiltedBlock(NamedTuple):
    """The rule's result, and the form's cavity.

    Its variance is in three parts: the noise, the largest aⱼ² vⱼ and the sum of the others. Keeping the largest apart
    lets any one term be taken out again without cancellation.
    """

    tilt: Tilt
    mean: Value
    noise: Value
    largest: Value
    others: Value


class _Blocks:
    """A site table, with its arrays' addresses loaded once, outside the loops."""

    def __init__(self, code: Code, name: str, lanes: int, table: View, shard: View) -> None:
        self._code, self._name, self._lanes = code, name, lanes
        self._start, self._variable = table.start, table.variable
        self._coefficient, self._coefficient_at = table.coefficient.lanes(lanes), table.coefficient_at
        self._parameter, self._parameter_at = table.parameter.lanes(lanes), table.parameter_at
        self._message, self._cavities = table.message.lanes(lanes), shard.scratch.lanes(lanes)
        self.marginals = shard.natural.lanes(2)

    def _vector(self, vectors: Pointer, at: Pointer, k: Value) -> Value:
        """A packed table stores a vector that repeats only once."""
        return vectors[k if self._lanes == 1 else at[k]]

    def terms(self, block: Value) -> Iterator[_Term]:
        first = self._start[block]
        for k in self._code.range(first, self._start[block + 1]):
            yield _Term(
                cavity=MeanAndVariance.at(self._cavities, k - first),
                coefficient=self._vector(self._coefficient, self._coefficient_at, k),
                variables=self._variable + k * self._lanes,
                message_memory=self._message + 2 * k,
            )

    def zero(self) -> Value:
        return self._code.value(0.0, self._cavities.item)

    def _magnitude(self, value: Value) -> Value:
        """A link is Gaussian, so it alone can take a cavity of negative precision, which a mixture may send."""
        return abs(value) if self._name == "link" else value

    def _divide(self, term: _Term) -> tuple[Value, Value]:
        """The term's cavity, as a mean and a variance. One that is lost in rounding is flat, about the marginal."""
        precision, shift = gather(self.marginals, term.variables, self._lanes)
        flattest = multiply_add(precision, FLATTEST, _NO_PRECISION)
        cavity_precision = precision - term.message.precision
        is_kept = self._magnitude(cavity_precision) > flattest
        variance = 1.0 / is_kept.select(cavity_precision, flattest)
        return variance * where(is_kept, shift - term.message.shift, FLATTEST * shift), variance

    def tilt(self, block: Value) -> _TiltedBlock:
        """Works out and keeps each term's cavity, and applies the rule."""
        width = len(PARAMETERS[self._name])
        noise, *parameters = (
            self._vector(self._parameter, self._parameter_at, block * width + k) for k in range(width)
        )
        mean, largest, others = (self._code.cell(self.zero()) for _ in range(3))
        for term in self.terms(block):
            cavity_mean, cavity_variance = self._divide(term)
            term.cavity.mean, term.cavity.variance = cavity_mean, cavity_variance
            part = term.coefficient * term.coefficient * cavity_variance
            mean.value = multiply_add(term.coefficient, cavity_mean, mean.value)
            is_largest = self._magnitude(part) > self._magnitude(largest.value)
            others.value += is_largest.select(largest.value, part)
            largest.value = is_largest.select(part, largest.value)
        tilt = RULES[self._name](mean.value, noise + others.value + largest.value, *parameters)
        return _TiltedBlock(tilt, mean.value, noise, largest.value, others.value)


def sweep(name: str, lanes: int, code: Code, table: View, shard: View) -> None:
    """Updates the shard's blocks in turn, adding each message's change to its variable's marginal."""
    blocks, is_backward = _Blocks(code, name, lanes, table, shard), shard.is_backward != 0
    first, stop = shard.first, shard.stop
    damping = shard.damping.broadcast(lanes)
    for step in code.range(first, stop):
        block = is_backward.select(first + stop - 1 - step, step)
        tilt, _, noise, largest, others = blocks.tilt(block)
        for term in blocks.terms(block):
            fetch_ahead(term.message_memory, term.variables)
            a, message = term.coefficient, term.message
            rest_of_form = noise + others + (largest - a * a * term.cavity.variance)
            gain = a / multiply_add(tilt.curvature, rest_of_form, tilt.remaining)
            scaled_curvature = tilt.curvature * a
            new_precision = scaled_curvature * gain
            new_shift = multiply_add(scaled_curvature, term.cavity.mean, tilt.slope) * gain
            precision_change = damping * (new_precision - message.precision)
            shift_change = damping * (new_shift - message.shift)
            message.precision += precision_change
            message.shift += shift_change
            scatter_add(blocks.marginals, term.variables, precision_change, shift_change)


def weigh(name: str, lanes: int, code: Code, table: View, shard: View, report: View) -> Value:
    """Sums the rows' terms of the log evidence. Returns how many blocks met an improper cavity."""
    blocks, improper = _Blocks(code, name, lanes, table, shard), code.cell(0)
    total = code.cell(blocks.zero())
    for block in code.range(shard.first, shard.stop):
        tilted = blocks.tilt(block)
        by_lane = code.cell(blocks.zero() + tilted.tilt.log_mass)
        for term in blocks.terms(block):
            fetch_ahead(term.message_memory, term.variables)
            precision, shift = gather(blocks.marginals, term.variables, lanes)
            by_lane.value += log_site_at_mean(precision, term.cavity.mean, term.cavity.variance, shift / precision)
            if name != "link":
                improper.value += (term.message.precision > _IMPROPER * precision).any().bits()
        is_row = True if lanes == 1 else table.order.lanes(lanes)[block] >= 0
        log_weights = where(is_row, by_lane.value, 0.0)
        total.value += log_weights
        curvature = tilted.tilt.curvature
        on_form = curvature / multiply_add(curvature, tilted.noise, tilted.tilt.remaining)
        shard.row_precision.lanes(lanes)[block] = where(is_row, blocks.zero() + on_form, 0.0)
        with code.when(shard.is_reporting != 0):
            report.mean.lanes(lanes)[block] = tilted.mean
            report.variance.lanes(lanes)[block] = tilted.largest + tilted.others
            report.log_weight.lanes(lanes)[block] = log_weights
    shard.log_weight = total.value.total()
    return improper.value


def translate(lanes: int, code: Code, table: View, shard: View) -> None:
    """Moves the mean of every message by its variable's `step`, which adds precision × step to its shift."""
    messages, ids, step = table.message.lanes(lanes), table.variable, shard.step
    steps = code.scratch(REAL, lanes)
    for k in code.range(table.start[shard.first], table.start[shard.stop]):
        for lane in range(lanes):
            stored = ids[k * lanes + lane]
            steps[lane] = step[stored if lanes == 1 else stored >> 1]  # packed ids are doubled
        fetch_ahead(messages + 2 * k, ids + k * lanes)
        message = Natural.at(messages, k)
        message.shift = multiply_add(message.precision, steps.lanes(lanes)[0], message.shift)


def forms(code: Code, table: View, shard: View, report: View) -> None:
    """Reports the mean Σ aⱼ mⱼ and the variance Σ aⱼ² vⱼ of each row's form, under the marginals."""
    marginals = shard.natural
    for row in code.range(table.count):
        mean, variance = code.cell(0.0), code.cell(0.0)
        for variable, a in terms(code, table, row):
            marginal = Natural.at(marginals, variable)
            a_times_variance = a / marginal.precision
            mean.value += a_times_variance * marginal.shift
            variance.value += a_times_variance * a
        report.mean[row], report.variance[row] = mean.value, variance.value
