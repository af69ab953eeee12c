"""Each engine either answers rightly for a family, or refuses at its line."""

import math

import numpy as np
import pytest
from scipy import special, stats

import funfer

TICKS = stats.nbinom(0.5, 0.02)  # its mean is 24.5, and its tail is far longer than a Geometric's of that p


def infer(text, engine, samples=None, **data):
    return funfer.compile(text, engine=engine).infer(data, options=funfer.Options(samples=samples))


@pytest.mark.parametrize("engine", ["exact", "ep", "vmp", "reference"])
def test_a_long_tailed_count_is_listed_far_enough(engine):
    posterior = infer("let n = sample (NegativeBinomial(24.5, 0.5))\nobserve (n > 3)\nn", engine)
    k = np.arange(4, 5000)
    assert posterior["n"].mean == pytest.approx(k @ TICKS.pmf(k) / TICKS.sf(3), rel=1e-9)
    assert posterior.log_evidence == pytest.approx(TICKS.logsf(3), abs=1e-9)


def test_a_long_tailed_count_in_a_recursive_program():
    text = "let rec total k = if k = 0 then 0 else sample (NegativeBinomial(2.0, 0.25)) + total (k - 1)\ntotal 2"
    marginal = infer(text, "exact")["value"]
    assert (marginal.mean, marginal.variance) == pytest.approx((4.0, 4.0 + 16.0 / 0.5), rel=1e-7)


def test_a_weibull_that_is_only_compared_is_exact():
    posterior = infer("let life = sample (Weibull(1.5, 10.0))\nobserve (life > 4.0)\nlife", "exact")
    life = stats.weibull_min(1.5, scale=10.0)
    assert posterior["life"].mean == pytest.approx(life.expect(lb=4.0, conditional=True), rel=1e-8)
    assert posterior.log_evidence == pytest.approx(-(0.4**1.5), rel=1e-12)


def on_a_grid(first, second, log_posterior):
    """The log evidence, and the mean and sd of each of two parameters, whose logarithms are the grid's axes."""
    a, b = np.meshgrid(first, second, indexing="ij")
    logs = log_posterior(np.exp(a)[..., None], np.exp(b)[..., None])
    weights = special.softmax(logs)
    means = [(weights * np.exp(x)).sum() for x in (a, b)]
    sds = [math.sqrt((weights * (np.exp(x) - mean) ** 2).sum()) for x, mean in zip((a, b), means, strict=True)]
    return special.logsumexp(logs) + math.log((first[1] - first[0]) * (second[1] - second[0])), means, sds


def assert_near(posterior, names, truth):
    log_evidence, means, sds = truth
    for name, mean, sd in zip(names, means, sds, strict=True):
        assert abs(posterior[name].mean - mean) < 0.1 * sd
        assert math.sqrt(posterior[name].variance) == pytest.approx(sd, rel=0.1)
    assert posterior.log_evidence == (None if posterior.engine == "mh" else pytest.approx(log_evidence, abs=0.1))


LIVES = """data tests : { hours: real; failed: bool }[]
let shape = sample (LogNormal(0.5, sd = 0.5))
let scale = sample (LogNormal(2.0, sd = 0.7))
for t in tests do
    if t.failed then observe (t.hours = sample (Weibull(shape, scale)))
    else observe (sample (Weibull(shape, scale)) > t.hours)
shape, scale"""


@pytest.mark.parametrize("engine", ["ep", "importance", "mh"])
def test_censored_lifetimes(engine):
    lives = 9.0 * np.random.default_rng(1).weibull(1.8, 12 if engine != "ep" else 40)
    hours, failed = np.minimum(lives, 11.0), lives < 11.0

    def log_posterior(shape, scale):
        life = stats.weibull_min(shape, scale=scale)
        priors = stats.norm.logpdf(np.log(shape), 0.5, 0.5) + stats.norm.logpdf(np.log(scale), 2.0, 0.7)
        return np.where(failed, life.logpdf(hours), life.logsf(hours)).sum(axis=-1) + priors[..., 0]

    truth = on_a_grid(np.linspace(-1.5, 2.5, 120), np.linspace(0.5, 5.0, 120), log_posterior)
    posterior = infer(LIVES, engine, 400_000 if engine != "ep" else None, tests={"hours": hours, "failed": failed})
    assert_near(posterior, ["shape", "scale"], truth)


