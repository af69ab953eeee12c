"""The truncated records against SciPy, and their derivatives against differences of SciPy's values."""

import inspect
import math

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from funfer.backends.distributions.masses import log_mass, log_mass_derivative
from funfer.backends.distributions.table import RECORDS
from funfer.compiler.ir.families import FAMILIES

REALS = {
    ("Gaussian", "variance"): ((0.4, 2.0), lambda m, v: stats.norm(m, math.sqrt(v))),
    ("LogNormal", "variance"): ((0.4, 2.0), lambda m, v: stats.lognorm(math.sqrt(v), scale=math.exp(m))),
    ("HalfGaussian", "variance"): ((2.0,), lambda v: stats.halfnorm(scale=math.sqrt(v))),
    ("Gamma", "rate"): ((2.5, 3.0), lambda a, rate: stats.gamma(a, scale=1 / rate)),
    ("InverseGamma", "scale"): ((2.5, 3.0), lambda a, scale: stats.invgamma(a, scale=scale)),
    ("Exponential", "rate"): ((2.0,), lambda rate: stats.expon(scale=1 / rate)),
    ("Weibull", "scale"): ((1.5, 2.0), lambda k, scale: stats.weibull_min(k, scale=scale)),
    ("Beta", "b"): ((2.5, 0.7), stats.beta),
    ("StudentT", "scale"): ((3.0, 0.4, 2.0), stats.t),
    ("Cauchy", "scale"): ((0.4, 2.0), stats.cauchy),
    ("HalfCauchy", "scale"): ((2.0,), lambda scale: stats.halfcauchy(scale=scale)),
    ("Laplace", "scale"): ((0.4, 2.0), stats.laplace),
}
COUNTS = {
    ("Binomial", "p"): ((9.0, 0.3), stats.binom),
    ("Binomial", "logit"): ((9.0, 0.3), lambda n, x: stats.binom(n, 1 / (1 + math.exp(-x)))),
    ("BetaBinomial", "b"): ((9.0, 0.5, 0.8), stats.betabinom),
    ("Poisson", "rate"): ((2.5,), stats.poisson),
    ("NegativeBinomial", "shape"): ((2.5, 0.7), lambda m, k: stats.nbinom(k, k / (k + m))),
    ("Geometric", "p"): ((0.3,), lambda p: stats.geom(p, loc=-1)),
    ("DiscreteUniform", "n"): ((9.0,), lambda n: stats.randint(0, n)),
}


def truncated(key):
    return RECORDS[f"Truncated{key[0]}", key[1]]


def slope(function, point, place, step=1e-5):
    shift = step * np.eye(len(point))[place]
    return (function(*(point + shift)) - function(*(point - shift))) / (2 * step)


def at(tabulate, formulas, point):
    """`tabulate` counts a formula's parameters, so this one must name them."""
    kind = inspect.Parameter.POSITIONAL_ONLY
    formulas.__signature__ = inspect.Signature([inspect.Parameter(f"x{k}", kind) for k in range(len(point))])
    return np.ravel(tabulate(formulas, *point[:, None]))


def test_every_base_is_tested():
    assert {name for name, _ in (*REALS, *COUNTS)} == {family.base for family in FAMILIES.values()} - {""}


@pytest.mark.slow
@pytest.mark.parametrize("key", REALS, ids="-".join)
def test_the_density_of_a_real_and_its_gradient(tabulate, key):
    parameters, scipy = REALS[key]

    def expected(x, lower, upper, *own):
        return scipy(*own).logpdf(x) - math.log(scipy(*own).cdf(upper) - scipy(*own).cdf(lower))

    def formulas(x, *given):
        record = truncated(key)(*given)
        return record.log_density(x), *record.log_density_gradient(x)

    point = np.array([0.6, 0.25, 0.9, *parameters])
    value, *gradient = at(tabulate, formulas, point)
    assert value == pytest.approx(expected(*point), abs=1e-10)
    assert gradient == pytest.approx([slope(expected, point, k) for k in range(len(point))], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("key", COUNTS, ids="-".join)
def test_the_mass_of_a_count_and_its_gradient(tabulate, key):
    parameters, scipy = COUNTS[key]

    def expected(k, lower, stop, *own):
        return scipy(*own).logpmf(k) - math.log(scipy(*own).pmf(np.arange(lower, stop)).sum())

    def formulas(k, *given):
        record = truncated(key)(*given)
        return record.log_density(k), *record.log_density_gradient(k)

    point = np.array([3.0, 2.0, 6.0, *parameters])
    value, *gradient = at(tabulate, formulas, point)
    assert value == pytest.approx(expected(*point), abs=1e-10)
    for place, parameter in enumerate(FAMILIES[key[0]].parameters, 3):
        if parameter.sort == "real":
            assert gradient[place] == pytest.approx(slope(expected, point, place), abs=1e-6)


@pytest.mark.parametrize("ends", [(0.5, 3.0), (-1.0, 0.7)])
def test_the_gradient_of_a_censored_value(tabulate, ends):
    def expected(start, end, lower, upper, mean, variance):
        sd = math.sqrt(variance)
        scipy = stats.truncnorm((lower - mean) / sd, (upper - mean) / sd, mean, sd)
        return math.log(scipy.cdf(end) - scipy.cdf(start))

    def formulas(start, end, *given):
        record = truncated(("Gaussian", "variance"))(*given)
        mass = log_mass(record, start, end)
        return mass, *(log_mass_derivative(record, (start, end), mass, place) for place in range(6))

    point = np.array([*ends, 0.25, 2.0, 0.4, 1.5])
    value, *gradient = at(tabulate, formulas, point)
    assert value == pytest.approx(expected(*point), abs=1e-10)
    assert gradient == pytest.approx([slope(expected, point, k) for k in range(6)], abs=1e-6)


@pytest.mark.parametrize(
    ("key", "parameters", "lower", "tail"),
    [
        (("Gaussian", "variance"), (0.0, 1.0), 60.0, lambda: mp.ncdf(-60)),
        (("Gamma", "rate"), (2.0, 1.0), 900.0, lambda: 901 * mp.exp(-900)),
        (("Poisson", "rate"), (2.0,), 300.0, lambda: mp.gammainc(300, 0, 2, regularized=True)),
    ],
)
def test_a_mass_below_the_least_float(tabulate, key, parameters, lower, tail):
    [found] = tabulate(lambda x: log_mass(RECORDS[key](*parameters), x, math.inf), np.array([lower]))
    assert found == pytest.approx(float(mp.log(tail())), rel=1e-11)
