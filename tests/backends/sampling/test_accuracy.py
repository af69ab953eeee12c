"""A sampler calls its answer `checked` only where the samples speak for it."""

import json
import math
import pickle

import pytest
from scipy import stats

import funfer
from funfer import Options

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::funfer.ConvergenceWarning")
ENGINES = ("importance", "mh", "reference")

READING = "let x = sample (Gaussian(0.0, 1.0))\nobserve (1.0 = sample (Gaussian(x, 1.0)))\nx"


@pytest.mark.parametrize("engine", ENGINES)
def test_ample_samples_are_checked_and_few_are_not(engine):
    model = funfer.compile(READING, engine=engine)
    posterior = model.infer()
    assert (posterior.accuracy, posterior.exact) == ("checked", False)
    assert "effective samples" in posterior.accuracy_note
    truth = stats.norm(0.5, math.sqrt(0.5))
    assert posterior.x.mean == pytest.approx(truth.mean(), abs=0.05)
    assert truth.cdf(posterior.x.interval(0.95)) == pytest.approx([0.025, 0.975], abs=0.015)

    document, copy = json.loads(posterior.to_json()), pickle.loads(pickle.dumps(posterior))
    assert document.get("r_hat") == posterior.r_hat == funfer.r_hat(copy)
    assert (posterior.r_hat is not None) == ("r_hat" in document) == (engine == "mh")
    assert copy.accuracy_note == posterior.accuracy_note and posterior.accuracy_note in posterior._repr_html_()

    few = model.infer(options=Options(samples=4096))
    assert (few.accuracy, few.warnings) == ("unchecked", ())
    assert "raise `--samples`" in few.accuracy_note


@pytest.mark.parametrize("engine", ENGINES)
def test_a_result_without_a_variance_is_never_checked(engine):
    model = funfer.compile("sample (StudentT(2.0, 0.0, 1.0))", engine=engine)
    assert all(model.infer(options=Options(seed=seed, samples=2**16)).accuracy != "checked" for seed in range(5))


def test_chains_that_agree_on_one_of_two_peaks_are_not_checked():
    """The true mean is 0. No step crosses between peaks so narrow."""
    text = "let x = sample (Gaussian(0.0, 1.0))\nobserve (4.0 = sample (Gaussian(x * x, 1e-12)))\nx"
    model = funfer.compile(text, engine="mh")
    answers = (model.infer(options=Options(seed=seed, samples=100_000)) for seed in range(40))
    agreeing = next(posterior for posterior in answers if posterior.r_hat < 1.01)
    assert abs(agreeing.x.mean) > 1.9
    assert agreeing.accuracy == "unchecked" and "several peaks" in agreeing.accuracy_note


def test_a_rare_choice_that_the_data_favours_is_not_checked():
    text = """let flip p = sample (Bernoulli(p))
let is_trick = flip 1e-8
for _ in 1 .. 30 do observe (true = flip (if is_trick then 1.0 else 0.5))
is_trick"""
    posterior = funfer.compile(text, engine="importance").infer()
    assert posterior.is_trick.mean < 0.5  # the truth is 0.91
    assert posterior.accuracy == "unchecked" and "1e-08" in posterior.accuracy_note
