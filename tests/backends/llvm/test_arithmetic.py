import math

import numpy as np
import pytest

from funfer.backends.llvm import arithmetic

POINTS = np.array([-1e9, -2.5, -1.5, -0.3, 0.0, 0.5, 0.7, 3.0, 1e15 + 0.25])


@pytest.mark.parametrize(
    ("ours", "theirs"), [(arithmetic.absolute, np.abs), (arithmetic.floor, np.floor), (arithmetic.nearest, np.rint)]
)
def test_agrees_with_numpy(ours, theirs, tabulate):
    np.testing.assert_array_equal(tabulate(ours, POINTS), theirs(POINTS))


@pytest.mark.parametrize("bound", [arithmetic.minimum, arithmetic.maximum])
def test_a_comparison_with_nan_gives_the_second_argument(bound, tabulate):
    np.testing.assert_array_equal(tabulate(bound, [math.nan, 1.0], [2.0, math.nan]), [2.0, math.nan])


@pytest.mark.parametrize("terms", [2, 3, 6, 7])
def test_polynomial(terms, tabulate):
    coefficients, x = [3.0, -1.0, 4.0, 1.0, -5.0, 9.0, 2.0][:terms], np.arange(-4.0, 5.0)
    found = tabulate(lambda x: arithmetic.polynomial(coefficients, x), x)
    np.testing.assert_array_equal(found, np.polyval(coefficients[::-1], x))


def test_every_exponent_can_be_made_and_split_off(tabulate):
    k = np.arange(-1022, 1024)
    np.testing.assert_array_equal(tabulate(arithmetic.power_of_two, k), np.ldexp(1.0, k))
    np.testing.assert_array_equal(tabulate(arithmetic.split_exponent, np.ldexp(1.75, k)), [np.full(len(k), 1.75), k])


def test_rarely_changes_only_the_lanes_that_ask(tabulate):
    def formula(x):
        return tuple(arithmetic.rarely(x > 20.0, lambda: (arithmetic.sqrt(x), 7.0), (x, 0.0)))

    x = np.arange(48.0)
    np.testing.assert_array_equal(tabulate(formula, x), [np.where(x > 20, np.sqrt(x), x), 7 * (x > 20)])
