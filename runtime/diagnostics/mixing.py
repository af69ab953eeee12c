"""How well Markov chains have mixed, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Each chain is split in two, so that a drift shows as a disagreement. For parts of n draws, let W be the mean of their
variances, B the variance of their means, and cₜ the mean of their autocovariances at the lag t. Then

    V = W (n − 1) / n + B,    R-hat = √(V / W),    ρₜ = 1 − (W − cₜ) / V,

and the effective sample size is the number of draws over the autocorrelation time, τ = 2 Σₜ ρₜ − 1 from t = 0.
The draws are used as they are, without the paper's normalisation of their ranks.
"""

import numpy as np

from funfer.runtime.answer import Floats


def mixing(chains: Floats) -> tuple[float, float]:
    """The split R-hat and the effective sample size of one quantity, which has a row per chain."""
    n = chains.shape[1] // 2
    if n < 2:
        return np.inf, 1.0
    # Neither statistic depends on location or scale, so the draws are brought to where their squares cannot overflow.
    parts = (chains[:, : 2 * n] - chains[0, 0]).reshape(-1, n)
    if not parts.any():
        return 1.0, float(chains.size)
    parts /= np.abs(parts).max()

    means = parts.mean(axis=1)
    autocovariances = _mean_autocovariances(parts - means[:, None])
    within = autocovariances[0] * n / (n - 1)
    pooled = autocovariances[0] + means.var(ddof=1)
    r_hat = float(np.sqrt(pooled / within)) if within > 0.0 else np.inf
    autocorrelations = 1.0 - (within - autocovariances) / pooled
    return r_hat, parts.size / _autocorrelation_time(autocorrelations)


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
