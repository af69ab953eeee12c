"""A gate's cavity on its Dirichlet and Gamma variables, and its message to them.

A variable is a run of *counts*: a Dirichlet's `width` concentrations, or with a width of 0 a Gamma's shape and rate. A
sufficient statistic adds to counts, and its mass is the ratio of the normalisers after and before. Those are

    Π Γ(cᵢ) / Γ(Σ cᵢ)    and    Γ(shape) / rate^shape.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from funfer.backends.binder.conjugates import component
from funfer.backends.ep.rows import MeanAndVariance
from funfer.backends.evaluator.heap import records
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Operand, Pointer, Value, View
from funfer.backends.numerics.special import lgamma, log
from funfer.runtime.abi.conjugates import Component, ConjugateQuery, Statistic


class _Variable(NamedTuple):
    """A Dirichlet or a Gamma, whose counts begin at `first`."""

    first: Value
    width: Value

    @property
    def is_gamma(self) -> Value:
        return self.width == 0

    @property
    def stop(self) -> Value:
        return self.first + self.is_gamma.select(2, self.width)


def _variables(code: Code, count: Value, width_at: Callable[[Value], Value]) -> Iterator[_Variable]:
    """Loops over the variables that make up `count` counts."""
    first = code.cell(0)
    with code.repeat(lambda: first.value < count):
        variable = _Variable(first.value, width_at(first.value))
        yield variable
        first.value = variable.stop


@subroutine
def _log_normaliser_bits(code: Code, counts: Pointer, step: Operand, width: Value) -> Value:
    """One loop does every log Γ, a Dirichlet's total last, so that the function's code is written once."""
    is_gamma = width == 0
    total, log_normaliser = code.cell(0.0), code.cell(0.0)
    for k in code.range(is_gamma.select(1, width + 1)):
        is_total = (k == width) & ~is_gamma
        count = is_total.select(total.value, counts[is_total.select(0, k) * step])
        total.value += count
        log_normaliser.value += is_total.select(-1.0, 1.0) * lgamma(count)
    with code.when(is_gamma):
        shape, rate = counts[0], counts[step]
        log_normaliser.value -= shape * log(rate)
    return log_normaliser.value.bits()


def _log_normaliser(code: Code, counts: Pointer, width: Value, step: int = 1) -> Value:
    """Of one variable, whose counts lie `step` apart."""
    return _log_normaliser_bits(code, counts, step, width).bits(REAL)


def weigh(code: Code, binding: View, out: View) -> None:
    """The log evidence of all the sufficient statistics: the posteriors' log normalisers less the priors'."""
    fields, total = list(Component.fields), code.cell(0.0)
    step = len(fields)
    for first, width in _variables(code, binding.components.count // step, lambda k: component(binding, k).width):
        words = Pointer.at(component(binding, first).address, REAL)
        posterior, prior = words + fields.index("posterior"), words + fields.index("prior")
        total.value += _log_normaliser(code, posterior, width, step) - _log_normaliser(code, prior, width, step)
    out.value = total.value


def _mix(mixture: MeanAndVariance, mean: Value, variance: Value, share: Value) -> None:
    """Gives a new part that share of the mixture."""
    apart = mean - mixture.mean
    mixture.mean += share * apart
    mixture.variance = (1.0 - share) * (mixture.variance + share * apart * apart) + share * variance


class Conjugates:
    """One gate's components. Its arrays have an item for each, by its place in the gate."""

    def __init__(self, code: Code, gates: View, binding: View, gate: Value) -> None:
        self._code, self._binding, self._place = code, binding, gates.component_place
        first = gates.components.start[gate]
        self._size = gates.components.start[gate + 1] - first
        self._members = gates.components.member + first
        self._message = gates.count_message + first
        self._cavity = gates.counts
        self._counts = gates.counts + self._size  # in the case at hand
        self._mixtures = gates.counts + 2 * self._size
        self._cavity_log_normaliser = code.cell(0.0)

    def _component(self, i: Value) -> View:
        return component(self._binding, self._members[i])

    def _mixture(self, i: Value) -> MeanAndVariance:
        """The moments, over the cases so far, of a Dirichlet's component, or in its shape's place of a Gamma."""
        return MeanAndVariance.at(self._mixtures, i)

    def _variables(self) -> Iterator[_Variable]:
        return _variables(self._code, self._size, lambda i: self._component(i).width)

    def _log_normaliser(self, counts: Pointer) -> Value:
        total = self._code.cell(0.0)
        for first, width in self._variables():
            total.value += _log_normaliser(self._code, counts + first, width)
        return total.value

    def divide(self) -> Value:
        """Works out the cavity. Returns its log normaliser less the posterior's, or NaN if it is improper."""
        is_proper = self._code.cell(True)
        for i in self._code.range(self._size):
            self._place[self._members[i]] = i
            self._counts[i] = self._component(i).posterior
            self._cavity[i] = self._counts[i] - self._message[i]
            mixture = self._mixture(i)
            mixture.mean = mixture.variance = 0.0
            is_proper.value &= self._cavity[i] > 0.0
        self._cavity_log_normaliser.value = of_cavity = self._log_normaliser(self._cavity)
        return is_proper.value.select(of_cavity - self._log_normaliser(self._counts), math.nan)

    def begin_case(self) -> None:
        for i in self._code.range(self._size):
            self._counts[i] = self._cavity[i]

    def activate(self, number: Value) -> Value:
        """Counts a sufficient statistic in this case, and returns the logarithm of its constant factor."""
        statistic = records(self._binding.statistics, Statistic, number)
        for which, count in ((statistic.component, statistic.count), (statistic.other, statistic.other_count)):
            with self._code.when(which >= 0):
                self._counts[self._place[which]] += count
        return self._code.value(statistic.log_scale)

    def log_mass(self) -> Value:
        return self._log_normaliser(self._counts) - self._cavity_log_normaliser.value

    def _total(self, variable: _Variable) -> Value:
        """The sum of a Dirichlet's counts in this case, or 0 for a Gamma."""
        total = self._code.cell(0.0)
        for i in self._code.range(variable.first, variable.first + variable.width):
            total.value += self._counts[i]
        return total.value

    def _moments(self, i: Value, total: Value) -> tuple[Value, Value]:
        """The mean m and the variance in this case.

        For a Dirichlet's count c of the total n, they are c / n and (m / n) (n − c) / (n + 1). For a Gamma, they are
        shape / rate and m / rate.
        """
        is_dirichlet, count = total > 0.0, self._counts[i]
        divisor = is_dirichlet.select(total, self._counts[i + 1])
        mean = count / divisor
        return mean, mean / divisor * is_dirichlet.select((total - count) / (total + 1.0), 1.0)

    def mix_in_case(self, share: Value) -> None:
        for variable in self._variables():
            total = self._total(variable)
            for i in self._code.range(variable.first, variable.first + variable.is_gamma.select(1, variable.width)):
                _mix(self._mixture(i), *self._moments(i, total), share)

    def mix_in_query(self, number: Value, mixture: MeanAndVariance, share: Value) -> None:
        """The inverse of a Gamma has the mean m = rate / (shape − 1) and the variance m² / (shape − 2)."""
        code, query = self._code, records(self._binding.conjugate_queries, ConjugateQuery, number)
        mean, variance = code.cell(query.scale), code.cell(0.0)
        with code.when(query.component >= 0):
            asked, i = component(self._binding, query.component), self._place[query.component]
            variable = _Variable(self._place[asked.first], asked.width)
            mean.value, variance.value = self._moments(i, self._total(variable))
            with code.when(query.is_inverse != 0):
                shape, rate = self._counts[i], self._counts[i + 1]
                mean.value = rate / (shape - 1.0)
                variance.value = (shape > 2.0).select(mean.value * mean.value / (shape - 2.0), math.inf)
            scale = variable.is_gamma.select(query.scale, 1.0)
            mean.value = scale * mean.value
            variance.value = scale * scale * variance.value
        _mix(mixture, mean.value, variance.value, share)

    def send(self, damping: Value) -> None:
        for variable in self._variables():
            for is_gamma in self._code.either(variable.is_gamma):
                if is_gamma:
                    self._send_gamma(variable.first, damping)
                else:
                    self._send_dirichlet(variable, damping)

    def _send_gamma(self, first: Value, damping: Value) -> None:
        """It is matched in its mean and variance."""
        mixture = self._mixture(first)
        rate = mixture.mean / mixture.variance
        self._move_count(first, mixture.mean * rate, damping)
        self._move_count(first + 1, rate, damping)

    def _send_dirichlet(self, variable: _Variable, damping: Value) -> None:
        """It is matched in its means mᵢ and the sum of its variances, which is Σ mᵢ (1 − mᵢ) / (total + 1)."""
        code = self._code
        most_variance, variance = code.cell(0.0), code.cell(0.0)
        for i in code.range(variable.first, variable.stop):
            mixture = self._mixture(i)
            most_variance.value += mixture.mean * (1.0 - mixture.mean)
            variance.value += mixture.variance
        total = most_variance.value / variance.value - 1.0
        for i in code.range(variable.first, variable.stop):
            self._move_count(i, self._mixture(i).mean * total, damping)

    def _move_count(self, i: Value, matched: Value, damping: Value) -> None:
        """Moves the message towards the matched count less the cavity's, and the posterior with it."""
        with self._code.when((matched > 0.0) & (matched < math.inf)):
            change = damping * (matched - self._cavity[i] - self._message[i])
            self._message[i] += change
            self._component(i).posterior += change
