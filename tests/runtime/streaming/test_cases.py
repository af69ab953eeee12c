"""Rows that share a discrete choice, against the closed form of each case."""

import itertools
import json
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special, stats

import funfer
from funfer.cli import main

LIKELIHOOD = """data rows : (real * real)[]
data chance : real = 0.3
let sloped = sample (Bernoulli(chance))
let level = sample (Gaussian(0.0, 4.0))
let slope = sample (Gaussian(0.0, 9.0))
for (x, y) in rows do observe (y = sample (Gaussian((if sloped then slope * x else level), 1.0)))
"""
COMPARISON = LIKELIHOOD + "sloped, level, slope"
ROWS = [(0.2, 0.9), (1.0, 0.4), (1.5, 1.9), (0.7, 1.1), (2.0, 1.6), (0.4, -0.2), (1.2, 1.3)]


def regression(x, y, variance):
    """The log evidence and the posterior of b, where y is b x plus noise."""
    precision = 1 / variance + x @ x
    evidence = stats.multivariate_normal(cov=np.eye(len(y)) + variance * np.outer(x, x)).logpdf(y)
    return evidence, stats.norm(x @ y / precision, precision**-0.5)


def compared(rows):
    """The log evidence, the chance of a slope, and the slope given that there is one."""
    x, y = np.array(rows).T
    (flat, _), (sloped, slope) = regression(np.ones(len(y)), y, 4.0), regression(x, y, 9.0)
    logs = np.log([0.7, 0.3]) + np.array([flat, sloped])
    return special.logsumexp(logs), special.softmax(logs)[1], slope


def assert_is_the_closed_form(posterior):
    log_evidence, chance, slope = compared(ROWS)
    assert 0.1 < chance < 0.9
    assert posterior.accuracy == "exact"
    assert posterior.log_evidence == pytest.approx(log_evidence)
    assert posterior.sloped.mean == pytest.approx(chance)
    assert posterior.slope.mean == pytest.approx(chance * slope.mean())
    second_moment = chance * slope.moment(2) + (1 - chance) * 9.0
    assert posterior.slope.variance == pytest.approx(second_moment - (chance * slope.mean()) ** 2)


def test_updates_of_a_comparison(compiled):
    assert_is_the_closed_form(compiled(COMPARISON).infer(rows=ROWS[:2]).update(ROWS[2:5]).update([]).update(ROWS[5:]))


def test_a_saved_comparison_in_batches(compiled, tmp_path):
    model, file = compiled(COMPARISON), tmp_path / "saved.npz"
    assert_is_the_closed_form(model.infer(rows=ROWS, options=funfer.Options(batch_rows=3)))
    model.infer(rows=ROWS[:2], options=funfer.Options(save=file))
    model.resume(file, rows=ROWS[2:6], options=funfer.Options(batch_rows=3, save=file))
    assert_is_the_closed_form(model.resume(file, rows=ROWS[6:]))
    with pytest.raises(funfer.InferenceError, match="`chance` cannot change"):
        model.resume(file, chance=0.5)


def test_intervals_and_joint_draws_are_those_of_the_mixture(compiled):
    posterior, (_, chance, slope) = compiled(COMPARISON).infer(rows=ROWS[:3]).update(ROWS[3:]), compared(ROWS)
    upper = optimize.brentq(lambda b: chance * slope.cdf(b) + (1 - chance) * stats.norm.cdf(b / 3) - 0.975, 0, 20)
    assert posterior.slope.interval()[1] == pytest.approx(upper, abs=1e-8)
    assert pickle.loads(pickle.dumps(posterior)).slope.interval()[1] == pytest.approx(upper, abs=0.01)
    draws = posterior.sample(20_000)
    sloped = np.asarray(draws["sloped"], bool)
    assert sloped[:5000].mean() == pytest.approx(chance, abs=0.03)
    assert draws["slope"][sloped].std() == pytest.approx(slope.std(), rel=0.05)
    assert draws["slope"][~sloped].std() == pytest.approx(3.0, rel=0.05)


@pytest.mark.slow
def test_conditions_and_other_results(compiled, tmp_path):
    file, (_, chance, slope) = tmp_path / "saved.npz", compared(ROWS)
    posterior = compiled(COMPARISON).infer(rows=ROWS[:3]).update(ROWS[3:])
    assert posterior.condition("sloped").slope.mean == pytest.approx(slope.mean())
    assert posterior.prob("slope > 0.0") == pytest.approx(chance * slope.sf(0) + (1 - chance) / 2, abs=1e-6)
    compiled(LIKELIHOOD.replace("sloped", "has_slope") + "level").infer(rows=ROWS[:3]).save(file)
    assert_is_the_closed_form(compiled(COMPARISON).resume(file, rows=ROWS[3:]))


@pytest.mark.slow
def test_each_model_with_its_own_loop(compiled):
    text = """data rows : (real * real)[]
let sloped = sample (Bernoulli(0.3))
if sloped then
    let slope = sample (Gaussian(0.0, 9.0))
    for (x, y) in rows do observe (y = sample (Gaussian(slope * x, 1.0)))
else
    let level = sample (Gaussian(0.0, 4.0))
    for (_, y) in rows do observe (y = sample (Gaussian(level, 1.0)))
sloped"""
    posterior = compiled(text).infer(rows=ROWS[:3]).update(ROWS[3:], options=funfer.Options(batch_rows=2))
    assert (posterior.log_evidence, posterior.sloped.mean) == pytest.approx(compared(ROWS)[:2])


