"""Models as they are written for a sampler, on simulated data, against importance sampling."""

import functools
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import funfer

EXAMPLES = Path(__file__).parents[3] / "examples"
RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(2, 40))
YES = RNG.logistic(size=40) < 0.5 + X
TYPES = {"b": "bool", "i": "int", "f": "real"}
normal, half_cauchy = stats.norm.logpdf, stats.halfcauchy.logpdf
compiled = functools.cache(functools.partial(funfer.compile, engine="ep"))


def assert_agrees(posterior, log_density, logged=(), within=0.08):
    """EP's answer only starts the proposal. `log_density` takes a column of draws of each result."""
    mean, sd = (np.hstack([getattr(posterior[name], moment) for name in posterior]) for moment in ("mean", "sd"))
    is_logged = np.isin(np.arange(len(mean)), logged)
    centre, root = np.where(is_logged, np.log(abs(mean)), mean), 2.0 * np.diag(np.where(is_logged, sd / mean, sd))
    unit = stats.multivariate_t(np.zeros(len(mean)), df=4, seed=1)
    for count in (3000, 3000, 12_000):
        free = centre + (z := unit.rvs(count)) @ root.T
        with np.errstate(all="ignore"):
            draws = np.where(is_logged, np.exp(free), free)
            logs = np.nan_to_num(log_density(*draws.T[:, :, None]).ravel(), nan=-np.inf)
        logs += free @ is_logged - unit.logpdf(z) + np.log(root.diagonal()).sum()
        weights = special.softmax(logs)
        centre, root = weights @ free, np.linalg.cholesky(np.cov(free.T, aweights=weights))
    assert posterior.converged and weights @ weights < 1e-3
    true_sd = np.sqrt(weights @ (draws - weights @ draws) ** 2)
    assert (mean - weights @ draws) / true_sd == pytest.approx(0.0, abs=within)
    assert sd == pytest.approx(true_sd, rel=within)
    assert posterior.log_evidence == pytest.approx(special.logsumexp(logs) - np.log(count), abs=within)


def total(terms):
    return terms.sum(axis=1, keepdims=True)


def regression(draw, y, x=X, prior="Gaussian(0.0, sd = 1000.0)", third=None, **options):
    source = f"""
data rows : {{ x: real; y: {TYPES[y.dtype.kind]} }}[]
let a = sample (Gaussian(0.0, sd = 1000.0))
let b = sample ({prior})
let s = {f"sample ({third})" if third else "1.0"}
for r in rows do
    let e = a + b * r.x
    observe (r.y = sample ({draw}))
a, b{", s" if third else ""}"""
    return compiled(source).infer(rows={"x": x, "y": y}, options=funfer.Options(**options))


def log_logistic(y, e):
    return special.log_expit(np.where(y, e, -e))


LINKS = {
    "Bernoulli(logit = e)": log_logistic,
    "Poisson(exp e)": lambda y, e: stats.poisson.logpmf(y, np.exp(e)),
    "StudentT(3.0, e, 1.0)": lambda y, e: stats.t.logpdf(y, 3, e),
    "Gamma(2.0, rate = 2.0 / exp e)": lambda y, e: stats.gamma.logpdf(y, 2, scale=np.exp(e) / 2),
}


@pytest.mark.parametrize(
    ("draw", "x", "y"),
    [
        *(("Bernoulli(logit = e)", size * X, YES) for size in (1.0, 1e6, 1e-6)),
        ("Poisson(exp e)", X, RNG.poisson(np.exp(18.0 + X))),
        ("Poisson(exp e)", 1e6 * X, RNG.poisson(np.exp(1.0 + 4.0 * X))),
        ("StudentT(3.0, e, 1.0)", X, 100.0 + X + RNG.standard_t(2, 40)),
        ("Gamma(2.0, rate = 2.0 / exp e)", X, RNG.gamma(2.0, np.exp(3.0 + X))),
    ],
)
def test_links_settle_quickly_from_a_vague_prior(draw, x, y):
    posterior = regression(draw, y, x)
    assert_agrees(posterior, lambda a, b: normal(a, 0, 1e3) + normal(b, 0, 1e3) + total(LINKS[draw](y, a + b * x)))
    assert posterior.sweeps <= 12


