"""The Gaussian posterior inside one case of a gate: observed points exactly, then EP among the intervals.

Each site is a function of one form u = aᵀ x, so it changes the posterior N(m, Σ) along the *direction* d = Σ a. If the
log of its mass has the slope g and the curvature c in the mean of u, then m gains g d and Σ loses c d dᵀ.
"""

import math
from collections.abc import Callable, Iterator

from funfer.backends.binder.events import contains, has, intersect
from funfer.backends.ep.rows import last_variable, parameter, terms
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

FIXED = 1e-13  # a form with less than this fraction of its cavity's variance is a constant
_LEAST_CAVITY = 1e-9  # of the posterior's precision; with less, a site is so narrow that nothing else has a say
_MOST_PASSES = 200
_TOLERANCE, _NONLINEAR_TOLERANCE = 1e-8, 1e-5  # on the largest change in a pass


class Case(Struct):
    """The sites that hold in one case, and what they make of the gate's cavity."""

    rows: FormTable  # the table `gated`
    place: Ints  # by variable, its position in the matrices
    constraint_place: Ints  # as in `Gates`
    cavity: linalg.VectorMoments
    posterior: linalg.VectorMoments
    direction: Reals  # of the form that was last measured
    sites: Reals  # each an `ActiveSite`
    site_count: int
    nonlinear_sites: Reals
    nonlinear_count: int
    log_mass: float
    largest_change: float  # in this pass, of a form's mean in sds plus the relative one of its variance


def _site(case: View, k: Value) -> View:
    return View(ActiveSite, (case.sites + k * len(ActiveSite.fields)).address)


def _sites(code: Code, case: View) -> Iterator[View]:
    """Loops over the active sites, for as long as the case is possible."""
    for k in code.range(case.site_count):
        with code.when(case.log_mass > -math.inf):
            yield _site(case, k)


@subroutine
def activate(code: Code, case: View, row: Value) -> None:
    """Adds a row of `gated` to the case, or narrows an earlier one on the same form, so that neither counts twice."""
    site = _site(case, case.site_count)
    for name, kind in ActiveSite.fields.items():
        if name in PARAMETERS["gated"]:
            setattr(site, name, parameter(case.rows, "gated", row, name))
        else:
            setattr(site, name, 0.0 if kind is float else 0)
    site.row = row
    with code.when((site.site >= 0.0) & (site.stand_in == 0.0)):
        # The place may be left over from another case, so it is believed only if the site there agrees.
        place = case.constraint_place + site.site.to(INT)
        is_in_use = place[0] < case.site_count
        earlier = _site(case, is_in_use.select(place[0], case.site_count))
        with code.when(is_in_use & (earlier.site == site.site) & (earlier.stand_in == 0.0)):
            can_hold = intersect(code, View(Interval, earlier.address), View(Interval, site.address)) != 0
            case.log_mass += can_hold.select(0.0, -math.inf)
            code.leave()
        place[0] = case.site_count
    case.site_count += 1


def solve(code: Code, case: View, update_nonlinear_sites: Callable[[], None]) -> None:
    """Applies the active sites, and adds their log mass to `log_mass`. That is NaN if the posterior is improper."""
    linalg.copy(code, case.posterior, case.cavity)
    for site in _sites(code, case):
        with code.when(has(site.ends.to(INT), Ends.POINT)):
            _condition_on_point(code, case, site)
    intervals = code.cell(0)
    for site in _sites(code, case):
        with code.when(~has(site.ends.to(INT), Ends.POINT)):
            site.needs_ep = _weigh_if_decided(code, case, site)
            intervals.value += site.needs_ep

    # One interval alone is exact after one update.
    has_nonlinear_sites = case.nonlinear_count > 0
    passes = ((intervals.value > 1) | has_nonlinear_sites).select(_MOST_PASSES, intervals.value)
    with code.skippable() as stop_if:
        for _ in code.range(passes):
            case.largest_change = 0.0
            for site in _sites(code, case):
                with code.when(site.needs_ep != 0):
                    _update_interval(code, case, site)
            update_nonlinear_sites()
            stop_if(case.largest_change < has_nonlinear_sites.select(_NONLINEAR_TOLERANCE, _TOLERANCE))


@subroutine
def measure(code: Code, case: View, rows: View, site: View) -> None:
    """Sets the `mean`, `variance` and `scale` of the site's form, and the case's `direction`."""
    posterior, direction = case.posterior, case.direction
    site.mean = site.variance = site.scale = 0.0
    for j in code.range(posterior.stride):
        direction[j] = 0.0
    for variable, a in terms(code, rows, site.row):
        i = case.place[variable]
        linalg.add(code, direction, a, linalg.row(posterior, i), posterior.stride)
        site.mean += a * posterior.vector[i]
        site.scale += a * a * linalg.row(case.cavity, i)[i]
    for variable, a in terms(code, rows, site.row):
        site.variance += a * direction[case.place[variable]]


def _is_fixed(site: View) -> Value:
    is_fixed: Value = site.variance <= FIXED * site.scale
    return is_fixed


def _log_indicator(site: View) -> Value:
    """Whether a form that the points have fixed lies in the site's interval. Within rounding of an end, it is there."""
    rounding = 1e-9 * sqrt(site.scale) + 1e-13 * abs(site.mean)
    x = (abs(site.mean - site.upper) <= rounding).select(site.upper, site.mean)
    x = (abs(site.mean - site.lower) <= rounding).select(site.lower, x)
    return contains(site.lower, site.upper, site.ends.to(INT), x).select(0.0, -math.inf)


