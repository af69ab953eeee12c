"""The search and the integral, on densities whose moments are known."""

import math

import numpy as np
import pytest
from scipy import special, stats

from funfer.runtime.cutset.integral import integrate
from funfer.runtime.cutset.modes import climb
from funfer.runtime.cutset.scans import Allowance, with_other_peaks
from funfer.runtime.cutset.weighted import Weighted, corners, strata

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
AMPLE = Allowance(gentle=16, usual=256, unresolved=30_000)


def first_peak(log_density, size):
    return climb(log_density, np.zeros(size), float(log_density(np.zeros((1, size)))[0]))


def integral_of(log_density, size, is_gentle=True):
    peaks = with_other_peaks(log_density, first_peak(log_density, size), [is_gentle] * size, AMPLE)
    assert peaks.complete
    return integrate(log_density, peaks.modes, 1.0, 20_000, np.random.default_rng(0))


def assert_has(whole, means, sds):
    mean = whole.weights @ whole.points
    assert (mean - means) / sds == pytest.approx(0.0, abs=0.06)
    assert np.sqrt(whole.weights @ np.square(whole.points - mean)) == pytest.approx(sds, rel=0.07)


def log_gamma(u, shapes):
    return (shapes * u - np.exp(u) - special.gammaln(shapes)).sum(axis=1)


@pytest.mark.parametrize("size", [1, 2, 4, 6])
def test_a_skewed_and_correlated_density_needs_no_sampling(size):
    shapes, mixing = np.linspace(2.0, 30.0, size), np.eye(size) + 0.3 * np.tri(size, k=-1)
    found = integral_of(lambda u: log_gamma(u @ np.linalg.inv(mixing).T, shapes), size)
    assert found.effective == math.inf
    assert found.whole.log_mass == pytest.approx(0.0, abs=0.05)
    assert_has(found.whole, mixing @ special.digamma(shapes), np.sqrt(mixing**2 @ special.polygamma(1, shapes)))


@pytest.mark.parametrize("bend", [0.2, 0.6, 2.0])
def test_a_curved_ridge(bend):
    found = integral_of(lambda u: stats.norm.logpdf(u[:, 0]) + stats.norm.logpdf(u[:, 1], bend * u[:, 0] ** 2), 2)
    assert found.whole.log_mass == pytest.approx(0.0, abs=0.05)
    assert_has(found.whole, np.array([0.0, bend]), np.sqrt([1.0, 1.0 + 2.0 * bend**2]))


def test_a_density_with_an_edge():
    found = integral_of(lambda u: stats.halfnorm.logpdf(u[:, 0], -0.5), 1)
    assert found.whole.log_mass == pytest.approx(0.0, abs=0.03)
    assert_has(found.whole, stats.halfnorm.mean(-0.5), stats.halfnorm.std())


def test_two_narrow_peaks_get_their_shares():
    def log_density(u):
        return np.logaddexp(*(math.log(share) + stats.norm.logpdf(u[:, 0], at, 0.02) for share, at in peaks))

    peaks = (0.3, 0.4), (0.7, -1.5)
    whole = integral_of(log_density, 1, is_gentle=False).whole
    assert whole.weights @ (whole.points[:, 0] > 0.0) == pytest.approx(0.3, abs=0.01)


def test_a_search_says_when_it_cannot_resolve_the_peaks():
    def log_density(u):
        return 30.0 * np.sin(977.0 * u[:, 0]) + stats.logistic.logpdf(u[:, 0])

    assert not with_other_peaks(log_density, first_peak(log_density, 1), [False], Allowance(2, 64, 256)).complete


def test_nodes_keep_the_mean_and_the_variance():
    points = np.random.default_rng(0).multivariate_normal([1, 2, 3], [[1, 0.5, 0], [0.5, 2, 0], [0, 0, 9]], 20_000)
    whole = Weighted(points, np.full(len(points), 1 / len(points)), np.zeros(len(points)), 0.0)
    assert_has(strata(whole, 64), points.mean(axis=0), points.std(axis=0))
    assert np.cov(corners(whole).T, ddof=0) == pytest.approx(np.cov(points.T), rel=0.05, abs=0.03)
