import functools
from math import inf, nan

import mpmath as mp
import numpy as np
import pytest

from funfer.backends.numerics import special

LARGEST, SMALLEST = np.finfo(np.float64).max, 5e-324
POSITIVE = np.r_[SMALLEST, 3 * SMALLEST, np.geomspace(1e-320, 1e308, 150), np.geomspace(1e-22, 1e22, 150), LARGEST]
SIGNED = np.r_[POSITIVE, 0.0, -POSITIVE]


def spread(low, high):
    return np.random.default_rng(1).uniform(low, high, 250)


def around(*points):
    offsets = np.r_[0.0, np.geomspace(2e-16, 0.1, 12)]
    return np.outer(points, np.r_[1 + offsets, 1 - offsets]).ravel()


def erfcx(x):
    if x > 1e10:
        return 1 / (x * mp.sqrt(mp.pi))
    return mp.exp(x * x) * mp.erfc(x) if x > -30 else mp.inf


def log_normal_cdf(x):
    return mp.log1p(-mp.ncdf(-min(x, 50))) if x > 0 else mp.log(erfcx(-x / mp.sqrt(2)) / 2) - x * x / 2


EXPONENTS = np.r_[SIGNED, spread(-750, 712), spread(-2, 2), around(709.782712893384, -745.1332191019411, -708.4, -40)]
DEVIATES = np.r_[SIGNED, spread(-40, 40), spread(-9, 9), around(8, -8, 8 / 2**0.5, -26.6287, 38.4)]
SHAPES = np.r_[POSITIVE, spread(0, 3), spread(0, 20), around(1, 2, 8, 1.4616321449683623, 2.55e305)]
CASES = {
    special.exp: (lambda x: mp.exp(min(max(x, -800), 800)), EXPONENTS),
    special.expm1: (lambda x: mp.expm1(min(max(x, -800), 800)), EXPONENTS),
    special.log: (mp.log, np.r_[POSITIVE, spread(0, 4), around(1, 2**0.5, 0.5**0.5, 2.0**-1022)]),
    special.log1p: (mp.log1p, np.r_[SIGNED[SIGNED > -1], spread(-1, 3), around(1, 2**0.5 - 1, 0.5**0.5 - 1)]),
    special.log_normal_cdf: (log_normal_cdf, DEVIATES),
    special.lgamma: (mp.loggamma, SHAPES),
    special.digamma: (mp.digamma, SHAPES),
}
LIMITS = {
    special.exp: {-inf: 0, 0: 1, inf: inf},
    special.expm1: {-inf: -1, 0: 0, inf: inf},
    special.log: {-inf: nan, -1: nan, -SMALLEST: nan, 0: -inf, 1: 0, inf: inf},
    special.log1p: {-inf: nan, -2: nan, -1: -inf, 0: 0, inf: inf},
    special.log_normal_cdf: {-inf: -inf, inf: 0},
    special.lgamma: {-0.5: nan, 0: inf, 1: 0, 2: 0, inf: inf},
    special.digamma: {-0.5: nan, 0: -inf, inf: inf},
}


def each(functions):
    return pytest.mark.parametrize("function", functions, ids=lambda function: function.__name__)


@functools.cache
def truth(function):
    reference, points = CASES[function]
    with mp.workdps(40):
        return np.array([float(reference(mp.mpf(x))) for x in points])


@each(CASES)
def test_agrees_with_mpmath_over_the_whole_range(function, tabulate):
    np.testing.assert_allclose(tabulate(function, CASES[function][1]), truth(function), rtol=4e-15, atol=SMALLEST)


@each(LIMITS)
def test_limits_are_exact_and_nan_is_passed_on(function, tabulate):
    limits = LIMITS[function]
    np.testing.assert_array_equal(tabulate(function, [*limits, nan]), [*limits.values(), nan])


@each([special.expm1, special.log1p])
def test_tiny_arguments_come_back_whole(function, tabulate):
    points = np.array([-0.0, 0.0, SMALLEST, -SMALLEST, 1e-200])
    assert tabulate(function, points).tobytes() == points.tobytes()


def test_log_add_agrees_with_mpmath(tabulate):
    a, b = (grid.ravel() for grid in np.meshgrid(*[[-1e5, -800, -700, -30, -2, 0, 1e-9, 0.3, 5, 36, 800, 1e5]] * 2))
    with mp.workdps(400):
        expected = [float(mp.log(mp.exp(x) + mp.exp(y))) for x, y in zip(a, b, strict=True)]
    np.testing.assert_allclose(tabulate(special.log_add, a, b), expected, rtol=4e-15)


def test_log_add_at_its_limits(tabulate):
    a, b, expected = np.transpose(
        [
            (-inf, -inf, -inf),
            (-inf, 3, 3),
            (inf, inf, inf),
            (inf, -inf, inf),
            (LARGEST, -LARGEST, LARGEST),
            (nan, 1, nan),
        ]
    )
    np.testing.assert_array_equal(tabulate(special.log_add, a, b), expected)
    np.testing.assert_array_equal(tabulate(special.log_add, b, a), expected)


@each(CASES)
def test_no_subnormal_arises_on_the_way_to_an_ordinary_result(function):
    points = CASES[function][1]
    ordinary = (abs(points) > 1e-290) & (abs(points) < 1e290) & (abs(truth(function)) > 1e-290)
    with np.errstate(all="ignore", under="raise"):
        results = [function(x) for x in points[ordinary]]
    np.testing.assert_allclose(results, truth(function)[ordinary], rtol=4e-15)


@each([*CASES, special.log_add])
def test_calls_no_library(function, library_calls):
    assert library_calls(function) == []


def test_a_library_call_would_be_noticed(library_calls):
    assert library_calls(lambda x: x.code.intrinsic("exp", x))
