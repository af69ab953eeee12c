"""The conjugate variables' kernels, at lengths on both sides of a whole vector."""

import mpmath
import numpy as np
import pytest

from funfer.backends.engines.catalogue import LIBRARY
from funfer.runtime.abi import LANES
from funfer.runtime.abi.conjugates import Counts


@pytest.mark.parametrize("count", [1, LANES - 1, LANES, LANES + 1, 3 * LANES + 5])
def test_digammas_fill_their_results_and_nothing_beyond(count):
    counts, results = np.geomspace(0.01, 1e6, count), np.full(count + LANES, 7.0)
    LIBRARY["vmp digammas"](Counts(count=count, counts=counts, results=results))
    assert results[:count] == pytest.approx([float(mpmath.digamma(x)) for x in counts], rel=1e-11, abs=1e-11)
    assert np.all(results[count:] == 7.0)


def test_a_shard_of_dirichlets_leaves_the_others_alone():
    start = np.array([0, 3, 5, 45, 47])
    counts, results = np.random.default_rng(0).gamma(1.0, size=47), np.full(47, 7.0)
    LIBRARY["vmp dirichlets"](Counts(count=2, counts=counts, results=results, start=start[1:], totals=np.empty(2)))
    expected = [mpmath.digamma(x) - mpmath.digamma(own.sum()) for own in (counts[3:5], counts[5:45]) for x in own]
    assert results[3:45] == pytest.approx(np.array(expected, float), rel=1e-10, abs=1e-10)
    assert np.all(np.delete(results, np.s_[3:45]) == 7.0)
