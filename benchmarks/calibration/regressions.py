"""Regressions whose likelihood is log-concave in one linear form u."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from benchmarks.calibration.problem import with_questions
from benchmarks.calibration.truth import importance_sample

COEFFICIENTS = """
data prior_sds : real[]
let w = [| for prior_sd in prior_sds -> sample (Gaussian(0.0, sd = prior_sd)) |]"""


class Likelihood(NamedTuple):
    """`draw` is Fun's expression for an outcome given `{u}`. `simulate` and `log` are the same in NumPy."""

    type: str
    draw: str
    simulate: Callable
    log: Callable


def _exp(u):
    return np.exp(np.clip(u, -20.0, 20.0))


PROBIT = Likelihood(
    "bool",
    "(sample (Gaussian({u}, 1.0)) > 0.0)",
    lambda rng, u: rng.normal(u) > 0.0,
    lambda y, u: special.log_ndtr(np.where(y, u, -u)),
)
LOGISTIC = Likelihood(
    "bool",
    "sample (Bernoulli(logit = {u}))",
    lambda rng, u: rng.logistic(u) > 0.0,
    lambda y, u: y * u - np.logaddexp(0.0, u),
)
BINOMIAL = Likelihood(
    "int",
    "sample (Binomial(12, logistic {u}))",
    lambda rng, u: rng.binomial(12, special.expit(u)),
    lambda y, u: y * u - 12 * np.logaddexp(0.0, u),
)
POISSON = Likelihood(
    "int", "sample (Poisson(exp {u}))", lambda rng, u: rng.poisson(_exp(u)), lambda y, u: y * u - np.exp(u)
)
NEGATIVE_BINOMIAL = Likelihood(
    "int",
    "sample (NegativeBinomial(exp {u}, 2.0))",
    lambda rng, u: rng.negative_binomial(2.0, 2.0 / (2.0 + _exp(u))),
    lambda y, u: y * u - (y + 2.0) * np.logaddexp(np.log(2.0), u),
)
EXPONENTIAL = Likelihood(
    "real",
    "sample (Exponential(exp {u}))",
    lambda rng, u: rng.exponential(_exp(-u)),
    lambda y, u: u - y * np.exp(u),
)
GAMMA_BY_RATE = Likelihood(
    "real",
    "sample (Gamma(3.0, rate = exp {u}))",
    lambda rng, u: rng.gamma(3.0, _exp(-u)),
    lambda y, u: 3.0 * u - y * np.exp(u),
)
GAMMA_BY_SCALE = Likelihood(
    "real",
    "sample (Gamma(0.7, scale = exp {u}))",
    lambda rng, u: rng.gamma(0.7, _exp(u)),
    lambda y, u: -0.7 * u - y * np.exp(-u),
)
SPREAD = Likelihood(
    "real",
    "sample (Gaussian(0.0, exp {u}))",
    lambda rng, u: rng.normal(0.0, _exp(0.5 * u)),
    lambda y, u: -0.5 * (u + y * y * np.exp(-u)),
)
LINEAR = Likelihood(
    "real", "sample (Gaussian({u}, 1.0))", lambda rng, u: rng.normal(u), lambda y, u: -0.5 * (y - u) ** 2
)


def design(rng, rows):
    """An intercept and up to five columns, which may be correlated, rare indicators, or far from 0.

    Returns them, and a linear predictor for each row.
    """
    columns = int(rng.integers(0, 6))
    x = rng.normal(size=(rows, columns)) + rng.choice([0.0, 2.0]) * rng.normal(size=(rows, 1))
    x /= np.sqrt(np.mean(x**2, axis=0))
    is_indicator = rng.random(columns) < 0.15
    x[:, is_indicator] = rng.random((rows, is_indicator.sum())) < 0.1
    predictor = rng.normal() + x @ rng.normal(0.0, 0.5, columns)
    return np.column_stack([np.ones(rows), x + rng.choice([0.0, 0.0, 50.0])]), predictor


def regression(likelihoods, rng, rows):
    """With one of these likelihoods. Some data sets are separable, and some have only zeros or only failures."""
    likelihood = likelihoods[rng.integers(len(likelihoods))]
    x, predictor = design(rng, rows)
    edge = rng.random()
    if edge < 0.1 and likelihood.type == "bool":
        predictor = 1000.0 * (predictor - np.median(predictor))
    elif edge < 0.2 and likelihood.type != "real":
        predictor = np.full(rows, -20.0)
    y = likelihood.simulate(rng, predictor)
    prior_sds = np.full(x.shape[1], rng.choice([0.3, 1.0, 2.5, 30.0]))

    def log_density(w):
        return likelihood.log(y, w @ x.T).sum(axis=1) - 0.5 * ((w / prior_sds) ** 2).sum(axis=1)

    model = f"""
data rows : {{ x: real[]; y: {likelihood.type} }}[]{COEFFICIENTS}
for r in rows do observe (r.y = {likelihood.draw.format(u="(dot r.x w)")})"""
    truth = importance_sample(rng, log_density, np.zeros(len(prior_sds)), 1.0 / np.abs(x).max(axis=0).clip(1.0))
    prediction = {"prediction": (likelihood.draw.format(u="f"), lambda f: likelihood.simulate(rng, f))}
    return with_questions(rng, model, {"rows": {"x": x, "y": y}, "prior_sds": prior_sds}, *truth, prediction)


def censored(rng, rows):
    """A linear regression with known noise, in which the outcomes above a limit are known only to be so."""
    x, predictor = design(rng, rows)
    limit = rng.normal(0.0, 2.0)
    y = np.minimum(rng.normal(predictor), limit)
    prior_sds = np.full(x.shape[1], rng.choice([1.0, 2.5, 30.0]))

    def log_density(w):
        residual = w @ x.T - y
        seen, unseen = -0.5 * residual[:, y < limit] ** 2, special.log_ndtr(residual[:, y == limit])
        return seen.sum(axis=1) + unseen.sum(axis=1) - 0.5 * ((w / prior_sds) ** 2).sum(axis=1)

    model = f"""
data limit : real
data rows : {{ x: real[]; y: real }}[]{COEFFICIENTS}
for r in rows do
    if r.y < limit then observe (r.y = sample (Gaussian(dot r.x w, 1.0)))
    else observe (sample (Gaussian(dot r.x w, 1.0)) > limit)"""
    inputs = {"rows": {"x": x, "y": y}, "prior_sds": prior_sds, "limit": limit}
    return with_questions(rng, model, inputs, *importance_sample(rng, log_density, 0.0 * prior_sds, prior_sds))
