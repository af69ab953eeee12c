"""The data of each model, and the names of the unknowns that are compared."""

import numpy as np
from scipy import signal, special


def _logistic(rng):
    x = rng.normal(size=(2000, 10)) + rng.normal(size=(2000, 1))
    return {"x": x, "y": (rng.random(2000) < special.expit(x @ rng.normal(0.0, 0.5, 10))).astype(int)}


def _crossed(rng):
    (a, b), (first, second) = rng.integers(200, size=(2, 2000)), rng.normal(0.0, [[0.5], [0.3]], (2, 200))
    return {"groups": 200, "a": a, "b": b, "y": rng.poisson(np.exp(first[a] + second[b] - 0.5))}


def _curve(rng):
    t = rng.uniform(0.0, 4.0, 500)
    return {"t": t, "y": 3.0 * (1.0 - np.exp(-0.7 * t)) + 0.3 * rng.standard_t(4, 500)}


def _mixture(rng):
    return {"y": rng.normal(np.where(rng.random(1000) < 0.35, 1.5, -1.5))}


def _volatility(rng):
    level = signal.lfilter([1.0], [1.0, -0.93], rng.normal(0.0, 0.35, 500))
    return {"y": rng.normal(0.0, np.exp(0.5 * level))}


MODELS = {
    "logistic": (_logistic, ("w",)),
    "crossed": (_crossed, ("mean", "first_sd", "second_sd")),
    "curve": (_curve, ("limit", "rate", "noise")),
    "mixture": (_mixture, ("share", "low", "high", "noise")),
    "volatility": (_volatility, ("carry", "shock")),
}
