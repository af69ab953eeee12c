"""Whole models, against closed forms and quadrature. All the data is simulated."""

import functools
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats

import funfer
from funfer.cli import main
from funfer.runtime.cutset.driver import CutsetDriver
from funfer.runtime.errors import Beyond

compiled = functools.cache(functools.partial(funfer.compile, engine="cutset"))

GROUPS = """
index Group
data rows : { group: Group; y: real }[]
let spread = sample (HalfGaussian(sd = 1.0))
let noise = sample (HalfGaussian(sd = 2.0))
let effect = [| for _ in Group -> sample (Gaussian(0.0, sd = spread)) |]
for r in rows do observe (r.y = sample (Gaussian(effect.[r.group], sd = noise)))
let is_small = spread < 0.3
let fresh = sample (Gaussian(0.0, sd = spread))
spread, noise, effect, is_small, fresh"""
STEP = """
data ys : real[]
let change = sample (DiscreteUniform(Array.length ys))
let before = sample (Gaussian(0.0, sd = 3.0))
let after = sample (Gaussian(0.0, sd = 3.0))
let noise = NOISE
for i in 0 .. Array.length ys - 1 do
    observe (ys.[i] = sample (Gaussian((if i < change then before else after), sd = noise)))
change, after"""
WAVE = """
data rows : { time: real; y: real }[]
let frequency = sample (Uniform(0.1, 5.0))
let height = sample (Gaussian(0.0, 1.0))
for r in rows do observe (r.y = sample (Gaussian(height * sin (frequency * r.time), 1.0)))
frequency, height"""


def midpoints(lower, upper, count):
    return lower + (upper - lower) * (np.arange(count) + 0.5) / count


def assert_is(marginal, weights, means, variances=0.0, at=...):
    """That mixture of Gaussians, to well within the promise of `checked`."""
    mean = (weights * means).sum()
    sd = math.sqrt((weights * (variances + (means - mean) ** 2)).sum())
    assert np.asarray(marginal.mean)[at] == pytest.approx(mean, abs=0.07 * sd)
    assert np.asarray(marginal.sd)[at] == pytest.approx(sd, rel=0.07)


class Groups:
    """Equal groups, whose means and sum of squares within are sufficient. The two scales are on a grid."""

    def __init__(self, groups, size, spread):
        rng = np.random.default_rng(1)
        ys = rng.normal(rng.normal(0.0, spread, (groups, 1)), 1.0, (groups, size))
        self.rows = {"group": np.repeat(np.arange(groups), size), "y": ys.ravel()}
        self.spread, self.noise = np.meshgrid(midpoints(0, 4, 800), midpoints(0, 4, 800))
        means, of_mean = ys.mean(axis=1), self.spread**2 + self.noise**2 / size
        within = np.square(ys - means[:, None]).sum()
        log_joint = stats.halfnorm.logpdf(self.spread) + stats.halfnorm.logpdf(self.noise, scale=2.0)
        log_joint -= 0.5 * (groups * np.log(2 * np.pi * size * of_mean) + means @ means / of_mean)
        log_joint -= 0.5 * (groups * (size - 1) * np.log(2 * np.pi * self.noise**2) + within / self.noise**2)
        self.log_evidence, self.weights = special.logsumexp(log_joint) + 2 * math.log(0.005), special.softmax(log_joint)
        self.first_mean = means[0] * self.spread**2 / of_mean
        self.first_variance = self.spread**2 * (1 - self.spread**2 / of_mean)

    def fit(self, **options):
        return compiled(GROUPS).infer(rows=self.rows, options=funfer.Options(**options))


@pytest.mark.parametrize(
    "sizes",
    [
        pytest.param((6, 5, 0.0), id="a spread piled up at 0"),
        pytest.param((30, 1, 1.0), id="one row each"),
        pytest.param((600, 5, 0.5), id="collapsed rows", marks=pytest.mark.slow),
    ],
)
def test_two_spreads(sizes):
    truth = Groups(*sizes)
    posterior = truth.fit()
    assert posterior.accuracy == "checked"
    assert posterior.log_evidence == pytest.approx(truth.log_evidence, abs=0.04)
    assert_is(posterior.spread, truth.weights, truth.spread)
    assert_is(posterior.noise, truth.weights, truth.noise)
    assert_is(posterior.effect, truth.weights, truth.first_mean, truth.first_variance, at=0)
    assert_is(posterior.fresh, truth.weights, 0.0, truth.spread**2)
    assert posterior.is_small.mean == pytest.approx(truth.weights[truth.spread < 0.3].sum(), abs=0.015)