@subroutine
def _condition_on_point(code: Code, case: View, site: View) -> None:
    measure(code, case, case.rows, site)
    with code.when((site.noise == 0.0) & _is_fixed(site)):
        case.log_mass += _log_indicator(site)
        code.leave()
    tilt = tilted_moments.exact(site.mean, maximum(site.variance, 0.0) + site.noise, site.lower, site.log_scale)
    linalg.move(code, case.posterior, case.direction, code.value(tilt.slope), code.value(tilt.curvature))
    case.log_mass += tilt.log_mass
    with code.when(site.stand_in > 0.0):
        _divide_out_stand_in(code, case, site)


def _divide_out_stand_in(code: Code, case: View, site: View) -> None:
    """The row defines its last variable, so the prior N(0, s) that stood in for that definition is divided out.

    If the variable is N(m, v), the mean of 1 / N(x; 0, s) is s √(2π / (s − v)) exp(m² / 2 (s − v)). Its logarithm has
    the slope m / (s − v) and the curvature −1 / (s − v).
    """
    i = case.place[last_variable(case.rows, site.row)]
    for j in code.range(case.posterior.stride):
        case.direction[j] = linalg.row(case.posterior, i)[j]
    mean, excess = case.posterior.vector[i], site.stand_in - case.direction[i]
    linalg.move(code, case.posterior, case.direction, mean / excess, -1.0 / excess)
    case.log_mass += log(site.stand_in) + 0.5 * (LOG_TWO_PI - log(excess) + mean * mean / excess)


@subroutine
def _write_truncation(code: Code, site: View, mean: Value, variance: Value, out: Pointer) -> None:
    """Writes the fields of the interval's `Tilt`. An upper bound alone is a lower bound on minus the form."""
    for is_bounded in code.either(is_finite(site.lower) & is_finite(site.upper)):
        if is_bounded:
            tilt = tilted_moments.between(mean, variance, site.lower, site.upper, site.width)
        else:
            sign = is_finite(site.lower).select(1.0, -1.0)
            tilt = tilted_moments.above(sign * mean, variance, is_finite(site.lower).select(site.lower, -site.upper))
            tilt = tilt._replace(slope=sign * tilt.slope)
        for k, value in enumerate(tilt):
            out[k] = value


def _truncate(code: Code, site: View, mean: Value, variance: Value) -> Tilt:
    """The variance is the form's, without the site's noise."""
    out = code.scratch(REAL, len(Tilt._fields))
    _write_truncation(code, site, mean, variance + site.noise, out)
    return Tilt(*(out[k] for k in range(len(Tilt._fields))))


@subroutine
def _weigh_if_decided(code: Code, case: View, site: View) -> int:
    """Weighs an interval that is empty, or whose form the points have fixed. Returns 1 if it needs EP instead."""
    measure(code, case, case.rows, site)
    with code.when((site.noise == 0.0) & _is_fixed(site)):
        case.log_mass += _log_indicator(site)
        code.leave()
    with code.when(~((site.width > 0.0) & (site.lower <= site.upper))):
        case.log_mass = -math.inf
        code.leave()
    with code.when(_is_fixed(site)):
        case.log_mass += _truncate(code, site, site.mean, code.value(0.0)).log_mass
        code.leave()
    return 1


@subroutine
def _update_interval(code: Code, case: View, site: View) -> None:
    """One EP update. `log_mass` is the integral of the cavity times the scaled messages, so it is kept up to date."""
    measure(code, case, case.rows, site)
    mean, variance = site.mean, site.variance

    # Divide by the old message, whose own mass under the cavity is message × cavity / posterior at any point.
    from_anchor = mean - site.anchor
    slope_at_mean = site.slope - site.precision * from_anchor
    cavity_fraction = 1.0 - site.precision * variance
    code.leave_if(cavity_fraction < _LEAST_CAVITY)
    cavity_variance = variance / cavity_fraction
    cavity_mean = mean - cavity_variance * slope_at_mean
    log_message_at_mean = site.level + 0.5 * from_anchor * (site.slope + slope_at_mean)
    old_log_mass = log_message_at_mean - log_site_at_mean(1.0 / variance, cavity_mean, cavity_variance, mean)

    # The new message is anchored at the tilted mean, and scaled to have the interval's mass.
    tilt = _truncate(code, site, cavity_mean, cavity_variance)
    variance_kept = tilt.remaining + tilt.curvature * site.noise
    new_mean, new_variance = cavity_mean + cavity_variance * tilt.slope, variance_kept * cavity_variance
    site.anchor = new_mean
    site.precision = tilt.curvature / variance_kept
    site.slope = tilt.slope
    site.level = tilt.log_mass + log_site_at_mean(1.0 / new_variance, cavity_mean, cavity_variance, site.anchor)
    case.log_mass += tilt.log_mass - old_log_mass

    step, shrinkage = site.anchor - mean, 1.0 - new_variance / variance
    linalg.move(code, case.posterior, case.direction, step / variance, shrinkage / variance)
    case.largest_change = maximum(abs(step) / sqrt(variance) + abs(shrinkage), case.largest_change)

    # Intervals that contradict each other squeeze a form to a point, which one alone does only if it is that narrow.
    is_squeezed = (new_variance < FIXED * site.scale) & (new_variance < 1e-4 * site.width * site.width)
    was_narrow = variance < 1e-8 * site.scale
    with code.when((is_squeezed & was_narrow) | ~(new_variance > 0.0)):
        case.log_mass = -math.inf