@pytest.mark.parametrize(
    ("prior", "distribution"),
    [("Laplace(0.0, 0.1)", stats.laplace(0, 0.1)), ("Uniform(0.0, 0.3)", stats.uniform(0, 0.3))],
)
def test_priors_on_a_coefficient(prior, distribution):
    y = 1.0 + 0.3 * X + NOISE
    posterior = regression("Gaussian(e, 1.0)", y, prior=prior)
    assert_agrees(posterior, lambda a, b: normal(a, 0, 1e3) + distribution.logpdf(b) + total(normal(y, a + b * X)))


@pytest.mark.parametrize("size", [1e-4, 300.0])
@pytest.mark.parametrize("gaussians", ["joint", "factorised"])
def test_a_scale_far_from_the_middle_of_its_prior(size, gaussians):
    y = size * (1.0 + X + NOISE)
    posterior = regression("Gaussian(e, sd = s)", y, third="Uniform(0.0, 1000.0)", gaussians=gaussians)

    def log_density(a, b, s):
        return normal(a, 0, 1e3) + normal(b, 0, 1e3) + stats.uniform.logpdf(s, 0, 1e3) + total(normal(y, a + b * X, s))

    assert_agrees(posterior, log_density, logged=[2])


def test_a_log_linear_scale_with_vague_priors():
    y = 5.0 + np.exp(1.0 + X) * NOISE
    posterior = regression("Gaussian(s, sd = exp e)", y, third="Gaussian(0.0, sd = 1000.0)")
    assert_agrees(
        posterior, lambda a, b, s: normal([a, b, s], 0, 1e3).sum(axis=0) + total(normal(y, s, np.exp(a + b * X)))
    )


@pytest.mark.slow
def test_outliers_with_an_unknown_scale():
    y = 3.0 + NOISE * np.where(np.arange(40) < 4, 10.0, 0.5)
    posterior = compiled("""
data ys : real[]
let m = sample (Gaussian(0.0, sd = 10.0))
let s = sample (HalfCauchy(1.0))
for y in ys do
    if sample (Bernoulli(0.1)) then observe (y = sample (Gaussian(m, sd = 10.0)))
    else observe (y = sample (Gaussian(m, sd = s)))
m, s""").infer(ys=y)

    def log_density(m, s):
        mixed = 0.1 * stats.norm.pdf(y, m, 10.0) + 0.9 * stats.norm.pdf(y, m, s)
        return normal(m, 0, 10) + half_cauchy(s) + total(np.log(mixed))

    assert_agrees(posterior, log_density, logged=[1])


@pytest.mark.parametrize("name", ["", "precision = "])
def test_a_correlated_prior(name):
    covariance = np.array([[2.0, 1.5, -0.5], [1.5, 3.0, 0.3], [-0.5, 0.3, 1.0]])
    prior = stats.multivariate_normal([1.0, -1.0, 0.0], covariance)
    posterior = compiled(f"""
data rows : {{ x: real; y: bool }}[]
data k : real[][]
let w = sample (MultivariateGaussian([| 1.0; -1.0; 0.0 |], {name}k))
for r in rows do observe (r.y = sample (Bernoulli(logit = w.[0] + w.[1] * r.x)))
w""").infer(rows={"x": X, "y": YES}, k=np.linalg.inv(covariance) if name else covariance)
    assert_agrees(posterior, lambda *w: prior.logpdf(np.hstack(w))[:, None] + total(log_logistic(YES, w[0] + w[1] * X)))


PREDICTIONS = {
    "Poisson(exp x)": lambda rate: stats.poisson(rate),
    "Binomial(9, logit = x)": lambda odds: stats.binom(9, odds / (1.0 + odds)),
    "Gamma(0.7, rate = exp x)": lambda rate: stats.gamma(0.7, scale=1.0 / rate),
    "StudentT(3.0, 2.0, exp x)": lambda scale: stats.t(3, 2.0, scale),
}