@pytest.mark.parametrize("sizes", [(6, 5, 0.0), pytest.param((600, 3, 0.1), marks=pytest.mark.slow)])
def test_intervals_and_joint_draws(sizes):
    truth = Groups(*sizes)
    posterior = truth.fit()
    for end, level in zip(posterior.spread.interval(0.95), (0.025, 0.975), strict=True):
        assert truth.weights[truth.spread < end].sum() == pytest.approx(level, abs=0.012)
    for ends, level in zip(posterior.effect.interval(0.95), (0.025, 0.975), strict=True):
        below = stats.norm.cdf(np.asarray(ends)[0], truth.first_mean, np.sqrt(truth.first_variance))
        assert (truth.weights * below).sum() == pytest.approx(level, abs=0.012)

    draws, is_large = posterior.sample(8000), truth.spread > posterior.spread.mean
    second_moment = np.average((truth.first_mean**2 + truth.first_variance)[is_large], weights=truth.weights[is_large])
    assert np.square(draws["effect"][draws["spread"] > posterior.spread.mean, 0]).mean() == pytest.approx(
        second_moment, rel=0.2
    )
    assert (draws["is_small"] == (draws["spread"] < 0.3)).all()
    copy = pickle.loads(pickle.dumps(posterior))
    assert np.array(copy.effect.interval(0.9)) == pytest.approx(np.array(posterior.effect.interval(0.9)), abs=0.02)


def test_two_spreads_that_may_each_explain_the_data():
    """With one row per group they are interchangeable, and heavy-tailed priors give each its own peak."""
    source = GROUPS.replace("HalfGaussian(sd = 1.0)", "HalfCauchy(1.0)").replace(
        "HalfGaussian(sd = 2.0)", "HalfCauchy(1.0)"
    )
    source = source[: source.index("let is_small")] + "let is_between = spread > noise\nis_between"
    posterior = compiled(source).infer(rows={"group": [0, 1, 2, 3], "y": [120.0, -80.0, 30.0, -150.0]})
    assert posterior.accuracy == "checked"
    assert posterior.is_between.mean == pytest.approx(0.5, abs=0.02)


def test_a_variance_that_rests_on_a_far_tail_is_not_checked():
    """Two groups leave the spread a tail of about 1 / spread³, so a vague mean has nearly no finite variance."""
    source = """
let usual = sample (Gaussian(0.0, sd = 10000.0))
let spread = sample (HalfCauchy(1.0))
for y in [| 1.0; 2.0 |] do observe (y = sample (Gaussian(sample (Gaussian(usual, sd = spread)), 0.01)))
usual"""
    posterior = compiled(source).infer()
    assert posterior.accuracy == "unchecked"
    assert "rare values of `spread`" in posterior.accuracy_note


def test_a_faint_peak_that_would_widen_a_result_is_heeded():
    """The prior lies 8 sds from the data, so a large noise is a second explanation, with about e⁻¹⁴ of the mass."""
    source = """
data ys : real[]
let usual = sample (Gaussian(8.0, 1.0))
let noise = sample (HalfCauchy(1.0))
for y in ys do observe (y = sample (Gaussian(usual, sd = noise)))
usual"""
    posterior = compiled(source).infer(ys=[-0.012, 0.007, 0.011, -0.009, 0.003, -0.004, 0.01, -0.006])
    assert "rare values of `noise`" in posterior.accuracy_note


def test_an_autoregressive_coefficient():
    source = """
data ys : real[]
let pull = sample (Uniform(-1.0, 1.0))
let advance before y =
    let now = sample (Gaussian(pull * before, 1.0))
    observe (y = sample (Gaussian(now, 0.5)))
    now
let state = Array.scan advance (sample (Gaussian(0.0, 1.0))) ys
pull, state"""
    rng = np.random.default_rng(2)
    ys, pulls = rng.normal(np.cumsum(rng.normal(size=15)), 0.7), midpoints(-1, 1, 2000)
    mean, variance, log_joint = 0.0, 1.0, math.log(0.5)
    for y in ys:  # a Kalman filter
        mean, variance = pulls * mean, pulls**2 * variance + 1.0
        log_joint = log_joint + stats.norm.logpdf(y, mean, np.sqrt(variance + 0.5))
        mean, variance = mean + variance / (variance + 0.5) * (y - mean), 0.5 * variance / (variance + 0.5)
    posterior = compiled(source).infer(ys=ys)
    assert posterior.accuracy == "checked"
    assert posterior.log_evidence == pytest.approx(special.logsumexp(log_joint) + math.log(0.001), abs=0.03)
    assert_is(posterior.pull, special.softmax(log_joint), pulls)
    assert_is(posterior.state, special.softmax(log_joint), mean, variance, at=-1)


