"""How well Markov chains have mixed, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Each chain is split in two, so that a drift shows as a disagreement. For parts of n draws, let W be the mean of their
variances, B the variance of their means, and cₜ the mean of their autocovariances at the lag t. Then

    V = W (n − 1) / n + B,    R-hat = √(V / W),    ρₜ = 1 − (W − cₜ) / V,

and the effective sample size is the number of draws over the autocorrelation time, τ = 2 Σₜ ρₜ − 1 from t = 0.

R-hat is taken of the draws' *normal scores*, Φ⁻¹((rank − 3/8) / (count + 1/4)), which have a variance however heavy the
tails are. It is taken again of those of the *folded* draws, |x − median|, which differ between chains that agree in
location but not in spread. The larger counts. The effective size is of the draws as they are, since it is to say how
well their mean is known.
"""

import numpy as np
from scipy.special import ndtri

from funfer.runtime.answer import Floats


def r_hat(chains: Floats) -> float:
    """The rank-normalised, folded, split R-hat of one quantity, which has a row per chain."""
    parts = _halves(chains)
    if parts.shape[1] < 2:
        return np.inf
    folded = np.abs(parts - np.median(parts))
    return max(_spread_ratio(_normal_scores(parts)), _spread_ratio(_normal_scores(folded)))


def effective_size(chains: Floats) -> float:
    """How many independent draws would estimate the quantity's mean as well."""
    # It depends on neither location nor scale, so the draws are brought to where their squares cannot overflow.
    parts = _halves(chains) - chains[0, 0]
    n = parts.shape[1]
    if n < 2:
        return 1.0
    if not parts.any():
        return float(chains.size)
    parts /= np.abs(parts).max()

    means = parts.mean(axis=1)
    autocovariances = _mean_autocovariances(parts - means[:, None])
    within = autocovariances[0] * n / (n - 1)
    pooled = autocovariances[0] + means.var(ddof=1)
    autocorrelations = 1.0 - (within - autocovariances) / pooled
    return float(parts.size / _autocorrelation_time(autocorrelations))


def _halves(chains: Floats) -> Floats:
    """Two rows for each chain. The last draw is left out if their number is odd."""
    n = chains.shape[1] // 2
    return chains[:, : 2 * n].reshape(2 * len(chains), n)


def _normal_scores(parts: Floats) -> Floats:
    """Equal draws share the mean of their ranks, which count from 1."""
    _, which, ties = np.unique(parts.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    scores: Floats = ndtri((ranks - 3 / 8) / (parts.size + 1 / 4))
    return scores[which].reshape(parts.shape)


def _spread_ratio(parts: Floats) -> float:
    """√(V / W). Parts that never move agree if they all stand at one value."""
    if (parts == parts[:, :1]).all():
        return 1.0 if (parts == parts[0, 0]).all() else np.inf
    n = parts.shape[1]
    within, between = parts.var(axis=1, ddof=1).mean(), parts.mean(axis=1).var(ddof=1)
    return float(np.sqrt((n - 1) / n + between / within))


def _mean_autocovariances(centred: Floats) -> Floats:
    """At each lag, as the inverse transform of the power spectrum. The padding keeps the lags from wrapping round."""
    n = centred.shape[1]
    padded_length = 2 ** (2 * n - 1).bit_length()
    power = np.square(np.abs(np.fft.rfft(centred, padded_length))).mean(axis=0)
    return np.asarray(np.fft.irfft(power, padded_length)[:n] / n)


def _autocorrelation_time(autocorrelations: Floats) -> float:
    """Geyer's estimate, but at least 1. The true sums ρ₂ₖ + ρ₂ₖ₊₁ are positive and falling; what follows is noise."""
    even_length = len(autocorrelations) // 2 * 2
    pair_sums = autocorrelations[:even_length].reshape(-1, 2).sum(axis=1)
    falling = np.minimum.accumulate(pair_sums)
    return max(1.0, 2.0 * float(falling[falling > 0.0].sum()) - 1.0)
