"""A small sample of the calibration suite, and tests of the suite's own parts."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

sys.path.append(str(Path(__file__).parents[2]))  # the benchmarks are not installed

from benchmarks.calibration.classes import CLASSES, SIZES, generate, trial
from benchmarks.calibration.problem import Problem
from benchmarks.calibration.promise import breaches
from benchmarks.calibration.truth import importance_sample


def assert_calibrated(name, sizes, seeds):
    trials = [trial(generate(name, rows, seed), "ep") for rows in sizes for seed in seeds]
    vouched = [outcome for outcome in trials if outcome.is_vouched_for]
    assert vouched
    assert [outcome.breaches for outcome in vouched if outcome.breaches] == []


@pytest.mark.parametrize("name", ["ratings", "linear, unknown noise", "logistic and binomial", "counts"])
def test_a_checked_answer_keeps_the_promise(name):
    assert_calibrated(name, sizes=(8, 200), seeds=range(3))


@pytest.mark.slow
@pytest.mark.parametrize("name", CLASSES)
def test_a_checked_answer_keeps_the_promise_in_every_class(name):
    assert_calibrated(name, SIZES, seeds=range(3))


def test_the_truth_finds_a_narrow_and_skewed_posterior_from_far_away():
    true = stats.loggamma(2.0, loc=40.0, scale=0.01)
    rng = np.random.default_rng(0)
    draws, weights = importance_sample(rng, lambda w: true.logpdf(w[:, 0]), [0.0], [30.0])
    levels = np.array([0.025, 0.5, 0.975])
    np.testing.assert_allclose(weights @ (draws < true.ppf(levels)), levels, atol=0.01)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({}, None),
        ({"mean": 0.3}, "mean"),
        ({"sd": 0.75}, "sd over"),
        ({"interval": lambda _: (-2.5, 1.96)}, "below"),
        ({"interval": lambda _: (-1.96, 1.6)}, "above"),
    ],
)
def test_each_breach_of_a_real_is_found(change, complaint):
    draws = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    marginal = SimpleNamespace(**{"mean": 0.2, "sd": 1.2, "interval": lambda _: (-1.96, 1.96), **change})
    found = breaches({"x": marginal}, Problem("", {}, {"x": draws}, np.full(2000, 1 / 2000)))
    assert [complaint in breach for breach in found] == ([True] if complaint else [])


@pytest.mark.parametrize(("true", "given", "is_kept"), [(0.5, 0.52, True), (0.5, 0.54, False), (0.04, 0.06, False)])
def test_a_small_probability_is_held_closer(true, given, is_kept):
    problem = Problem("", {}, {"x": np.array([True, False])}, np.array([true, 1.0 - true]))
    assert (breaches({"x": SimpleNamespace(mean=given)}, problem) == []) == is_kept
