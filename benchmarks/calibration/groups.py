"""Hierarchies with a known scale, in which small errors in many groups could add up in their common mean."""

import numpy as np
from scipy import special

from benchmarks.calibration.grids import DRAWS, EVEN_WEIGHTS
from benchmarks.calibration.problem import with_questions
from benchmarks.calibration.regressions import LOGISTIC, POISSON, PROBIT

_PRIOR_SD = 2.0
_OFFSETS = np.linspace(-7.0, 7.0, 281)  # of a group's effect from the mean, in sds


def many_groups(rng, rows):
    """Three times as many groups as `rows`, with a few outcomes each. `w` is their mean and the first one's effect.

    The mean's posterior is found on a grid, with each group's effect summed out on another.
    """
    likelihood = (PROBIT, LOGISTIC, POISSON)[rng.integers(3)]
    groups, outcomes, sd = 3 * rows, int(rng.integers(1, 6)), rng.uniform(0.2, 1.5)
    effects = rng.normal(rng.uniform(-2.0, 1.0), sd, groups)
    y = likelihood.simulate(rng, np.repeat(effects[:, None], outcomes, axis=1))

    # These likelihoods depend on a group's outcomes only through their total.
    _, examples, repeats = np.unique(y.sum(axis=1), return_index=True, return_counts=True)

    def log_joint(group, means):
        """Of the group's outcomes and each offset, with a row for each mean."""
        effect = means[:, None] + sd * _OFFSETS
        return sum(likelihood.log(outcome, effect) for outcome in y[group]) - 0.5 * _OFFSETS**2

    def posterior(means):
        by_example = [special.logsumexp(log_joint(group, means), axis=1) for group in examples]
        return special.softmax(repeats @ by_example - 0.5 * (means / _PRIOR_SD) ** 2)

    coarse = np.linspace(-12.0, 12.0, 121)
    likely = coarse[posterior(coarse) > 1e-10]
    means = np.linspace(likely.min() - 0.4, likely.max() + 0.4, 200)
    joint = posterior(means)[:, None] * special.softmax(log_joint(0, means), axis=1)
    at_mean, at_offset = np.unravel_index(rng.choice(joint.size, DRAWS, p=joint.ravel()), joint.shape)
    mean = means[at_mean] + rng.uniform(-0.5, 0.5, DRAWS) * (means[1] - means[0])
    offset = _OFFSETS[at_offset] + rng.uniform(-0.5, 0.5, DRAWS) * (_OFFSETS[1] - _OFFSETS[0])

    model = f"""
data groups : int
data sd : real
data rows : {{ group: int; y: {likelihood.type} }}[]
let mean = sample (Gaussian(0.0, sd = {_PRIOR_SD}))
let effect = [| for g in 0 .. groups - 1 -> sample (Gaussian(mean, sd = sd)) |]
for r in rows do observe (r.y = {likelihood.draw.format(u="effect.[r.group]")})
let w = [| mean; effect.[0] |]"""
    inputs = {"groups": groups, "sd": sd, "rows": {"group": np.repeat(np.arange(groups), outcomes), "y": y.ravel()}}
    draws = np.column_stack([mean, mean + sd * offset])
    return with_questions(rng, model, inputs, draws, EVEN_WEIGHTS)
