"""Animals counted on several visits, whose number has no greatest value, against a sum on a grid."""

import numpy as np
import pytest
from scipy import stats

import funfer
from funfer.runtime.density import cuts
from funfer.runtime.errors import InferenceError

MODEL = """data sites : int[][]
let rate = sample (Gamma(2.0, rate = 0.05))
let count visits =
    let n = sample (Poisson(rate))
    for seen in visits do observe (seen = sample (Binomial(n, 0.4)))
    n
let present = Array.map count sites
rate, present"""


@pytest.mark.slow
@pytest.mark.parametrize("sites", [[[2, 1], [0, 3], []], [[12, 9], [15, 11]], [[52, 61], [48]]])
def test_the_cut_widens_until_it_does_not_matter(sites):
    rates, ns = np.arange(0.05, 400.0, 0.1), np.arange(700)
    joints = [stats.poisson.pmf(ns, rates[:, None]) * stats.binom.pmf(np.c_[x], ns, 0.4).prod(axis=0) for x in sites]
    others = stats.gamma.pdf(rates, 2.0, scale=20.0) * np.prod([joint.sum(axis=1) for joint in joints[1:]], axis=0)
    posterior = others[:, None] * joints[0]

    found = funfer.compile(MODEL, engine="nuts").infer(sites=sites)
    for draws, values, axis in ((found.rate, rates, 1), (found.present[0], ns, 0)):
        mean = np.average(values, weights=posterior.sum(axis=axis))
        sd = np.average((values - mean) ** 2, weights=posterior.sum(axis=axis)) ** 0.5
        assert (draws.mean, draws.sd) == pytest.approx((mean, sd), abs=0.1 * sd)


@pytest.mark.slow
def test_a_count_beyond_the_last_cut_is_refused(monkeypatch):
    monkeypatch.setattr(cuts, "LAST_CUT", 64)
    with pytest.raises(InferenceError, match="needs values over 64") as caught:
        funfer.compile(MODEL, engine="nuts").infer(sites=[[100]])
    assert "Poisson(rate)" in str(caught.value)
