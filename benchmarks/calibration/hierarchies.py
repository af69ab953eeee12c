"""Hierarchies whose spread is unknown. Their data is simulated from their own priors."""

import numpy as np
from scipy import special

from benchmarks.calibration.grids import EVEN_WEIGHTS, grid_sample, log_gaussian, log_half_gaussian
from benchmarks.calibration.problem import Problem

_MEAN_SD, _SPREAD_SD, _NOISE_SD = 2.0, 1.0, 1.0
_LOG_SCALES = (-9.0, 2.0)
_OFFSETS = np.linspace(-6.0, 6.0, 97)  # of a group's effect from the mean, in spreads

_GAUSSIAN = f"""
data groups : int
data rows : {{ group: int; y: real }}[]
let mean = sample (Gaussian(0.0, sd = {_MEAN_SD}))
let spread = sample (HalfGaussian({_SPREAD_SD**2}))
let noise = sample (HalfGaussian({_NOISE_SD**2}))
let level = [| for g in 0 .. groups - 1 -> sample (Gaussian(mean, sd = spread)) |]
for r in rows do observe (r.y = sample (Gaussian(level.[r.group], sd = noise)))
let first = level.[0]
let is_above = first > mean
mean, spread, noise, first, is_above"""

_BINARY = f"""
data groups : int
data rows : {{ group: int; y: bool }}[]
let mean = sample (Gaussian(0.0, sd = {_MEAN_SD}))
let spread = sample (HalfGaussian({_SPREAD_SD**2}))
let level = [| for g in 0 .. groups - 1 -> sample (Gaussian(mean, sd = spread)) |]
for r in rows do observe (r.y = sample (Bernoulli(logit = level.[r.group])))
mean, spread"""


def _grouping(rng, rows):
    """A third of the designs are degenerate, with one group for all the rows or one for each."""
    groups = (1, rows, *rng.integers(2, 3 + rows // 4, 4))[rng.integers(6)]
    return int(groups), np.arange(rows) % groups


def gaussian_groups(rng, rows):
    """Given the two scales the rest is Gaussian, so it is integrated out, and then drawn."""
    groups, group = _grouping(rng, rows)
    mean, spread, noise = rng.normal(0.0, _MEAN_SD), abs(rng.normal(0.0, _SPREAD_SD)), abs(rng.normal(0.0, _NOISE_SD))
    level = rng.normal(mean, spread, groups)
    y = rng.normal(level[group], noise)
    counts = np.bincount(group)
    averages = np.bincount(group, y) / counts
    within = np.square(y - averages[group]).sum()

    def pooled(log_spread, log_noise):
        """The precision of the mean, that times its expectation, and the averages' log density if the mean is 0."""
        precision, pull, at_zero = _MEAN_SD**-2, 0.0, 0.0
        for count in np.unique(counts):
            alike = averages[counts == count]
            variance = np.exp(2.0 * log_spread) + np.exp(2.0 * log_noise) / count
            precision, pull = precision + len(alike) / variance, pull + alike.sum() / variance
            at_zero = at_zero - 0.5 * (alike @ alike / variance + len(alike) * np.log(variance))
        return precision, pull, at_zero

    def log_density(log_spread, log_noise):
        precision, pull, at_zero = pooled(log_spread, log_noise)
        of_averages = at_zero + 0.5 * (pull * pull / precision - np.log(precision))
        of_the_rest = -0.5 * within * np.exp(-2.0 * log_noise) - (rows - len(counts)) * log_noise
        priors = log_half_gaussian(log_spread, _SPREAD_SD) + log_half_gaussian(log_noise, _NOISE_SD)
        return priors + of_averages + of_the_rest

    log_spreads, log_noises = grid_sample(rng, log_density, _LOG_SCALES, _LOG_SCALES)
    precision, pull, _ = pooled(log_spreads, log_noises)
    means = rng.normal(pull / precision, precision**-0.5)
    of_prior, of_rows = np.exp(-2.0 * log_spreads), counts[0] * np.exp(-2.0 * log_noises)
    firsts = rng.normal((of_prior * means + of_rows * averages[0]) / (of_prior + of_rows), (of_prior + of_rows) ** -0.5)
    truth = {
        "mean": means,
        "spread": np.exp(log_spreads),
        "noise": np.exp(log_noises),
        "first": firsts,
        "is_above": firsts > means,
    }
    inputs = {"groups": groups, "rows": {"group": group, "y": y}}
    return Problem(_GAUSSIAN, inputs, truth, EVEN_WEIGHTS, {"spread": spread, "first": level[0]})


def binary_groups(rng, rows):
    """Each group's effect is summed out on a grid of its own."""
    groups, group = _grouping(rng, rows)
    mean, spread = rng.normal(0.0, _MEAN_SD), abs(rng.normal(0.0, _SPREAD_SD))
    y = rng.random(rows) < special.expit(rng.normal(mean, spread, groups)[group])
    tallies, repeats = np.unique([np.bincount(group), np.bincount(group, y)], axis=1, return_counts=True)
    # One large group pins its effect, which then needs a finer grid than its prior does.
    offsets = _OFFSETS if tallies[0].max() <= 10 else np.linspace(_OFFSETS[0], _OFFSETS[-1], 4 * len(_OFFSETS))

    def log_density(means, log_spreads):
        effect = means[..., None] + np.exp(log_spreads)[..., None] * offsets
        log_failure = -np.logaddexp(0.0, effect)
        total = log_gaussian(means, 0.0, _MEAN_SD**2) + log_half_gaussian(log_spreads, _SPREAD_SD)
        for (trials, successes), repeat in zip(tallies.T, repeats, strict=True):
            likelihood = np.exp(successes * effect + trials * log_failure) @ np.exp(-0.5 * offsets**2)
            total = total + repeat * np.log(likelihood + 1e-300)
        return total

    means, log_spreads = grid_sample(rng, log_density, (-11.0, 11.0), _LOG_SCALES, cells=80)
    truth = {"mean": means, "spread": np.exp(log_spreads)}
    inputs = {"groups": groups, "rows": {"group": group, "y": y}}
    return Problem(_BINARY, inputs, truth, EVEN_WEIGHTS, {"mean": mean, "spread": spread})
