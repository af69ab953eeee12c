"""Whether samples pin a marginal down as closely as `checked` promises.

The promise's tightest terms are those on probabilities. With n effective samples, one of a half has the standard error
0.5 / √n, and may be off by 0.03; one of 0.05 has 0.22 / √n, and may be off by 0.015. At n = 5,000 both are over four
standard errors, and the terms on means and on the ends of intervals are wider still.

An sd needs more, since a few far samples may decide it. Its variance is a sum of *terms*, weight × (x − mean)², which
must have a small standard error and a light tail. A tail that falls like t^(−1/k) has Pareto's shape k; above ½ a sum
has no variance, and above 1 no mean. Hill's estimate of k is the mean log ratio of the largest terms to the next one.
"""

import numpy as np

from funfer.runtime.answer import Floats

ENOUGH_EFFECTIVE = 5_000

_TAIL_LENGTH = 100  # so that k has a standard error of a tenth of itself
_MOST_SHAPE_OF_WEIGHTS = 0.5
_MOST_SHAPE_OF_TERMS = 0.6  # four standard errors below 1, where the result has no variance
MOST_ERROR_OF_VARIANCE = 0.08  # relative; the promise allows a variance to be 0.36 too small


def pareto_shape(terms: Floats) -> float:
    """Infinite if too few of the terms are positive to tell."""
    if len(terms) <= _TAIL_LENGTH:
        return np.inf
    next_largest, *largest = np.partition(terms, -_TAIL_LENGTH - 1)[-_TAIL_LENGTH - 1 :]
    return float(np.mean(np.log(largest)) - np.log(next_largest)) if next_largest > 0.0 else np.inf


def has_light_tail(terms: Floats) -> bool:
    return pareto_shape(terms) <= _MOST_SHAPE_OF_TERMS


def doubt_of_count(effective: float) -> str:
    """Each `doubt_of` is a clause for the user, or empty."""
    return "" if effective >= ENOUGH_EFFECTIVE else f"fewer than {ENOUGH_EFFECTIVE:,} of its samples are effective"


def doubt_of_weights(weights: Floats) -> str:
    shape = pareto_shape(weights)
    return "" if shape <= _MOST_SHAPE_OF_WEIGHTS else f"its weights have a heavy tail, with a Pareto k of {shape:.2g}"


def doubt_of_sd(name: str, terms: Floats, weights: Floats | float) -> str:
    """Of independent samples, whose `weights` sum to 1.

    The variance v = Σ terms is a ratio estimate, so its squared standard error is Σ (term − weight × v)².
    """
    variance = terms.sum()
    if not variance:
        return f"`{name}` had one value in every sample, which does not show that it has no other"
    relative_error = np.sqrt(np.square(terms / variance - weights).sum())
    is_settled = relative_error <= MOST_ERROR_OF_VARIANCE and has_light_tail(terms)
    return "" if is_settled else f"the sd of `{name}` rests on a few far samples"


def unchecked_note(engine: str, doubt: str) -> str:
    return f"{engine} cannot vouch for this answer: {doubt}; raise `--samples`, or compare with `funfer verify`"
