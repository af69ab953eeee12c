"""Every formula of every record, against SciPy, mpmath, or the record's own density."""

import dataclasses
import itertools
import math

import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from funfer.backends.distributions.counts import NegativeBinomial, Poisson
from funfer.backends.distributions.positive import Gamma, Weibull
from funfer.backends.distributions.record import Binary, Conjugate, Continuous, Count, Positive, Unbounded
from funfer.backends.distributions.symmetric import StudentT
from funfer.backends.distributions.table import RECORDS
from funfer.backends.distributions.trials import Binomial
from funfer.backends.reference.scalars import BY_PARAMETERISATION
from funfer.compiler.ir.families import FAMILIES, NAMED, NON_NEGATIVE
from funfer.runtime.distributions import DRAWS


def negative_binomial(mean, shape):
    return ("NegativeBinomial", "shape"), (mean, shape), stats.nbinom(shape, shape / (shape + mean))


CASES = [
    (("Bernoulli", "p"), (0.3,), stats.bernoulli(0.3)),
    (("Bernoulli", "logit"), (-2.0,), stats.bernoulli(special.expit(-2.0))),
    (("Binomial", "p"), (7.0, 0.3), stats.binom(7, 0.3)),
    (("Binomial", "logit"), (7.0, 1.5), stats.binom(7, special.expit(1.5))),
    (("BetaBinomial", "b"), (7.0, 2.5, 1.5), stats.betabinom(7, 2.5, 1.5)),
    (("Poisson", "rate"), (2.5,), stats.poisson(2.5)),
    negative_binomial(24.5, 0.5),
    negative_binomial(3.0, 0.01),
    negative_binomial(7.3, 4.0),
    negative_binomial(0.2, 500.0),
    (("Geometric", "p"), (0.2,), stats.geom(0.2, loc=-1)),
    (("DiscreteUniform", "n"), (7.0,), stats.randint(0, 7)),
    (("Gaussian", "variance"), (1.0, 4.0), stats.norm(1.0, 2.0)),
    (("LogNormal", "variance"), (0.5, 4.0), stats.lognorm(2.0, scale=np.exp(0.5))),
    (("HalfGaussian", "variance"), (4.0,), stats.halfnorm(scale=2.0)),
    (("Gamma", "rate"), (2.5, 4.0), stats.gamma(2.5, scale=0.25)),
    (("Gamma", "rate"), (0.3, 2.0), stats.gamma(0.3, scale=0.5)),
    (("Gamma", "rate"), (900.0, 2.0), stats.gamma(900, scale=0.5)),
    (("InverseGamma", "scale"), (2.5, 4.0), stats.invgamma(2.5, scale=4.0)),
    (("InverseGamma", "scale"), (3.0, 2.0), stats.invgamma(3, scale=2)),
    (("Exponential", "rate"), (4.0,), stats.expon(scale=0.25)),
    (("Weibull", "scale"), (0.6, 2.0), stats.weibull_min(0.6, scale=2.0)),
    (("Weibull", "scale"), (3.5, 40.0), stats.weibull_min(3.5, scale=40.0)),
    (("Beta", "b"), (0.5, 3.0), stats.beta(0.5, 3.0)),
    (("Beta", "b"), (40.0, 7.5), stats.beta(40, 7.5)),
    (("Uniform", "hi"), (0.0, 4.0), stats.uniform(0.0, 4.0)),
    (("Uniform", "hi"), (0.25, 3.0), stats.uniform(0.25, 2.75)),
    (("StudentT", "scale"), (3.0, 1.0, 2.0), stats.t(3.0, 1.0, 2.0)),
    (("StudentT", "scale"), (500.0, 1.0, 2.0), stats.t(500, 1, 2)),
    (("Cauchy", "scale"), (1.0, 2.0), stats.cauchy(1.0, 2.0)),
    (("HalfCauchy", "scale"), (2.0,), stats.halfcauchy(scale=2.0)),
    (("Laplace", "scale"), (1.0, 2.0), stats.laplace(1.0, 2.0)),
]
COUNTS, REALS = [-1.0, 0.0, 1.0, 3.0, 7.0, 8.0], [-2.0, 1e-3, 0.3, 0.9, 2.5, 80.0]


