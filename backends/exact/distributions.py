"""The distribution of one continuous variable: its masses and densities, and its quantiles within an interval."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from funfer.backends.distributions.table import are_valid, continuous_record
from funfer.backends.llvm.arithmetic import as_float
from funfer.compiler.ir.families import FAMILIES
from funfer.runtime.locks import cached_property
from funfer.runtime.native.structs import Reals


class Prior:
    """One that is not valid belongs to a case whose parameters are out of range, which already has the weight zero."""

    def __init__(self, detail: Sequence[str], parameters: Sequence[float]) -> None:
        # Python's own floats would raise at a division by zero, even in the arm of a formula that is not wanted.
        numbers: list[Any] = list(map(np.float64, parameters))
        family = FAMILIES[detail[0]]
        self._record = continuous_record(detail)(*numbers)
        self.is_valid = bool(are_valid(detail, numbers))
        self.support = family.bound(family.support.lower, numbers), family.bound(family.support.upper, numbers)

    @property
    def kinks(self) -> list[float]:
        """Quadrature needs a smooth density within each cell."""
        return list(map(as_float, self._record.kinks()))

    def log_mass(self, lower: float, upper: float) -> float:
        if not (self.is_valid and lower < upper):
            return -math.inf
        return as_float(self._record.log_mass(np.float64(lower), np.float64(upper)))

    def log_density(self, x: float) -> float:
        return as_float(self._record.log_density(np.float64(x))) if self.is_valid else -math.inf

    def in_scipy(self, method: str, x: Any) -> Any:
        # This import takes most of a second, which a model without a real result is spared.
        from scipy import stats

        name, shapes, location, scale = self._record.in_scipy()
        return getattr(getattr(stats, name), method)(x, *shapes, location, scale)


class TruncatedPrior:
    """A prior, given that its value lies between two points."""

    def __init__(self, prior: Prior, lower: float, upper: float) -> None:
        self.prior, self.lower, self.upper = prior, lower, upper
        self.log_mass = prior.log_mass(lower, upper)

    @cached_property
    def _outside(self) -> tuple[float, float]:
        """The prior's masses below the interval and above it."""
        return self.prior.in_scipy("cdf", self.lower), self.prior.in_scipy("sf", self.upper)

    def quantiles(self, below: Reals, above: Reals) -> Reals:
        """The points that have these fractions of the interval's mass below and above them.

        Each is found from the nearer tail of the prior, where its level keeps its digits.
        """
        mass = math.exp(self.log_mass)
        mass_below, mass_above = self._outside
        left_tail = mass_below + below * mass
        right_tail = mass_above + above * mass
        is_left = left_tail < right_tail
        x = np.empty(np.shape(below))
        if is_left.any():
            x[is_left] = self.prior.in_scipy("ppf", left_tail[is_left])
        if not is_left.all():
            x[~is_left] = self.prior.in_scipy("isf", right_tail[~is_left])
        return np.clip(x, math.nextafter(self.lower, math.inf), math.nextafter(self.upper, -math.inf))

    @cached_property
    def resolved(self) -> tuple[float, float]:
        """The range within which rounding does not hide how near to an end a point is.

        A point must differ from the end by a few units in its last place, and so must its level from the end's level.
        """
        ends = np.clip([self.lower, self.upper], -1e300, 1e300)
        lower_margin, upper_margin = np.maximum(8.0 * np.spacing(abs(ends)), 1e-300)

        mass = math.exp(self.log_mass)
        outside = np.array(self._outside)
        nearer_tails = np.minimum(outside, mass + outside[::-1])
        lower_fraction, upper_fraction = np.minimum(1e-14 * nearer_tails / mass, 0.5)
        first, last = self.quantiles(
            below=np.array([lower_fraction, 1.0 - upper_fraction]),
            above=np.array([1.0 - lower_fraction, upper_fraction]),
        )
        return max(ends[0] + lower_margin, first), min(ends[1] - upper_margin, last)
