"""A hidden autoregression with unknown dynamics. Its data is simulated from its own priors."""

import numpy as np

from benchmarks.calibration.grids import EVEN_WEIGHTS, grid_sample, log_gaussian, log_half_gaussian
from benchmarks.calibration.problem import Problem

_MODEL = """
data noise : real
data ys : real[]
let carry = sample (Uniform(-1.0, 1.0))
let shock = sample (HalfGaussian(1.0))
let step state y =
    let next = sample (Gaussian(carry * state, sd = shock))
    observe (y = sample (Gaussian(next, sd = noise)))
    next
let last = Array.fold step 0.0 ys
carry, shock, last"""


def autoregression(rng, rows):
    noise, carry, shock = rng.uniform(0.1, 1.5), rng.uniform(-1.0, 1.0), abs(rng.normal())
    state, ys = 0.0, []
    for _ in range(rows):
        state = rng.normal(carry * state, shock)
        ys.append(rng.normal(state, noise))

    def filtered(carries, log_shocks):
        """Kalman's filter gives the log likelihood, and the last state's mean and variance."""
        log_likelihood, mean, variance, added = 0.0, 0.0, 0.0, np.exp(2.0 * log_shocks)
        for y in ys:
            mean, variance = carries * mean, carries**2 * variance + added
            log_likelihood = log_likelihood + log_gaussian(y, mean, variance + noise**2)
            gain = variance / (variance + noise**2)
            mean, variance = mean + gain * (y - mean), (1.0 - gain) * variance
        return log_likelihood, mean, variance

    def log_density(carries, log_shocks):
        return filtered(carries, log_shocks)[0] + log_half_gaussian(log_shocks, 1.0)

    carries, log_shocks = grid_sample(rng, log_density, (-1.0, 1.0), (-9.0, 2.0))
    _, mean, variance = filtered(carries, log_shocks)
    truth = {"carry": carries, "shock": np.exp(log_shocks), "last": rng.normal(mean, np.sqrt(variance))}
    return Problem(_MODEL, {"noise": noise, "ys": np.array(ys)}, truth, EVEN_WEIGHTS, {"carry": carry, "last": state})
