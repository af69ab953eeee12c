"""The probabilities of events that a model returns."""

import math

from funfer.backends.binder.events import contains, has
from funfer.backends.llvm.arithmetic import Real, maximum, minimum, sqrt, where
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import INT, View
from funfer.backends.numerics import truncated_gaussian
from funfer.backends.numerics.special import exp
from funfer.runtime.abi.binding import PARAMETERS, Ends

_FAR = 1e100


def chances(code: Code, table: View, constraints: View, report: View) -> None:
    """Replaces each row's mean by its event's probability. For a row with a constraint, the report holds the cavity."""
    for row in code.range(table.count):
        width = len(PARAMETERS["event"])
        noise, lower, upper, ends, given = (table.parameter[row * width + k] for k in range(width))
        mean, sd = report.mean[row], sqrt(report.variance[row] + noise)
        least, most = code.cell(-math.inf), code.cell(math.inf)
        with code.when(given >= 0.0):
            constraint = constraints.parameter + given.to(INT) * len(PARAMETERS["constraint"])
            least.value, most.value = constraint[0], constraint[1]
        outside = has(ends.to(INT), Ends.OUTSIDE)
        # The whole, then the event's one or two pieces, in a loop so that the rule's code appears once.
        bounds: list[Real] = [-math.inf, math.inf, outside.select(-math.inf, lower), outside.select(lower, upper)]
        bounds += [outside.select(maximum(upper, lower), math.inf), math.inf]
        pieces, masses = code.scratch(noise.type, 6), code.scratch(noise.type, 3)
        for k, bound in enumerate(bounds):
            pieces[k] = bound
        for piece in code.range(3):
            cut = maximum(pieces[2 * piece], least.value), minimum(pieces[2 * piece + 1], most.value)
            masses[piece] = _log_mass(mean, sd, *cut)
        chance = minimum(exp(masses[1] - masses[0]) + exp(masses[2] - masses[0]), 1.0)
        report.mean[row] = where(sd > 0.0, chance, contains(lower, upper, ends.to(INT), mean).to(noise.type))


def _log_mass(mean: Real, sd: Real, lower: Real, upper: Real) -> Real:
    a, b = (maximum(minimum((bound - mean) / sd, _FAR), -_FAR) for bound in (lower, upper))
    width = where((a > -_FAR) & (b < _FAR), (upper - lower) / sd, b - a)
    return where(width > 0.0, truncated_gaussian.between(a, b, maximum(width, 1e-150)).log_mass, -math.inf)