def each(kind=object):
    cases = [pytest.param(*case, id=f"{case[0][0]}{case[1]}") for case in CASES if issubclass(RECORDS[case[0]], kind)]
    return pytest.mark.parametrize(("key", "parameters", "scipy"), cases)


def made(record, *parameters):
    return record(*map(np.float64, parameters))


def log_density(distribution, x):
    return distribution.log_density(np.float64(x))


@pytest.fixture(autouse=True)
def both_arms_of_a_formula_are_computed():
    with np.errstate(all="ignore"):
        yield


def parameterisations():
    """The names of each scalar family's parameters, in every way that they can reach an engine."""
    for family in filter(lambda family: family.is_scalar, NAMED.values()):
        for last in (family.parameters[-1], *family.alternatives):
            yield family.name, *(p.name for p in family.parameters[:-1]), family.converted(last.name, 1.0)[0]


def test_every_scalar_family_is_in_all_four_places_and_is_tested_here():
    keys = {(detail[0], detail[-1]) for detail in parameterisations()}
    assert {key for key in RECORDS if key[0] in NAMED} == set(DRAWS) == {case[0] for case in CASES} == keys
    assert {key for key in BY_PARAMETERISATION if key[0] in NAMED} == {key for key in keys if key[0] != "Bernoulli"}


@pytest.mark.parametrize("detail", sorted(set(parameterisations())), ids="-".join)
def test_a_record_fits_its_signature(detail):
    family, record = FAMILIES[detail[0]], RECORDS[detail[0], detail[-1]]
    assert tuple(field.name for field in dataclasses.fields(record)) == detail[1:]
    assert issubclass(record, {"bool": Binary, "int": Count, "real": Continuous}[family.yields])
    is_half_line = family.support == NON_NEGATIVE
    assert issubclass(record, Positive if family.yields == "real" else Unbounded) == is_half_line
    assert hasattr(record, "typical_size") == issubclass(record, Positive)
    assert hasattr(record, "prior") == issubclass(record, Conjugate)


def test_a_record_that_lacks_a_formula_cannot_be_made():
    @dataclasses.dataclass(frozen=True)
    class OnlyADensity(Unbounded):
        rate: float

        def log_density(self, k):
            return -self.rate * k

    with pytest.raises(TypeError, match="reach"):
        OnlyADensity(1.0)


@each()
def test_log_density(key, parameters, scipy):
    record = RECORDS[key]
    values = [0.0, 1.0] if issubclass(record, Binary) else COUNTS if issubclass(record, Count) else REALS
    expected = scipy.logpdf(values) if issubclass(record, Continuous) else scipy.logpmf(values)
    np.testing.assert_allclose([log_density(made(record, *parameters), x) for x in values], expected, rtol=1e-12)


