"""Kernels on the marginals that must settle: their moments, how far a sweep moved them, and their prior density."""

import math

from funfer.backends.binder.conjugates import component
from funfer.backends.llvm.arithmetic import maximum, sqrt
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import REAL, Type, Value, View
from funfer.backends.numerics.special import log
from funfer.backends.numerics.tilted_moments import LOG_TWO_PI
from funfer.runtime.abi import MonitoredMarginals
from funfer.runtime.abi.conjugates import Component

_LANES = 4
_ROUNDING = 2.0**-48


class _Steps:
    """What a sweep did to the marginals, gathered lane by lane."""

    def __init__(self, code: Code, lanes: int) -> None:
        self._code, self._lanes = code, lanes
        self.size, self.along, self.last_length, self.learned = (
            code.cell(0.0, Type(REAL.scalar, lanes)) for _ in range(4)
        )
        self.is_improper = code.cell(False)

    def add(self, track: View, first: Value | int, stop: Value, is_first: Value) -> None:
        code, count = self._code, track.count
        arrays = track.mean, track.variance, *(track.memory + k * count for k in range(5))
        for i in code.range(first, stop, self._lanes):
            means, variances, last_mean, last_sd, mean_step, sd_step, first_sd = (
                (array + i).lanes(self._lanes) for array in arrays
            )
            mean, sd = means[0], code.value(sqrt(variances[0]))
            self.is_improper.value |= (~(abs(mean) + sd < math.inf)).any()
            with code.when(is_first):
                last_mean[0], last_sd[0], first_sd[0], mean_step[0], sd_step[0] = mean, sd, sd, 0.0, 0.0
            unit, moved = (sd > 1e-300).select(1.0 / sd, 0.0), mean - last_mean[0]
            # What rounding alone can move is no movement, even for a variable that is all but fixed.
            steps = (abs(moved) > _ROUNDING * abs(mean)).select(moved * unit, 0.0), (sd - last_sd[0]) * unit
            for step, last in zip(steps, (mean_step, sd_step), strict=True):
                self.size.value = maximum(abs(step), self.size.value)
                self.along.value += step * last[0]
                self.last_length.value += last[0] * last[0]
                last[0] = step
            last_mean[0], last_sd[0], self.learned.value = mean, sd, maximum(first_sd[0] * unit, self.learned.value)


def watch(code: Code, head: View) -> Value:
    """Returns 0 if some mean or variance is no number, or a variance is negative."""
    most, rest, at, is_first = _Steps(code, _LANES), _Steps(code, 1), code.cell(head.address), head.is_first != 0
    with code.repeat(lambda: at.value != 0):
        track = View(MonitoredMarginals, at.value)
        whole = track.count & -_LANES
        most.add(track, 0, whole, is_first)
        rest.add(track, whole, track.count, is_first)
        at.value = track.next
    along, last_length = (
        most.along.value.total() + rest.along.value,
        most.last_length.value.total() + rest.last_length.value,
    )
    learned = maximum(maximum(most.learned.value.largest(), rest.learned.value), 1.0)
    head.size, head.learned, head.is_first = maximum(most.size.value.largest(), rest.size.value), learned * learned, 0
    head.along = (last_length > 1e-200).select(along / last_length, math.nan)
    return (~(most.is_improper.value | rest.is_improper.value)).bits()


def components(code: Code, binding: View, report: View) -> None:
    """The moments of each Dirichlet component. Both components of a Gamma get the variable's, and a Wishart's none."""
    means, variances = report.mean, report.variance
    for first in code.range(binding.components.count // len(Component.fields)):
        own = component(binding, first)
        with code.when((own.first == first) & (own.width == 0)):
            shape, rate = own.posterior, component(binding, first + 1).posterior
            means[first] = means[first + 1] = shape / rate
            variances[first] = variances[first + 1] = shape / rate / rate
        with code.when((own.first == first) & (own.width > 0)):
            total, stop = code.cell(0.0), first + own.width
            for k in code.range(first, stop):
                total.value += component(binding, k).posterior
            for k in code.range(first, stop):
                count = component(binding, k).posterior
                means[k] = mean = count / total.value
                variances[k] = mean * (total.value - count) / (total.value * (total.value + 1.0))


def priors(code: Code, binding: View, track: View) -> None:
    """Leaves the priors' log density at the track's means in its `size`."""
    total = code.cell(0.0)
    for i in code.range(1, binding.variables):
        prior, mean = binding.prior[i], track.mean[i - 1]
        total.value += (prior < math.inf).select(LOG_TWO_PI + log(prior) + mean * mean / prior, 0.0)
    track.size = -0.5 * total.value
