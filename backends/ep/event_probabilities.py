"""The probabilities of events that a model returns: that a Gaussian form lies inside, or outside, an interval.

If bounds C were observed on the same form, the probability is mass(event ∩ C) / mass(C) under the form's cavity.
"""

import math

from funfer.backends.binder.events import contains, has
from funfer.backends.ep.rows import parameter
from funfer.backends.llvm.arithmetic import Real, maximum, minimum, sqrt, where
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import INT, REAL, Value, View
from funfer.backends.numerics import truncated_gaussian
from funfer.backends.numerics.special import exp
from funfer.runtime.abi.binding import Ends

_FAR = 1e100  # sds; it stands for an infinite bound

_Interval = tuple[Real, Real]


def probabilities(code: Code, events: View, constraints: View, report: View) -> None:
    """Replaces each row's mean by its event's probability. For a row with a constraint, the report holds the cavity."""
    for row in code.range(events.count):
        noise, lower, upper, ends, given = (
            parameter(events, "event", row, name) for name in ("noise", "lower", "upper", "ends", "given")
        )
        mean, sd = report.mean[row], sqrt(report.variance[row] + noise)
        is_outside = has(ends.to(INT), Ends.OUTSIDE)
        everything = -math.inf, math.inf
        first_piece = is_outside.select(-math.inf, lower), is_outside.select(lower, upper)
        second_piece = is_outside.select(maximum(upper, lower), math.inf), math.inf  # empty unless it is outside
        observed = _observed_bounds(code, constraints, given)
        whole, first, second = _log_masses(code, mean, sd, [everything, first_piece, second_piece], observed)
        probability = minimum(exp(first - whole) + exp(second - whole), 1.0)
        report.mean[row] = where(sd > 0.0, probability, contains(lower, upper, ends.to(INT), mean).to(REAL))


def _observed_bounds(code: Code, constraints: View, given: Value) -> _Interval:
    lower, upper = code.cell(-math.inf), code.cell(math.inf)
    with code.when(given >= 0.0):
        lower.value = parameter(constraints, "constraint", given.to(INT), "lower")
        upper.value = parameter(constraints, "constraint", given.to(INT), "upper")
    return lower.value, upper.value


def _log_masses(code: Code, mean: Real, sd: Real, intervals: list[_Interval], within: _Interval) -> list[Value]:
    """The log mass of each interval's part `within` another. It is a native loop, so that the rule is written once."""
    least, most = within
    lowers, uppers, masses = (code.scratch(REAL, len(intervals)) for _ in range(3))
    for position, (lower, upper) in enumerate(intervals):
        lowers[position], uppers[position] = lower, upper
    for k in code.range(len(intervals)):
        masses[k] = _log_mass(mean, sd, maximum(lowers[k], least), minimum(uppers[k], most))
    return [masses[position] for position in range(len(intervals))]


def _log_mass(mean: Real, sd: Real, lower: Real, upper: Real) -> Real:
    a, b = (maximum(minimum((bound - mean) / sd, _FAR), -_FAR) for bound in (lower, upper))
    # A narrow interval's width has more digits before its ends are standardised.
    width = where((a > -_FAR) & (b < _FAR), (upper - lower) / sd, b - a)
    return where(width > 0.0, truncated_gaussian.between(a, b, maximum(width, 1e-150)).log_mass, -math.inf)