def wave(times, height):
    """The posterior of some simulated rows, and the true weights, frequencies, and moments of the height."""
    ys = np.random.default_rng(3).normal(height * np.sin(1.3 * times))
    frequencies = midpoints(0.1, 5.0, 40_000)
    sines = np.sin(np.outer(frequencies, times))
    variance = 1.0 / (1.0 + np.square(sines).sum(axis=1))
    mean = variance * (sines @ ys)
    weights = special.softmax(0.5 * (np.log(variance) + mean**2 / variance))
    return compiled(WAVE).infer(rows={"time": times, "y": ys}), weights, frequencies, mean, variance


WAVES = {
    "an alias": (np.arange(30.0), 2.0),
    "one among hundreds": (np.random.default_rng(4).uniform(0, 300, 80), 2.0),
}


@pytest.mark.parametrize("design", WAVES.values(), ids=WAVES)
def test_the_peaks_of_a_frequency(design):
    posterior, weights, frequencies, mean, variance = wave(*design)
    assert posterior.accuracy == "checked"
    assert_is(posterior.frequency, weights, frequencies)
    assert_is(posterior.height, weights, mean, variance)


@pytest.mark.slow
def test_a_few_weak_peaks_are_all_found():
    posterior, weights, frequencies, mean, variance = wave(np.random.default_rng(4).uniform(0, 10, 20), 0.7)
    assert posterior.accuracy == "checked"
    assert_is(posterior.frequency, weights, frequencies)
    assert_is(posterior.height, weights, mean, variance)


@pytest.mark.slow
def test_too_many_peaks_give_a_warning():
    with pytest.warns(Warning, match="more peaks than"):
        assert wave(np.random.default_rng(4).uniform(0, 300, 20), 0.0)[0].accuracy == "rough"


def step(noises):
    """Simulated readings, and by change and noise their log likelihood and the moments of the later level."""
    ys = np.random.default_rng(5).normal(1.5 * (np.arange(20) >= 8))

    def of_level(part):
        variance = 1.0 / (1 / 9 + len(part) / noises**2)
        mean = variance * part.sum() / noises**2
        at_zero = stats.norm.logpdf(part[:, None], 0.0, noises).sum(axis=0)
        return at_zero + 0.5 * (np.log(variance / 9) + mean**2 / variance), mean, variance

    before, after = np.array([of_level(ys[:c]) for c in range(20)]), np.array([of_level(ys[c:]) for c in range(20)])
    return ys, before[:, 0] + after[:, 0] - math.log(20), after[:, 1], after[:, 2]


def test_a_change_point():
    ys, log_joint, mean, variance = step(np.ones(1))
    posterior = compiled(STEP.replace("NOISE", "1.0")).infer(ys=ys)
    weights = special.softmax(log_joint)
    assert posterior.accuracy == "exact"
    assert posterior.change.mean == pytest.approx(weights.ravel() @ np.arange(20), abs=1e-9)
    assert posterior.log_evidence == pytest.approx(special.logsumexp(log_joint), abs=1e-9)
    assert posterior.after.mean == pytest.approx((weights * mean).sum(), abs=1e-9)
    assert_is(posterior.after, weights, mean, variance)
    assert_is(posterior.change, weights, np.arange(20)[:, None])


@pytest.mark.slow
def test_a_change_point_with_an_unknown_noise():
    noises = midpoints(0, 5, 500)
    ys, log_likelihood, mean, variance = step(noises)
    log_joint = log_likelihood + stats.halfnorm.logpdf(noises, scale=2.0)
    posterior = compiled(STEP.replace("NOISE", "sample (HalfGaussian(sd = 2.0))")).infer(ys=ys)
    assert posterior.accuracy == "checked"
    assert posterior.log_evidence == pytest.approx(special.logsumexp(log_joint) + math.log(0.01), abs=0.03)
    assert_is(posterior.after, special.softmax(log_joint), mean, variance)
    assert_is(posterior.change, special.softmax(log_joint), np.arange(20)[:, None])


