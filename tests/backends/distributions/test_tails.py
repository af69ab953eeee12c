"""Masses of intervals against SciPy."""

import itertools

import numpy as np
import pytest
from scipy import stats

from funfer.backends.distributions.tails import LOG_MASSES

LAWS = [
    ("Gaussian", (1.0, 4.0), stats.norm(1, 2)),
    ("LogNormal", (0.5, 4.0), stats.lognorm(2, scale=np.exp(0.5))),
    ("HalfGaussian", (4.0,), stats.halfnorm(scale=2)),
    ("Gamma", (0.3, 2.0), stats.gamma(0.3, scale=0.5)),
    ("Gamma", (900.0, 2.0), stats.gamma(900, scale=0.5)),
    ("InverseGamma", (3.0, 2.0), stats.invgamma(3, scale=2)),
    ("Exponential", (2.0,), stats.expon(scale=0.5)),
    ("Beta", (40.0, 7.5), stats.beta(40, 7.5)),
    ("Uniform", (0.0, 4.0), stats.uniform(0, 4)),
    ("StudentT", (3.0, 1.0, 2.0), stats.t(3, 1, 2)),
    ("StudentT", (500.0, 1.0, 2.0), stats.t(500, 1, 2)),
    ("Cauchy", (1.0, 2.0), stats.cauchy(1, 2)),
    ("HalfCauchy", (2.0,), stats.halfcauchy(scale=2)),
    ("Laplace", (1.0, 2.0), stats.laplace(1, 2)),
]


@pytest.mark.parametrize(("family", "parameters", "law"), LAWS, ids=[row[0] for row in LAWS])
def test_intervals_in_the_centre_the_tails_and_outside_the_support(tabulate, family, parameters, law):
    points = [-np.inf, -1.0, *law.ppf([1e-30, 1e-4, 0.3, 0.5, 0.8]), *law.isf([1e-4, 1e-12]), np.inf]
    lower, upper = np.array(list(itertools.product(points, points))).T
    with np.errstate(all="ignore"):
        mass = np.where(law.cdf(upper) < 0.6, law.cdf(upper) - law.cdf(lower), law.sf(lower) - law.sf(upper))
        expected = np.log(np.where(lower < upper, mass, 0.0))
    found = tabulate(lambda a, b: LOG_MASSES[family](a, b, *parameters), lower, upper)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-10)


def test_tails_too_small_for_a_float(tabulate):
    found = tabulate(lambda x, shape: LOG_MASSES["Gamma"](x, np.inf, shape, 1.0), [2000.0], [2.0])
    assert found == pytest.approx(np.log(2001) - 2000, rel=1e-13)
