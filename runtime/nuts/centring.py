"""Choosing each draw's centring, from 0 for the non-centred form to 1 for the centred one.

Let a draw's prior have the scale s, and let the data give it the precision τ. In x = (1 − c) m + s^(1 − c) u, the
coordinate u is least tied to m when c is the data's share of the precision, τ s² / (1 + τ s²). It is least tied to an
unknown s when the prior counts twice in that share, if the likelihood is Gaussian. A skewed one ties it more, so the
prior counts three times. The mean square of a gradient is a mean precision, so with g the gradient by u,

    E[(s^c g)²] = 1 + τ E[s²].

That gives τ, and c is then the mean of the share over the draws of s. But any c above 0 leaves c m / s in the
prior, which makes a funnel if s can be near 0. So there a draw that is mostly not centred is not centred at all.
"""

import numpy as np

from funfer.runtime.answer import Floats
from funfer.runtime.density.layout import Layout
from funfer.runtime.density.target import Target
from funfer.runtime.native.structs import Ids

_PRIOR_OF_UNKNOWN_SCALE = 3.0
_FUNNEL, _MOSTLY_CENTRED = 0.05, 0.5  # the least share over the mean share; a mean share


class Centring:
    """`slots` are to be recorded with each draw: the values of the draws that may be centred, then their scales."""

    def __init__(self, layout: Layout) -> None:
        draws = [draw for draw in layout.draws if draw.scales is not None]
        self.coordinates = _numbers([draw.coordinates for draw in draws])
        self.slots = _numbers([draw.values for draw in draws] + [draw.scales for draw in draws if draw.scales])

    def chosen(self, old: Floats, slopes: Floats, recorded: Floats) -> Floats:
        """From the gradients under the `old` centring, and the `slots`, each with a row per draw."""
        own = self.coordinates
        scales = recorded[:, len(own) :]
        precision = np.square(scales ** old[own] * slopes[:, own]).mean(axis=0)
        relative = np.square(scales / scales.max(axis=0))
        from_data = np.maximum(precision - 1.0, 0.0) * relative / relative.mean(axis=0)
        from_prior = np.where(np.ptp(scales, axis=0) > 0.0, _PRIOR_OF_UNKNOWN_SCALE, 1.0)
        by_draw = from_data / (from_prior + from_data)
        shares = by_draw.mean(axis=0)
        is_funnel = (by_draw.min(axis=0) < _FUNNEL * shares) & (shares < _MOSTLY_CENTRED)
        shares[is_funnel] = 0.0
        new = old.copy()
        new[own] = np.where(np.isfinite(shares), shares, old[own])
        return new

    def carried_over(self, target: Target, position: Floats, recorded: Floats) -> Floats:
        """The position of the same draws under the target's centring."""
        draws = np.full(target.size, np.nan)
        draws[self.coordinates] = recorded[: len(self.coordinates)]
        return target.position_of(draws, position)


def _numbers(ranges: list[slice]) -> Ids:
    return np.concatenate([np.empty(0, np.int32), *(np.arange(one.start, one.stop, dtype=np.int32) for one in ranges)])
