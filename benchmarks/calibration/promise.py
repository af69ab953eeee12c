"""The promise of `checked`, as a test of an answer against weighted draws from the true posterior."""

import numpy as np


def breaches(posterior, problem):
    """A sentence for each way in which some result breaks the promise."""
    found = []
    for name, draws in problem.truth.items():
        marginal, draws = posterior[name], draws.reshape(len(draws), -1)
        if draws.dtype == bool:
            faults = _of_probabilities(marginal.mean, problem.weights @ draws)
        else:
            of_shape = _of_interval if draws.dtype == float else _of_counts
            faults = [*_of_moments(marginal, draws, problem.weights), *of_shape(marginal, draws, problem.weights)]
        found += [f"{name}: {fault}" for fault in faults]
    return found


def _outside(what, values, lowest, highest):
    values = np.ravel(values)
    is_within = (lowest <= values) & (values <= highest)
    return [f"{what} is {value:.3g}" for value in values[~is_within][:1]]


def _of_moments(marginal, draws, weights):
    mean = weights @ draws
    sd = np.sqrt(weights @ (draws - mean) ** 2)
    return [
        *_outside("the mean's error in sds", (marginal.mean - mean) / sd, -0.25, 0.25),
        *_outside("the sd over the true one", marginal.sd / sd, 0.8, 1.25),
    ]


def _of_interval(marginal, draws, weights):
    lower, upper = marginal.interval(0.95)
    return [
        *_outside("the mass below the interval", weights @ (draws < lower), 0.01, 0.05),
        *_outside("the mass above the interval", weights @ (draws > upper), 0.01, 0.05),
    ]


def _of_counts(marginal, draws, weights):
    values = np.array(marginal.values)
    most = values.max() + 1
    true = [np.bincount(np.minimum(item, most), weights, most + 1)[values] for item in draws.T]
    return _of_probabilities(marginal.probs, true)


def _of_probabilities(probabilities, true):
    true = np.ravel(true)
    allowed = np.where(np.minimum(true, 1.0 - true) <= 0.05, 0.015, 0.03)
    return _outside("a probability's error", np.ravel(probabilities) - true, -allowed, allowed)
