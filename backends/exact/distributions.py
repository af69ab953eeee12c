"""The distribution of one continuous variable: its masses and densities, and its quantiles within an interval."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from funfer.backends.distributions.table import are_valid, continuous_record
from funfer.backends.llvm.arithmetic import as_float
from funfer.compiler.ir.families import FAMILIES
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
    def _tails(self) -> tuple[float, float]:
        return self.prior.in_scipy("cdf", self.lower), self.prior.in_scipy("sf", self.upper)

    def points(self, below: Reals, above: Reals) -> Reals:
        """Those with these shares of the interval's mass below and above them, each from its nearer tail."""
        mass, x = math.exp(self.log_mass), np.empty(np.shape(below))
        left, right = self._tails[0] + below * mass, self._tails[1] + above * mass
        for method, levels, own in (("ppf", left, left < right), ("isf", right, ~(left < right))):
            if own.any():
                x[own] = self.prior.in_scipy(method, levels[own])
        return np.clip(x, math.nextafter(self.lower, math.inf), math.nextafter(self.upper, -math.inf))

    @cached_property
    def resolved(self) -> tuple[float, float]:
        """Beyond these, rounding hides how near to an end a point is: its own rounding, or that of its tail's mass."""
        ends, mass = np.clip([self.lower, self.upper], -1e300, 1e300), math.exp(self.log_mass)
        margins = np.maximum(8.0 * np.spacing(abs(ends)), 1e-300)
        tails = np.array(self._tails)
        shares = np.minimum(1e-14 * np.minimum(tails, mass + tails[::-1]) / mass, 0.5)
        first, last = self.points(np.array([shares[0], 1.0 - shares[1]]), np.array([1.0 - shares[0], shares[1]]))
        return max(ends[0] + margins[0], first), min(ends[1] - margins[1], last)
