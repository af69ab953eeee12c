"""One continuous variable, cut into the intervals and the points that the program tells apart."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from funfer.backends.llvm.primitives import RANGES
from funfer.backends.messages.densities import LOG_DENSITIES
from funfer.backends.messages.tails import LOG_MASSES
from funfer.compiler.distributions import FAMILIES
from funfer.runtime.frames import Reals

_SAME = 2.0**-46  # two cuts that are relatively this near are one

# Each family as SciPy spells it: its name there, its shapes, its location and its scale.
_SCIPY: dict[str, Callable[..., tuple[str, tuple[float, ...], float, float]]] = {
    "Gaussian": lambda mean, variance: ("norm", (), mean, variance**0.5),
    "LogNormal": lambda mean, variance: ("lognorm", (variance**0.5,), 0.0, math.exp(mean)),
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
    """A case whose parameters are out of range already has the weight zero, so such a law is only never asked much."""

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

    def within(self, lower: float, upper: float, below: Reals, above: Reals) -> Reals:
        """The points with those shares of the interval's mass below and above them, each from its nearer tail."""
        from scipy import stats

        name, shapes, location, scale = _SCIPY[self.family](*self._parameters)
        family, arguments, mass = (
            getattr(stats, name),
            (*shapes, location, scale),
            math.exp(self.log_mass(lower, upper)),
        )
        left, right = family.cdf(lower, *arguments) + below * mass, family.sf(upper, *arguments) + above * mass
        x = np.where(left < right, family.ppf(left, *arguments), family.isf(right, *arguments))
        inside = np.nextafter(lower, math.inf), np.nextafter(upper, -math.inf)
        return np.where(mass > 0.0, np.clip(x, *inside), math.nan)


class Cells:
    """The intervals come first, and then the points. `number` is that of the discrete variable that picks a cell."""

    number = 0

    def __init__(self, law: Law) -> None:
        self.law = law
        self.cuts: list[float] = law.kinks
        self.observed: list[float] = []

    @cached_property
    def edges(self) -> Reals:
        low, high = self.law.support if self.law.is_valid else (0.0, 1.0)
        return np.array([low, *_distinct(x for x in self.cuts if low < x < high), high])

    @cached_property
    def points(self) -> Reals:
        return np.array(_distinct(self.observed))

    @property
    def size(self) -> int:
        return len(self.edges) - 1 + len(self.points)

    @property
    def is_point(self) -> np.ndarray:
        return np.arange(self.size) >= len(self.edges) - 1

    @cached_property
    def members(self) -> Reals:
        """One value in each cell. In an interval it is near the end that is nearer 0, so that it overflows least."""
        low, high = self.edges[:-1], self.edges[1:]
        start = np.clip(0.0, low, high)
        step = np.minimum(0.381966 * (high - low), 0.0381966 * np.maximum(abs(start), 1.0))
        inside = np.where(start + step < high, start + step, start - step)
        return np.concatenate((np.where((low < inside) & (inside < high), inside, 0.5 * (low + high)), self.points))

    def log_weights(self) -> Reals:
        """An interval's mass, and a point's density."""
        if not self.law.is_valid:
            return np.where(self.is_point, -math.inf, 0.0)
        masses = map(self.law.log_mass, self.edges[:-1], self.edges[1:])
        return np.array([*masses, *map(self.law.log_density, self.points)])

    def are_among(self, roots: Sequence[float]) -> np.ndarray:
        apart = abs(self.members[:, None] - np.array(roots))
        return np.asarray(self.is_point & (apart <= _SAME * abs(self.members[:, None])).any(axis=1))

    def values(self, cell: int, below: Reals, above: Reals) -> Reals:
        if self.is_point[cell]:
            return np.full(len(below), self.members[cell])
        return self.law.within(self.edges[cell], self.edges[cell + 1], below, above)


def _distinct(values: Iterable[float]) -> list[float]:
    kept: list[float] = []
    for x in sorted(values):
        if not kept or x - kept[-1] > _SAME * abs(x):
            kept.append(x)
    return kept