def exact_log_density(key, x, *parameters):
    """In mpmath, and less the terms of whole numbers alone."""
    *_, a, b = None, *parameters
    log, lgamma, first = mp.log, mp.loggamma, parameters[0]
    p = 1 / (1 + mp.exp(-b)) if key[1] == "logit" else b
    return {
        "Bernoulli": lambda: log(p if x else 1 - p),
        "Binomial": lambda: x * log(p) + (a - x) * log(1 - p),
        "BetaBinomial": lambda: log(mp.beta(a + x, b + first - x) / mp.beta(a, b)),
        "Poisson": lambda: x * log(b) - b,
        "NegativeBinomial": lambda: lgamma(x + b) - lgamma(b) + b * log(b / (a + b)) + x * log(a / (a + b)),
        "Geometric": lambda: log(p) + x * log(1 - p),
        "DiscreteUniform": lambda: 0,
        "Gaussian": lambda: -((x - a) ** 2 / b + log(b)) / 2,
        "LogNormal": lambda: -((log(x) - a) ** 2 / b + log(b)) / 2 - log(x),
        "HalfGaussian": lambda: -(x**2 / b + log(b)) / 2,
        "Gamma": lambda: a * log(b) + (a - 1) * log(x) - b * x - lgamma(a),
        "InverseGamma": lambda: a * log(b) - (a + 1) * log(x) - b / x - lgamma(a),
        "Exponential": lambda: log(b) - b * x,
        "Weibull": lambda: log(a / x) + a * log(x / b) - (x / b) ** a,
        "Beta": lambda: (a - 1) * log(x) + (b - 1) * log(1 - x) - log(mp.beta(a, b)),
        "Uniform": lambda: -log(b - a),
        "StudentT": lambda: (
            -log(mp.beta(first / 2, 0.5) * b * first**0.5) - (first + 1) / 2 * log(1 + ((x - a) / b) ** 2 / first)
        ),
        "Cauchy": lambda: -log(b + (x - a) ** 2 / b),
        "HalfCauchy": lambda: -log(b + x**2 / b),
        "Laplace": lambda: -abs(x - a) / b - log(b),
    }[key[0]]()


AWKWARD = [
    (("Bernoulli", "logit"), (-60.0,), [0, 1]),
    (("Binomial", "logit"), (1e6, 40.0), [0, 1e6]),
    (("Poisson", "rate"), (1e12,), [0, 1e12 + 3e6]),
    (("NegativeBinomial", "shape"), (3.0, 1e9), [0, 7]),
    (("NegativeBinomial", "shape"), (1e9, 1e-3), [0, 7, 1e12]),
    (("Gaussian", "variance"), (1e8, 1e-12), [1e8 + 1e-5]),
    (("Gamma", "rate"), (1e-3, 1e-3), [1e-200, 1e5]),
    (("Beta", "b"), (1e-3, 1e6), [1e-100, 0.5]),
    (("StudentT", "scale"), (1e9, 0.0, 1.0), [0.1, 30.0]),
    (("StudentT", "scale"), (0.01, 0.0, 1e-6), [1e-9, 1e30]),
    (("Cauchy", "scale"), (0.0, 1e-9), [1e40]),
]
TYPICAL = [(key, parameters, scipy.ppf([1e-6, 0.3, 0.9, 1 - 1e-6])) for key, parameters, scipy in CASES]


@pytest.mark.parametrize(("key", "parameters", "values"), TYPICAL + AWKWARD)
def test_gradient(key, parameters, values):
    """Errors are judged by a relative change of the argument, since a sampler moves a positive one's logarithm."""
    record = RECORDS[key]
    is_real = [issubclass(record, Continuous), *(field.name != "n" for field in dataclasses.fields(record))]
    for x in values:
        point = [float(x), *parameters]
        found = made(record, *parameters).log_density_gradient(np.float64(x))
        for place, (derivative, size) in enumerate(zip(found, point, strict=True)):
            size = abs(size) or 1.0
            with mp.workdps(80):
                above, below = (
                    exact_log_density(key, *(mp.mpf(v) + (k == place) * mp.mpf(h) * size for k, v in enumerate(point)))
                    for h in (1e-30, -1e-30)
                )
                expected = float((above - below) / 2e-30) if is_real[place] else 0.0
            assert derivative * size == pytest.approx(expected, rel=1e-8, abs=1e-9)


@each()
def test_support(key, parameters, scipy):
    family = FAMILIES[key[0]]
    lower, upper = (family.bound(bound, parameters) for bound in (family.support.lower, family.support.upper))
    assert (lower, upper - family.support.excludes_upper) == scipy.support()


@pytest.mark.parametrize(("key", "parameters", "scipy"), [case for case in CASES if FAMILIES[case[0][0]].is_symmetric])
def test_a_family_that_claims_a_symmetric_spread_has_one(key, parameters, scipy):
    *shapes, location, last = parameters
    scale = math.sqrt(last) if FAMILIES[key[0]].symmetric_spread == "variance" else last
    standard = log_density(made(RECORDS[key], *shapes, 0.0, 1.0), 0.7) - math.log(scale)
    assert scipy.logpdf(location + scale * np.array([-0.7, 0.7])) == pytest.approx([standard, standard], rel=1e-12)


