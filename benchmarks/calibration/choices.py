"""Mixtures, and models that branch on a random value. Their data is simulated from their own priors."""

import numpy as np
from scipy import special

from benchmarks.calibration.grids import DRAWS, EVEN_WEIGHTS, grid_sample, log_gaussian, log_half_gaussian
from benchmarks.calibration.problem import Problem

_PRIOR_SD = 2.0
_CENTRES = (-1.0, 1.0)  # of the components' priors, which overlap: the other labelling is a second, lower peak
_OUTLIERS, _OUTLIER_SD = 0.1, 10.0

_MIXTURE = f"""
data share : real
data ys : real[]
let low = sample (Gaussian({_CENTRES[0]}, sd = {_PRIOR_SD}))
let high = sample (Gaussian({_CENTRES[1]}, sd = {_PRIOR_SD}))
for y in ys do observe (y = sample (Gaussian((if sample (Bernoulli(share)) then high else low), 1.0)))
low, high"""

_WITH_OUTLIERS = f"""
data ys : real[]
let mean = sample (Gaussian(0.0, sd = {_PRIOR_SD}))
let noise = sample (HalfGaussian(1.0))
for y in ys do
    if sample (Bernoulli({_OUTLIERS})) then observe (y = sample (Gaussian(0.0, sd = {_OUTLIER_SD})))
    else observe (y = sample (Gaussian(mean, sd = noise)))
mean, noise"""

_CHANGE_POINT = f"""
data ys : real[]
let change = sample (DiscreteUniform(Array.length ys + 1))
let before = sample (Gaussian(0.0, sd = {_PRIOR_SD}))
let after = sample (Gaussian(0.0, sd = {_PRIOR_SD}))
for t in 0 .. Array.length ys - 1 do
    observe (ys.[t] = sample (Gaussian((if t < change then before else after), 1.0)))
change, before, after"""

_COMPARISON = f"""
data rows : {{ x: real; y: real }}[]
let has_slope = sample (Bernoulli(0.5))
let level = sample (Gaussian(0.0, sd = {_PRIOR_SD}))
let slope = sample (Gaussian(0.0, sd = 0.5))
for r in rows do observe (r.y = sample (Gaussian((if has_slope then level + slope * r.x else level), 1.0)))
has_slope, level"""


def mixture(rng, rows):
    share, (low, high) = rng.uniform(0.15, 0.85), rng.normal(_CENTRES, _PRIOR_SD)
    ys = rng.normal(np.where(rng.random(rows) < share, high, low), 1.0)

    def log_density(lows, highs):
        total = log_gaussian(lows, _CENTRES[0], _PRIOR_SD**2) + log_gaussian(highs, _CENTRES[1], _PRIOR_SD**2)
        for y in ys:
            total = total + np.log(
                (1.0 - share) * np.exp(-0.5 * (y - lows) ** 2) + share * np.exp(-0.5 * (y - highs) ** 2) + 1e-300
            )
        return total

    lows, highs = grid_sample(rng, log_density, (-12.0, 12.0), (-12.0, 12.0), cells=300)
    return Problem(_MIXTURE, {"share": share, "ys": ys}, {"low": lows, "high": highs}, EVEN_WEIGHTS, {"low": low})


def outliers(rng, rows):
    mean, noise = rng.normal(0.0, _PRIOR_SD), abs(rng.normal())
    ys = np.where(rng.random(rows) < _OUTLIERS, rng.normal(0.0, _OUTLIER_SD, rows), rng.normal(mean, noise, rows))

    def log_density(offsets, log_noises):
        means, variances = warped(offsets), np.exp(2.0 * log_noises)
        total = log_gaussian(means, 0.0, _PRIOR_SD**2) + np.log(np.cosh(offsets)) + log_half_gaussian(log_noises, 1.0)
        for y in ys:
            as_outlier = _OUTLIERS * np.exp(log_gaussian(y, 0.0, _OUTLIER_SD**2))
            total = total + np.log(as_outlier + (1.0 - _OUTLIERS) * np.exp(log_gaussian(y, means, variances)))
        return total

    def warped(offsets):
        """A small noise pins the mean, so its cells are finest near the rows' median."""
        return np.median(ys) + 0.01 * np.sinh(offsets)

    offsets, log_noises = grid_sample(rng, log_density, (-9.0, 9.0), (-8.0, 2.0))
    truth = {"mean": warped(offsets), "noise": np.exp(log_noises)}
    return Problem(_WITH_OUTLIERS, {"ys": ys}, truth, EVEN_WEIGHTS, {"mean": mean, "noise": noise})


def change_point(rng, rows):
    """Given the change, each level is conjugate."""
    change, (before, after) = rng.integers(rows + 1), rng.normal(0.0, _PRIOR_SD, 2)
    ys = rng.normal(np.where(np.arange(rows) < change, before, after), 1.0)
    counts, sums = np.arange(rows + 1), np.append(0.0, np.cumsum(ys))
    precisions, pulls = np.array([counts, rows - counts]) + _PRIOR_SD**-2, np.array([sums, sums[-1] - sums])
    log_evidences = 0.5 * (pulls**2 / precisions - np.log(precisions)).sum(axis=0)
    # A rare value can decide the sd, so every value gets some draws, and the weights make up for that.
    posterior = special.softmax(log_evidences)
    repeats = np.ceil(DRAWS * posterior + 1.0).astype(int)
    changes = np.repeat(np.arange(rows + 1), repeats)
    befores, afters = rng.normal((pulls / precisions)[:, changes], precisions[:, changes] ** -0.5)
    truth = {"change": changes, "before": befores, "after": afters}
    return Problem(_CHANGE_POINT, {"ys": ys}, truth, (posterior / repeats)[changes], {"after": after})


def comparison(rng, rows):
    """Two regressions with closed forms. In a quarter of the designs the column is constant."""
    x = np.full(rows, 3.0) if rng.random() < 0.25 else rng.normal(rng.uniform(0.0, 2.0), 1.0, rows)
    level, slope = rng.normal(0.0, [_PRIOR_SD, 0.5])
    y = rng.normal(level + slope * x * (rng.random() < 0.5), 1.0)
    log_evidences, levels = [], []
    for column in (0.0 * x, x):
        design = np.column_stack([np.ones(rows), column])
        covariance = np.linalg.inv(design.T @ design + np.diag([_PRIOR_SD**-2, 0.5**-2]))
        mean = covariance @ design.T @ y
        log_evidences.append(0.5 * (mean @ design.T @ y + np.linalg.slogdet(covariance)[1]))
        levels.append(rng.normal(mean[0], np.sqrt(covariance[0, 0]), DRAWS))
    has_slope = rng.random(DRAWS) < special.softmax(log_evidences)[1]
    truth = {"has_slope": has_slope, "level": np.where(has_slope, levels[1], levels[0])}
    return Problem(_COMPARISON, {"rows": {"x": x, "y": y}}, truth, EVEN_WEIGHTS, {"level": level})
