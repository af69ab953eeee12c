"""A quick test of whether the factorised store's variances v are near those of Λ⁻¹.

The sweeps are belief propagation, whose variances are right on a tree, and so nearly right where all loops are long.
What they miss are hubs, short loops, and slow directions such as a league's common level. In the units √v, take a few
steps of conjugate gradients towards x = Λ⁻¹ z, for random z of about the size 1.

- The average of zⱼ (xⱼ − zⱼ) estimates that of Λ⁻¹ⱼⱼ / vⱼ − 1, so it shows an error that many variables share.
- A slow direction over m variables stays in their residuals r, at about 1 / √m. It adds about rⱼ² times a variable's
  prior variance to its posterior one. A small group shows as residuals or solutions that stand out from the others'.
  Two columns see that only if it is marked: a few variances that are half what they should be often pass.
"""

from __future__ import annotations

import itertools

import numpy as np

from funfer.runtime.abi.precision import PAIR
from funfer.runtime.ep.stores.corrected.precision import Precision, Preconditioner
from funfer.runtime.native.structs import Reals

_MOST_STEPS = 4
_SLIGHT = 0.05  # a relative error in a variance
_STANDS_OUT = 40.0  # a square, as a multiple of the average square: over 6 sds
_HUB = 0.01  # the most that one variable's gain of precision may be, as a share of the sum of all


def seems_right(precision: Precision, variance: Reals, rng: np.random.Generator) -> bool:
    if not (precision.own[1:] > 0.0).all():
        return False
    narrowing = 1.0 / (precision.own[1:] * variance[1:])  # the prior variance over the posterior one
    if narrowing.max() > _HUB * narrowing.sum():
        return False
    sd = np.sqrt(variance[1:])
    probe = rng.random((PAIR, len(sd))) - 0.5
    probe += np.copysign(0.75, probe)  # mere signs would often cancel over a small group
    right_side = np.zeros((precision.size, PAIR))
    right_side[1:] = (probe / sd).T
    for step in itertools.islice(precision.descend(right_side, Preconditioner(variance)), _MOST_STEPS):
        unresolved = np.square(np.multiply(step.residual[1:].T, sd, order="C"))
        if (unresolved * narrowing).mean() < 2.0 * _SLIGHT:
            excess = probe * (np.divide(step.solution[1:].T, sd, order="C") - probe)
            is_even = _is_even(excess * excess, _SLIGHT) and _is_even(unresolved * narrowing, _SLIGHT)
            return is_even and bool(abs(excess.mean()) < _SLIGHT)
    return False


def _is_even(squares: Reals, slight: float) -> bool:
    return bool(squares.max() < max(_STANDS_OUT * squares.mean(), slight))
