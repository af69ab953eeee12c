"""A gate's cavity on its Dirichlet and Gamma variables, and its message to them."""

import math
from collections.abc import Callable, Iterator

from funfer.backends.binder.conjugates import component
from funfer.backends.evaluator.heap import records
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Operand, Pointer, Value, View
from funfer.backends.numerics.special import lgamma, log
from funfer.runtime.abi.conjugates import Component, ConjugateQuery, Statistic


@subroutine
def _log_normaliser(code: Code, counts: Pointer, step: Operand, width: Value) -> Value:
    total, log_total = code.cell(0.0), code.cell(0.0)
    for k in code.range((width == 0).select(1, width + 1)):
        is_sum = (k == width) & (width > 0)
        count = is_sum.select(total.value, counts[is_sum.select(0, k) * step])
        total.value += count
        log_total.value += is_sum.select(-1.0, 1.0) * lgamma(count)
    with code.when(width == 0):
        log_total.value -= counts[0] * log(counts[step])
    return log_total.value.bits()


def log_normaliser(code: Code, counts: Pointer, width: Value, step: int = 1) -> Value:
    """Of a Dirichlet, or with `width` 0 of a Gamma."""
    return _log_normaliser(code, counts, step, width).bits(REAL)


def _runs(code: Code, count: Value, width_at: Callable[[Value], Value]) -> Iterator[tuple[Value, Value]]:
    """The first component and the `width` of each variable."""
    at = code.cell(0)
    with code.repeat(lambda: at.value < count):
        first = at.value
        width = width_at(first)
        yield first, width
        at.value = first + (width == 0).select(2, width)


def weigh(code: Code, binding: View, report: View) -> None:
    """Reports the log evidence of all tallies, as the posteriors' normalisers over the priors'."""
    step, total = len(Component.fields), code.cell(0.0)
    for first, width in _runs(code, binding.components.count // step, lambda k: component(binding, k).width):
        prior = Pointer.at(component(binding, first).address, REAL)
        total.value += log_normaliser(code, prior + 1, width, step) - log_normaliser(code, prior, width, step)
    report.log_weight[0] = total.value


def _mix(moments: Pointer, mean: Value, variance: Value, share: Value) -> None:
    apart = mean - moments[0]
    moments[0] += share * apart
    moments[1] = (1.0 - share) * (moments[1] + share * apart * apart) + share * variance


class Conjugates:
    """`moments` has a mean and a variance in the place of each Dirichlet component, and of each Gamma's shape."""

    def __init__(self, code: Code, gates: View, binding: View, gate: Value) -> None:
        self.code, self.binding, self.place = code, binding, gates.component_place
        first = gates.components.start[gate]
        self.size, self.members = gates.components.start[gate + 1] - first, gates.components.member + first
        self.outgoing, self.log_cavity = gates.outgoing + first, code.cell(0.0)
        self.cavity, self.counts, self.moments = (gates.counts + k * self.size for k in range(3))

    def _variables(self) -> Iterator[tuple[Value, Value]]:
        return _runs(self.code, self.size, lambda i: component(self.binding, self.members[i]).width)

    def _log_normaliser(self, counts: Pointer) -> Value:
        total = self.code.cell(0.0)
        for first, width in self._variables():
            total.value += log_normaliser(self.code, counts + first, width)
        return total.value

    def divide(self) -> Value:
        """Works out the cavity. Returns its log normaliser less the posterior's, or NaN if it is improper."""
        is_proper = self.code.cell(True)
        for i in self.code.range(self.size):
            self.place[self.members[i]] = i
            self.counts[i] = component(self.binding, self.members[i]).posterior
            self.cavity[i] = self.counts[i] - self.outgoing[i]
            self.moments[2 * i] = self.moments[2 * i + 1] = 0.0
            is_proper.value &= self.cavity[i] > 0.0
        self.log_cavity.value = self._log_normaliser(self.cavity)
        return is_proper.value.select(self.log_cavity.value - self._log_normaliser(self.counts), math.nan)

    def begin(self) -> None:
        for i in self.code.range(self.size):
            self.counts[i] = self.cavity[i]

    def activate(self, number: Value) -> Value:
        """Counts a tally in this case, and returns its constant factor."""
        statistic = records(self.binding.statistics, Statistic, number)
        for which, count in ((statistic.component, statistic.count), (statistic.other, statistic.other_count)):
            with self.code.when(which >= 0):
                self.counts[self.place[which]] += count
        return self.code.value(statistic.log_scale)

    def log_mass(self) -> Value:
        return self._log_normaliser(self.counts) - self.log_cavity.value

    def _total(self, first: Value, width: Value) -> Value:
        total = self.code.cell(0.0)
        for i in self.code.range(first, first + width):
            total.value += self.counts[i]
        return total.value

    def _moments(self, i: Value, total: Value) -> tuple[Value, Value]:
        """`total` is that of a Dirichlet's counts, and 0 for a Gamma."""
        count, divisor = self.counts[i], (total > 0.0).select(total, self.counts[i + 1])
        mean = count / divisor
        return mean, mean / divisor * (total > 0.0).select((total - count) / (total + 1.0), 1.0)

    def include(self, share: Value) -> None:
        for first, width in self._variables():
            total = self._total(first, width)
            for i in self.code.range(first, first + (width == 0).select(1, width)):
                _mix(self.moments + 2 * i, *self._moments(i, total), share)

    def include_wanted(self, number: Value, moments: Pointer, share: Value) -> None:
        code, wanted = self.code, records(self.binding.conjugate_queries, ConjugateQuery, number)
        mean, variance = code.cell(wanted.scale), code.cell(0.0)
        with code.when(wanted.component >= 0):
            own, i = component(self.binding, wanted.component), self.place[wanted.component]
            scale = (own.width == 0).select(wanted.scale, 1.0)
            mean.value, variance.value = self._moments(i, self._total(self.place[own.first], own.width))
            with code.when(wanted.is_inverse != 0):
                shape = self.counts[i]
                mean.value = self.counts[i + 1] / (shape - 1.0)
                variance.value = (shape > 2.0).select(mean.value * mean.value / (shape - 2.0), math.inf)
            mean.value, variance.value = scale * mean.value, scale * scale * variance.value
        _mix(moments, mean.value, variance.value, share)

    def send(self, damping: Value) -> None:
        """A Gamma is matched in its mean and variance, and a Dirichlet in its means and the sum of its variances."""
        code, moments = self.code, self.moments
        for first, width in self._variables():
            spread, variance = code.cell(0.0), code.cell(0.0)
            for i in code.range(first, first + width):
                spread.value += moments[2 * i] * (1.0 - moments[2 * i])
                variance.value += moments[2 * i + 1]
            rate, total = moments[2 * first] / moments[2 * first + 1], spread.value / variance.value - 1.0
            for i in code.range(first, first + (width == 0).select(2, width)):
                matched = (width == 0).select(
                    (i == first).select(moments[2 * first] * rate, rate), moments[2 * i] * total
                )
                with code.when((matched > 0.0) & (matched < math.inf)):
                    change = damping * (matched - self.cavity[i] - self.outgoing[i])
                    self.outgoing[i] += change
                    component(self.binding, self.members[i]).posterior += change
