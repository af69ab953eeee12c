"""Every distribution's draws and densities, against SciPy."""

import math

import numpy as np
import pytest
from scipy import special, stats

import funfer

SCALARS = {
    "Bernoulli(0.3)": stats.bernoulli(0.3),
    "Bernoulli(logit = -1.0)": stats.bernoulli(special.expit(-1)),
    "Binomial(9, 0.3)": stats.binom(9, 0.3),
    "Binomial(100000, 0.001)": stats.binom(100_000, 0.001),
    "Binomial(70, logit = 0.5)": stats.binom(70, special.expit(0.5)),
    "Poisson(2.5)": stats.poisson(2.5),
    "Poisson(300.0)": stats.poisson(300),
    "NegativeBinomial(24.5, 0.5)": stats.nbinom(0.5, 0.02),
    "Geometric(0.2)": stats.geom(0.2, -1),
    "DiscreteUniform(7)": stats.randint(0, 7),
    "Categorical([| 1.0; 0.0; 3.0; 0.0 |])": stats.rv_discrete(values=([0, 2], [0.25, 0.75])),
    "Gaussian(1.0, 4.0)": stats.norm(1, 2),
    "Gaussian(1e9, sd = 1e-3)": stats.norm(1e9, 1e-3),
    "Gaussian(1.0, precision = 4.0)": stats.norm(1, 0.5),
    "LogNormal(0.5, sd = 0.7)": stats.lognorm(0.7, scale=math.exp(0.5)),
    "HalfGaussian(4.0)": stats.halfnorm(scale=2),
    "Gamma(0.2, 3.0)": stats.gamma(0.2, scale=3),
    "Gamma(40.0, rate = 3.0)": stats.gamma(40, scale=1 / 3),
    "InverseGamma(5.0, 2.0)": stats.invgamma(5, scale=2),
    "Exponential(3.0)": stats.expon(scale=1 / 3),
    "Weibull(0.7, 2.0)": stats.weibull_min(0.7, scale=2),
    "Beta(0.5, 2.0)": stats.beta(0.5, 2),
    "Uniform(-1.0, 4.0)": stats.uniform(-1, 5),
    "StudentT(3.5, 1.0, 2.0)": stats.t(3.5, 1, 2),
    "Cauchy(1.0, 2.0)": stats.cauchy(1, 2),
    "HalfCauchy(2.0)": stats.halfcauchy(scale=2),
    "Laplace(1.0, 2.0)": stats.laplace(1, 2),
}
LEVELS = np.array([0.02, 0.2, 0.5, 0.8, 0.98])
MATRIX = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
DECLARED = "data s : real[][]\nlet mean = [| 1.0; -1.0; 0.0 |]\n"


def literal(spelled, x):
    if spelled.startswith("Bernoulli"):
        return str(bool(x)).lower()
    return repr(float(x)) if hasattr(SCALARS[spelled], "pdf") else str(int(x))


@pytest.mark.filterwarnings("ignore::funfer.ConvergenceWarning")
def test_scalar_draws_have_their_quantiles(infer, engine):
    fields = "; ".join(f"x{i} = sample ({spelled})" for i, spelled in enumerate(SCALARS))
    posterior = infer(f"{{ {fields} }}", engine, samples=100_000)
    draws, size = posterior.sample(200_000), min(posterior.effective_samples, 60_000)
    assert size > 1000
    for i, (spelled, law) in enumerate(SCALARS.items()):
        cuts = law.ppf(LEVELS)
        found, expected = (draws[f"x{i}"][:, None] <= cuts).mean(axis=0), law.cdf(cuts)
        assert np.all(np.abs(found - expected) <= 5 * np.sqrt(expected * (1 - expected) / size) + 1e-12), spelled


