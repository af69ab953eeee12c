"""Central intervals of marginals."""

from statistics import NormalDist

import numpy as np

from funfer.runtime.answer import Floats, Summary
from funfer.runtime.schema import Scalar

_SCALED = ("Gamma",)
_PROPORTIONS = ("Beta", "Dirichlet")
_BELLS = ("Gaussian", "MultivariateGaussian")


def is_bool(summary: Summary) -> bool:
    return summary.type == Scalar("bool")


def knows_quantiles(summary: Summary) -> bool:
    """Where this is false, the interval is that of the Gaussian with the same mean and variance."""
    return summary.probs is not None or is_bool(summary) or summary.family in (*_BELLS, *_SCALED, *_PROPORTIONS)


def central_interval(summary: Summary, mass: float) -> tuple[Floats, Floats]:
    """The ends, for each item of a number, that leave out at most `(1 - mass) / 2` on either side."""
    mean, variance = summary.mean, summary.variance
    assert mean is not None and variance is not None
    tail = (1 - mass) / 2
    if not len(mean):
        return mean, mean
    if is_bool(summary):
        return _discrete(np.array([0.0, 1.0]), np.column_stack([1 - mean, mean]), tail)
    if summary.probs is not None:
        return _discrete(np.array(summary.values, dtype=float), summary.probs, tail)

    reach = -NormalDist().inv_cdf(tail) * np.sqrt(variance)
    with np.errstate(all="ignore"):
        ends = np.array([mean - reach, mean + reach])
        if summary.family in (*_SCALED, *_PROPORTIONS):
            # A point mass has no shape parameters; the Gaussian interval is its limit.
            own = _skewed(summary.family, mean, variance, tail)
            ends = np.where(np.isfinite(own), own, ends)
    return np.where(np.isnan(ends[0]), -np.inf, ends[0]), np.where(np.isnan(ends[1]), np.inf, ends[1])


def _discrete(values: Floats, probs: Floats, tail: float) -> tuple[Floats, Floats]:
    order = np.argsort(values)
    values, probs = values[order], probs[:, order]
    lowest = np.argmax(np.cumsum(probs, axis=1) > tail, axis=1)
    highest = np.argmax(np.cumsum(probs[:, ::-1], axis=1) > tail, axis=1)
    return values[lowest], values[::-1][highest]


def _skewed(family: str, mean: Floats, variance: Floats, tail: float) -> Floats:
    from scipy import special

    levels = np.array([[tail], [1 - tail]])
    if family in _SCALED:
        scale = variance / mean
        return np.asarray(special.gammaincinv(mean / scale, levels) * scale)
    total = mean * (1 - mean) / variance - 1
    return np.asarray(special.betaincinv(mean * total, (1 - mean) * total, levels))
