"""The truncated distributions, from SciPy's distribution functions.

Each takes its bounds, and then its base's parameters. A mass is the difference of two tails, on the side where they
are smaller.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from funfer.backends.reference.scalars import BY_PARAMETERISATION, ScalarDistribution
from funfer.compiler.ir.families import FAMILIES


def _in_scipy(family: str, last_name: str, *parameters: Any) -> tuple[Any, tuple[Any, ...]]:
    """SciPy's distribution, and its arguments."""
    from scipy import stats

    first, last = parameters[0], parameters[-1]
    spellings: dict[str, Callable[[], tuple[Any, tuple[Any, ...]]]] = {
        "Binomial": lambda: (stats.binom, (first, special.expit(last) if last_name == "logit" else last)),
        "BetaBinomial": lambda: (stats.betabinom, parameters),
        "Poisson": lambda: (stats.poisson, parameters),
        "NegativeBinomial": lambda: (stats.nbinom, (last, last / (first + last))),
        "Geometric": lambda: (stats.geom, (last, -1)),
        "DiscreteUniform": lambda: (stats.randint, (0, last)),
        "Gaussian": lambda: (stats.norm, (first, np.sqrt(last))),
        "LogNormal": lambda: (stats.lognorm, (np.sqrt(last), 0.0, np.exp(first))),
        "HalfGaussian": lambda: (stats.halfnorm, (0.0, np.sqrt(last))),
        "Gamma": lambda: (stats.gamma, (first, 0.0, 1.0 / last)),
        "InverseGamma": lambda: (stats.invgamma, (first, 0.0, last)),
        "Exponential": lambda: (stats.expon, (0.0, 1.0 / last)),
        "Weibull": lambda: (stats.weibull_min, (first, 0.0, last)),
        "Beta": lambda: (stats.beta, parameters),
        "StudentT": lambda: (stats.t, parameters),
        "Cauchy": lambda: (stats.cauchy, parameters),
        "HalfCauchy": lambda: (stats.halfcauchy, (0.0, last)),
        "Laplace": lambda: (stats.laplace, parameters),
    }
    return spellings[family]()


def log_mass(family: str, last_name: str, after: Any, until: Any, *parameters: Any) -> Any:
    """log P(`after` < X ≤ `until`)."""
    base, arguments = _in_scipy(family, last_name, *map(np.asarray, parameters))
    below, above = base.logcdf(until, *arguments), base.logsf(after, *arguments)
    whole = np.minimum(below, above)
    removed = np.where(below < above, base.logcdf(after, *arguments), base.logsf(until, *arguments))
    return np.where((after < until) & (whole > -np.inf), whole + np.log(-np.expm1(removed - whole)), -np.inf)


@cache
def scalar_distribution(name: str, last_name: str) -> ScalarDistribution:
    """Of any family of single numbers, truncated or not."""
    family = FAMILIES[name]
    if not family.base:
        return BY_PARAMETERISATION[name, last_name]
    base = BY_PARAMETERISATION[family.base, last_name]

    def split(lower: Any, *rest: Any) -> tuple[Any, ...]:
        """The ends as `log_mass` takes them, and then the base's parameters."""
        if not family.is_discrete:
            return lower, *rest
        return (lower - 1, math.inf, *rest) if family.support.upper == math.inf else (lower - 1, rest[0] - 1, *rest[1:])

    def supports(x: Any, *given: Any) -> Any:
        _, until, *parameters = split(*given)
        return (x >= given[0]) & (x <= until) & base.supports(x, *parameters)

    def formula(x: Any, *given: Any) -> Any:
        after, until, *parameters = split(*given)
        return base.formula(x, *parameters) - log_mass(family.base, last_name, after, until, *parameters)

    def quantile(u: Any, *given: Any) -> Any:
        after, until, *parameters = split(*given)
        whole, arguments = _in_scipy(family.base, last_name, *map(np.asarray, parameters))
        mass = np.exp(log_mass(family.base, last_name, after, until, *parameters))
        below, above = whole.cdf(after, *arguments) + u * mass, whole.sf(until, *arguments) + (1 - u) * mass
        x = np.clip(
            np.where(below < above, whole.ppf(below, *arguments), whole.isf(above, *arguments)), given[0], until
        )
        return np.nan_to_num(x).astype(np.int64) if family.is_discrete else x

    def reach(depth: float, *given: Any) -> tuple[float, float]:
        after, until, *parameters = split(*given)
        assert base.reach
        kept = float(log_mass(family.base, last_name, after, until, *parameters))
        return given[0], min(until, base.reach(depth - kept, *parameters)[1]) if kept > -math.inf else given[0]

    return ScalarDistribution(supports, formula, quantile, reach if family.is_discrete else None)