COUNTS = """data counts : int[]
let mean = sample (Gamma(2.0, 4.0))
let shape = sample (Gamma(2.0, 1.0))
for k in counts do observe (k = sample (NegativeBinomial(mean, shape)))
mean, shape"""


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["ep", "importance", "mh"])
def test_overdispersed_counts(engine):
    counts = np.random.default_rng(2).negative_binomial(1.5, 0.15, 30)

    def log_posterior(mean, shape):
        priors = stats.gamma.logpdf(mean, 2.0, scale=4.0) + stats.gamma.logpdf(shape, 2.0) + np.log(mean * shape)
        return stats.nbinom.logpmf(counts, shape, shape / (shape + mean)).sum(axis=-1) + priors[..., 0]

    truth = on_a_grid(np.linspace(0.5, 4.0, 120), np.linspace(-2.0, 3.0, 120), log_posterior)
    assert_near(infer(COUNTS, engine, 100_000 if engine != "ep" else None, counts=counts), ["mean", "shape"], truth)


@pytest.mark.parametrize("draw", ["Weibull(2.0, exp x)", "NegativeBinomial(exp x, 2.0)"])
def test_a_prediction_and_its_draws(draw):
    posterior = infer(f"let x = sample (Gaussian(1.0, 0.04))\nlet y = sample ({draw})\ny", "ep")
    # Given x, the first two moments of y are these multiples of powers of exp x.
    first, linear, square = (special.gamma(1.5), 0.0, 1.0) if draw.startswith("Weibull") else (1.0, 1.0, 1.5)
    mean = first * math.exp(1.02)
    variance = linear * math.exp(1.02) + square * math.exp(2.08) - mean**2
    assert (posterior["y"].mean, posterior["y"].variance) == pytest.approx((mean, variance), rel=1e-5)
    draws = posterior.sample(40_000, seed=0)["y"]
    assert (draws.mean(), draws.var()) == pytest.approx((mean, variance), rel=0.05)


def test_a_weibull_prior_on_a_rate():
    posterior = infer("let rate = sample (Weibull(2.0, 3.0))\nobserve (5 = sample (Poisson(rate)))\nrate", "ep")
    rates = np.linspace(1e-3, 25.0, 5000)
    weights = special.softmax(stats.weibull_min.logpdf(rates, 2.0, scale=3.0) + stats.poisson.logpmf(5, rates))
    assert posterior["rate"].mean == pytest.approx(weights @ rates, rel=0.01)


@pytest.mark.parametrize("engine", ["exact", "vmp"])
@pytest.mark.parametrize(("text", "lines"), [(LIVES, (2, 5, 6)), (COUNTS, (4,))], ids=["Weibull", "NegativeBinomial"])
def test_an_engine_without_a_rule_refuses_at_the_line(engine, text, lines):
    data = {"tests": {"hours": [1.0], "failed": [True]}} if text is LIVES else {"counts": [1]}
    with pytest.raises(funfer.InferenceError, match=f"`{engine}` has no rule") as refusal:
        infer(text, engine, **data)
    assert refusal.value.span.line in lines


@pytest.mark.parametrize(
    "text",
    [
        "type Model = Weibull | NegativeBinomial\nlet m = Weibull\nif m = NegativeBinomial then 0.0 else 1.0",
        "type Weibull = { NegativeBinomial: real }\n{ NegativeBinomial = 1.0 }",
        "let Weibull x = x + 0.5\nWeibull 0.5",
        "data NegativeBinomial : real = 1.0\nNegativeBinomial",
    ],
)
def test_a_program_that_uses_a_family_s_name_for_its_own_keeps_its_meaning(text):
    posterior = infer(text, "auto")
    assert [posterior[name].mean for name in posterior] == [1.0]
