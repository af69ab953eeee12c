import functools
import itertools
import math

import mpmath as mp
import numpy as np
import pytest

from funfer.backends.llvm import arithmetic
from funfer.backends.numerics import truncated_gaussian
from funfer.backends.numerics.truncated_gaussian import Tilted, above, between, outside

TOLERANCE = 1e-12
FLUSHED = 1e-290
LARGEST = np.finfo(np.float64).max


def upper_tail(x):
    return mp.ncdf(-x) if abs(x) < 1e6 else (x < 0) + mp.sign(x) * mp.gammainc(0.5, x * x / 2) / (2 * mp.sqrt(mp.pi))


@functools.cache
def closed_form(rule, lower, width=math.inf):
    """The textbook formulas, with enough digits to survive their cancellation."""
    with mp.workdps(40 + int(6 * math.log10(max(1, abs(lower))) - 3 * math.log10(min(1, width)))):
        a, sign = mp.mpf(lower), -1 if rule is outside else 1
        b = 2 * abs(a) + 100 if rule is above else a + width
        inside = upper_tail(a) - upper_tail(b) if a > 0 else upper_tail(-b) - upper_tail(-a)
        mass, rest = (inside, upper_tail(-a) + upper_tail(b))[::sign]
        log_mass = mp.log(mass) if mass < rest else mp.log1p(-rest)
        mean = sign * (mp.npdf(a) - mp.npdf(b)) / mass
        shrinkage = mean**2 - sign * (a * mp.npdf(a) - b * mp.npdf(b)) / mass
        return [float(x) for x in (log_mass, mean, 1 - shrinkage, shrinkage, mean - a)]


@functools.cache
def quadrature(rule, lower, width=math.inf):
    """Integrates over y = x − lower, in units that suit the integrand."""
    with mp.workdps(30):
        a, unit = mp.mpf(lower), mp.mpf(min(width, 1 / max(1, lower)) if rule is not outside else 1)
        steps = [0, 2, 6, 16, 40, 100]
        if rule is outside:
            pieces = [[-step for step in reversed(steps)], [width + mp.mpf(step) for step in steps]]
        else:
            pieces = [sorted({min(step, width / unit) for step in steps})]
        density = functools.cache(lambda s: mp.exp(-s * unit * (a + s * unit / 2)))
        mass, first, second = (
            sum(mp.quad(lambda s, k=k: s**k * density(s), piece, method="gauss-legendre") for piece in pieces)
            for k in range(3)
        )
        gap, variance = unit * first / mass, unit**2 * (second / mass - (first / mass) ** 2)
        return [float(x) for x in (mp.log(mass * unit * mp.npdf(a)), a + gap, variance, 1 - variance, gap)]


def run(tabulate, rule, cases):
    lower, *width = np.transpose(cases)
    return Tilted(*tabulate(rule, lower, *([lower + width[0], width[0]] if width else [])))


def check(tabulate, rule, cases, reference):
    found, expected = run(tabulate, rule, cases), np.transpose([reference(rule, *case) for case in cases])
    absolute = {"log_mass": 1e-14, "gap": 1e-13} if rule is outside else {"log_mass": 1e-30}
    for name, ours, theirs in zip(Tilted._fields, found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=TOLERANCE, atol=absolute.get(name, FLUSHED), err_msg=name)
    np.testing.assert_allclose(found.variance, expected[2], rtol=TOLERANCE)


def shuffled(cases):
    """Mixes the regimes within each vector."""
    return [tuple(case) for case in np.random.default_rng(2).permutation(np.array(cases, dtype=float)).tolist()]


def either_side(x):
    return [x * (1 - 1e-13), x, x * (1 + 1e-13)]


GRID = np.r_[np.linspace(-40, 40, 161), np.linspace(-9, 9, 200), np.geomspace(10, 1e150, 25), -1e3, -1e150]
BOUNDS = shuffled(np.r_[GRID, 1e-300, -1e-300, 1e-9, -1e-9, either_side(8), either_side(-36.7)][:, None])
CENTRES = [0, 1e-9, 0.01, 0.4, 1.1, 2.9, 5, 8.3, 20, 36, 100, 1e4, 1e9]
WIDTHS = [1e-9, 1e-4, 0.05, 0.25, 0.7, 1.5, 2.5, 6, 15, 60, 1e3]
SEAMS = [(c, w) for c in (0, 0.5, 3) for w in either_side(2)]
SEAMS += [(c, w) for c in (3.5, 8, 30, 1e3, 1e9) for drop in (6, 150) for w in either_side(drop / c)]
INTERVALS = shuffled(
    [(side * c - w / 2, w) for c, w in [*itertools.product(CENTRES, WIDTHS), *SEAMS] for side in (1, -1)]
    + [(a, w) for a in (0, -0.3, 100, -100) for w in (1e-150, 1e-30, 1e6)]
    + [(a, w) for a in (1e150, -1e150) for w in (1e-150, 7e-150, 1e-140, 1)]
)


@pytest.mark.slow
def test_above_agrees_with_the_closed_form(tabulate):
    check(tabulate, above, BOUNDS, closed_form)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [between, outside])
def test_intervals_agree_with_the_closed_form(rule, tabulate):
    check(tabulate, rule, INTERVALS, closed_form)


