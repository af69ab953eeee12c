"""The corrected factorised store, against the dense store, on simulated data that is small enough for both."""

import numpy as np
import pytest

import funfer
from funfer.backends.engines.catalogue import LIBRARY
from funfer.runtime.abi.binding import FormTable
from funfer.runtime.ep.stores import choice
from funfer.runtime.ep.stores.corrected import correction
from funfer.runtime.ep.stores.sparse.pattern import Analysis

PLAYERS = 420

RATINGS = """
data players : int
data games : { winner: int; loser: int }[]
let skill = Array.init players (fun _ -> sample (Gaussian(0.0, 1.0)))
for g in games do
    observe (sample (Gaussian(skill.[g.winner], 1.0)) > sample (Gaussian(skill.[g.loser], 1.0)))
"""

CROSSED = """
data rows : {{ user: int; item: int; x: real; y: {type} }}[]
let level = sample (Gaussian(0.0, 100.0))
let slope = sample (Gaussian(0.0, 100.0))
let users = Array.init 360 (fun _ -> sample (Gaussian(0.0, 1.0)))
let items = Array.init 60 (fun _ -> sample (Gaussian(0.0, 1.0)))
for r in rows do
    let score = level + slope * r.x + users.[r.user] + items.[r.item]
    observe (r.y = {draw})
{{ level = level; slope = slope; users = users; items = items{more} }}
"""
MEASURED = CROSSED.format(type="real", draw="sample (Gaussian(score, 1.0))", more="")

TWO_SEASONS = """
data rows : { a: int; b: int; y: real; z: real }[]
let first = Array.init 210 (fun _ -> sample (Gaussian(0.0, 1.0)))
let second = [| for s in first -> sample (Gaussian(s, 0.01)) |]
for r in rows do
    observe (r.y = sample (Gaussian(first.[r.a] - first.[r.b], 1.0)))
    observe (r.z = sample (Gaussian(second.[r.a] - second.[r.b], 1.0)))
{ second = second; gain = [| for k in 0 .. 209 -> second.[k] - first.[k] |] }
"""


@pytest.fixture(autouse=True)
def every_factor_fills(monkeypatch):
    monkeypatch.setattr(choice, "DENSE_BY_DEFAULT", 0)


def fits(text, *stores, **inputs):
    model = funfer.compile(text, engine="ep")
    return [model.infer(options=funfer.Options(gaussians=store), **inputs) for store in stores]


def leagues(size, games_each, across=0.02):
    rng, count = np.random.default_rng(size), games_each * PLAYERS // 2
    a = rng.integers(PLAYERS, size=count)
    b = np.where(
        rng.random(count) < across,
        rng.integers(PLAYERS, size=count),
        a // size * size + (a + rng.integers(1, size, count)) % size,
    )
    skill = rng.normal(size=PLAYERS)
    has_won = skill[a] - skill[b] + rng.normal(0.0, 1.4, count) > 0
    return {"players": PLAYERS, "games": {"winner": np.where(has_won, a, b), "loser": np.where(has_won, b, a)}}


def crossed(centre, outcome=lambda rng, score: rng.normal(score)):
    rng = np.random.default_rng(0)
    user, item, x = rng.integers(360, size=4000), rng.integers(60, size=4000), rng.normal(size=4000)
    score = 0.3 * x + rng.normal(size=360)[user] + rng.normal(size=60)[item]
    return {"user": user, "item": item, "x": x + centre, "y": outcome(rng, score)}


def assert_near(found, truth, names, within):
    for name in names:
        np.testing.assert_allclose(found[name].sd, truth[name].sd, rtol=within, err_msg=name)
        assert np.all(np.abs(found[name].mean - truth[name].mean) < 0.1 * truth[name].sd)


@pytest.mark.parametrize("centre", [0.0, 2000.0])
def test_hubs_are_exact_and_a_gaussian_posterior_is_checked(centre):
    corrected, plain, joint = fits(MEASURED, "auto", "factorised", "joint", rows=crossed(centre))
    assert_near(corrected, joint, ["level", "slope"], 1e-3)
    assert_near(corrected, joint, ["users", "items"], 0.05)
    assert corrected.accuracy == "checked"
    assert plain["level"].sd < 0.2 * joint["level"].sd
    assert plain.accuracy == "unchecked"


def test_means_that_stopped_early_are_not_confirmed():
    options = funfer.Options(tolerance=1e6)
    assert funfer.compile(MEASURED, engine="ep").infer(options=options, rows=crossed(5.0)).accuracy != "checked"


@pytest.mark.parametrize("size", [7, 21, 140])
def test_leagues_that_seldom_meet(size):
    corrected, joint = fits(RATINGS + "skill", "auto", "joint", **leagues(size, 60))
    assert_near(corrected, joint, ["skill"], 0.1)
    assert corrected.accuracy == "unchecked"


def test_long_loops_are_left_as_they_are():
    corrected, plain, joint = fits(RATINGS + "skill", "auto", "factorised", "joint", **leagues(PLAYERS, 10))
    np.testing.assert_array_equal(corrected["skill"].sd, plain["skill"].sd)
    assert_near(corrected, joint, ["skill"], 0.03)


