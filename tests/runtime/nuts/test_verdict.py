import numpy as np
import pytest
from scipy.signal import lfilter

from funfer.runtime import schema
from funfer.runtime.abi.plan import ForwardResult
from funfer.runtime.answer import MarkovChains
from funfer.runtime.nuts.verdict import judged


def noise(*shape):
    return np.random.default_rng(len(shape)).standard_normal(shape)


def verdict_on(draws, base="real", log_density=None, acceptance=0.8):
    log_density = noise(*draws.shape[:2]) if log_density is None else log_density
    result = ForwardResult("x", schema.Scalar(base), (None,), None)
    statistics = {"lp": log_density, "acceptance_rate": np.broadcast_to(acceptance, draws.shape[:2])}
    return judged(MarkovChains({"x": draws}, statistics), [result], ["x"])


def test_a_tail_in_which_most_steps_are_refused_is_doubted():
    draws = noise(4, 1000, 1)
    assert not verdict_on(draws).is_sticky
    verdict = verdict_on(draws, acceptance=np.where(draws[..., 0] < -1.8, 0.1, 0.9))
    assert verdict.is_sticky and "a tail of `x`" in verdict.doubt


def test_independent_draws_are_enough_for_reals_but_not_yet_for_probabilities():
    draws = noise(4, 1000, 50)
    assert verdict_on(draws).doubt == ""
    assert "needs 5,000" in verdict_on(draws > 0.0, "bool").doubt


def test_one_slow_item_is_found_among_many():
    draws = noise(4, 1000, 500)
    draws[..., 317] = lfilter([1.0], [1.0, -0.8], draws[..., 317])
    verdict = verdict_on(draws)
    assert verdict.effective == pytest.approx(4000 * 0.2 / 1.8, rel=0.3)
    assert verdict.shortfall > 2.0 and "`x`" in verdict.doubt


def test_one_item_on_which_the_chains_disagree_is_found():
    draws = noise(4, 1000, 500)
    draws[2, :, 41] += 3.0
    assert verdict_on(draws).r_hat > 1.3


def test_a_heavy_tail_and_a_constant_are_doubted():
    assert "far draws" in verdict_on(np.random.default_rng(0).standard_cauchy((4, 1000, 1))).doubt
    assert "one value" in verdict_on(np.zeros((4, 1000, 1))).doubt


def test_a_disagreement_that_no_result_shows_is_doubted():
    assert "log density" in verdict_on(noise(4, 1000, 1), log_density=noise(4, 1000) + np.arange(4)[:, None]).doubt
