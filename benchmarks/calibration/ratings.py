"""Leagues, and unknowns that are bounded without noise."""

import numpy as np
from scipy import special

from benchmarks.calibration.problem import with_questions
from benchmarks.calibration.truth import importance_sample

_LEAGUE = """
data games : { home: int; away: int; outcome: int }[]
data players : int
data prior_sd : real
data margin : real
let w = [| for j in 0 .. players -> sample (Gaussian(0.0, sd = prior_sd)) |]
for g in games do
    let lead = sample (Gaussian(w.[g.home] + w.[players], 1.0)) - sample (Gaussian(w.[g.away], 1.0))
    if g.outcome > 0 then observe (lead > margin)
    elif g.outcome < 0 then observe (lead < -margin)
    else observe (abs lead <= margin)"""

_BOUNDS = """
data bounds : { x: real[]; lower: real; upper: real; is_closed: bool }[]
data size : int
let w = [| for j in 0 .. size - 1 -> sample (Gaussian(0.0, 1.0)) |]
for b in bounds do
    let u = dot b.x w
    if b.is_closed then observe (b.lower < u && u < b.upper) else observe (u > b.lower)"""


def league(rng, rows):
    """Wins, draws and a home advantage, which is the last of `w`. Some leagues have a player who wins every game."""
    players = int(rng.integers(2, 4 + min(rows // 3, 11)))
    prior_sd, margin = rng.choice([0.5, 1.0, 1.0, 2.0, 10.0]), rng.choice([0.001, 0.5, 2.0])
    home = rng.integers(players, size=rows)
    away = (home + rng.integers(1, players, rows)) % players
    x = np.eye(players + 1)[home] - np.eye(players + 1)[away]
    x[:, players] = 1.0
    skills = np.append(rng.normal(0.0, min(prior_sd, 2.0), players), 0.3)
    if rng.random() < 0.3:
        skills[0] = 100.0
    lead = x @ skills + rng.normal(0.0, np.sqrt(2.0), rows)
    outcome = np.where(np.abs(lead) < max(margin, 0.3), 0, np.sign(lead)).astype(int)
    won, drawn = (x * outcome[:, None])[outcome != 0], x[outcome == 0]

    def log_density(w):
        wins = special.log_ndtr((w @ won.T - margin) / np.sqrt(2.0))
        gap = np.abs(w @ drawn.T)
        nearer, further = (special.log_ndtr((end - gap) / np.sqrt(2.0)) for end in (margin, -margin))
        ties = nearer + np.log(-np.expm1(further - nearer))
        return wins.sum(axis=1) + ties.sum(axis=1) - 0.5 * ((w / prior_sd) ** 2).sum(axis=1)

    games = {"home": home, "away": away, "outcome": outcome}
    inputs = {"games": games, "players": players, "prior_sd": prior_sd, "margin": margin}
    truth = importance_sample(rng, log_density, np.zeros(players + 1), np.full(players + 1, prior_sd))
    return with_questions(rng, _LEAGUE, inputs, *truth)


def bounds_without_noise(rng, rows):
    """Walls on one or both sides of random forms. The nearest lies from 0 to 3 sds out, and a few are narrow slots."""
    size = int(rng.integers(1, 5))
    x = rng.normal(size=(rows, size))
    sd, nearest = np.linalg.norm(x, axis=1), rng.uniform(0.3, 3.0)
    lower, upper = sd * [[-1.0], [1.0]] * (nearest + rng.exponential(0.5 * np.log(rows), (2, rows)))
    is_closed = rng.random(rows) < 0.3
    if rng.random() < 0.15:
        lower[0], upper[0], is_closed[0] = 0.0, 0.5 * sd[0], True

    def log_density(w):
        u = w @ x.T
        is_inside = ((u > lower) & ((u < upper) | ~is_closed)).all(axis=1)
        return np.where(is_inside, -0.5 * (w**2).sum(axis=1), -np.inf)

    inputs = {"bounds": {"x": x, "lower": lower, "upper": upper, "is_closed": is_closed}, "size": size}
    return with_questions(rng, _BOUNDS, inputs, *importance_sample(rng, log_density, np.zeros(size), np.ones(size)))