def test_forms_and_events():
    results = """{ total = Array.sum skill; gaps = [| for k in 1 .. 419 -> skill.[k] - skill.[k - 1] |]
                   beats = skill.[0] > skill.[1] + 0.2 }""".replace("\n", ";")
    corrected, joint = fits(RATINGS + results, "auto", "joint", **leagues(21, 60))
    assert_near(corrected, joint, ["total"], 1e-3)
    assert_near(corrected, joint, ["gaps"], 0.15)
    assert corrected["beats"].mean == pytest.approx(joint["beats"].mean, abs=0.01)


def test_gains_along_links():
    rng = np.random.default_rng(0)
    rows = {"a": rng.integers(210, size=2000), "b": rng.integers(210, size=2000)}
    rows |= {"y": rng.normal(size=2000), "z": rng.normal(size=2000)}
    corrected, plain, joint = fits(TWO_SEASONS, "auto", "factorised", "joint", rows=rows)
    assert_near(corrected, joint, ["second", "gain"], 0.2)
    assert np.median(plain["gain"].sd / joint["gain"].sd) > 1.5


@pytest.mark.slow
def test_nonlinear_sites_and_quantities():
    text = CROSSED.format(type="int", draw="sample (Poisson(exp score))", more="; rate = exp (level + items.[0])")
    corrected, joint = fits(text, "auto", "joint", rows=crossed(1.0, lambda rng, score: rng.poisson(np.exp(score))))
    assert_near(corrected, joint, ["level", "slope", "rate", "users", "items"], 0.1)


@pytest.mark.parametrize("most_work", [0.0, 1e9])
def test_draws_keep_the_correlations(monkeypatch, most_work):
    monkeypatch.setattr(correction, "_MOST_WORK_PER_SOLVE", most_work)
    corrected, joint = fits(MEASURED, "auto", "joint", rows=crossed(5.0))
    found, truth = (fit.sample(2001, seed=0) for fit in (corrected, joint))
    for form in (lambda d: d["level"], lambda d: d["level"] + 5.0 * d["slope"] + d["items"].mean(axis=1)):
        assert form(found).std() == pytest.approx(form(truth).std(), rel=0.1)
    np.testing.assert_allclose(found["users"].std(axis=0), joint["users"].sd, rtol=0.1)


def test_columns_that_are_collinear_to_rounding_give_a_warning():
    text = MEASURED.replace("100.0", "1e20")
    with pytest.warns(Warning) as caught:
        [corrected] = fits(text, "auto", rows=crossed(1e9))
    assert corrected.accuracy == "rough"
    assert any("centre the columns" in str(warning.message) for warning in caught)


def test_observations_without_noise_leave_the_fit_as_it_is():
    text = RATINGS + "observe (skill.[0] > skill.[1])\nskill"
    corrected, plain = fits(text, "auto", "factorised", **leagues(21, 20))
    np.testing.assert_array_equal(corrected["skill"].sd, plain["skill"].sd)
    assert "no noise" in corrected.accuracy_note


def test_a_variable_that_is_fixed():
    text = RATINGS + "observe (skill.[0] = 0.0)\n{ others = [| for k in 1 .. 419 -> skill.[k] |] }"
    corrected, joint = fits(text, "auto", "joint", **leagues(21, 60))
    assert_near(corrected, joint, ["others"], 0.1)


@pytest.mark.slow
def test_sites_of_negative_precision():
    text = CROSSED.format(type="real", draw="sample (StudentT(4.0, score, 1.0))", more="")
    corrected, joint = fits(text, "auto", "joint", rows=crossed(5.0))
    assert_near(corrected, joint, ["level", "slope", "users", "items"], 0.05)


def test_the_forecast_of_crossed_effects_follows_the_budget():
    rng, users, items, rows = np.random.default_rng(0), 18_000, 3500, 200_000
    pairs = np.column_stack((1 + rng.integers(users, size=rows), 1 + users + rng.integers(items, size=rows)))
    table = FormTable(count=rows, start=np.arange(0, 2 * rows + 1, 2), variable=pairs.astype(np.int32).ravel())
    analysis = Analysis(LIBRARY, users + items, [table])
    assert analysis.seems_to_fill(operations=1e9)
    assert not analysis.seems_to_fill(operations=1e11)


def test_stiff_links_do_not_hide_the_slow_directions():
    rng = np.random.default_rng(0)
    rows = {"a": rng.integers(210, size=2000), "b": rng.integers(210, size=2000)}
    rows |= {"y": rng.normal(size=2000), "z": rng.normal(size=2000)}
    rows["b"] = rows["a"] // 5 * 5 + rows["b"] % 5
    corrected, joint = fits(TWO_SEASONS.replace("0.01", "1e-8"), "auto", "joint", rows=rows)
    assert_near(corrected, joint, ["second"], 0.12)


def test_one_busy_league_among_many_players():
    inputs, rng = leagues(PLAYERS, 10), np.random.default_rng(0)
    members = np.arange(6)
    is_outside = ~np.isin(inputs["games"]["winner"], members) & ~np.isin(inputs["games"]["loser"], members)
    inputs["games"] = {
        side: np.append(who[is_outside], rng.choice(members, 300)) for side, who in inputs["games"].items()
    }
    corrected, joint = fits(RATINGS + "skill", "auto", "joint", **inputs)
    assert_near(corrected, joint, ["skill"], 0.07)
