"""The Gaussian posterior inside one case of a gate: points exactly, then EP among the intervals."""

import math
from collections.abc import Callable

from funfer.backends.binder.events import contains, has, intersect
from funfer.backends.llvm.arithmetic import maximum, sqrt
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, REAL, Pointer, Value, View
from funfer.backends.numerics import linalg, tilted_moments
from funfer.backends.numerics.primitives import is_finite
from funfer.backends.numerics.special import log
from funfer.backends.numerics.tilted_moments import LOG_TWO_PI, Tilt, log_site_at_mean
from funfer.runtime.abi.binding import PARAMETERS, Ends, FormTable, Interval
from funfer.runtime.abi.gates import ActiveSite
from funfer.runtime.native.structs import Ints, Reals, Struct

_FIXED = 1e-13  # a form with less than this share of its cavity's variance is a constant
_PASSES = 200
_CALM, _CALM_CURVES = 1e-8, 1e-5


class Case(Struct):
    """`posterior` starts as the `cavity`. `place` gives each variable's place in them."""

    rows: FormTable
    place: Ints
    constraint_place: Ints
    cavity: linalg.Moments
    posterior: linalg.Moments
    direction: Reals
    active: Reals
    count: int
    curves: Reals
    curve_count: int
    log_mass: float
    change: float


def _active(case: View, k: Value) -> View:
    return View(ActiveSite, (case.active + k * len(ActiveSite.fields)).address)


@subroutine
def activate(code: Code, case: View, row: Value) -> None:
    """Adds a row of `gated` to the case, or narrows an earlier one on the same form."""
    site, width = _active(case, case.count), len(PARAMETERS["gated"])
    for k in range(len(ActiveSite.fields)):
        Pointer.at(site.address, REAL)[k] = case.rows.parameter[row * width + k] if k < width else 0.0
    site.row = row
    with code.when((site.site >= 0.0) & (site.stand_in == 0.0)):
        place = case.constraint_place + site.site.to(INT)
        earlier = _active(case, (place[0] < case.count).select(place[0], case.count))
        with code.when((place[0] < case.count) & (earlier.site == site.site) & (earlier.stand_in == 0.0)):
            holds = intersect(code, View(Interval, earlier.address), View(Interval, site.address)) != 0
            case.log_mass += holds.select(0.0, -math.inf)
            code.leave()
        place[0] = case.count
    case.count += 1


@subroutine
def measure(code: Code, case: View, rows: View, site: View) -> None:
    """Sets the site's `mean`, `variance` and `scale`, and the `direction` in which its form moves the variables."""
    posterior, direction = case.posterior, case.direction
    site.mean = site.variance = site.scale = 0.0
    for j in code.range(posterior.stride):
        direction[j] = 0.0
    for k in code.range(rows.start[site.row], rows.start[site.row + 1]):
        i, a = case.place[rows.variable[k]], rows.coefficient[k]
        linalg.add(code, direction, a, linalg.row(posterior, i), posterior.stride)
        site.mean += a * posterior.vector[i]
        site.scale += a * a * linalg.row(case.cavity, i)[i]
    for k in code.range(rows.start[site.row], rows.start[site.row + 1]):
        site.variance += rows.coefficient[k] * direction[case.place[rows.variable[k]]]


def _is_fixed(site: View) -> Value:
    is_fixed: Value = site.variance <= _FIXED * site.scale
    return is_fixed


def _log_truth(site: View) -> Value:
    """For a form that the points have fixed, to within rounding."""
    near = 1e-9 * sqrt(site.scale) + 1e-13 * abs(site.mean)
    x = (abs(site.mean - site.upper) <= near).select(site.upper, site.mean)
    x = (abs(site.mean - site.lower) <= near).select(site.lower, x)
    return contains(site.lower, site.upper, site.ends.to(INT), x).select(0.0, -math.inf)


@subroutine
def _condition(code: Code, case: View, site: View) -> None:
    measure(code, case, case.rows, site)
    with code.when((site.noise == 0.0) & _is_fixed(site)):
        case.log_mass += _log_truth(site)
        code.leave()
    tilt = tilted_moments.exact(site.mean, maximum(site.variance, 0.0) + site.noise, site.lower, site.log_scale)
    linalg.move(code, case.posterior, case.direction, code.value(tilt.slope), code.value(tilt.curvature))
    case.log_mass += tilt.log_mass
    with code.when(site.stand_in > 0.0):
        i = case.place[case.rows.variable[case.rows.start[site.row + 1] - 1]]
        for j in code.range(case.posterior.stride):
            case.direction[j] = linalg.row(case.posterior, i)[j]
        mean, room = case.posterior.vector[i], site.stand_in - case.direction[i]
        linalg.move(code, case.posterior, case.direction, mean / room, -1.0 / room)
        case.log_mass += log(site.stand_in) + 0.5 * (LOG_TWO_PI - log(room) + mean * mean / room)


