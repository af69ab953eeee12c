"""The logarithm of the probability between two ends, for any numeric record, and its derivatives.

For a count, the lower end is included and the upper one is not.
"""

import math
from collections.abc import Sequence

from funfer.backends.distributions.count_tails import log_count_mass
from funfer.backends.distributions.record import Continuous, Count, Distribution
from funfer.backends.llvm.arithmetic import Real, absolute, maximum, minimum, where
from funfer.backends.llvm.values import Value
from funfer.backends.numerics.special import exp
from funfer.compiler.ir.families import FAMILIES

_DIFFERENCE_STEP = 1e-5  # relative


class Restricted(Distribution):
    """The `base`, given that it lies between the bounds."""

    base: Distribution
    lower: Real
    upper: Real


def log_mass(record: Distribution, lower: Real, upper: Real) -> Real:
    if isinstance(record, Count):
        return log_count_mass(record, lower, upper)
    assert isinstance(record, Continuous)
    return record.log_mass(lower, upper)


def log_mass_derivative(record: Distribution, ends: Sequence[Real], at_ends: Real, place: int) -> Real:
    """By the lower end, the upper end or a parameter, as `place` counts them. `at_ends` is the log mass.

    An end's derivative is ± the density there over the mass. A location and a scale only move the ends.
    """
    if isinstance(record, Restricted):
        return _of_restricted(record, ends, at_ends, place)
    family, parameters = FAMILIES[record.family], list[Real](vars(record).values())

    def by_end(side: int) -> Real:
        end = ends[side]
        if isinstance(record, Count) or (not isinstance(end, Value) and math.isinf(end)):
            return 0.0
        ratio = where(absolute(end) < math.inf, exp(record.log_density(end) - at_ends), 0.0)
        return ratio if side else -ratio

    if place < len(ends):
        return by_end(place)
    from_last = len(ends) + len(parameters) - 1 - place
    if family.is_symmetric and from_last == 1:
        return -(by_end(0) + by_end(1))
    if family.is_symmetric and from_last == 0:
        *_, location, spread = parameters
        reaches = [where(absolute(end) < math.inf, end - location, 0.0) for end in ends]
        by_log_scale = -(by_end(0) * reaches[0] + by_end(1) * reaches[1])
        return by_log_scale / spread * (0.5 if family.symmetric_spread == "variance" else 1.0)
    return _by_difference(record, parameters, ends, place - len(ends))


def _of_restricted(record: Restricted, ends: Sequence[Real], at_ends: Real, place: int) -> Real:
    """Its mass is the base's in the overlap of the ends and the bounds, over the base's between the bounds.

    Its first two parameters are the bounds.
    """
    bounds, kept = (record.lower, record.upper), log_mass(record.base, record.lower, record.upper)
    is_end_tighter = record.lower < ends[0], record.upper > ends[1]
    overlap = [where(is_end_tighter[side], ends[side], bounds[side]) for side in range(2)]
    in_base = place if place < len(ends) else place - len(ends)
    of_overlap = log_mass_derivative(record.base, overlap, at_ends + kept, in_base)
    if place < len(ends):
        return where(is_end_tighter[place], of_overlap, 0.0)
    if in_base < len(bounds):
        of_overlap = where(is_end_tighter[in_base], 0.0, of_overlap)
    return of_overlap - log_mass_derivative(record.base, bounds, kept, in_base)


def _by_difference(record: Distribution, parameters: list[Real], ends: Sequence[Real], at: int) -> Real:
    """The tails have no closed derivative in most parameters, so this is a central difference."""
    parameter, value = FAMILIES[record.family].parameter(list(vars(record))[at]), parameters[at]
    if parameter.sort == "int":
        return 0.0
    room = value
    if parameter.range == "finite":
        room = maximum(absolute(value), 1.0)
    elif parameter.range == "probability":
        room = minimum(value, 1.0 - value)
    step = _DIFFERENCE_STEP * room
    above, below = (type(record)(*parameters[:at], value + h, *parameters[at + 1 :]) for h in (step, -step))
    return where(step > 0.0, (log_mass(above, *ends) - log_mass(below, *ends)) / (2.0 * step), 0.0)
