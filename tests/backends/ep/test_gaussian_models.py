"""Whole Gaussian models against closed forms, in both stores."""

import math

import numpy as np
import pytest
from scipy import stats

import funfer

both_stores = pytest.mark.parametrize("gaussians", ["joint", "factorised"])


def infer(text, gaussians="auto", tolerance=1e-8, **data):
    options = funfer.Options(gaussians=gaussians, tolerance=tolerance)
    return funfer.compile(text, engine="ep").infer(**data, options=options)


def assert_gaussian(marginal, mean, variance, within=1e-7):
    assert np.all(abs(marginal.mean - mean) <= within * np.sqrt(variance) + 1e-15 * np.abs(mean))
    np.testing.assert_allclose(marginal.variance, variance, rtol=within)


REGRESSION = """
data x : real[][]
data y : real[]
data prior : real
data noise : real
let w = [| for _ in x.[0] -> sample (Gaussian(1.0, prior)) |]
for (row, outcome) in Array.zip x y do observe (outcome = sample (Gaussian(dot w row, noise)))
w
"""


@pytest.fixture(scope="module")
def regression():
    return funfer.compile(REGRESSION, engine="ep")


@pytest.mark.parametrize(("rows", "width"), [(1, 1), (5, 3), (2, 40), (300, 33), (900, 150)])
def test_linear_regression(regression, rows, width):
    rng = np.random.default_rng(rows)
    x, y = rng.normal(size=(rows, width)) * (rng.random((rows, width)) < 0.7), rng.normal(size=rows)
    covariance = np.linalg.inv(np.eye(width) / 2.0 + x.T @ x / 0.5)
    mean = covariance @ (0.5 + x.T @ y / 0.5)
    joint = regression.infer(x=x, y=y, prior=2.0, noise=0.5)
    assert_gaussian(joint["w"], mean, np.diag(covariance))
    evidence = stats.multivariate_normal(x.sum(axis=1), 2.0 * x @ x.T + 0.5 * np.eye(rows)).logpdf(y)
    assert joint.log_evidence == pytest.approx(evidence, abs=1e-7)
    # Gaussian belief propagation has exact means wherever it converges.
    factorised = regression.infer(x=x, y=y, prior=2.0, noise=0.5, options=funfer.Options(gaussians="factorised"))
    assert factorised.converged
    assert np.all(abs(factorised["w"].mean - mean) < 3e-4 * factorised["w"].sd)


def test_a_sum_known_far_better_than_its_parts(regression):
    posterior = regression.infer(x=[[1.0, 1.0]], y=[6.0], prior=1e12, noise=1e-12)
    assert_gaussian(posterior["w"], [3.0, 3.0], [5e11, 5e11])
    assert posterior.log_evidence == pytest.approx(stats.norm(2.0, math.sqrt(2e12)).logpdf(6.0))


@both_stores
def test_a_chain_is_smoothed_in_one_pass(gaussians):
    text = """
data ys : real[]
let step before y =
    let now = sample (Gaussian(0.9 * before + 0.1, 0.3))
    observe (y = sample (Gaussian(now, 0.5)))
    now
let level = Array.scan step (sample (Gaussian(1.0, 2.0))) ys
level
"""
    ys = np.random.default_rng(0).normal(size=400)
    powers = np.tril(0.9 ** np.subtract.outer(np.arange(401), np.arange(401)))
    prior = powers * np.append(2.0, np.full(400, 0.3)) @ powers.T
    seen = prior[1:, 1:] + 0.5 * np.eye(400)
    gain = np.linalg.solve(seen, prior[1:]).T
    options = funfer.Options(gaussians=gaussians, max_sweeps=2)
    posterior = funfer.compile(text, engine="ep").infer(ys=ys, options=options)
    assert posterior.converged
    assert_gaussian(posterior["level"], 1.0 + gain @ (ys - 1.0), np.diag(prior - gain @ prior[1:]))
    assert posterior.log_evidence == pytest.approx(stats.multivariate_normal(np.ones(400), seen).logpdf(ys))