@pytest.mark.slow
def test_two_choices_with_an_unknown_prior_and_a_result_for_each_row(compiled):
    text = """data ys : real[]
let p = sample (Beta(2.0, 1.0))
let shifted = sample (Bernoulli(p))
let k = sample (DiscreteUniform(3))
let own =
    [| for y in ys ->
        let z = sample (Gaussian((if shifted then 1.0 else 0.0), 1.0))
        observe (y = sample (Gaussian(z, real (k + 1))))
        z |]
p, k, own"""
    ys = np.array([2.0, -1.5, 0.3, 1.0, 0.1])
    shift, noise = np.array(list(itertools.product([0, 1], [1, 2, 3]))).T[:, :, None]
    weights = (1 + shift[:, 0]) / 9 * stats.norm(shift, np.sqrt(1 + noise)).pdf(ys).prod(axis=1)
    posterior = compiled(text).infer(ys=ys, options=funfer.Options(batch_rows=2))
    assert posterior.log_evidence == pytest.approx(np.log(weights.sum()))
    weights /= weights.sum()
    assert posterior.p.mean == pytest.approx(weights @ (2 + shift[:, 0]) / 4)
    assert posterior.k.mean == pytest.approx(weights @ (noise[:, 0] - 1))
    assert posterior.own.mean == pytest.approx(weights @ (shift + (ys - shift) / (1 + noise)))


CHANGE = """data years : int
data rows : (int * real)[]
let at = sample (DiscreteUniform(years))
observe (at <> 1)
let before, after = sample (Gaussian(0.0, 4.0)), sample (Gaussian(0.0, 4.0))
for (year, y) in rows do observe (y = sample (Gaussian((if year < at then before else after), 1.0)))
at"""
YEARS = [(0, 0.1), (4, 2.0), (1, -0.3), (3, 1.7), (2, 0.5), (0, -1.0)]


@pytest.mark.slow
def test_a_change_point_with_an_impossible_case(compiled):
    (year, y), model, values = np.array(YEARS).T, compiled(CHANGE), np.array([0, 2, 3, 4])
    same_side = [np.equal.outer(year < at, year < at) for at in values]
    joint = np.array([stats.multivariate_normal(cov=np.eye(len(y)) + 4 * same).pdf(y) / 5 for same in same_side])
    updated = model.infer(years=5, rows=YEARS[:2]).update(YEARS[2:4]).update(YEARS[4:])
    for posterior in (updated, model.infer(years=5, rows=YEARS, options=funfer.Options(batch_rows=4))):
        assert posterior.accuracy == "exact"
        assert posterior.at.mean == pytest.approx(joint @ values / joint.sum())
        assert posterior.log_evidence == pytest.approx(np.log(joint.sum()))
    with pytest.raises(funfer.InferenceError, match="`years` cannot change"):
        updated.update(years=6)


@pytest.mark.slow
def test_too_many_cases_go_to_vmp_with_a_lasting_warning(compiled):
    with pytest.warns(UserWarning, match="more than 1,024 values"):
        posterior = compiled(CHANGE).infer(years=1100, rows=YEARS, options=funfer.Options(batch_rows=4))
    with pytest.warns(UserWarning, match="more than 1,024 values"):
        posterior = posterior.update(YEARS)
    assert (posterior.engine, posterior.accuracy) == ("vmp", "rough")


@pytest.mark.slow
def test_what_vmp_saved_goes_on_with_its_warning(compiled, tmp_path):
    with pytest.warns(UserWarning, match="too sure"):
        compiled(COMPARISON, engine="vmp").infer(rows=ROWS[:3]).save(tmp_path / "saved.npz")
    with pytest.warns(UserWarning, match="too sure"):
        assert compiled(COMPARISON).resume(tmp_path / "saved.npz", rows=ROWS[3:]).engine == "vmp"


@pytest.mark.slow
def test_a_generated_module(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "comparison.fun").write_text(COMPARISON)
    assert main(["build", "comparison.fun", "-o", "comparison.py"]) == 0
    assert_is_the_closed_form(runpy.run_path("comparison.py")["infer"](rows=ROWS[:3]).update(ROWS[3:]))


@pytest.mark.parametrize("values", [[], [[0], [0]], [[0], [2]], [[0], [0, 1]], [[0], [0.5]]])
def test_a_file_with_wrong_cases_is_refused(compiled, tmp_path, values):
    model, file = compiled(COMPARISON), tmp_path / "saved.npz"
    model.infer(rows=ROWS).save(file)
    with np.load(file) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes()) | {"cases": [{"values": one, "log_scale": 0.0} for one in values]}
    np.savez(file, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(funfer.DataError, match="damaged"):
        model.resume(file)


def test_a_file_of_format_2_with_cases_keeps_opening(compiled):
    """It holds the first three rows."""
    file = Path(__file__).parent / "format_2" / "cases.npz"
    assert_is_the_closed_form(compiled(COMPARISON).resume(file, rows=ROWS[3:]))