def test_observed_scalars_weigh_by_their_densities(infer):
    points = {spelled: law.ppf(0.7) for spelled, law in SCALARS.items()}
    text = "".join(f"observe ({literal(spelled, x)} = sample ({spelled}))\n" for spelled, x in points.items())
    laws = SCALARS.values()
    logs = [
        (law.logpdf if hasattr(law, "pdf") else law.logpmf)(x) for law, x in zip(laws, points.values(), strict=True)
    ]
    assert infer(f"{text}1", samples=200).log_evidence == pytest.approx(sum(logs), abs=1e-8)


@pytest.mark.slow
def test_vector_draws_have_their_moments(infer, engine, near):
    text = """{ c = sample (MultivariateGaussian(mean, s)); p = sample (MultivariateGaussian(mean, precision = s))
  w = sample (Wishart(4.5, s)); d = sample (Dirichlet([| 0.01; 1.0; 3.0 |])) }"""
    posterior = infer(DECLARED + text, engine, {"s": MATRIX}, samples=200_000)
    draws, error = posterior.sample(100_000), 10 / math.sqrt(min(posterior.effective_samples, 60_000))
    for name, covariance in (("c", MATRIX), ("p", np.linalg.inv(MATRIX))):
        near(posterior, name, [1, -1, 0], np.sqrt(covariance.diagonal()))
        assert np.cov(draws[name].T) == pytest.approx(covariance, abs=error * covariance.max())
    wishart, dirichlet = stats.wishart(4.5, MATRIX), stats.dirichlet([0.01, 1, 3])
    near(posterior, "w", wishart.mean(), np.sqrt(wishart.var()))
    assert posterior["w"].variance == pytest.approx(wishart.var(), rel=2 * error)
    near(posterior, "d", dirichlet.mean(), np.sqrt(dirichlet.var()))


def test_observed_vectors_weigh_by_their_densities(infer):
    text = """data w : real[][]
let x = [| 0.2; 0.3; 0.5 |]
observe (x = sample (MultivariateGaussian(mean, s)))
observe (x = sample (MultivariateGaussian(mean, precision = s)))
observe (x = sample (Dirichlet([| 0.5; 1.0; 3.0 |])))
observe (w = sample (Wishart(4.5, s)))
1"""
    x, w = [0.2, 0.3, 0.5], MATRIX @ MATRIX + np.eye(3)
    expected = sum(stats.multivariate_normal([1, -1, 0], c).logpdf(x) for c in (MATRIX, np.linalg.inv(MATRIX)))
    expected += stats.dirichlet([0.5, 1, 3]).logpdf(x) + stats.wishart(4.5, MATRIX).logpdf(w)
    assert infer(DECLARED + text, inputs={"s": MATRIX, "w": w}, samples=200).log_evidence == pytest.approx(expected)


@pytest.mark.parametrize("matrix", [[[1.0, 2.0], [2.0, 1.0]], [[1.0, 0.5], [0.0, 1.0]], [[1.0], [0.0, 1.0]], [[1.0]]])
def test_a_bad_matrix_is_an_error(infer, matrix):
    with pytest.raises(funfer.DataError, match="the matrix must"):
        infer("data s : real[][]\nsample (MultivariateGaussian([| 0.0; 0.0 |], s))", inputs={"s": matrix})


def test_a_bad_parameter_is_an_error_only_if_the_data_decides_it(infer, engine, near):
    text = "data top : real\nlet p = sample (Uniform(0.0, top))\nlet b = sample (Bernoulli(p))\np, b"
    posterior = infer(text, engine, {"top": 2.0})
    near(posterior, "p", 0.5, 12**-0.5)
    assert posterior.log_evidence in (None, pytest.approx(math.log(0.5), abs=0.02))
    with pytest.raises(funfer.DataError, match=r"(?s):2:.*`lo` must be below `hi`"):
        infer(text, engine, {"top": -1.0})


def test_a_count_beyond_the_integers_is_not_negative(infer):
    assert infer("sample (Poisson(1e20)) > 0 && sample (Geometric(1e-25)) > 0", samples=1000).value.mean == 1.0
