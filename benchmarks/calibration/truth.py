"""True posteriors as weighted draws, by importance sampling from a Student distribution that is fitted in stages."""

import numpy as np
from scipy import optimize, special

EFFECTIVE_DRAWS = 10_000  # a tail of 1% then has a standard error of 0.1%

_MOST_STAGES = 200
_MOST_BATCHES = 60
_BATCH = 5_000


class NoTruth(Exception):
    """The posterior is too far from any Student distribution."""


def importance_sample(rng, log_density, mean, sd):
    """Returns draws and their probabilities. The search starts from a Gaussian with that `mean` and `sd`.

    `log_density` takes a matrix with a point in each row, and need not be normalised.
    """
    mean, root = _fit_proposal(rng, log_density, np.asarray(mean, float), np.diag(sd))
    batches = []
    for _ in range(_MOST_BATCHES):
        batches.append(_propose(rng, log_density, mean, root, _BATCH))
        draws, log_weights = map(np.concatenate, zip(*batches, strict=True))
        if _effective(log_weights) >= EFFECTIVE_DRAWS:
            weights = special.softmax(log_weights)
            return draws[weights > 0.0], weights[weights > 0.0]
    raise NoTruth


def _fit_proposal(rng, log_density, mean, root):
    """Each stage matches the moments of its draws, with the weights tempered so that a third of them count."""
    count, untempered_stages = 300 + 80 * len(mean), 0
    for _ in range(_MOST_STAGES):
        draws, log_weights = _propose(rng, log_density, mean, root, count)
        is_possible = np.isfinite(log_weights)
        if is_possible.sum() < 10 * len(mean):
            raise NoTruth
        draws, log_weights = draws[is_possible], log_weights[is_possible]
        power = _tempering(log_weights)
        weights = special.softmax(power * log_weights)
        mean = weights @ draws
        root = np.linalg.qr((draws - mean) * np.sqrt(weights)[:, None], mode="r").T
        untempered_stages += power == 1.0
        if untempered_stages == 3:
            break
    return mean, root


def _tempering(log_weights):
    def surplus(log_power):
        return _effective(np.exp(log_power) * log_weights) - len(log_weights) / 3

    return 1.0 if surplus(0.0) >= 0.0 else np.exp(optimize.brentq(surplus, -750.0, 0.0, xtol=0.05))


def _propose(rng, log_density, mean, root, count):
    """The Student's tails are heavier than those of any log-concave density, so the weights are bounded."""
    size = len(mean)
    freedom = 6 + 2 * size
    standard = rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(freedom, (count, 1)) / freedom)
    log_proposal = -0.5 * (freedom + size) * np.log1p((standard**2).sum(axis=1) / freedom)
    draws = mean + standard @ root.T
    with np.errstate(all="ignore"):
        log_weights = log_density(draws) - log_proposal
    return draws, np.where(np.isnan(log_weights), -np.inf, log_weights)


def _effective(log_weights):
    weights = np.exp(log_weights - log_weights.max())
    return weights.sum() ** 2 / (weights @ weights)
