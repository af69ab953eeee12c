"""Chains of Gaussians bind to short rows, and give a Kalman filter's answer."""

import numpy as np
import pytest

import funfer
from funfer.runtime.binder import bind
from funfer.runtime.ep import workspace

VECTOR = """
data readings : real[]
let advance (before: real[]) reading =
    let mean = [| before.[0] + before.[1]; 0.9 * before.[1] |]
    let now = sample (MultivariateGaussian(mean, [| [| 0.5; 0.2 |]; [| 0.2; 0.3 |] |]))
    observe (reading = sample (Gaussian(now.[0], 2.0)))
    now
let start = [| for k in 1 .. 2 -> sample (Gaussian(1.0, 1.0)) |]
let last = (Array.fold advance start readings).[0]
last
"""
INTEGRATED = """
data readings : real[]
let advance (before: real[]) reading =
    let now = [| before.[0] + before.[1]; sample (Gaussian(0.9 * before.[1], 0.3)) |]
    observe (reading = sample (Gaussian(now.[0], 2.0)))
    now
let start = [| for k in 1 .. 2 -> sample (Gaussian(1.0, 1.0)) |]
let last = (Array.scan advance start readings).[Array.length readings].[0]
last
"""


def kalman(readings, noise):
    motion, mean, covariance, log_evidence = np.array([[1.0, 1.0], [0.0, 0.9]]), np.ones(2), np.eye(2), 0.0
    for reading in readings:
        mean, covariance = motion @ mean, motion @ covariance @ motion.T + noise
        surprise, variance = reading - mean[0], covariance[0, 0] + 2.0
        log_evidence -= 0.5 * (np.log(2 * np.pi * variance) + surprise**2 / variance)
        gain = covariance[0] / variance
        mean, covariance = mean + gain * surprise, covariance - variance * np.outer(gain, gain)
    return mean[0], covariance[0, 0], log_evidence


@pytest.mark.parametrize(("text", "noise"), [(VECTOR, [[0.5, 0.2], [0.2, 0.3]]), (INTEGRATED, [[0, 0], [0, 0.3]])])
def test_a_vector_state_has_short_rows(text, noise, monkeypatch):
    bindings = []

    def noting(*arguments, **named):
        bindings.append(bind.bind(*arguments, **named))
        return bindings[-1]

    monkeypatch.setattr(workspace, "bind", noting)
    readings = np.random.default_rng(0).normal(size=100).cumsum()
    posterior = funfer.compile(text, engine="ep").infer(readings=readings)
    found = posterior["last"].mean, posterior["last"].variance, posterior.log_evidence
    assert found == pytest.approx(kalman(readings, np.array(noise)), rel=1e-8)
    for table in (bindings[0].link, bindings[0].equal):
        assert np.diff(table.start[: table.count + 1]).max() <= 6


def test_results_outlive_a_large_heap():
    text = """
data readings : real[]
let advance before reading =
    let now = sample (Gaussian(0.9 * before, 1.0))
    observe (reading = sample (Gaussian(now, 1.0)))
    now
let level = Array.scan advance (sample (Gaussian(0.0, 1.0))) readings
let doubled = [| for reading in readings -> 2.0 * reading |]
level, doubled
"""
    readings = np.random.default_rng(0).normal(size=40_000)
    model = funfer.compile(text, engine="ep")
    long, short = model.infer(readings=readings), model.infer(readings=readings[:200])
    assert np.array_equal(long["doubled"].mean, 2.0 * readings)
    assert long["level"].mean[:100] == pytest.approx(short["level"].mean[:100], abs=1e-10)


SECOND_ORDER = """
data readings : real[]
let advance (last, before) reading =
    let now = sample (Gaussian(1.5 * last - 0.6 * before, 1.0))
    if sample (Bernoulli(0.999999999)) then observe (reading = sample (Gaussian(now, 2.0)))
    else observe (reading = sample (Gaussian(now, 2.1)))
    now, last
let last, _ = Array.fold advance (sample (Gaussian(0.0, 1.0)), sample (Gaussian(0.0, 1.0))) readings
last
"""


def test_gates_along_a_chain_whose_terms_cancel():
    """Taken as independent, the terms would make the prior variance overflow."""
    readings = np.random.default_rng(0).normal(size=1200)
    motion, mean, covariance = np.array([[1.5, -0.6], [1.0, 0.0]]), np.zeros(2), np.eye(2)
    for reading in readings:
        mean, covariance = motion @ mean, motion @ covariance @ motion.T + np.diag([1.0, 0.0])
        gain = covariance[0] / (covariance[0, 0] + 2.0)
        mean, covariance = mean + gain * (reading - mean[0]), covariance - np.outer(gain, covariance[0])
    last = funfer.compile(SECOND_ORDER, engine="ep").infer(readings=readings)["last"]
    assert (last.mean, last.variance) == pytest.approx((mean[0], covariance[0, 0]), rel=1e-6)
