"""The quantiles of a mixture of reals, found by bisection of F(x) = Σ w_c F_c(x).

A component has only its quantile function. So Φ⁻¹(F_c(x)) is interpolated linearly between its quantiles at even steps
of that score, which is exact for a Gaussian and for a known value.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.answer import Floats, Summary
from funfer.runtime.forward.summaries import COPIED_LEVELS, TabulatedQuantiles
from funfer.runtime.results.intervals import quantiles

_DIGITS = 7  # of the number of a step
_SCORES, _STEP = np.linspace(-6.0, 6.0, 2**_DIGITS + 1, retstep=True)
_BISECTIONS = 52
_LEAST_TAIL = 1e-15  # a family's formula takes no level of 0 or 1
_NUMBERS_AT_ONCE = 2**21


class MixtureQuantiles:
    def __init__(self, components: Sequence[Summary], weights: Floats) -> None:
        self._components, self._weights = components, weights / weights.sum()

    def __call__(self, levels: Floats, places: NDArray[np.intp]) -> Floats:
        pieces = 1 + len(places) * len(self._components) * (len(_SCORES) + len(levels)) // _NUMBERS_AT_ONCE
        return np.hstack([self._of(levels, some) for some in np.array_split(places, pieces)])

    @np.errstate(all="ignore")
    def _of(self, levels: Floats, places: NDArray[np.intp]) -> Floats:
        """The mixture's quantile lies between the least and the greatest of its components'."""
        from scipy.special import ndtr

        asked = np.append(ndtr(_SCORES), levels.clip(_LEAST_TAIL, 1.0 - _LEAST_TAIL))
        table = np.array([quantiles(component, asked, places) for component in self._components])
        knots, own = np.split(table, [len(_SCORES)], axis=1)
        least, greatest = own.min(axis=0), own.max(axis=0)
        lower, upper, level = least, greatest, levels[:, None]
        for _ in range(_BISECTIONS):
            middle = 0.5 * (lower + upper)
            is_above = np.tensordot(self._weights, ndtr(_scores(knots, middle)), 1) >= level
            lower, upper = np.where(is_above, lower, middle), np.where(is_above, middle, upper)
        # A known value that holds the quantile is given as it is.
        is_atom = (knots[:, :1] == knots[:, -1:]) & (lower <= own) & (own <= upper)
        inner = np.where(is_atom, own, upper).min(axis=0)
        return np.asarray(np.select([level == 0.0, level == 1.0], [least, greatest], inner))

    def __reduce__(self) -> tuple[type[TabulatedQuantiles], tuple[Floats]]:
        """A copy cannot fit, so it holds a table."""
        items = np.asarray(self._components[0].mean).size
        return TabulatedQuantiles, (self(COPIED_LEVELS, np.arange(items)),)


def _scores(knots: Floats, x: Floats) -> Floats:
    """Φ⁻¹(F_c(x)), by component, level and item. The `knots` are by component, score and item."""
    step = np.zeros((len(knots), *x.shape), np.intp)
    for digit in reversed(range(_DIGITS)):
        step += 2**digit * (np.take_along_axis(knots, step + 2**digit, axis=1) <= x)
    left, right = np.take_along_axis(knots, step, axis=1), np.take_along_axis(knots, step + 1, axis=1)
    between = _SCORES[step] + _STEP * (x - left) / (right - left)
    return np.select([x < left, x >= right], [-np.inf, np.inf], between)
