"""Each log density against SciPy's, and each conjugate statistic against the density."""

import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from funfer.backends.distributions.conjugacy import CONJUGATES
from funfer.backends.distributions.densities import LOG_DENSITIES

COUNTS, REALS = [-1.0, 0.0, 1.0, 3.0, 7.0, 8.0], [-2.0, 1e-3, 0.3, 0.9, 2.5, 80.0]
CASES = {
    ("Bernoulli", "p"): ([0.0, 1.0], [0.3], stats.bernoulli(0.3)),
    ("Bernoulli", "logit"): ([0.0, 1.0], [-2.0], stats.bernoulli(special.expit(-2.0))),
    ("Binomial", "p"): (COUNTS, [7.0, 0.3], stats.binom(7, 0.3)),
    ("Binomial", "logit"): (COUNTS, [7.0, 1.5], stats.binom(7, special.expit(1.5))),
    ("Poisson", "rate"): (COUNTS, [2.5], stats.poisson(2.5)),
    ("Geometric", "p"): (COUNTS, [0.2], stats.geom(0.2, loc=-1)),
    ("DiscreteUniform", "n"): (COUNTS, [7.0], stats.randint(0, 7)),
    ("Categorical", "weights"): ([1.0], [2.0, 8.0], stats.bernoulli(0.25)),
    ("Gaussian", "variance"): (REALS, [1.0, 4.0], stats.norm(1.0, 2.0)),
    ("LogNormal", "variance"): (REALS, [1.0, 4.0], stats.lognorm(2.0, scale=np.e)),
    ("HalfGaussian", "variance"): (REALS, [4.0], stats.halfnorm(scale=2.0)),
    ("Gamma", "rate"): (REALS, [2.5, 4.0], stats.gamma(2.5, scale=0.25)),
    ("InverseGamma", "scale"): (REALS, [2.5, 4.0], stats.invgamma(2.5, scale=4.0)),
    ("Exponential", "rate"): (REALS, [4.0], stats.expon(scale=0.25)),
    ("Beta", "b"): (REALS, [0.5, 3.0], stats.beta(0.5, 3.0)),
    ("Uniform", "hi"): (REALS, [0.1, 3.0], stats.uniform(0.1, 2.9)),
    ("StudentT", "scale"): (REALS, [3.0, 1.0, 2.0], stats.t(3.0, 1.0, 2.0)),
    ("Cauchy", "scale"): (REALS, [1.0, 2.0], stats.cauchy(1.0, 2.0)),
    ("HalfCauchy", "scale"): (REALS, [2.0], stats.halfcauchy(scale=2.0)),
    ("Laplace", "scale"): (REALS, [1.0, 2.0], stats.laplace(1.0, 2.0)),
}


def log_density(spelling, *arguments):
    with np.errstate(all="ignore"):
        return LOG_DENSITIES[spelling](*map(np.float64, arguments))


@pytest.mark.parametrize("spelling", LOG_DENSITIES, ids="-".join)
def test_log_density(spelling):
    values, parameters, law = CASES[spelling]
    expected = law.logpmf(values) if hasattr(law.dist, "pmf") else law.logpdf(values)
    np.testing.assert_allclose([log_density(spelling, x, *parameters) for x in values], expected, rtol=1e-12)


def test_certain_outcomes():
    assert log_density(("Binomial", "p"), 4, 4, 1.0) == log_density(("Poisson", "rate"), 0, 0.0) == 0.0
    assert log_density(("Binomial", "p"), 3, 4, 1.0) == log_density(("Poisson", "rate"), 1, 0.0) == -np.inf


@pytest.mark.parametrize("n", [100_001, 10**9, 10**15])
def test_large_counts_keep_their_digits(n):
    with mp.workdps(50):
        for k, p in ((1, 1 / n), (n // 3 + 700, 1 / 3), (n // 2, 0.01), (n - 2, 1 - 2**-40)):
            expected = mp.log(mp.binomial(n, k)) + k * mp.log(p) + (n - k) * mp.log1p(-p)
            assert log_density(("Binomial", "p"), k, n, p) == pytest.approx(float(expected), rel=1e-9)
        for rate in (n, n + 3 * n**0.5, 2.0):
            expected = n * mp.log(rate) - rate - mp.loggamma(n + 1)
            assert log_density(("Poisson", "rate"), n, rate) == pytest.approx(float(expected), rel=1e-9)


def test_student_t_tends_to_the_gaussian():
    assert log_density(("StudentT", "scale"), 1.5, 1e15, 0.0, 1.0) == pytest.approx(stats.norm.logpdf(1.5), abs=1e-12)


@pytest.mark.parametrize("spelling", CONJUGATES, ids="-".join)
def test_conjugate_statistics(spelling):
    values, (*others, scale), _ = CASES[spelling]
    (kind, statistics), x = CONJUGATES[spelling], values[min(3, len(values) - 1)]
    first, second = statistics(*map(np.float64, (x, *others, scale)))
    rest = []
    for u in (0.2, 0.45, 0.7):
        parameter = {"beta": u, "gamma": scale * u, "inverse": scale / u}[kind]
        varying = first * np.log(u) + second * (np.log1p(-u) if kind == "beta" else -u)
        rest.append(log_density(spelling, x, *others, parameter) - varying)
    assert np.ptp(rest) < 1e-12
