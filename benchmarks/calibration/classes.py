"""The classes of model, and trials of an engine on them."""

import functools
import warnings
import zlib
from typing import NamedTuple

import numpy as np

import funfer
from benchmarks.calibration import chains, choices, groups, hierarchies, ratings, regressions, scales
from benchmarks.calibration.promise import breaches
from benchmarks.calibration.ranks import ranks

SIZES = (1, 8, 40, 200)  # rows


def _regression(*likelihoods):
    return functools.partial(regressions.regression, likelihoods)


# On these, `ep` can vouch for its own answer.
OF_EP = {
    "ratings": ratings.league,
    "bounds without noise": ratings.bounds_without_noise,
    "linear, known noise": _regression(regressions.LINEAR),
    "linear, censored": regressions.censored,
    "linear, unknown noise": scales.unknown_noise,
    "probit": _regression(regressions.PROBIT),
    "logistic and binomial": _regression(regressions.LOGISTIC, regressions.BINOMIAL),
    "counts": _regression(regressions.POISSON, regressions.NEGATIVE_BINOMIAL),
    "waiting times": _regression(regressions.EXPONENTIAL, regressions.GAMMA_BY_RATE, regressions.GAMMA_BY_SCALE),
    "log-linear variance": _regression(regressions.SPREAD),
    "groups, known scale": groups.many_groups,
    "one scale": scales.unknown_spread,
}
CLASSES = {
    **OF_EP,
    "groups, unknown scales": hierarchies.gaussian_groups,
    "binary groups, unknown scale": hierarchies.binary_groups,
    "mixture": choices.mixture,
    "outliers": choices.outliers,
    "change point": choices.change_point,
    "two models": choices.comparison,
    "hidden autoregression": chains.autoregression,
}


class Trial(NamedTuple):
    """`accuracy` is the answer's, or `refused`."""

    accuracy: str
    note: str
    breaches: list
    ranks: dict

    @property
    def is_vouched_for(self):
        return self.accuracy in ("exact", "checked")

    @property
    def keeps_promise(self):
        return self.accuracy != "refused" and not self.breaches


def generate(name, rows, seed):
    return CLASSES[name](np.random.default_rng([zlib.crc32(name.encode()), rows, seed]), rows)


_compiled = functools.cache(funfer.compile)


def trial(problem, engine):
    model = _compiled(problem.source)
    with warnings.catch_warnings(action="ignore"):
        try:
            posterior = model.infer(**problem.inputs, options=funfer.Options(engine=engine, threads=1))
        except funfer.InferenceError as refusal:
            return Trial("refused", str(refusal), [], {})
        found = breaches(posterior, problem)
        return Trial(posterior.accuracy, posterior.accuracy_note, found, ranks(posterior, problem))