@pytest.mark.parametrize(
    ("rule", "cases"),
    [
        (above, [(-6,), (-1,), (0,), (0.5,), (7.9,), (8.1,), (100,), (1e9,), (1e150,)]),
        (between, [(-0.2, 0.7), (3, 0.7), (-3, 5), (-9, 3), (0.3, 1e-9), (100, 1e-9), (100, 0.7), (-100, 0.1)]),
        (between, [(1e9, 1e-9), (1e9, 1e-8), (2, 1e-150), (1e150, 1e-150), (1e150, 1e-149)]),
        (outside, [(-0.2, 0.7), (0.3, 1e-9), (-3, 5), (2, 3), (-7, 1), (-20, 40.125), (-100, 200.015625)]),
    ],
)
def test_agrees_with_quadrature(rule, cases, tabulate):
    check(tabulate, rule, cases, quadrature)


def test_no_bound_cuts_nothing(tabulate):
    np.testing.assert_array_equal(tabulate(above, [-math.inf]).ravel(), [0, 0, 1, 0, math.inf])


@pytest.mark.parametrize("rule", [between, outside])
def test_mirroring_changes_only_the_sign_of_the_mean(rule, tabulate):
    lower, width = np.transpose(INTERVALS)
    ours, mirrored = (tabulate(rule, a, b, width) for a, b in [(lower, lower + width), (-lower - width, -lower)])
    np.testing.assert_array_equal(ours[:4], mirrored[:4] * [[1], [-1], [1], [1]])


def test_a_rising_bound_raises_the_mean_and_narrows_the_rest(tabulate):
    tilted = Tilted(*tabulate(above, np.r_[np.linspace(-36, 40, 1500), np.geomspace(41, 1e150, 100)]))
    for rising in (-tilted.log_mass, tilted.mean, -tilted.gap):
        assert (np.diff(rising) > 0).all()
    assert (np.diff(tilted.variance) <= 0).all()
    assert (np.diff(tilted.shrinkage) >= 0).all()


@pytest.mark.parametrize("width", [0.01, 0.7, 2, 5])
def test_an_interval_sliding_outwards_presses_the_mean_against_its_bound(width, tabulate):
    tilted = run(tabulate, between, [(centre - width / 2, width) for centre in np.geomspace(0.01, 1e5, 300)])
    for rising in (-tilted.log_mass, tilted.mean, -tilted.variance, -tilted.gap):
        assert (np.diff(rising) > 0).all()


@pytest.mark.parametrize("lower", [-3, 0, 2])
def test_a_widening_interval_gains_mass_mean_and_variance(lower, tabulate):
    tilted = run(tabulate, between, [(lower, width) for width in np.geomspace(1e-9, 5, 300)])
    for rising in (tilted.log_mass, tilted.mean, tilted.variance, tilted.gap):
        assert (np.diff(rising) > 0).all()


def test_inside_and_outside_make_up_the_whole_gaussian(tabulate):
    parts = [run(tabulate, rule, INTERVALS) for rule in (between, outside)]
    moments = sum(np.exp(p.log_mass) * [np.ones_like(p.mean), p.mean, p.variance + p.mean**2] for p in parts)
    np.testing.assert_allclose(moments.T, np.tile([1, 0, 1], (len(INTERVALS), 1)), rtol=0, atol=1e-13)


def test_finite_input_never_gives_nan(tabulate):
    sizes = [5e-324, 1e-300, 1e-160, 1e-9, 1, 8, 37, 1e9, 1e17, 1e154, 1e200, LARGEST / 2, LARGEST]
    bounds = sorted([0.0, *map(float, sizes), *(-float(size) for size in sizes)])
    cases = [(a, b, min(b - a, LARGEST)) for a, b in itertools.combinations(bounds, 2)]
    cases += [(a, a, width) for a in bounds for width in [0, *sizes] if a + float(width) == a]
    inside = Tilted(*tabulate(between, *np.transpose(cases)))
    for tilted in (Tilted(*tabulate(above, bounds)), inside, Tilted(*tabulate(outside, *np.transpose(cases)))):
        assert not np.isnan(tilted).any()
        assert (tilted.variance >= 0).all()
    assert (inside.variance <= 1).all()
    assert (inside.gap >= 0).all()


def test_a_lane_meets_no_subnormal_in_branches_taken_for_others(monkeypatch):
    def always(condition, then, otherwise):
        values = then()
        return arithmetic.rarely(condition, lambda: values, otherwise)

    monkeypatch.setattr(truncated_gaussian, "rarely", always)
    ordinary = [(a, w) for a, w in np.array(INTERVALS) if w > 1e-100 and not 30 < min(abs(a), abs(a + w)) < 37]
    with np.errstate(all="ignore", under="raise"):
        results = [above(a) for (a,) in np.array(BOUNDS) if a == 0 or abs(a) > 1e-100]
        results += [rule(a, a + w, w) for a, w in ordinary for rule in (between, outside)]
    assert not np.isnan(results).any()


def test_bounds_may_be_known_while_tracing(tabulate):
    found = tabulate(lambda upper: between(np.float64(0.5), upper, upper - 0.5), [1.0, 9.0])
    np.testing.assert_allclose(found.T, [closed_form(between, 0.5, width) for width in (0.5, 8.5)], rtol=TOLERANCE)


@pytest.mark.parametrize("rule", [above, between, outside])
def test_calls_no_library(rule, library_calls):
    assert library_calls(rule) == []
