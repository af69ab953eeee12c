"""The distribution of one continuous variable: its masses and densities, and its quantiles within an interval."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from funfer.backends.distributions.densities import LOG_DENSITIES
from funfer.backends.distributions.tails import LOG_MASSES
from funfer.backends.numerics.primitives import RANGES
from funfer.compiler.ir.families import FAMILIES
from funfer.runtime.native.structs import Reals

# Each family as SciPy spells it: its name there, its shapes, its location and its scale.
_SCIPY: dict[str, Callable[..., tuple[str, tuple[float, ...], float, float]]] = {
    "Gaussian": lambda mean, variance: ("norm", (), mean, variance**0.5),
    "LogNormal": lambda mean, variance: ("lognorm", (variance**0.5,), 0.0, np.exp(mean)),
    "HalfGaussian": lambda variance: ("halfnorm", (), 0.0, variance**0.5),
    "Gamma": lambda shape, rate: ("gamma", (shape,), 0.0, 1.0 / rate),
    "InverseGamma": lambda shape, scale: ("invgamma", (shape,), 0.0, scale),
    "Exponential": lambda rate: ("expon", (), 0.0, 1.0 / rate),
    "Beta": lambda a, b: ("beta", (a, b), 0.0, 1.0),
    "Uniform": lambda lo, hi: ("uniform", (), lo, hi - lo),
    "StudentT": lambda df, location, scale: ("t", (df,), location, scale),
    "Cauchy": lambda location, scale: ("cauchy", (), location, scale),
    "HalfCauchy": lambda scale: ("halfcauchy", (), 0.0, scale),
    "Laplace": lambda location, scale: ("laplace", (), location, scale),
}


class Law:
    """One that is not valid belongs to a case whose parameters are out of range, which already has the weight zero."""

    def __init__(self, detail: Sequence[str], parameters: Sequence[float]) -> None:
        self.family, self._spelling, self._parameters = detail[0], detail[-1], np.array(parameters)
        ranges = (RANGES[FAMILIES[self.family].parameter(name).range][1] for name in detail[1:])
        self.is_valid = all(allows(x) for allows, x in zip(ranges, self._parameters, strict=True))
        self.is_valid &= self.family != "Uniform" or parameters[0] < parameters[1]

    @property
    def support(self) -> tuple[float, float]:
        if self.family in ("Uniform", "Beta"):
            return (0.0, 1.0) if self.family == "Beta" else (self._parameters[0], self._parameters[1])
        return (-math.inf if self.family in ("Gaussian", "StudentT", "Cauchy", "Laplace") else 0.0), math.inf

    @property
    def kinks(self) -> list[float]:
        """Quadrature needs a smooth density within each cell."""
        return [self._parameters[0]] if self.family == "Laplace" else []

    def log_mass(self, lower: float, upper: float) -> float:
        if not (self.is_valid and lower < upper):
            return -math.inf
        mass: Any = LOG_MASSES[self.family](np.float64(lower), np.float64(upper), *self._parameters)
        return float(mass)

    def log_density(self, x: float) -> float:
        density: Any = LOG_DENSITIES[self.family, self._spelling](np.float64(x), *self._parameters)
        return float(density) if self.is_valid else -math.inf

    def in_scipy(self, method: str, x: Any) -> Any:
        # This import takes most of a second, which a model without a real result is spared.
        from scipy import stats

        name, shapes, location, scale = _SCIPY[self.family](*self._parameters)
        return getattr(getattr(stats, name), method)(x, *shapes, location, scale)


class Interval:
    """A law, given that its value lies between two points."""

    def __init__(self, law: Law, lower: float, upper: float) -> None:
        self.law, self.lower, self.upper = law, lower, upper
        self.log_mass = law.log_mass(lower, upper)

    @cached_property
    def _tails(self) -> tuple[float, float]:
        return self.law.in_scipy("cdf", self.lower), self.law.in_scipy("sf", self.upper)

    def points(self, below: Reals, above: Reals) -> Reals:
        """Those with these shares of the interval's mass below and above them, each from its nearer tail."""
        mass, x = math.exp(self.log_mass), np.empty(np.shape(below))
        left, right = self._tails[0] + below * mass, self._tails[1] + above * mass
        for method, levels, own in (("ppf", left, left < right), ("isf", right, ~(left < right))):
            if own.any():
                x[own] = self.law.in_scipy(method, levels[own])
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
