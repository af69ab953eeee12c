"""A loopy model, against EP written out plainly in NumPy."""

import numpy as np
import pytest
from scipy import stats

import funfer

MODEL = """
data players : int
data games : { sides: int[][]; drawn: bool }[]
let skill = Array.init players (fun _ -> sample (Gaussian(0.0, 1.0)))
let strength side = Array.sum [| for p in side -> sample (Gaussian(skill.[p], 0.5)) |]
for g in games do
    let lead = strength g.sides.[0] - strength g.sides.[1]
    if g.drawn then observe (abs lead < 0.3) else observe (lead > 0.3)
skill
"""
PLAYERS, GAMES = 12, 1500


@pytest.fixture(scope="module")
def league():
    rng = np.random.default_rng(1)
    skill, games, design = rng.normal(size=PLAYERS), [], np.zeros((GAMES, PLAYERS))
    for row in design:
        size = rng.integers(1, 3)
        sides = rng.choice(PLAYERS, (2, size), replace=False)
        lead = skill[sides[0]].sum() - skill[sides[1]].sum() + rng.normal(scale=size**0.5)
        sides = sides if lead > 0 else sides[::-1]
        row[sides[0]], row[sides[1]] = 1, -1
        games.append({"sides": sides.tolist(), "drawn": bool(abs(lead) < 0.3)})
    return funfer.compile(MODEL, engine="ep"), games, design


def cut(mean, variance, drawn):
    """The slope and the curvature of log Z."""
    sd = np.sqrt(variance)
    a, b = (np.where(drawn, -0.3, 0.3) - mean) / sd, (np.where(drawn, 0.3, 1e3) - mean) / sd
    mass, low, high = stats.norm.sf(a) - stats.norm.sf(b), stats.norm.pdf(a), stats.norm.pdf(b)
    shift = (low - high) / mass
    return shift / sd, (shift**2 - (a * low - b * high) / mass) / variance


def test_joint(league):
    model, games, design = league
    drawn, noise = np.array([game["drawn"] for game in games]), 0.5 * abs(design).sum(axis=1)
    precision, shift = np.zeros((2, GAMES))
    for _ in range(40):
        covariance = np.linalg.inv(np.eye(PLAYERS) + design.T * precision @ design)
        mean = covariance @ design.T @ shift
        spread = ((design @ covariance) * design).sum(axis=1)
        variance = 1 / (1 / spread - precision)
        centre = variance * (design @ mean / spread - shift)
        slope, curvature = cut(centre, variance + noise, drawn)
        precision, shift = np.array([curvature, slope + centre * curvature]) / (1 - curvature * variance)
    posterior = model.infer(players=PLAYERS, games=games)
    assert np.all(abs(posterior["skill"].mean - mean) < 1e-4 * posterior["skill"].sd)
    np.testing.assert_allclose(posterior["skill"].variance, np.diag(covariance), rtol=2e-4)


def test_factorised_reaches_its_fixed_point_though_the_common_level_creeps(league):
    model, games, design = league
    drawn, noise = np.array([game["drawn"] for game in games]), 0.5 * abs(design).sum(axis=1)
    precision, shift = np.zeros((2, GAMES, PLAYERS))
    for _ in range(150):
        variance = 1 / (1 + precision.sum(axis=0) - precision)
        centre = variance * (shift.sum(axis=0) - shift)
        slope, curvature = cut((design * centre).sum(axis=1), (design**2 * variance).sum(axis=1) + noise, drawn)
        pull = curvature[:, None] * design**2
        precision += 0.5 * (pull / (1 - pull * variance) - precision)
        shift += 0.5 * ((design * slope[:, None] + pull * centre) / (1 - pull * variance) - shift)
        # Every site ignores the common level, so at the fixed point the prior has centred the means.
        shift -= precision * (shift.sum(axis=0) / (1 + precision.sum(axis=0))).mean()
    variance = 1 / (1 + precision.sum(axis=0))
    posterior = model.infer(players=PLAYERS, games=games, options=funfer.Options(gaussians="factorised"))
    assert posterior.converged
    assert np.all(abs(posterior["skill"].mean - shift.sum(axis=0) * variance) < 2e-4 * np.sqrt(variance))
    np.testing.assert_allclose(posterior["skill"].variance, variance, rtol=2e-4)


def test_an_unfinished_run_says_so(league):
    model, games, _ = league
    with pytest.warns(funfer.ConvergenceWarning):
        posterior = model.infer(
            players=PLAYERS, games=games, options=funfer.Options(gaussians="factorised", max_sweeps=4)
        )
    assert not posterior.converged
