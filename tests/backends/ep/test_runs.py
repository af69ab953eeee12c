"""Repeated runs in memory that is reused, and joint draws."""

import numpy as np
import pytest

import funfer

GAMES = """data games : { a: int; b: int; gap: real; drawn: bool }[]
let skill = Array.init 4 (fun _ -> sample (Gaussian(0.0, 1.0)))
for g in games do
    let lead = skill.[g.a] - skill.[g.b]
    if g.drawn then observe (abs (sample (Gaussian(lead, 1.0))) < 0.5) else observe (lead > g.gap)
skill, skill.[0] > skill.[1]"""


def outcome(model, games):
    try:
        posterior = model.infer(games=games)
    except funfer.FunferError as error:
        return str(error)
    return posterior["skill"].mean.tolist(), posterior["value2"].mean, posterior.log_evidence


def test_a_run_leaves_nothing_behind_for_the_next():
    rng, model = np.random.default_rng(0), funfer.compile(GAMES, engine="ep")

    def games(count):
        a, drawn = rng.integers(3, size=count), rng.random(count) < 0.4
        return {"a": a, "b": rng.integers(a + 1, 4 + (count == 5)), "gap": rng.random(count), "drawn": drawn}

    tables = [games(count) for count in [*rng.integers(6, size=40), 400, 3]]
    forward = [outcome(model, table) for table in tables]
    assert forward == [outcome(model, table) for table in reversed(tables)][::-1]
    assert any(isinstance(found, str) for found in forward)


@pytest.mark.parametrize(
    "observation",
    [
        "(y > 0.0) = sample (Bernoulli(logit = level))",
        "y = sample (Gaussian(level, exp spread))",
        "y = sample (StudentT(3.0, (if sample (Bernoulli(0.1)) then 0.0 else level), 1.0))",
    ],
)
def test_runs_with_nonlinear_sites_do_not_depend_on_the_size_of_the_last(observation):
    text = f"""data ys : real[]
let level, spread = sample (Gaussian(0.0, 25.0)), sample (Gaussian(0.0, 25.0))
for y in ys do observe ({observation})
level, exp level"""
    model, ys = funfer.compile(text, engine="ep"), np.random.default_rng(0).normal(0.5, size=200)
    found = {}
    for count in (200, 100, 200, 0, 200, 3, 100, 0, 3):
        posterior = model.infer(ys=ys[:count])
        answer = posterior["level"].mean, posterior["value2"].mean, posterior.log_evidence
        assert found.setdefault(count, answer) == answer


def draws(text, **options):
    posterior = funfer.compile(text, engine="ep").infer(options=funfer.Options(**options))
    return posterior._report.answer.sampler(40_000, np.random.default_rng(0))


@pytest.mark.parametrize("noise", ["sample (Gaussian(x + y, 1e-2))", "x + y"])
def test_gaussian_draws_keep_their_covariance(noise):
    drawn = draws(
        f"let x, y = sample (Gaussian(1.0, 1.0)), sample (Gaussian(0.0, 1.0))\nobserve (3.0 = {noise})\nx, y, x > y"
    )
    spread = 2.0 + 0.01 * ("sample" in noise)
    both = np.hstack((drawn["x"], drawn["y"]))
    np.testing.assert_allclose(both.mean(axis=0), np.array([1, 0]) + 2 / spread, atol=0.02)
    np.testing.assert_allclose(np.cov(both.T), np.eye(2) - 1 / spread, atol=0.02)
    assert (drawn["value3"] == (drawn["x"] > drawn["y"])).all()


def test_discrete_draws_are_exact_and_joint():
    text = """let dice = Array.init 4 (fun _ -> 1 + sample (DiscreteUniform(6)))
observe (Array.sum dice = 22)
dice, real dice.[0] / 2.0"""
    drawn = draws(text)
    assert (drawn["dice"].sum(axis=1) == 22).all()
    assert (drawn["value2"] * 2 == drawn["dice"][:, :1]).all()
    np.testing.assert_allclose(np.bincount(drawn["dice"][:, 0])[4:] / 40_000, [0.1, 0.3, 0.6], atol=0.01)


def test_conjugate_draws():
    text = """let mix, rate = sample (Dirichlet([| 0.001; 2.0; 6.0 |])), sample (Gamma(5.0, rate = 2.0))
let either = if sample (Bernoulli(0.5)) then rate else 2.0 * rate
{ mix = mix; rate = 3.0 * rate; wait = 1.0 / rate; either = either }"""
    drawn = draws(text)
    np.testing.assert_allclose(drawn["mix"].sum(axis=1), 1.0)
    means = [drawn["mix"][:, 1].mean(), *(drawn[name].mean() for name in ("rate", "wait", "either"))]
    np.testing.assert_allclose(means, [0.25, 7.5, 0.5, 3.75], rtol=0.02)
