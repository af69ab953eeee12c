"""How well Markov chains have mixed, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)."""

import numpy as np

from funfer.runtime.answer import Floats


def mixing(chains: Floats) -> tuple[float, float]:
    """The split R-hat and the effective sample size of one quantity, which has a row per chain."""
    half = chains.shape[1] // 2
    if half < 2:
        return np.inf, 1.0
    parts = (chains[:, : 2 * half] - chains[0, 0]).reshape(-1, half)
    if not parts.any():
        return 1.0, float(chains.size)
    parts /= np.abs(parts).max()
    means = parts.mean(axis=1)
    size = 2 ** (2 * half - 1).bit_length()
    power = np.square(np.abs(np.fft.rfft(parts - means[:, None], size))).mean(axis=0)
    covariances = np.fft.irfft(power, size)[:half] / half
    within = covariances[0] * half / (half - 1)
    pooled = covariances[0] + means.var(ddof=1)
    correlations = 1.0 - (within - covariances) / pooled
    # Geyer's sums of pairs are positive and falling; what follows is noise.
    pairs = np.minimum.accumulate(correlations[: half // 2 * 2].reshape(-1, 2).sum(axis=1))
    time = max(1.0, 2.0 * float(pairs[pairs > 0.0].sum()) - 1.0)
    return float(np.sqrt(pooled / within)) if within > 0.0 else np.inf, parts.size / time