@pytest.mark.parametrize("draw", PREDICTIONS)
def test_a_prediction_has_its_own_family_and_follows_its_parameters(draw):
    posterior = compiled(f"let x = sample (Gaussian(1.0, 0.25))\nlet y = sample ({draw})\nx, y").infer()
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    distribution, weights = PREDICTIONS[draw](np.exp(1.0 + 0.5 * nodes)), weights / weights.sum()
    draws = posterior.sample(20_000, seed=0)
    for y in np.quantile(draws["y"], [0.1, 0.5, 0.9], method="lower"):
        assert np.mean(draws["y"] <= y) == pytest.approx(weights @ distribution.cdf(y), abs=0.012)
        assert np.mean((draws["y"] <= y) * (draws["x"] - 1.0)) == pytest.approx(
            weights @ (0.5 * nodes * distribution.cdf(y)), abs=0.012
        )
    mean = weights @ distribution.mean()
    assert posterior.y.mean == pytest.approx(mean, rel=1e-5)
    assert posterior.y.variance == pytest.approx(
        weights @ (distribution.var() + (distribution.mean() - mean) ** 2), rel=1e-5
    )


@pytest.mark.parametrize("observation", ["", "observe (1.0 = sample (Gaussian(0.0, sd = s)))"])
def test_a_scale_without_a_finite_variance_is_refused(observation):
    with pytest.raises(funfer.InferenceError, match="no finite variance"):
        compiled(
            f"let s = sample (HalfCauchy(1.0))\nlet y = sample (Gaussian(0.0, sd = s))\n{observation}\ns, y"
        ).infer()


def test_the_logistic_example():
    rows = runpy.run_path(str(EXAMPLES / "simulate.py"))["customers"](200)
    posterior = funfer.load(EXAMPLES / "renewals.fun").infer(customers=EXAMPLES / "renewals.csv")
    design = np.stack([np.ones(200), rows["price"], rows["years"]])
    draws = posterior.sample(10_000, seed=0)
    fitted = np.stack([draws[name] for name in ("intercept", "per_price", "per_year")], axis=1)
    logs = total(log_logistic(rows["renewed"], fitted @ design)) + total(normal(fitted, 0, [10, 1, 1]))
    weights = special.softmax(logs.ravel() - stats.multivariate_normal(fitted.mean(0), np.cov(fitted.T)).logpdf(fitted))
    assert posterior.per_price.mean == pytest.approx(weights @ fitted[:, 1], abs=0.05 * posterior.per_price.sd)
    assert posterior.newcomer_renews.mean == pytest.approx(weights @ special.expit(fitted @ [1, 120, 0]), abs=0.003)


def test_the_hierarchical_example():
    """Given its two scales the model is Gaussian, so they are summed over a grid of their logarithms."""
    rows = runpy.run_path(str(EXAMPLES / "simulate.py"))["trees"](150, 12)
    posterior = funfer.load(EXAMPLES / "orchards.fun").infer(trees=EXAMPLES / "orchards.csv")
    noise, spreads, logs = np.geomspace(5.0, 12.0, 40), np.geomspace(0.02, 40.0, 50), []
    for spread in spreads:
        shared = spread**2 * (rows["orchard"][:, None] == rows["orchard"])
        values, axes = np.linalg.eigh(1e4 + 100.0 * np.outer(rows["pruned"], rows["pruned"]) + shared)
        likelihood = normal(rows["crop"] @ axes, 0, np.sqrt(values + noise[:, None] ** 2)).sum(axis=1)
        logs.append(likelihood + half_cauchy(noise, 0, 5) + half_cauchy(spread, 0, 5) + np.log(noise * spread))
    weights = special.softmax(logs)
    for fitted, grid, probabilities in (
        (posterior.spread, spreads, weights.sum(1)),
        (posterior.noise, noise, weights.sum(0)),
    ):
        sd = np.sqrt(probabilities @ (grid - probabilities @ grid) ** 2)
        assert fitted.mean == pytest.approx(probabilities @ grid, abs=0.1 * sd)
        assert fitted.sd == pytest.approx(sd, rel=0.15)