@both_stores
def test_a_long_running_sum(gaussians):
    text = """
let parts = Array.init 300 (fun _ -> sample (Gaussian(1.0, 1.0)))
let total = Array.fold (fun sum part -> sum + part) 0.0 parts
observe (330.0 = sample (Gaussian(total, 100.0)))
parts, total
"""
    posterior = infer(text, gaussians)
    assert_gaussian(posterior["parts"], 1.075, 1 - 1 / 400)
    assert posterior["total"].mean == pytest.approx(322.5)
    if gaussians == "joint":
        assert posterior["total"].variance == pytest.approx(75.0)
    assert posterior.log_evidence == pytest.approx(stats.norm(300, 20).logpdf(330))


X = "let x = sample (Gaussian(1.0, 4.0))\n"


@both_stores
@pytest.mark.parametrize(
    ("observations", "lower", "upper"),
    [
        ("observe (x > 2.0)", 2, np.inf),
        ("observe (not (x <= 2.0))", 2, np.inf),
        ("observe (false = (4.0 > 2.0 * x))", 2, np.inf),
        ("for _ in 1 .. 9 do observe (x > 2.0)", 2, np.inf),
        ("for i in 0 .. 2 do observe (-x < -(real i))", 2, np.inf),
        ("observe (x < -199.0)", -np.inf, -199),
        ("observe (abs (x - 1.5) < 1.5)", 0, 3),
        ("observe (0.0 < x && x < 3.0)", 0, 3),
        ("observe (x < 3.0); observe (x >= 0.0)", 0, 3),
        ("observe (3.0 - x > 0.0); observe (2.0 * x > 0.0)", 0, 3),
        ("observe (not (x < 0.0 || x > 3.0))", 0, 3),
        ("let inside = x > 0.0 && x < 3.0\nobserve inside", 0, 3),
    ],
)
def test_ways_of_writing_an_interval(gaussians, observations, lower, upper):
    posterior = infer(f"{X}{observations}\nx", gaussians)
    a, b = (lower - 1) / 2, (upper - 1) / 2
    assert_gaussian(posterior["x"], *stats.truncnorm(a, b, 1, 2).stats(), within=1e-4 if b < -50 else 1e-7)
    mass = stats.norm.logcdf(b) if a == -np.inf else math.log(stats.norm.sf(a) - stats.norm.sf(b))
    assert posterior.log_evidence == pytest.approx(mass, abs=1e-7)


@both_stores
def test_outside_an_interval(gaussians):
    posterior = infer(f"{X}observe (abs (x - 1.0) > 2.0)\nx", gaussians)
    assert_gaussian(posterior["x"], 1.0, 4 * (1 + stats.norm.pdf(1) / stats.norm.sf(1)))
    assert posterior.log_evidence == pytest.approx(math.log(2 * stats.norm.sf(1)))


@both_stores
@pytest.mark.parametrize("width", [1e-3, 1e-9])
@pytest.mark.parametrize("at", [0.0, 3.0, 224.0])
def test_a_narrow_interval_on_a_difference(gaussians, width, at):
    text = f"""{X}let y = sample (Gaussian(0.0, 1.0))
let gap = x - y
observe (abs (gap - {at}) < {width / 2:.1e})
x, y, gap"""
    posterior = infer(text, gaussians, tolerance=1e-4)
    assert_gaussian(posterior["x"], 1 + 0.8 * (at - 1), 0.8, within=1e-5)
    assert posterior.log_evidence == pytest.approx(stats.norm(1, 5**0.5).logpdf(at) + math.log(width), abs=1e-3)
    if gaussians == "joint":
        assert_gaussian(posterior["gap"], at, width**2 / 12, within=0.02)


@both_stores
def test_an_observed_value_stays_put(gaussians):
    text = f"""{X}let y = sample (Gaussian(x, 1.0))
observe (2.0 * y = 6.0); observe (y = 3.0); observe (y >= 3.0)
{{ x = x; y = y; above = y > 3.0; reached = y >= 3.0 }}"""
    posterior = infer(text, gaussians)
    assert_gaussian(posterior["x"], 2.6, 0.8)
    assert (posterior["y"].mean, posterior["y"].variance) == pytest.approx((3.0, 0.0), abs=1e-12)
    assert (posterior["above"].mean, posterior["reached"].mean) == (0.0, 1.0)
    assert posterior.log_evidence == pytest.approx(stats.norm(1, 5**0.5).logpdf(3) - math.log(2))