def test_the_choice_between_two_models():
    source = """
let differ = sample (Bernoulli(0.5))
let a = sample (Beta(1.0, 1.0))
let b = sample (Beta(1.0, 1.0))
observe (15 = sample (Binomial(20, a)))
observe (10 = sample (Binomial(20, if differ then b else a)))
differ, a"""
    apart, alike = special.beta(16, 6) * special.beta(11, 11), special.beta(26, 16)
    chance, posterior = apart / (apart + alike), compiled(source).infer()
    assert posterior.accuracy in ("exact", "checked")
    assert posterior.differ.mean == pytest.approx(chance, abs=0.005)
    assert posterior.a.mean == pytest.approx(chance * 16 / 22 + (1 - chance) * 26 / 42, abs=1e-9)


@pytest.mark.slow
def test_many_groups_of_few_binary_outcomes_are_not_checked():
    source = """
index Group
data rows : { group: Group; y: bool }[]
let spread = sample (HalfGaussian(sd = 3.0))
let effect = [| for _ in Group -> sample (Gaussian(0.0, sd = spread)) |]
for r in rows do observe (r.y = sample (Bernoulli(logit = effect.[r.group])))
spread"""
    rng = np.random.default_rng(6)
    group = np.repeat(np.arange(800), 2)
    rows = {"group": group, "y": rng.logistic(rng.normal(0.0, 2.5, 800)[group]) > 0.0}
    assert compiled(source).infer(rows=rows).accuracy == "unchecked"


@pytest.mark.slow
def test_threads_change_no_number():
    truth = Groups(8000, 5, 0.5)
    one, two = truth.fit(threads=1), truth.fit(threads=2)
    assert (one.log_evidence, one.spread.mean) == (two.log_evidence, two.spread.mean)
    assert np.array_equal(one.effect.mean, two.effect.mean)


def test_it_gives_up_early_on_too_much_work(monkeypatch):
    calls, run = [], CutsetDriver.run
    monkeypatch.setattr(CutsetDriver, "run", lambda *arguments: calls.append(arguments) or run(*arguments))
    Groups(6, 5, 0.0).fit()
    [(driver, data, options)] = calls
    work = run(driver, data, options).work
    assert run(driver, data, options, 1.2 * work).work <= 1.2 * work

    weighed, weigh = [], type(driver._inner).weigh
    monkeypatch.setattr(type(driver._inner), "weigh", lambda *arguments: weighed.append(1) or weigh(*arguments))
    with pytest.raises(Beyond, match="too long"):
        run(driver, data, options, work / 30)
    assert len(weighed) == 1


@pytest.mark.slow
def test_a_generated_module_runs_without_the_compiler(tmp_path):
    (tmp_path / "groups.fun").write_text(GROUPS)
    assert main(["build", str(tmp_path / "groups.fun"), "--engine", "cutset", "-o", str(tmp_path / "groups.py")]) == 0
    truth = Groups(6, 5, 0.0)
    rows = {name: column.tolist() for name, column in truth.rows.items()}
    script = f"""import sys, groups
posterior = groups.infer(rows={rows})
assert not [name for name in sys.modules if name.startswith(("funfer.compiler", "funfer.backends"))]
print(posterior.engine, posterior.log_evidence)"""
    said = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    engine, log_evidence = said.stdout.split()
    assert engine == "cutset"
    assert float(log_evidence) == pytest.approx(truth.log_evidence, abs=0.04)


def test_an_exact_answer_has_exact_intervals():
    text = """let far = sample (Bernoulli(0.5))
let x = sample (Gaussian(0.0, 1.0))
observe (1.0 = sample (Gaussian((if far then x + 3.0 else x), 1.0)))
x"""
    weights, means = stats.norm.pdf(1.0, [0.0, 3.0], math.sqrt(2.0)), np.array([0.5, -1.0])
    posterior = compiled(text).infer()
    masses = [
        weights @ stats.norm.cdf(end, means, math.sqrt(0.5)) / weights.sum() for end in posterior.x.interval(0.95)
    ]
    assert posterior.accuracy == "exact"
    assert masses == pytest.approx([0.025, 0.975], abs=1e-7)
