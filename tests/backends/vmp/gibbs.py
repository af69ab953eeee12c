"""Gibbs samplers in NumPy, as truths that share nothing with `vmp`. Each runs many chains at once, from the truth."""

import numpy as np

CHAINS, WARM_UP, KEPT = 24, 60, 140

MIXTURE = """data xs : real[]
let weights = sample (Dirichlet([| 1.0; 1.0 |]))
let means = Array.init 2 (fun _ -> sample (Gaussian(0.0, 100.0)))
let precisions = Array.init 2 (fun _ -> sample (Gamma(2.0, rate = 2.0)))
for x in xs do
    let k = sample (Categorical(weights))
    observe (x = sample (Gaussian(means.[k], precision = precisions.[k])))
means, precisions, weights"""

GROUPS = """data groups : real[][]
let between = sample (Gamma(1.0, rate = 1.0))
let within = sample (Gamma(1.0, rate = 1.0))
let effects = [| for _ in groups -> sample (Gaussian(0.0, precision = between)) |]
for g in 0 .. Array.length groups - 1 do
    for y in groups.[g] do observe (y = sample (Gaussian(effects.[g], precision = within)))
between, within, effects"""


def mixture(xs, start, rng):
    """Draws of each result, with the components in the order of their means."""
    means, precisions, weights = np.tile(start, (CHAINS, 1)), np.ones((CHAINS, 2)), np.full((CHAINS, 2), 0.5)
    for _ in range(WARM_UP + KEPT):
        logs = (
            np.log(weights * np.sqrt(precisions))[..., None] - precisions[..., None] * (xs - means[..., None]) ** 2 / 2
        )
        is_second = rng.logistic(size=(CHAINS, len(xs))) < logs[:, 1] - logs[:, 0]
        members = np.stack((~is_second, is_second), axis=1)
        counts = members.sum(axis=2)
        precision = 0.01 + counts * precisions
        means = rng.normal(precisions * (members @ xs) / precision, precision**-0.5)
        squares = (members * (xs - means[..., None]) ** 2).sum(axis=2)
        precisions = rng.gamma(2 + counts / 2) / (2 + squares / 2)
        weights = rng.gamma(1.0 + counts)
        weights /= weights.sum(axis=1, keepdims=True)
        order = means.argsort(axis=1)
        yield [np.take_along_axis(draws, order, 1) for draws in (means, precisions, weights)]


def groups(ys, rng):
    count, rows = ys.shape
    between, within = np.ones((2, CHAINS, 1))
    for _ in range(WARM_UP + KEPT):
        precision = between + rows * within
        effects = rng.normal(within * ys.sum(axis=1) / precision, precision**-0.5)
        between = rng.gamma(1 + count / 2, 1 / (1 + (effects**2).sum(axis=1, keepdims=True) / 2))
        within = rng.gamma(1 + ys.size / 2, 1 / (1 + ((ys - effects[..., None]) ** 2).sum(axis=(1, 2))[:, None] / 2))
        yield [between, within, effects]


def least_sd_ratio(sds, steps):
    """The least of the given sds over the true ones."""
    draws = np.concatenate([np.hstack(step) for step in steps][WARM_UP:])
    return float((np.hstack(sds) / draws.std(axis=0)).min())
