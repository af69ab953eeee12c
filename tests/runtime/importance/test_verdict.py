import numpy as np
import pytest

from funfer.runtime.importance.verdict import Need, shortfall


def test_equal_weights_are_worth_their_number():
    assert shortfall(np.full(1000, 1e-3), Need(2500, 1500)) == pytest.approx(2.5)


def test_a_tail_on_a_few_heavy_points_falls_short_though_the_whole_is_enough():
    weights = np.concatenate([np.full(10, 0.003), np.full(10_000, 0.97e-4)])
    assert 1.0 / (weights @ weights) > 5000
    assert shortfall(weights, Need(2500, 1500)) == pytest.approx(1500 * 0.003)
