"""Observations of reals, against closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

phi, Phi = stats.norm.pdf, stats.norm.cdf
XY = "let x = sample (Gaussian(0.0, 1.0))\nlet y = sample (Gaussian(0.0, 1.0))\nlet c = sample (Bernoulli(0.25))\n"


@pytest.mark.parametrize(
    ("text", "mean", "evidence"),
    [
        ("observe (2.0 * x - 1.0)\nx", 0.5, phi(0.5) / 2),
        ("observe (y - 2.0 * x - 1.0)\nx", -0.4, phi(1, 0, 5**0.5)),
        ("observe (x + y = 1.0)\nobserve (x - y = 3.0)\nx", 2, phi(2) * phi(1) / 2),
        ("observe (x > 0.0)\nobserve (sample (Gaussian(x, 1.0)) = 1.0)\nobserve (x = 2.0)\nx", 2, phi(2) * phi(1)),
        ("observe (exp x = 2.0)\nx", math.log(2), stats.lognorm.pdf(2, 1)),
        ("observe (log (exp x + 1.0) = 1.0)\n1", 1, phi(math.log(math.e - 1)) * math.e / (math.e - 1)),
        ("observe (sqrt (abs x) = 2.0)\nabs x", 4, 8 * phi(4)),
        ("observe (logistic x = 0.5)\nx", 0, 4 * phi(0)),
        ("observe (1.0 / x = 2.0)\nx", 0.5, phi(0.5) / 4),
        ("observe (x * x = 2.0)\nx", 0, stats.chi2.pdf(2, 1)),
        ("observe (x ** 3.0 = -8.0)\nx", -2, phi(2) / 12),
        ("observe (2.0 ** x = 2.0)\nx", 1, phi(1) / (2 * math.log(2))),
        ("observe (x + sin y = 0.0)\nx", 0, stats.norm.expect(lambda y: phi(np.sin(y)))),
        ("observe (max x y = 1.0)\nx", (1 - phi(1) / Phi(1)) / 2, 2 * phi(1) * Phi(1)),
        ("observe (x + y - y - 1.0)\nx", 1, phi(1)),
        ("observe (abs x)\nx", 0, phi(0)),
        ("observe (exp x = 3.0)\nexp x <= 3.0 && exp x >= 3.0 && not (exp x > 3.0)", 1, stats.lognorm.pdf(3, 1)),
        # Atoms.
        ("observe (0.0 / x)\nx * x", 1, 1),
        ("observe (1.0 ** x = 1.0)\nobserve (y ** 0.0 = 1.0)\nx * x", 1, 1),
        ("observe (max x 0.0)\nx", -2 * phi(0), 0.5),
        ("observe (floor x)\nx", (phi(0) - phi(1)) / (Phi(1) - 0.5), Phi(1) - 0.5),
        ("observe (floor x * y)\ny * y", 1, Phi(1) - 0.5),
        ("observe (x / 3.0 = 0.1 * y)\nobserve (x / 3.0 = 0.1 * y)\nx", 0, phi(0, 0, math.hypot(1 / 3, 0.1))),
        ("observe (if c then 0.0 else x)\nc", 1, 0.25),
        ("if c then observe 0.0 else observe x\nc", 1, 0.25),
        ("observe (if c then 0.0 else x)\nobserve (not c)\nc", 0, 0.75 * phi(0)),
        ("if c then observe x\nc", phi(0) / (phi(0) + 3), 0.25 * phi(0) + 0.75),
        ("if c then observe 0.0\nc", 0.25, 1),
        # Faults and bad parameters that only some values of a real lead to.
        ("if x > 0.0 then (if x < -1.0 then [| 1 |].[3] else 1) else 0", 0.5, 1),
        ("observe (sample (Exponential(x)) > 0.0)\nx", 2 * phi(0), 0.5),
    ],
)
def test_against_closed_forms(each, text, mean, evidence):
    answer = each(XY + text)
    [summary] = answer.summaries.values()
    assert answer.converged
    assert (*summary.mean, answer.log_evidence) == pytest.approx((mean, math.log(evidence)), abs=0.01)


def test_three_players_come_out_in_the_order_of_their_games(run):
    answer = run(
        """let first, second, third = sample (Gaussian(10, 20)), sample (Gaussian(10, 20)), sample (Gaussian(10, 20))
let beats a b = observe (sample (Gaussian(a, 1.0)) > sample (Gaussian(b, 1.0)))
beats first second; beats second third; beats first third
first, second, third"""
    )
    # The three leads are Gaussian, so the evidence is an orthant's probability, and the mean follows by Stein's lemma.
    evidence = 1 / 8 + (2 * math.asin(20 / 42) - math.asin(20 / 42)) / (4 * math.pi)
    covariance = np.array([[42, -20, 20], [-20, 42, 20], [20, 20, 42]])
    lift = 0.0
    for k in (0, 2):
        rest = np.delete(np.delete(covariance - np.outer(covariance[k], covariance[k]) / 42, k, 0), k, 1)
        lift += 20 * phi(0, 0, 42**0.5) * (0.25 + math.asin(rest[0, 1] / rest[0, 0]) / (2 * math.pi)) / evidence
    assert [summary.mean[0] for summary in answer.summaries.values()] == pytest.approx(
        [10 + lift, 10, 10 - lift], abs=0.1
    )
    assert answer.log_evidence == pytest.approx(math.log(evidence), abs=0.02)


def test_each_class_learns_from_its_own_weighings(run):
    weighings = [[0.18, 0.21], [0.11, 0.073], [0.23, 0.45]]
    text = """data weighings : real[][]
[| for ws in weighings ->
    let usual = sample (Gaussian(0.5, 1.0))
    for w in ws do observe (w - sample (Gaussian(usual, 1.0)))
    usual |]"""
    [summary] = run(text, weighings=weighings).summaries.values()
    assert summary.mean == pytest.approx((0.5 + np.sum(weighings, axis=1)) / 3, abs=0.002)
    assert summary.variance == pytest.approx([1 / 3] * 3, abs=0.002)


def test_a_mixture_s_rows_do_not_multiply_its_states(run):
    ys = np.random.default_rng(1).normal(1.0, 1.5, size=60)
    text = """data ys : real[]
let share = sample (Uniform(0.0, 1.0))
for y in ys do observe (y = sample (Gaussian((if sample (Bernoulli(share)) then 2.0 else 0.0), 1.0)))
share"""
    grid = np.linspace(0, 1, 2001)
    likelihood = np.prod(np.outer(grid, phi(ys, 2)) + np.outer(1 - grid, phi(ys)), axis=1)
    evidence = integrate.simpson(likelihood, x=grid)
    answer = run(text, ys=ys)
    assert answer.log_evidence == pytest.approx(math.log(evidence), abs=1e-4)
    assert answer.summaries["share"].mean == pytest.approx(
        integrate.simpson(grid * likelihood, x=grid) / evidence, 1e-4
    )


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("observe (3.0 = sample (Gaussian(x, 0.001)))\nx", "samples are worth only"),
        ("sample (Cauchy(0.0, 1.0))", "may have none"),
        ("if c then observe (x > 6.0) else observe (sample (Bernoulli(1e-12)))\nc", "may be rare"),
    ],
)
def test_what_cannot_be_trusted_is_not_converged(run, text, says):
    answer = run(XY + text)
    assert not answer.converged and not answer.exact
    assert says in answer.warnings[0]