@each()
def test_moments(key, parameters, scipy):
    moments = made(RECORDS[key], *parameters).moments()
    if np.isfinite(scipy.var()):
        assert moments == pytest.approx((scipy.mean(), scipy.var()), rel=1e-12)
    else:
        assert moments.variance == math.inf


@each()
def test_numpy_s_draws(key, parameters, scipy):
    count, cuts = 40_000, scipy.ppf([0.05, 0.5, 0.95])
    draws = DRAWS[key](np.random.default_rng(0), *(np.full(count, parameter) for parameter in parameters))
    expected = scipy.cdf(cuts)
    error = np.sqrt(expected * (1 - expected) / count)
    assert np.all(abs((draws[:, None] <= cuts).mean(axis=0) - expected) <= 4.5 * error + 1e-12)


@each(Continuous)
@pytest.mark.parametrize(
    "tabulate",
    [None, pytest.param(1, marks=pytest.mark.slow), pytest.param(16, marks=pytest.mark.slow)],
    ids=["floats", "scalar", "vector"],
    indirect=True,
)
def test_intervals_in_the_centre_the_tails_and_outside_the_support(tabulate, key, parameters, scipy):
    far_left = 1e-30 if scipy.support()[0] in (0.0, -np.inf) else 1e-3  # elsewhere that quantile rounds to the bound
    points = [-np.inf, -1.0, *scipy.ppf([far_left, 1e-4, 0.3, 0.5, 0.8]), *scipy.isf([1e-4]), np.inf]
    points += [] if scipy.support()[0] > 0.0 else [scipy.isf(1e-12)]
    lower, upper = np.array(list(itertools.product(points, points))).T
    mass = np.where(scipy.cdf(upper) < 0.6, scipy.cdf(upper) - scipy.cdf(lower), scipy.sf(lower) - scipy.sf(upper))
    found = tabulate(lambda a, b: RECORDS[key](*parameters).log_mass(a, b), lower, upper)
    np.testing.assert_allclose(found, np.log(np.where(lower < upper, mass, 0.0)), rtol=1e-9, atol=1e-10)


def test_tails_too_small_for_a_float(tabulate):
    found = tabulate(lambda x, shape: Gamma(shape, 1.0).log_mass(x, np.inf), [2000.0], [2.0])
    assert found == pytest.approx(np.log(2001) - 2000, rel=1e-13)
    found = tabulate(lambda x, shape: Weibull(shape, 1.0).log_mass(-np.inf, x), [1e-20], [50.0])
    assert found == pytest.approx(50 * np.log(1e-20), rel=1e-13)


@each(Continuous)
def test_scipy_s_form_has_the_same_quantiles(key, parameters, scipy):
    name, shapes, location, scale = made(RECORDS[key], *parameters).in_scipy()
    levels = [0.1, 0.5, 0.9]
    assert getattr(stats, name).ppf(levels, *shapes, location, scale) == pytest.approx(scipy.ppf(levels), rel=1e-12)


@each(Count)
def test_a_count_s_mode_and_ratios(key, parameters, scipy):
    distribution, last = made(RECORDS[key], *parameters), int(min(scipy.support()[1], 400))
    logs = scipy.logpmf(np.arange(last + 1))
    assert logs[int(min(distribution.mode(), last))] == pytest.approx(logs.max(), abs=1e-12)
    log_ratios = np.append(np.diff(logs), max(distribution.log_limiting_ratio(), -1e300))
    steps = np.diff(log_ratios)
    assert (steps < 1e-9).all() or (steps > -1e-9).all()


@each(Unbounded)
@pytest.mark.parametrize("sds", [3.0, 9.0, 20.0])
def test_little_lies_beyond_a_count_s_reach(key, parameters, scipy, sds):
    reach = made(RECORDS[key], *parameters).reach(sds, uncertainty=np.float64(0.0))
    assert scipy.sf(int(reach) + 1) <= math.exp(-0.5 * sds * sds)