TRIANGLE = f"""{X}let y, z = sample (Gaussian(0.0, 1.0)), sample (Gaussian(0.0, 1.0))
observe (x = y); observe (y = z); observe (z - x = {{}})
x"""


def test_an_observation_that_the_others_imply_is_an_atom():
    posterior = infer(TRIANGLE.format("0.0"))
    assert_gaussian(posterior["x"], 1 / 9, 4 / 9)
    assert posterior.log_evidence == pytest.approx(stats.multivariate_normal([1, 0], [[5, -1], [-1, 2]]).logpdf([0, 0]))


@both_stores
@pytest.mark.parametrize(
    "text",
    [
        TRIANGLE.format("1.0"),
        f"{X}observe (x > 2.0); observe (x < 1.0)\nx",
        f"{X}observe (x = 2.0); observe (x > 2.0)\nx",
        f"{X}observe (x = 2.0); observe (x = 2.5)\nx",
        f"{X}observe (x - x > 0.0)\nx",
        f"{X}observe (abs x < -1.0)\nx",
        f"{X}observe (1 = 2)\nx",
        f"{X}let y = sample (Gaussian(0.0, 1.0))\nobserve (x = 1.0); observe (y = 2.0); observe (x > y)\nx",
        f"{X}let y, z = sample (Gaussian(0.0, 1.0)), sample (Gaussian(0.0, 1.0))\nobserve (x > y && y > z && z > x)\nx",
    ],
)
def test_contradictions_point_at_an_observation(gaussians, text):
    with pytest.raises(funfer.InferenceError) as raised:
        infer(text, gaussians, tolerance=1e-4)
    assert "observe" in raised.value.span.excerpt()


@both_stores
def test_the_probability_of_an_event_respects_what_was_observed(gaussians):
    text = f"{X}observe (x < 1.0)\n{{ low = x < 1.0; lower = x < -1.0; far = abs x > 0.5; "
    text += "next = sample (Gaussian(5.0, 1.0)) > 6.0 }"
    posterior, cdf = infer(text, gaussians), stats.norm(1, 2).cdf
    probabilities = [posterior[name].mean for name in ("low", "lower", "far", "next")]
    assert probabilities == pytest.approx([1.0, 2 * cdf(-1), 1 - 2 * (cdf(0.5) - cdf(-0.5)), stats.norm.sf(1)])


def test_a_draw_is_one_draw_however_it_is_reached():
    text = """
let draws = [| for _ in 1 .. 3 -> sample (Gaussian(0.0, 1.0)) |]
let one = sample (Gaussian(0.0, 1.0))
let copies = Array.create 4 one
let again = [| for d in draws -> d + d |]
let picked = [| for _ in 1 .. 3 -> sample (Gaussian(0.0, 1.0)) |]
{ copies = Array.sum copies
  both = Array.sum again - Array.sum draws
  picked = Array.sum [| for i in 0 .. 3 -> picked.[i / 2] |]
  walk = Array.sum (Array.scan (fun at _ -> at + sample (Gaussian(0.0, 1.0))) 0.0 draws)
  fresh = Array.fold (fun at _ -> at + sample (Gaussian(0.0, 1.0))) 0.0 draws }
"""
    posterior = infer(text)
    variances = [posterior[name].variance for name in ("copies", "both", "picked", "walk", "fresh")]
    assert variances == pytest.approx([16.0, 3.0, 8.0, 14.0, 3.0])


def test_large_offsets_cost_no_digits():
    text = "let f = sample (Gaussian(1e15, 1.0))\nobserve (1e15 + 1.0 = sample (Gaussian(f, 1.0)))\nf - 1e15"
    assert_gaussian(infer(text)["value"], 0.5, 0.5)
