"""Kernels on the marginals that must converge: their moments, how far a sweep moved them, and their prior density."""

import math

from funfer.backends.binder.conjugates import component
from funfer.backends.llvm.arithmetic import maximum, sqrt
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import REAL, Pointer, Type, Value, View
from funfer.backends.numerics.special import log
from funfer.backends.numerics.tilted_moments import LOG_TWO_PI
from funfer.runtime.abi import MonitoredMarginals
from funfer.runtime.abi.conjugates import Component

_LANES = 4
_ROUNDING = 2.0**-48


class _Steps:
    """Running sums and maxima, lane by lane, over the steps of the means and sds. A step is measured in sds."""

    def __init__(self, code: Code, lanes: int) -> None:
        self._code, self._lanes = code, lanes
        vector = Type(REAL.scalar, lanes)
        self.largest = code.cell(0.0, vector)
        self.times_last = code.cell(0.0, vector)  # Σ step × last step
        self.last_squared = code.cell(0.0, vector)  # Σ last step²
        self.largest_sd_ratio = code.cell(0.0, vector)  # first sd / sd
        self.is_improper = code.cell(False)

    def add(self, link: View, first: Value | int, stop: Value, is_first: Value) -> None:
        """Takes in those marginals of one link, and remembers them for the next sweep."""
        code = self._code
        arrays = link.mean, link.variance, link.first_sd, link.last_mean, link.last_sd
        step_arrays = link.last_mean_step, link.last_sd_step
        for i in code.range(first, stop, self._lanes):
            means, variances, first_sd, last_mean, last_sd = ((array + i).lanes(self._lanes) for array in arrays)
            last_mean_step, last_sd_step = ((array + i).lanes(self._lanes) for array in step_arrays)
            mean, sd = means[0], code.value(sqrt(variances[0]))
            self.is_improper.value |= (~(abs(mean) + sd < math.inf)).any()
            with code.when(is_first):
                last_mean[0] = mean
                first_sd[0] = last_sd[0] = sd
                last_mean_step[0] = last_sd_step[0] = 0.0
            inverse_sd = (sd > 1e-300).select(1.0 / sd, 0.0)
            moved = mean - last_mean[0]
            # What rounding alone can move is no movement, even for a variable that is all but fixed.
            self._add_step((abs(moved) > _ROUNDING * abs(mean)).select(moved * inverse_sd, 0.0), last_mean_step)
            self._add_step((sd - last_sd[0]) * inverse_sd, last_sd_step)
            self.largest_sd_ratio.value = maximum(first_sd[0] * inverse_sd, self.largest_sd_ratio.value)
            last_mean[0], last_sd[0] = mean, sd

    def _add_step(self, step: Value, last: Pointer) -> None:
        self.largest.value = maximum(abs(step), self.largest.value)
        self.times_last.value += step * last[0]
        self.last_squared.value += last[0] * last[0]
        last[0] = step


def measure_step(code: Code, head: View) -> Value:
    """Describes the last sweep in the list's head. Returns 0 if a moment is not finite, or a variance is negative."""
    vectors, leftovers = _Steps(code, _LANES), _Steps(code, 1)
    is_first, address = head.is_first != 0, code.cell(head.address)
    with code.repeat(lambda: address.value != 0):
        link = View(MonitoredMarginals, address.value)
        in_vectors = link.count & -_LANES
        vectors.add(link, 0, in_vectors, is_first)
        leftovers.add(link, in_vectors, link.count, is_first)
        address.value = link.next
    times_last = vectors.times_last.value.total() + leftovers.times_last.value
    last_squared = vectors.last_squared.value.total() + leftovers.last_squared.value
    sd_ratio = maximum(maximum(vectors.largest_sd_ratio.value.largest(), leftovers.largest_sd_ratio.value), 1.0)
    head.largest_step = maximum(vectors.largest.value.largest(), leftovers.largest.value)
    head.contraction = (last_squared > 1e-200).select(times_last / last_squared, math.nan)
    head.narrowing = sd_ratio * sd_ratio
    head.is_first = 0
    return (~(vectors.is_improper.value | leftovers.is_improper.value)).bits()


def are_proper(code: Code, head: View) -> Value:
    """Returns what `measure_step` would, and remembers nothing."""
    is_proper, address = code.cell(True), code.cell(head.address)
    with code.repeat(lambda: address.value != 0):
        link = View(MonitoredMarginals, address.value)
        means, variances = link.mean, link.variance
        for i in code.range(link.count):
            is_proper.value &= (variances[i] >= 0.0) & (abs(means[i]) + variances[i] < math.inf)
        address.value = link.next
    return is_proper.value.bits()


def component_moments(code: Code, binding: View, report: View) -> None:
    """The mean and variance of each component. A Wishart's are left alone.

    Both components of a Gamma get the variable's: shape / rate and shape / rate². A Dirichlet's count c, of a total n,
    has the mean m = c / n and the variance m (n − c) / (n (n + 1)).
    """
    means, variances = report.mean, report.variance
    for first in code.range(binding.components.count // len(Component.fields)):
        head = component(binding, first)
        with code.when((head.first == first) & (head.width == 0)):
            shape, rate = head.posterior, component(binding, first + 1).posterior
            means[first] = means[first + 1] = shape / rate
            variances[first] = variances[first + 1] = shape / rate / rate
        with code.when((head.first == first) & (head.width > 0)):
            total, stop = code.cell(0.0), first + head.width
            for k in code.range(first, stop):
                total.value += component(binding, k).posterior
            for k in code.range(first, stop):
                count = component(binding, k).posterior
                means[k] = mean = count / total.value
                variances[k] = mean * (total.value - count) / (total.value * (total.value + 1.0))


def log_prior_at_mean(code: Code, binding: View, variables: View, out: View) -> None:
    """Σ log N(mean; 0, prior). A variable that a link defines has an infinite prior variance, and no term."""
    total = code.cell(0.0)
    for i in code.range(1, binding.variables):
        prior, mean = binding.prior[i], variables.mean[i - 1]
        with code.when(prior < math.inf):
            total.value += LOG_TWO_PI + log(prior) + mean * mean / prior
    out.value = -0.5 * total.value
