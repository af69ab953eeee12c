"""The points must follow the density that weighs them, or every answer is biased."""

import numpy as np
import pytest
from scipy import special, stats

from funfer.runtime.importance.proposal import Bump, Proposal


def weighed(proposal, target, count):
    points = proposal.points(count, np.random.default_rng(0))
    return points, target.logpdf(points.T) - proposal.log_density(points)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_weights_of_a_density_average_one(size):
    root = np.tril(np.full((size, size), 0.3)) + np.eye(size)
    proposal = Proposal([Bump(0.9, np.ones(size), root), Bump(0.1, np.full(size, -3.0), 0.5 * root)])
    _, log_weights = weighed(proposal, stats.multivariate_t(np.zeros(size), 4.0, df=2), 100_000)
    assert np.exp(log_weights).mean() == pytest.approx(1.0, abs=0.02)


def test_the_spokes_weigh_mass_far_along_an_axis():
    proposal = Proposal([Bump(1.0, np.zeros(2), np.eye(2))])
    _, log_weights = weighed(proposal, stats.multivariate_normal([0.0, 2e4], np.diag([1.0, 2.5e7])), 200_000)
    assert special.logsumexp(log_weights) == pytest.approx(np.log(200_000), abs=0.1)


def test_refitting_finds_a_distant_correlated_peak():
    proposal = Proposal([Bump(1.0, np.zeros(2), np.eye(2))])
    target = stats.multivariate_normal([5.0, -4.0], [[0.04, 0.019], [0.019, 0.01]])
    for _ in range(5):
        proposal = proposal.refitted(*weighed(proposal, target, 600))
    weights = np.exp(weighed(proposal, target, 2000)[1])
    assert weights.mean() ** 2 / np.square(weights).mean() > 0.7
