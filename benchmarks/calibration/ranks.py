"""Simulation-based calibration, after Talts, Betancourt, Simpson, Vehtari and Gelman (2018).

Where the unknowns come from the prior and the data from the model, the value that made the data is one more draw from
the true posterior. So its rank among an engine's draws is uniform if the engine is right.
"""

import numpy as np
from scipy import stats

DRAWS = 99
_BINS = 10


def ranks(posterior, problem):
    """Of each result that was simulated, from 0 to `DRAWS`."""
    if not problem.simulated:
        return {}
    draws = posterior.sample(DRAWS)
    return {name: int((draws[name] < value).sum()) for name, value in problem.simulated.items()}


def uniformity(trials):
    """The least p-value of a chi-squared test on any one result's ranks, times the number of results, or `None`."""
    names = {name for trial in trials for name in trial.ranks}
    if not names:
        return None
    p_values = []
    for name in names:
        bins = [trial.ranks[name] * _BINS // (DRAWS + 1) for trial in trials if trial.ranks]
        p_values.append(stats.chisquare(np.bincount(bins, minlength=_BINS)).pvalue)
    return min(1.0, len(names) * min(p_values))
