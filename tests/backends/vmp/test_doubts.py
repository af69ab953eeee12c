"""`vmp` warns where a Gibbs sampler shows its sds to be too small, and not where they are good."""

import warnings

import numpy as np
import pytest
from scipy import stats

import funfer
from funfer import Options

from . import gibbs

pytestmark = pytest.mark.filterwarnings("ignore:.*may be much too small")


@pytest.fixture(scope="module")
def mixture():
    return funfer.compile(gibbs.MIXTURE, engine="vmp")


def two_groups(rows, distance, rng, share=0.5):
    return rng.normal(size=rows) + distance * (rng.random(rows) < share)


def mixture_trial(model, rows, distance, share, rng):
    xs = two_groups(rows, distance, rng, share)
    posterior = model.infer(xs=xs)
    sds = [posterior[name].sd[posterior.means.mean.argsort()] for name in posterior]
    return posterior, gibbs.least_sd_ratio(sds, gibbs.mixture(xs, [0.0, distance], rng))


def groups_trial(model, count, rows, spread, rng):
    ys = rng.normal(size=(count, rows)) + spread * rng.normal(size=(count, 1))
    posterior = model.infer(groups=ys)
    return posterior, gibbs.least_sd_ratio([posterior[name].sd for name in posterior], gibbs.groups(ys, rng))


def test_overlapping_components_are_rough_and_separate_ones_are_not(mixture):
    rng = np.random.default_rng(0)
    posterior, ratio = mixture_trial(mixture, 200, 3.0, 0.5, rng)
    assert ratio < 0.7 and posterior.accuracy == "rough"
    assert ":7:" in posterior.accuracy_note and "which component" in posterior.accuracy_note
    posterior, ratio = mixture_trial(mixture, 200, 6.0, 0.5, rng)
    assert ratio > 0.85 and posterior.accuracy == "unchecked"


def test_overlap_shows_in_batches_and_updates(mixture):
    rng = np.random.default_rng(0)
    for distance, accuracy in ((3.0, "rough"), (7.0, "unchecked")):
        xs = two_groups(1200, distance, rng)
        with warnings.catch_warnings(action="ignore"):
            batched = mixture.infer(xs=xs, options=Options(batch_rows=400, max_sweeps=4))
        assert ("which component" in batched.accuracy_note) == (accuracy == "rough")
        assert mixture.infer(xs=xs[:900]).update(xs[900:]).accuracy == accuracy


def test_an_unknown_scale_is_rough_over_few_rows_per_group():
    model, rng = funfer.compile(gibbs.GROUPS, engine="vmp"), np.random.default_rng(0)
    posterior, ratio = groups_trial(model, 40, 2, 0.4, rng)
    assert ratio < 0.7 and "unknown variance" in posterior.accuracy_note
    posterior, ratio = groups_trial(model, 40, 12, 1.5, rng)
    assert ratio > 0.85 and posterior.accuracy == "unchecked"


def test_a_students_t_with_few_degrees_of_freedom_is_rough():
    """Its true sd is √(a / (a − 1)) times that of q."""
    model = funfer.compile(
        "data a : real\nlet t = sample (Gamma(a, rate = a))\nlet x = sample (Gaussian(0.0, precision = t))\n"
        "observe (0.0 = sample (Gaussian(x, 1e4)))\nx",
        engine="vmp",
    )
    assert [model.infer(a=a).accuracy for a in (1.5, 6.0)] == ["rough", "unchecked"]


@pytest.mark.parametrize(("result", "accuracy"), [("u * v", "unchecked"), ("u", "rough")])
def test_a_product_is_decided_better_than_its_sides(result, accuracy):
    text = "let u = sample (Gaussian(2.0, 1.0))\nlet v = sample (Gaussian(2.0, 1.0))\n"
    text += f"observe (4.0 = sample (Gaussian(u * v, 0.25)))\n{result}"
    assert funfer.compile(text, engine="vmp").infer().accuracy == accuracy


@pytest.mark.parametrize(
    ("prior", "use"),
    [
        ("Gaussian(0.0, 1.0)", "let y = sample (Gaussian(0.0, sd = x))"),
        ("Gaussian(0.0, 1.0)", "let y = sample (Poisson(x))"),
        ("Gaussian(0.0, 1.0)", "observe (0.5 = sample (Uniform(0.0, x)))"),
        ("Gamma(2.0, 1.0)", "observe (sample (Bernoulli(x)))"),
    ],
)
def test_a_parameter_that_may_be_out_of_range_is_refused(prior, use):
    with pytest.raises(funfer.InferenceError, match="no rule") as refusal:
        funfer.compile(f"let x = sample ({prior})\n{use}\nx", engine="vmp").infer()
    assert refusal.value.span.line == 2


@pytest.mark.parametrize(
    ("prior", "draw", "in_range"),
    [
        ("Gaussian(0.0, 1.0)", "Uniform(0.0, x)", lambda f: stats.norm.expect(f, lb=0.0, conditional=True)),
        ("Gamma(2.0, 1.0)", "Bernoulli(x)", lambda f: stats.gamma(2.0).expect(f, ub=1.0, conditional=True)),
    ],
)
def test_an_unobserved_draw_rules_out_the_runs_in_which_its_parameter_is_out_of_range(prior, draw, in_range):
    x = funfer.compile(f"let x = sample ({prior})\nlet y = sample ({draw})\nx", engine="vmp").infer().x
    mean = in_range(lambda x: x)
    sd = in_range(lambda x: (x - mean) ** 2) ** 0.5
    assert (x.mean, x.sd) == pytest.approx((mean, sd), abs=0.05 * sd)


@pytest.mark.slow
def test_the_thresholds_part_poor_sds_from_good_ones(mixture):
    rng, groups = np.random.default_rng(1), funfer.compile(gibbs.GROUPS, engine="vmp")
    distances = (3.0, 3.5, 4.0, 4.5, 5.0, 6.0)
    trials = [mixture_trial(mixture, n, d, share, rng) for n in (60, 300) for share in (0.5, 0.2) for d in distances]
    trials += [groups_trial(groups, n, r, s, rng) for n in (1, 8, 40) for r in (1, 2, 3, 5, 12) for s in (0.4, 1.5)]
    assert max(ratio for posterior, ratio in trials if posterior.accuracy == "rough") < 0.8
    assert min(ratio for posterior, ratio in trials if posterior.accuracy != "rough") > 0.75
