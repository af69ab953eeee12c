"""Which fits of EP are `checked`, and the departure from a Gaussian that decides it."""

import functools
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import funfer

EXAMPLES = Path(__file__).parents[3] / "examples"
compiled = functools.cache(funfer.compile)

ONE_SITE = "data sd : real\nlet x = sample (Gaussian(0.0, sd = sd))\nobserve ({})\nx"
SIGNS = """
data rows : { x: real; is_up: bool }[]
data sd : real = 1.0
let a = sample (Gaussian(0.0, sd = 1000.0))
let b = sample (Gaussian(0.0, sd = sd))
for r in rows do observe (r.is_up = (sample (Gaussian(a + b * r.x, 1.0)) > 0.0))
a, b"""
NOISY = """
data ys : real[]
let usual = sample (Gaussian(0.0, 1.0))
let noise = sample (HalfCauchy(1.0))
for y in ys do observe (y = sample (Gaussian(usual, sd = noise)))
usual"""


def infer(source, options=None, **inputs):
    return compiled(source).infer(**inputs, options=funfer.Options(engine="ep", **(options or {})))


def departure(posterior):
    assert posterior.accuracy == "checked"
    return float(re.search(r"departure ([\d.]+)", posterior.accuracy_note)[1])


def signs(count=120):
    rng = np.random.default_rng(0)
    x = rng.normal(size=count)
    return {"x": x, "is_up": rng.normal(0.5 * x) > 0.0}


@pytest.mark.parametrize(
    ("observation", "site"),
    [
        ("sample (Gaussian(x, 1.0)) > 0.0", special.ndtr),
        ("abs (sample (Gaussian(x, 1.0))) < 2.0", lambda x: special.ndtr(2.0 - x) - special.ndtr(-2.0 - x)),
        ("4 = sample (Poisson(exp (0.3 * x)))", lambda x: stats.poisson.pmf(4, np.exp(0.3 * x))),
    ],
)
def test_the_departure_of_one_site_is_that_of_the_posterior(observation, site):
    x = np.linspace(-10.0, 10.0, 4001)
    mass = stats.norm.pdf(x) * site(x)
    mass /= mass.sum()
    second, third, fourth = (mass @ (x - mass @ x) ** power for power in (2, 3, 4))
    true = abs(third) / second**1.5 + 0.6 * abs(fourth / second**2 - 3.0)
    assert departure(infer(ONE_SITE.format(observation), sd=1.0)) == pytest.approx(true, abs=0.015)


def test_units_and_centring_do_not_change_the_departure():
    rows = signs()
    moved = {**rows, "x": 1e6 * (rows["x"] + 30.0)}
    assert departure(infer(SIGNS, rows=moved, sd=1e-6)) == departure(infer(SIGNS, rows=rows)) > 0.0


def test_the_league_is_checked_unless_the_fit_is_cut_short_or_factorised():
    source, matches = (EXAMPLES / "league.fun").read_text(encoding="utf-8"), EXAMPLES / "league.csv"
    assert infer(source, matches=matches).accuracy == "checked"
    assert infer(source, {"gaussians": "factorised"}, matches=matches).accuracy == "unchecked"
    assert infer(source, {"tolerance": 1.0}, matches=matches).accuracy == "unchecked"


def test_one_skewed_direction_is_found_among_many():
    source = """
data games : { player: int; won: bool }[]
let skill = [| for p in 0 .. 299 -> sample (Gaussian(0.0, sd = 3.0)) |]
for g in games do observe (g.won = (sample (Gaussian(skill.[g.player], 1.0)) > 0.0))
skill"""
    player = np.repeat(np.arange(300), 20)
    won = np.arange(len(player)) % 2 == 0
    assert infer(source, games={"player": player, "won": won}).accuracy == "checked"
    for undefeated in (0, 123, 299):
        assert infer(source, games={"player": player, "won": won | (player == undefeated)}).accuracy == "unchecked"


def test_an_update_cannot_judge_the_earlier_rows():
    rows = signs(40)
    separable = infer(SIGNS, rows={**rows, "is_up": rows["x"] > 0.0}, sd=30.0)
    assert separable.accuracy == "unchecked"
    assert separable.update(rows={"x": [0.0], "is_up": [True]}).accuracy == "unchecked"


def test_an_unknown_noise_needs_many_rows_and_one_peak():
    z = np.random.default_rng(1).normal(size=60)
    assert infer(NOISY, ys=z).accuracy == "checked"
    assert infer(NOISY, ys=z[:8]).accuracy == "unchecked"
    # Here one peak has the mean at the data and a small noise, and the other has it near the prior and a large one.
    assert infer(NOISY, ys=22.0 + 0.3 * z).accuracy != "checked"


@pytest.mark.parametrize(
    "observation", ["abs (sample (Gaussian(x, 1.0))) > 0.1", "0.1 = sample (StudentT(30.0, x, 1.0))"]
)
def test_a_site_that_is_not_log_concave_is_not_vouched_for(observation):
    assert infer(ONE_SITE.format(observation), sd=1.0).accuracy == "unchecked"


def test_the_exponential_of_a_wide_form_is_not_vouched_for():
    source = "data k : real\n" + SIGNS.removesuffix("a, b") + "exp (k * b)"
    assert infer(source, rows=signs(), k=1.0).accuracy == "checked"
    assert infer(source, rows=signs(), k=15.0).accuracy == "unchecked"


def test_a_heavy_tailed_result_of_joint_draws_is_not_vouched_for():
    source = "data k : real\n" + SIGNS.removesuffix("a, b") + "exp (k * b) + exp a + exp (a + b)"
    assert infer(source, rows=signs(), k=1.0).accuracy == "checked"
    assert infer(source, rows=signs(), k=8.0).accuracy == "unchecked"
