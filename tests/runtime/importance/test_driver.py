"""Whole runs, against closed forms and quadrature, and posteriors that must get no answer. All data is simulated."""

import math
import pickle
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import funfer
from funfer.building.module import generate
from funfer.compiled import Compiled
from funfer.runtime.errors import Beyond, Source
from funfer.runtime.importance.driver import sample_around_peaks
from funfer.runtime.results.intervals import central_interval

MEAN_AND_SD = """
data ys : real[]
let m = sample (Gaussian(0.0, 100.0))
let s = sample (HalfCauchy(1.0))
for y in ys do observe (y = sample (Gaussian(m, sd = s)))
s
"""
OUTLIERS = """
data ys : real[]
let x = sample (Gaussian(0.0, 100.0))
for y in ys do observe (y = sample (Cauchy(x, 0.3)))
x
"""
# The posterior of u is Gaussian, with this mean and sd.
FUNCTION_OF_A_GAUSSIAN = """
data mean : real
data sd : real
let u = sample (Gaussian(mean, 2.0 * sd * sd))
observe (mean = sample (Gaussian(u, 2.0 * sd * sd)))
let x = {}
x
"""
EITHER = """
data p : real
data far : real
let x = sample ({prior})
let isOdd = sample (Bernoulli p)
observe (0.0 = (if isOdd then sample (Gaussian({odd}, 1.0)) else sample (Gaussian(x, 1.0))))
x, isOdd
"""
TWO_PLACES = EITHER.format(prior="Gaussian(0.0, sd = 100.0)", odd="x - far")
WEDGE = """
let a = sample (Gaussian(0.0, 1.0))
let b = sample (Gaussian(0.0, 1.0))
observe (a > b)
observe (a + b > 0.0)
a, b
"""


@cache
def program(text):
    return Compiled(Source("model", text))


def run(text, seed=0, **inputs):
    compiled = program(text)
    return sample_around_peaks(compiled.runner("nuts"), compiled.read(inputs), funfer.Options(seed=seed))


