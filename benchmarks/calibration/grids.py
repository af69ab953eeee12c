"""True posteriors of two unknowns, as draws from a fine grid."""

import numpy as np
from scipy import special

DRAWS = 30_000
EVEN_WEIGHTS = np.full(DRAWS, 1.0 / DRAWS)

_COARSE = 80  # cells along each axis
_NEGLIGIBLE = 25.0  # nats below the highest cell


def grid_sample(rng, log_density, first_range, second_range, cells=200):
    """The draws of each unknown. `log_density` takes a column of the first's values and a row of the second's.

    A coarse grid finds where the mass lies, and a fine one covers that. Each draw is spread evenly over its cell.
    """
    axes = [_cells(*first_range, _COARSE), _cells(*second_range, _COARSE)]
    heights = log_density(axes[0][:, None], axes[1][None, :])
    is_likely = heights > heights.max() - _NEGLIGIBLE
    axes = [
        _cells(*_around(axis, is_likely.any(axis=1 - k), limits), cells)
        for k, (axis, limits) in enumerate(zip(axes, (first_range, second_range), strict=True))
    ]
    masses = special.softmax(log_density(axes[0][:, None], axes[1][None, :]))
    places = np.unravel_index(rng.choice(masses.size, DRAWS, p=masses.ravel()), masses.shape)
    return [
        axis[at] + rng.uniform(-0.5, 0.5, DRAWS) * (axis[1] - axis[0]) for axis, at in zip(axes, places, strict=True)
    ]


def _cells(low, high, count):
    return low + (np.arange(count) + 0.5) * (high - low) / count


def _around(axis, is_likely, limits):
    margin = 1.5 * (axis[1] - axis[0])
    return max(axis[is_likely].min() - margin, limits[0]), min(axis[is_likely].max() + margin, limits[1])


def log_gaussian(x, mean, variance):
    return -0.5 * ((x - mean) ** 2 / variance + np.log(2.0 * np.pi * variance))


def log_half_gaussian(log_scale, sd):
    """The density of the logarithm of a scale that has a half-Gaussian prior, but for a constant."""
    return log_scale - 0.5 * (np.exp(log_scale) / sd) ** 2