@subroutine
def _cut(code: Code, site: View, mean: Value, variance: Value, out: Pointer) -> None:
    for is_bounded in code.either(is_finite(site.lower) & is_finite(site.upper)):
        if is_bounded:
            tilt = tilted_moments.between(mean, variance, site.lower, site.upper, site.width)
        else:
            sign = is_finite(site.lower).select(1.0, -1.0)
            tilt = tilted_moments.above(sign * mean, variance, is_finite(site.lower).select(site.lower, -site.upper))
            tilt = tilt._replace(slope=sign * tilt.slope)
        for k, value in enumerate(tilt):
            out[k] = value


def _tilt(code: Code, site: View, mean: Value, variance: Value) -> Tilt:
    out = code.scratch(REAL, len(Tilt._fields))
    _cut(code, site, mean, variance + site.noise, out)
    return Tilt(*(out[k] for k in range(len(Tilt._fields))))


@subroutine
def _is_open(code: Code, case: View, site: View) -> int:
    """Whether an interval needs EP. One that the points have decided is weighed here."""
    measure(code, case, case.rows, site)
    with code.when((site.noise == 0.0) & _is_fixed(site)):
        case.log_mass += _log_truth(site)
        code.leave()
    with code.when(~((site.width > 0.0) & (site.lower <= site.upper))):
        case.log_mass = -math.inf
        code.leave()
    with code.when(_is_fixed(site)):
        case.log_mass += _tilt(code, site, site.mean, code.value(0.0)).log_mass
        code.leave()
    return 1


@subroutine
def _update(code: Code, case: View, site: View) -> None:
    """The message is exp(level + slope (u − anchor) − precision (u − anchor)² / 2), which `log_mass` includes."""
    measure(code, case, case.rows, site)
    mean, variance, apart = site.mean, site.variance, site.mean - site.anchor
    old_slope, left = site.slope - site.precision * apart, 1.0 - site.precision * variance
    code.leave_if(left < 1e-9)  # the site is so narrow that nothing else has a say
    cavity_variance = variance / left
    cavity_mean = mean - cavity_variance * old_slope
    old = site.level + 0.5 * apart * (site.slope + old_slope)
    old -= log_site_at_mean(1.0 / variance, cavity_mean, cavity_variance, mean)
    tilt = _tilt(code, site, cavity_mean, cavity_variance)
    kept = tilt.remaining + tilt.curvature * site.noise
    new_variance, site.anchor = kept * cavity_variance, cavity_mean + cavity_variance * tilt.slope
    site.precision, site.slope = tilt.curvature / kept, tilt.slope
    site.level = tilt.log_mass + log_site_at_mean(1.0 / new_variance, cavity_mean, cavity_variance, site.anchor)
    case.log_mass += tilt.log_mass - old
    step, shrunk = site.anchor - mean, 1.0 - new_variance / variance
    linalg.move(code, case.posterior, case.direction, step / variance, shrunk / variance)
    case.change = maximum(abs(step) / sqrt(variance) + abs(shrunk), case.change)
    # Intervals that contradict each other squeeze a form to a point, which one alone does only if it is that narrow.
    is_squeezed = (new_variance < _FIXED * site.scale) & (new_variance < 1e-4 * site.width * site.width)
    with code.when((is_squeezed & (variance < 1e-8 * site.scale)) | ~(new_variance > 0.0)):
        case.log_mass = -math.inf


def solve(code: Code, case: View, update_curves: Callable[[], object]) -> None:
    """Applies the active sites, and multiplies `log_mass` by their mass. That is NaN if the posterior is improper."""
    linalg.copy(code, case.posterior, case.cavity)
    intervals = code.cell(0)
    for k in code.range(case.count):
        with code.when(has(_active(case, k).ends.to(INT), Ends.POINT) & (case.log_mass > -math.inf)):
            _condition(code, case, _active(case, k))
    for k in code.range(case.count):
        site = _active(case, k)
        with code.when(~has(site.ends.to(INT), Ends.POINT) & (case.log_mass > -math.inf)):
            site.is_open = _is_open(code, case, site)
            intervals.value += site.is_open
    with code.skippable() as done:
        for _ in code.range((intervals.value + 2 * case.curve_count > 1).select(_PASSES, intervals.value)):
            case.change = 0.0
            for k in code.range(case.count):
                with code.when((_active(case, k).is_open != 0) & (case.log_mass > -math.inf)):
                    _update(code, case, _active(case, k))
            update_curves()
            done(code.value(case.change) < (case.curve_count > 0).select(_CALM_CURVES, _CALM))
