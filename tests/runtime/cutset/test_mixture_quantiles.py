import pickle

import numpy as np
import pytest
from scipy import stats

from funfer.runtime import schema
from funfer.runtime.answer import Summary
from funfer.runtime.cutset.mixture_quantiles import MixtureQuantiles

LEVELS, ITEM = np.array([0.001, 0.025, 0.3, 0.5, 0.975]), np.array([0])


def component(quantile):
    def of_items(levels, places):
        return np.repeat(quantile(levels)[:, None], len(places), axis=1)

    return Summary(schema.Scalar("real"), "Mixture", (), (), np.zeros(1), np.ones(1), quantile=of_items)


def test_skewed_components():
    first, second = stats.gamma(2.0), stats.beta(2.0, 5.0)
    mixture = MixtureQuantiles([component(first.ppf), component(second.ppf)], np.array([0.3, 0.7]))
    found = mixture(LEVELS, ITEM)[:, 0]
    assert 0.3 * first.cdf(found) + 0.7 * second.cdf(found) == pytest.approx(LEVELS, abs=2e-4)
    assert mixture(np.array([0.0, 1.0]), ITEM)[:, 0] == pytest.approx([0.0, first.isf(1e-15)], abs=0.01)
    assert pickle.loads(pickle.dumps(mixture))(LEVELS, ITEM)[:, 0] == pytest.approx(found, abs=0.01)


def test_a_known_value_beside_a_gaussian():
    law = stats.norm(1.0, 2.0)
    found = MixtureQuantiles([component(np.zeros_like), component(law.ppf)], np.array([0.5, 0.5]))(LEVELS, ITEM)[:, 0]
    assert found[[0, 1, 4]] == pytest.approx(law.ppf([0.002, 0.05, 0.95]))
    assert found[2:4].tolist() == [0.0, 0.0]
