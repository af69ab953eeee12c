"""Batches that are revisited reach the fixed point of the whole."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import funfer
from funfer.cli import main
from funfer.runtime.streaming import spool

HIERARCHY = """index Class
data pupils : { group: Class; passed: bool; score: real }[]
let spread = sample (Gaussian(0.0, 1.0))
let level = [| for c in Class -> sample (Gaussian(spread, 1.0)) |]
for c in Class do observe (sample (Gaussian(level.[c], 1.0)) > -1.0)
let odd =
    [| for p in pupils ->
        observe (p.passed = sample (Bernoulli(logit = level.[p.group])))
        let odd = sample (Bernoulli(0.1))
        observe (p.score = sample (Gaussian((if odd then 0.0 else level.[p.group]), 1.0)))
        odd |]
level, spread, odd"""

CROWD = """index Photo
index Worker
data votes : { photo: Photo; worker: Worker; says: bool }[]
let common = sample (Beta(1.0, 1.0))
let truth = [| for p in Photo -> sample (Bernoulli(common)) |]
let care = [| for w in Worker -> sample (Beta(3.0, 1.0)) |]
for v in votes do observe ((v.says = truth.[v.photo]) = sample (Bernoulli(care.[v.worker])))
common, truth, care"""

FACTORS = """data cells : (int * int * real)[]
let vectors () = Array.init 8 (fun _ -> Array.init 2 (fun _ -> sample (Gaussian(0.0, 1.0))))
let left, right = vectors (), vectors ()
let precision = sample (Gamma(1.0, 1.0))
for (i, j, y) in cells do observe (y = sample (Gaussian(dot left.[i] right.[j], precision = precision)))
{ precision = precision; corner = dot left.[0] right.[0] }"""


def both(model, inputs, rows, **options):
    return [model.infer(inputs, options=funfer.Options(batch_rows=n, **options)) for n in (rows, None)]


@pytest.mark.parametrize("gaussians", ["joint", "factorised"])
def test_ratings(league, alike, gaussians, monkeypatch):
    monkeypatch.setattr(spool, "_IN_MEMORY", 100)
    inputs = {"games": league.games, "fixtures": [{"home": "t0", "away": "new"}]}
    alike(*both(league.model, inputs, 700, gaussians=gaussians), 1e-3, 1e-5)


@pytest.mark.parametrize("gaussians", ["joint", "factorised"])
def test_nonlinear_sites_gates_observations_outside_the_rows_and_a_result_for_each_row(compiled, alike, gaussians):
    rng = np.random.default_rng(0)
    group, level = rng.integers(300 if gaussians == "factorised" else 5, size=600), rng.normal(size=300)
    pupils = {"group": group, "passed": rng.logistic(level[group]) > 0, "score": rng.normal(level[group])}
    batched, whole = both(compiled(HIERARCHY, engine="ep"), {"pupils": pupils}, 250, gaussians=gaussians)
    alike(batched, whole, 1e-3, 1e-4)
    with pytest.raises(funfer.InferenceError, match="no joint draws"):
        batched.sample(1)


@pytest.mark.slow
def test_a_mixture_in_sorted_batches(mixture, alike):
    alike(*both(mixture.model, {"points": mixture.points}, 2500), 1e-3, 1e-4, order_by="means")


def test_crowd_labels(compiled, alike):
    rng = np.random.default_rng(0)
    photo, worker = rng.integers(40, size=300), rng.integers(6, size=300)
    votes = {"photo": photo, "worker": worker, "says": (photo % 3 == 0) == (rng.random(300) < 0.85)}
    alike(*both(compiled(CROWD, engine="vmp"), {"votes": votes}, 70, tolerance=1e-6), 1e-3, 1e-5)


def test_passes_wait_for_a_shared_discrete_variable_to_settle(compiled, alike):
    text = """data ys : real[]
let k = sample (Bernoulli(0.5))
for y in ys do
    let own = sample (Gaussian(0.0, 1.0))
    observe (0.0 = sample (Gaussian(own, 2.0)))
    observe (y = sample (Gaussian(own + (if k then 1.0 else 0.0), 1.0)))
k"""
    alike(*both(compiled(text, engine="vmp"), {"ys": [2.0, 2.0, 2.0, -1.0, -1.0, -1.2]}, 1), 1e-3, 1e-5)


def test_a_predicted_count_whose_range_varies_with_the_batch(compiled):
    text = """data counts : int[]