def assert_agrees_with_quadrature(answer, name, grid, log_density):
    log_sum = special.logsumexp(log_density)
    weights = np.exp(log_density - log_sum)
    mean = weights @ grid
    sd = math.sqrt(weights @ (grid - mean) ** 2)
    summary = answer.summaries[name]
    assert answer.accuracy == "checked"
    assert summary.mean[0] == pytest.approx(mean, abs=0.02 * sd)
    assert math.sqrt(summary.variance[0]) == pytest.approx(sd, rel=0.02)
    levels = np.interp(np.concatenate(central_interval(summary, 0.95)), grid, np.cumsum(weights))
    assert levels == pytest.approx([0.025, 0.975], abs=0.005)
    assert answer.log_evidence == pytest.approx(log_sum + math.log(grid[1] - grid[0]), abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_skewed_sd_and_the_evidence(seed):
    ys, s = np.random.default_rng(seed).normal(3.0, 2.0, 9), np.linspace(0.01, 60.0, 30_000)
    count = len(ys)
    of_deviations = -(count - 1) * np.log(s * math.sqrt(2 * math.pi)) - count * ys.var() / (2 * s**2)
    of_mean = stats.norm.logpdf(ys.mean(), 0.0, np.sqrt(100.0 + s**2 / count)) - math.log(count) / 2
    log_density = stats.halfcauchy.logpdf(s) + of_deviations + of_mean
    assert_agrees_with_quadrature(run(MEAN_AND_SD, seed, ys=ys), "s", s, log_density)


def test_unequal_peaks_get_their_masses():
    ys, x = np.array([-6.0, 9.0]), np.linspace(-60.0, 60.0, 60_000)
    log_density = stats.norm.logpdf(x, 0.0, 10.0) + stats.cauchy.logpdf(ys[:, None], x, 0.3).sum(axis=0)
    answer = run(OUTLIERS, ys=ys)
    assert "2 peaks" in answer.note
    assert_agrees_with_quadrature(answer, "x", x, log_density)


def test_discrete_unknowns_are_drawn_jointly_with_a_far_peak():
    answer = run(TWO_PLACES, p=0.2, far=80.0)
    odd, even = 0.2 * stats.norm.pdf(80.0, 0.0, math.sqrt(10_001)), 0.8 * stats.norm.pdf(0.0, 0.0, math.sqrt(10_001))
    assert answer.summaries["isOdd"].mean[0] == pytest.approx(odd / (odd + even), abs=0.005)
    assert answer.log_evidence == pytest.approx(math.log(odd + even), abs=0.01)
    draws = pickle.loads(pickle.dumps(answer.sampler))(4000, np.random.default_rng(0))
    assert (draws["isOdd"] == (draws["x"] > 40.0)).all()
    assert draws["isOdd"].mean() == pytest.approx(odd / (odd + even), abs=0.02)


def test_walls():
    """The wedge is a quarter of the plane, and a = (|u| + |v|) / √2 in it, for independent standard Gaussians."""
    answer = run(WEDGE)
    assert answer.summaries["a"].mean[0] == pytest.approx(2.0 / math.sqrt(math.pi), abs=0.01)
    assert answer.summaries["b"].variance[0] == pytest.approx(1.0 - 2.0 / math.pi, rel=0.03)
    assert answer.log_evidence == pytest.approx(math.log(0.25), abs=0.01)


def test_a_long_tailed_result_whose_sd_is_settled():
    summary = run(FUNCTION_OF_A_GAUSSIAN.format("exp u"), mean=0.0, sd=1.0).summaries["x"]
    assert (summary.mean[0], summary.variance[0]) == pytest.approx(stats.lognorm(1.0).stats(), rel=0.02)


def test_a_count_with_new_noise():
    summary = run(FUNCTION_OF_A_GAUSSIAN.format("sample (Poisson(exp u))"), mean=1.0, sd=0.3).summaries["x"]
    mean, variance = stats.lognorm(0.3, scale=math.e).stats()
    assert (summary.mean[0], summary.variance[0]) == pytest.approx((mean, mean + variance), rel=0.07)
    assert summary.probs[0] @ summary.values == pytest.approx(summary.mean[0])


def test_runs_with_a_parameter_out_of_range_have_no_weight():
    text = FUNCTION_OF_A_GAUSSIAN.format("u\nlet noise = sample (Gaussian(0.0, u))").replace("\nx\n", "\nx, noise\n")
    u = np.linspace(0.0, 10.0, 20_001)[1:] - 0.00025
    log_density = 2.0 * stats.norm.logpdf(u, 0.5, math.sqrt(2.0))
    assert_agrees_with_quadrature(run(text, mean=0.5, sd=1.0), "x", u, log_density)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("text", "inputs", "reason"),
    [
        (TWO_PLACES, {"p": 5e-4, "far": 100.0}, "a light one far away"),
        (EITHER.format(prior="Cauchy(0.0, 1.0)", odd="far"), {"p": 1e-5, "far": 0.0}, "few"),
        (EITHER.format(prior="StudentT(2.0, 0.0, 1.0)", odd="far"), {"p": 0.5, "far": 0.0}, "few"),
        (MEAN_AND_SD, {"ys": [0.3, 1.0]}, "few"),
        (FUNCTION_OF_A_GAUSSIAN.format("1.0 / u"), {"mean": 3.0, "sd": 1.0}, "a few far"),
        (FUNCTION_OF_A_GAUSSIAN.format("exp u"), {"mean": 0.0, "sd": 4.0}, "a few far"),
        (FUNCTION_OF_A_GAUSSIAN.format("max 0.0 u"), {"mean": -30.0, "sd": 1.0}, "one value"),
        (OUTLIERS, {"ys": [-12.0, -7.0, -3.0, 1.0, 5.0, 9.0]}, "many peaks"),
    ],
    ids=[
        "light far peak",
        "faint Cauchy tail",
        "barely infinite sd",
        "funnel",
        "pole",
        "far tail",
        "unseen event",
        "many peaks",
    ],
)
def test_it_gives_way(text, inputs, reason, seed):
    with pytest.raises(Beyond, match=reason):
        run(text, seed, **inputs)


def test_it_gives_way_to_many_coordinates():
    text = "data ys : real[]\n[| for y in ys -> (let x = sample (Cauchy(0.0, 1.0)) in observe (x > y); x) |]"
    with pytest.raises(Beyond, match="9 coordinates"):
        run(text, ys=np.zeros(9))


def test_auto_replaces_a_wrong_answer_unless_chains_are_asked_for():
    model = funfer.compile(WEDGE)
    posterior = model.infer()
    assert (posterior.engine, posterior.accuracy) == ("importance", "checked")
    assert "around the peak" in posterior.accuracy_note
    assert model.infer(options=funfer.Options(chains=2)).engine == "nuts"


@pytest.mark.slow
def test_a_generated_module_needs_no_compiler(tmp_path):
    (tmp_path / "wedge.fun").write_text(WEDGE)
    (tmp_path / "wedge.py").write_text(generate(tmp_path / "wedge.fun", "auto"))
    script = "import sys, wedge; print(wedge.infer().engine, any(m.startswith('funfer.compiler') for m in sys.modules))"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["importance", "False"]
