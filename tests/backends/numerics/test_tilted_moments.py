"""Each rule against quadrature of the site times its cavity."""

import mpmath
import numpy as np
import pytest

from funfer.backends.numerics import tilted_moments

CAVITIES = [(0.0, 1.0), (3.0, 0.04), (-7.0, 900.0), (100.0, 1.0), (-100.0, 1.0), (1e4, 1e4)]


def moments(mean, variance, pieces):
    """The log mass, mean and variance of the cavity on a union of intervals."""
    with mpmath.workdps(40):
        sd = mpmath.sqrt(variance)
        sums = [0, 0, 0]
        for lower, upper in pieces:
            nearest = min(max(mean, lower), upper)
            reach = 15 * sd / (1 + abs(nearest - mean) / sd / 5)
            cuts = mpmath.linspace(max(lower, nearest - reach), min(upper, nearest + reach), 7)
            peak = mpmath.npdf(nearest, mean, sd)
            for k in range(3):
                part = mpmath.quad(
                    lambda x, k=k, peak=peak: x**k * mpmath.npdf(x, mean, sd) / peak, cuts, method="gauss-legendre"
                )
                sums[k] += peak * part
        centre = sums[1] / sums[0]
        return float(mpmath.log(sums[0])), float(centre), float(sums[2] / sums[0] - centre**2)


@pytest.mark.parametrize(("mean", "variance"), CAVITIES)
@pytest.mark.parametrize(
    ("name", "parameters", "pieces"),
    [
        ("above", (0.5,), [(0.5, np.inf)]),
        ("between", (-1.0, 2.0, 3.0), [(-1.0, 2.0)]),
        ("between", (0.0, 1e-9, 1e-9), [(0.0, 1e-9)]),
        ("outside", (-1.0, 2.0, 3.0), [(-np.inf, -1.0), (2.0, np.inf)]),
    ],
)
def test_truncations(name, parameters, pieces, mean, variance):
    with np.errstate(all="ignore"):
        tilt = tilted_moments.RULES[name](*map(np.float64, (mean, variance, *parameters)))
    log_mass, centre, spread = moments(mean, variance, pieces)
    assert tilt.log_mass == pytest.approx(log_mass, rel=1e-10, abs=1e-12)
    assert mean + variance * tilt.slope == pytest.approx(centre, abs=1e-11 * (1 + abs(mean)))
    assert variance * tilt.remaining == pytest.approx(spread, rel=1e-9, abs=0)
    assert tilt.curvature * variance + tilt.remaining == pytest.approx(1.0, abs=1e-11)


@pytest.mark.parametrize(("mean", "variance"), CAVITIES)
def test_an_observed_value_is_the_limit_of_a_narrow_interval(mean, variance):
    with np.errstate(all="ignore"):
        tilt = tilted_moments.equal(np.float64(mean), np.float64(variance), np.float64(0.0))
    log_mass, centre, _ = moments(mean, variance, [(-5e-13, 5e-13)])
    assert tilt.log_mass == pytest.approx(log_mass - np.log(1e-12), rel=1e-10)
    assert mean + variance * tilt.slope == pytest.approx(centre, abs=1e-11 * (1 + abs(mean)))
    assert tilt.curvature * variance == pytest.approx(1.0)
