"""Quantiles and central intervals of marginals.

They come from a summary's probabilities or its own quantile function, if it has either. Otherwise they are those of the
member of its family that has its mean and variance.
"""

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.answer import Floats, Summary
from funfer.runtime.schema import Scalar

BELLS = ("Gaussian", "MultivariateGaussian")
PROPORTIONS = ("Beta", "Dirichlet")
SKEWED = ("Gamma", "InverseGamma", *PROPORTIONS)
DESCRIPTION = ("mean", "sd", "lower95", "upper95")


def is_bool(summary: Summary) -> bool:
    return summary.type == Scalar("bool")


def knows_quantiles(summary: Summary) -> bool:
    """Where this is false, the quantiles are those of the Gaussian with the same mean and variance."""
    is_listed = summary.probs is not None or is_bool(summary)
    return is_listed or summary.quantile is not None or summary.family in (*BELLS, *SKEWED)


def moments(summary: Summary) -> tuple[Floats, Floats]:
    assert summary.mean is not None and summary.variance is not None
    return summary.mean, summary.variance


def described(summary: Summary) -> Floats:
    """For each item of a number, a row of what `DESCRIPTION` names."""
    mean, variance = moments(summary)
    return np.column_stack([mean, np.sqrt(variance), *central_interval(summary, 0.95)])


def central_interval(summary: Summary, mass: float, places: NDArray[np.intp] | None = None) -> tuple[Floats, Floats]:
    """The ends, for these items of a number or for all, that leave out at most `(1 - mass) / 2` on either side."""
    mean, _ = moments(summary)
    tail = (1 - mass) / 2
    if places is None:
        places = np.arange(len(mean))
    if not len(places):
        return mean[places], mean[places]
    if is_bool(summary):
        return _discrete_interval(np.array([0.0, 1.0]), np.column_stack([1 - mean[places], mean[places]]), tail)
    if summary.probs is not None:
        return _discrete_interval(np.array(summary.values, dtype=float), summary.probs[places], tail)
    upper_level = min(1 - tail, np.nextafter(1.0, 0.0))
    lower, upper = quantiles(summary, np.array([tail, upper_level]), places)
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def quantiles(summary: Summary, levels: Floats, places: NDArray[np.intp]) -> Floats:
    """Of a `real`: a row per level, strictly between 0 and 1, and a column per place."""
    if summary.quantile is not None:
        return summary.quantile(levels, places)
    from statistics import NormalDist

    mean, variance = (flat[places] for flat in moments(summary))
    with np.errstate(all="ignore"):
        standard = [NormalDist().inv_cdf(level) for level in levels]
        gaussian: Floats = mean + np.outer(standard, np.sqrt(variance))
        if summary.family not in SKEWED:
            return gaussian
        # A point mass has no shape parameters; the Gaussian is its limit.
        skewed = _skewed_quantiles(summary.family, shapes(summary, places), levels[:, np.newaxis])
        return np.where(np.isfinite(skewed), skewed, gaussian)


def shapes(summary: Summary, places: NDArray[np.intp]) -> tuple[Floats, Floats]:
    """The `a` and `b` of a proportion, or the shape and scale of a Gamma or its inverse. Not finite at a point mass."""
    if {"shape", "scale"} <= summary.parameters.keys():
        return summary.parameters["shape"][places], summary.parameters["scale"][places]
    mean, variance = (flat[places] for flat in moments(summary))
    with np.errstate(all="ignore"):
        if summary.family in PROPORTIONS:
            # mean = a / (a + b), and variance = mean (1 − mean) / (a + b + 1).
            total = mean * (1 - mean) / variance - 1
            return mean * total, (1 - mean) * total
        ratio = mean**2 / variance
        if summary.family == "Gamma":
            # mean = shape × scale, and variance = shape × scale².
            return ratio, variance / mean
        # mean = scale / (shape − 1), and variance = mean² / (shape − 2).
        return ratio + 2, mean * (ratio + 1)


def _discrete_interval(values: Floats, probs: Floats, tail: float) -> tuple[Floats, Floats]:
    """For each row of probabilities, the first value from each end at which their running sum exceeds the tail."""
    order = np.argsort(values)
    values, probs = values[order], probs[:, order]
    from_lowest = np.argmax(np.cumsum(probs, axis=1) > tail, axis=1)
    from_highest = np.argmax(np.cumsum(probs[:, ::-1], axis=1) > tail, axis=1)
    return values[from_lowest], values[::-1][from_highest]


def _skewed_quantiles(family: str, parameters: tuple[Floats, Floats], levels: Floats) -> Floats:
    from scipy import special

    if family in PROPORTIONS:
        a, b = parameters
        return np.asarray(special.betaincinv(a, b, levels))
    shape, scale = parameters
    # A negative scale mirrors the distribution.
    levels = np.where(scale < 0, 1 - levels, levels)
    if family == "Gamma":
        return np.asarray(scale * special.gammaincinv(shape, levels))
    # An inverse Gamma is scale / G, so its lower tail is the upper tail of the Gamma G.
    return np.asarray(scale / special.gammainccinv(shape, levels))
