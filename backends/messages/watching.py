"""Kernels on tracks of marginals: how far a sweep has moved them, and how likely the prior makes them."""

import math

from funfer.backends.llvm.arithmetic import maximum, sqrt, where
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.special import log
from funfer.backends.llvm.values import Value, View
from funfer.backends.messages.rules import LOG_TWO_PI
from funfer.runtime.messages.layout import Track

_ROUNDING = 2.0**-48


def watch(code: Code, head: View) -> Value:
    """Returns 0 if some mean or variance is no number, or a variance is negative."""
    size, along, last_length, learned = code.cell(0.0), code.cell(0.0), code.cell(0.0), code.cell(1.0)
    at, is_first, is_proper = code.cell(head.address), head.is_first != 0, code.cell(True)
    with code.repeat(lambda: at.value != 0):
        track = View(Track, at.value)
        means, variances, count = track.mean, track.variance, track.count
        last_mean, last_sd, mean_step, sd_step, first_sd = (track.memory + k * count for k in range(5))
        for i in code.range(count):
            mean, sd = means[i], sqrt(variances[i])
            is_proper.value &= abs(mean) + sd < math.inf
            with code.when(is_first):
                last_mean[i], last_sd[i], first_sd[i], mean_step[i], sd_step[i] = mean, sd, sd, 0.0, 0.0
            unit, moved = where(sd > 1e-300, 1.0 / sd, 0.0), mean - last_mean[i]
            # What rounding alone can move is no movement, even for a variable that is all but fixed.
            steps = where(abs(moved) > _ROUNDING * abs(mean), moved * unit, 0.0), (sd - last_sd[i]) * unit
            for step, last in zip(map(code.value, steps), (mean_step, sd_step), strict=True):
                size.value = maximum(abs(step), size.value)
                along.value += step * last[i]
                last_length.value += last[i] * last[i]
                last[i] = step
            last_mean[i], last_sd[i], learned.value = mean, sd, maximum(first_sd[i] * unit, learned.value)
        at.value = track.next
    head.size, head.learned, head.is_first = size.value, learned.value * learned.value, 0
    head.along = (last_length.value > 1e-200).select(along.value / last_length.value, math.nan)
    return is_proper.value.bits()


def priors(code: Code, binding: View, track: View) -> None:
    """Leaves the priors' log density at the track's means in its `size`."""
    total = code.cell(0.0)
    for i in code.range(1, binding.variables):
        prior, mean = binding.prior[i], track.mean[i - 1]
        total.value += (prior < math.inf).select(LOG_TWO_PI + log(prior) + mean * mean / prior, 0.0)
    track.size = -0.5 * total.value