let rate = sample (Gamma(2.0, 1.0))
for n in counts do observe (n = sample (Poisson(rate)))
rate, sample (Poisson(rate))"""
    posterior = compiled(text).infer(counts=[1, 1, 2, 5, 1, 3, 1, 2], options=funfer.Options(batch_rows=3))
    assert [posterior[name].mean for name in posterior] == pytest.approx([(2 + 16) / (1 + 8)] * 2)


def test_factor_vectors(compiled, alike):
    rng = np.random.default_rng(0)
    (left, right), (i, j) = rng.normal(size=(2, 8, 2)), rng.integers(8, size=(2, 90))
    cells = list(zip(i, j, rng.normal((left[i] * right[j]).sum(axis=1), 0.5), strict=True))
    alike(*both(compiled(FACTORS, engine="vmp"), {"cells": cells}, 50), 2e-3, 1e-4)


def test_batches_continue_what_was_learned_and_can_be_continued(league, alike):
    games, options = league.games, funfer.Options(batch_rows=400)
    earlier = league.model.infer(games=games[:1000], options=options)
    expected = league.model.infer(games=games[:1000]).update(games[1000:])
    alike(earlier.update(games[1000:]), expected, 1e-3, 1e-3)


def test_too_few_passes_are_a_warning_that_is_remembered(league):
    with pytest.warns(funfer.ConvergenceWarning, match="in 2 sweeps"):
        posterior = league.model.infer(games=league.games, options=funfer.Options(batch_rows=100, max_sweeps=2))
    with pytest.warns(UserWarning, match="earlier rows did not converge"):
        posterior.update(league.games[:5], options=funfer.Options())
    with pytest.warns(UserWarning, match="earlier rows did not converge"):
        posterior.prob('skill.["t1"] > 0.0')


def test_an_update_keeps_the_number_of_passes(league):
    options = funfer.Options(batch_rows=100, tolerance=0, max_sweeps=12)
    assert league.model.infer(games=league.games[:200], options=options).update(league.games[200:400]).sweeps == 12


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_reported(league, monkeypatch):
    monkeypatch.setattr(spool.tempfile, "SpooledTemporaryFile", lambda _: Path("/dev/full").open("r+b"))  # noqa: SIM115
    with pytest.raises(funfer.InferenceError, match="no space left"):
        league.model.infer(games=league.games, options=funfer.Options(batch_rows=100))


@pytest.mark.parametrize("name", ["games.csv", "games.parquet"])
def test_the_command_streams_a_file(league, name, tmp_path, capsys):
    (tmp_path / "m.fun").write_text(league.text)
    frame = pd.DataFrame(league.games)
    frame.to_csv(tmp_path / name, index=False) if name.endswith("csv") else frame.to_parquet(tmp_path / name)
    assert main(["run", str(tmp_path / "m.fun"), "--data", str(tmp_path / name), "--batch-rows", "999", "--json"]) == 0
    found, whole = json.loads(capsys.readouterr().out), league.model.infer(games=league.games)
    assert found["marginals"]["skill"]["labels"] == [list(whole.skill.labels[0])]
    assert found["marginals"]["skill"]["mean"] == pytest.approx(whole.skill.mean, abs=1e-4)


def test_a_fault_in_a_later_batch_names_its_line(compiled, tmp_path):
    model = compiled(
        "data rows : { k: int }[]\nlet p = sample (Beta(1.0, 1.0))\n"
        "for r in rows do observe (1 = sample (Binomial(r.k, p)))\np"
    )
    (tmp_path / "rows.csv").write_text("k\n" + "3\n" * 10 + "\n-1\n3\n")
    for rows, place in ((tmp_path / "rows.csv", r"rows\.csv:13"), ({"k": [3] * 10 + [-1]}, r"rows\[10\]")):
        with pytest.raises(funfer.DataError, match=place):
            model.infer(rows=rows, options=funfer.Options(batch_rows=4))


@pytest.mark.slow
def test_batches_whose_factor_fills_in_agree_with_one_factorised_fit(league):
    rng = np.random.default_rng(0)
    winner = rng.integers(5000, size=60_000)
    games = {"winner": winner, "loser": (winner + rng.integers(1, 5000, size=60_000)) % 5000}
    batched = league.model.infer(games=games, options=funfer.Options(batch_rows=5000))
    whole = league.model.infer(games=games, options=funfer.Options(gaussians="factorised"))
    assert "factorised" in repr(batched)
    np.testing.assert_allclose(np.sort(batched.skill.mean), np.sort(whole.skill.mean), atol=0.01)
