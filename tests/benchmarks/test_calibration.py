"""A small sample of the calibration suite, and tests of the suite's own parts."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

sys.path.append(str(Path(__file__).parents[2]))  # the benchmarks are not installed

from benchmarks.calibration.classes import CLASSES, OF_EP, SIZES, Trial, generate, trial
from benchmarks.calibration.grids import grid_sample
from benchmarks.calibration.problem import Problem
from benchmarks.calibration.promise import breaches
from benchmarks.calibration.ranks import ranks, uniformity
from benchmarks.calibration.truth import importance_sample


def assert_calibrated(name, sizes, seeds, engine="ep"):
    trials = [trial(generate(name, rows, seed), engine) for rows in sizes for seed in seeds]
    vouched = [outcome for outcome in trials if outcome.is_vouched_for]
    assert vouched
    assert [outcome.breaches for outcome in vouched if outcome.breaches] == []


@pytest.mark.parametrize("name", ["ratings", "linear, unknown noise", "logistic and binomial", "counts"])
def test_a_checked_answer_keeps_the_promise(name):
    assert_calibrated(name, sizes=(8, 200), seeds=range(3))


@pytest.mark.slow
@pytest.mark.parametrize("name", OF_EP)
def test_a_checked_answer_keeps_the_promise_in_every_class(name):
    assert_calibrated(name, SIZES, seeds=range(3))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CLASSES if name not in OF_EP])
def test_auto_keeps_the_promise_beyond_the_classes_of_ep(name):
    assert_calibrated(name, sizes=(1, 8), seeds=[0], engine="auto")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows", "seed"),
    [("mixture", 200, 4), ("outliers", 1, 0), ("outliers", 1, 9), ("change point", 8, 3)],
    ids=["a faint far peak", "a funnel with divergences", "a funnel without them", "a change that is all but certain"],
)
def test_no_false_claim_is_made(name, rows, seed):
    outcome = trial(generate(name, rows, seed), "auto")
    assert outcome.keeps_promise or not outcome.is_vouched_for


def test_a_grid_gives_the_draws_of_a_narrow_posterior():
    first, second = stats.gamma(3.0, scale=0.1), stats.norm(5.0, 0.2)
    draws = grid_sample(np.random.default_rng(0), lambda a, b: first.logpdf(a) + second.logpdf(b), (0, 20), (-10, 10))
    assert min(stats.kstest(draws[0], first.cdf).pvalue, stats.kstest(draws[1], second.cdf).pvalue) > 0.01


@pytest.mark.parametrize(("sd", "is_uniform"), [(1.0, True), (0.6, False)])
def test_the_ranks_show_an_engine_that_is_too_sure(sd, is_uniform):
    rng = np.random.default_rng(0)
    posterior = SimpleNamespace(sample=lambda count: {"x": rng.normal(0.0, sd, count)})
    problems = [Problem("", {}, {}, np.empty(0), {"x": value}) for value in rng.normal(size=300)]
    trials = [Trial("checked", "", [], ranks(posterior, problem)) for problem in problems]
    assert (uniformity(trials) > 0.01) == is_uniform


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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows", "engine"),
    [("mixture", 8, "cutset"), ("binary groups, unknown scale", 8, "nuts")],
    ids=["a swapped peak off the axes", "a spread that reaches 0"],
)
def test_hard_posteriors_keep_the_promise(name, rows, engine):
    assert_calibrated(name, sizes=[rows], seeds=[0], engine=engine)