@each(Conjugate)
def test_conjugate_statistics_are_all_of_the_density_that_varies(key, parameters, scipy):
    record, (*others, factor), x = RECORDS[key], parameters, np.float64(scipy.ppf(0.8))
    first, second = made(record, *parameters).statistics(x)
    constants = []
    for u in (0.2, 0.45, 0.7):
        last = {"beta": u, "gamma": factor * u, "inverse": factor / u}[record.prior]
        varying = first * np.log(u) + second * (np.log1p(-u) if record.prior == "beta" else -u)
        constants.append(log_density(made(record, *others, last), x) - varying)
    constants.append(made(record, *parameters).log_constant(x))
    assert np.ptp(constants) < 1e-12 * max(1.0, first / 100)


def test_certain_outcomes():
    certain = [(made(Binomial, 4, 1.0), 4, 3), (made(Poisson, 0.0), 0, 1), (made(NegativeBinomial, 0.0, 2.0), 0, 1)]
    for distribution, outcome, other in [*certain, (made(NegativeBinomial, 0.0, 1e9), 0, 1)]:
        assert (log_density(distribution, outcome), log_density(distribution, other)) == (0.0, -np.inf)


@pytest.mark.parametrize("n", [100_001, 10**9, 10**15])
def test_large_counts_keep_their_digits(n):
    with mp.workdps(50):
        for k, p in ((1, 1 / n), (n // 3 + 700, 1 / 3), (n // 2, 0.01), (n - 2, 1 - 2**-40)):
            expected = mp.log(mp.binomial(n, k)) + k * mp.log(p) + (n - k) * mp.log1p(-p)
            assert log_density(made(Binomial, n, p), k) == pytest.approx(float(expected), rel=1e-9)
        for rate in (n, n + 3 * n**0.5, 2.0):
            expected = n * mp.log(rate) - rate - mp.loggamma(n + 1)
            assert log_density(made(Poisson, rate), n) == pytest.approx(float(expected), rel=1e-9)


def test_a_negative_binomial_keeps_its_digits_at_every_size(tabulate):
    sizes = [1e-3, 0.7, 30.0, 9e4, 2e5, 1e9, 1e15]
    grid = [(k, mean, r) for mean in sizes for r in sizes for k in (0, 1, 12, math.ceil(mean), math.ceil(3 * mean))]
    with mp.workdps(60):
        expected = [
            float(
                mp.loggamma(k + r)
                - mp.loggamma(r)
                - mp.loggamma(k + 1)
                + r * mp.log(r / (r + m))
                + k * mp.log(m / (r + m))
            )
            for k, m, r in (map(mp.mpf, point) for point in grid)
        ]
    found = tabulate(lambda k, mean, r: NegativeBinomial(mean, r).log_density(k), *np.array(grid).T)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("shape", [0.05, 1.0, 3000.0, 4000.0, 1e9])
def test_a_weibull_s_variance_keeps_its_digits(shape):
    with mp.workdps(60):
        expected = mp.gamma(1 + 2 / mp.mpf(shape)) - mp.gamma(1 + 1 / mp.mpf(shape)) ** 2
    assert made(Weibull, shape, 1.0).moments().variance == pytest.approx(float(expected), rel=1e-9, abs=0)


def test_student_t_tends_to_the_gaussian():
    assert log_density(made(StudentT, 1e15, 0.0, 1.0), 1.5) == pytest.approx(stats.norm.logpdf(1.5), abs=1e-12)


def test_a_negative_binomial_whose_mean_and_shape_overflow_their_sum(tabulate):
    """With p = ½, the factor 2⁻ʳ is all that a double can show of the probability."""
    [found] = tabulate(lambda k, mean, r: NegativeBinomial(mean, r).log_density(k), [3.0], 1.7e308, 1.7e308)
    assert found == pytest.approx(-1.7e308 * math.log(2), rel=1e-12)
