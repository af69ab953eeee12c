"""Every distribution's density and draws, against scipy.stats."""

import numpy as np
import pytest
from scipy import special, stats

from funfer.compiler.ir.families import NAMED

COVARIANCE, MATRIX = np.array([[2.0, 0.5], [0.5, 1.0]]), "[| [| 2.0; 0.5 |]; [| 0.5; 1.0 |] |]"

SCALARS = {
    "Bernoulli(0.3)": stats.bernoulli(0.3),
    "Bernoulli(logit = 2.0)": stats.bernoulli(special.expit(2)),
    "Binomial(7, 0.3)": stats.binom(7, 0.3),
    "Binomial(7, logit = -1.0)": stats.binom(7, special.expit(-1)),
    "Binomial(100000, 0.3)": stats.binom(100000, 0.3),
    "BetaBinomial(7, 0.5, 0.8)": stats.betabinom(7, 0.5, 0.8),
    "Poisson(2.5)": stats.poisson(2.5),
    "Poisson(1e7)": stats.poisson(1e7),
    "NegativeBinomial(24.5, 0.5)": stats.nbinom(0.5, 0.02),
    "NegativeBinomial(1e6, 3.0)": stats.nbinom(3, 3 / (1e6 + 3)),
    "Geometric(0.3)": stats.geom(0.3, loc=-1),
    "Geometric(0.001)": stats.geom(0.001, loc=-1),
    "DiscreteUniform(5)": stats.randint(0, 5),
    "DiscreteUniform(50000)": stats.randint(0, 50000),
    "Categorical([| 1.0; 0.0; 3.0 |])": stats.rv_discrete(values=([0, 2], [0.25, 0.75])),
    "Gaussian(1.0, 4.0)": stats.norm(1, 2),
    "Gaussian(1.0, sd = 4.0)": stats.norm(1, 4),
    "Gaussian(1.0, precision = 4.0)": stats.norm(1, 0.5),
    "LogNormal(1.0, 0.25)": stats.lognorm(0.5, scale=np.e),
    "LogNormal(1.0, sd = 0.25)": stats.lognorm(0.25, scale=np.e),
    "HalfGaussian(4.0)": stats.halfnorm(scale=2),
    "HalfGaussian(sd = 4.0)": stats.halfnorm(scale=4),
    "Gamma(3.0, 2.0)": stats.gamma(3, scale=2),
    "Gamma(3.0, rate = 2.0)": stats.gamma(3, scale=0.5),
    "InverseGamma(3.0, 2.0)": stats.invgamma(3, scale=2),
    "Exponential(2.0)": stats.expon(scale=0.5),
    "Weibull(1.5, 2.0)": stats.weibull_min(1.5, scale=2),
    "Beta(2.0, 5.0)": stats.beta(2, 5),
    "Uniform(-1.0, 3.0)": stats.uniform(-1, 4),
    "StudentT(4.0, 1.0, 2.0)": stats.t(4, 1, 2),
    "Cauchy(1.0, 2.0)": stats.cauchy(1, 2),
    "HalfCauchy(2.0)": stats.halfcauchy(scale=2),
    "Laplace(1.0, 2.0)": stats.laplace(1, 2),
}
ARRAYS = {
    "Dirichlet([| 2.0; 3.0; 4.0 |])": (stats.dirichlet([2, 3, 4]), [0.1, 0.3, 0.6]),
    f"MultivariateGaussian([| 1.0; 2.0 |], {MATRIX})": (stats.multivariate_normal([1, 2], COVARIANCE), [0.3, 1.1]),
    f"MultivariateGaussian([| 1.0; 2.0 |], precision = {MATRIX})": (
        stats.multivariate_normal([1, 2], np.linalg.inv(COVARIANCE)),
        [0.3, 1.1],
    ),
    f"Wishart(4.0, {MATRIX})": (stats.wishart(4, COVARIANCE), [[5.0, 1.3], [1.3, 3.0]]),
}


def test_every_family_is_tested():
    assert {text.partition("(")[0] for text in (*SCALARS, *ARRAYS)} == set(NAMED)


@pytest.mark.parametrize("text", SCALARS)
def test_a_scalar(run, text):
    distribution = SCALARS[text]
    draw = f"(if sample ({text}) then 1 else 0)" if text.startswith("Bernoulli") else f"sample ({text})"
    is_discrete = hasattr(distribution, "pmf")
    for x in distribution.ppf([0.1, 0.8]):
        literal = int(x) if is_discrete else float(x)
        observed = run(f"observe ({draw} = {literal})\n1")
        assert observed.exact
        assert observed.log_evidence == pytest.approx(
            distribution.logpmf(x) if is_discrete else distribution.logpdf(x), abs=1e-7
        )
        below = run(f"{draw} <= {literal}", samples=2**10).summaries["value"].mean
        assert below == pytest.approx(distribution.cdf(x), abs=2**-10)


@pytest.mark.parametrize("text", ARRAYS)
def test_an_array(run, text):
    distribution, x = ARRAYS[text]
    observed = run(f"data x : real{'[]' * np.ndim(x)}\nobserve (x = sample ({text}))\n1", x=x)
    assert observed.log_evidence == pytest.approx(distribution.logpdf(x))
    mean, variance = (
        (distribution.mean, np.diag(distribution.cov))
        if "Gaussian" in text
        else (distribution.mean(), distribution.var())
    )
    summary = run(f"sample ({text})").summaries["value"]
    assert summary.mean == pytest.approx(np.ravel(mean), rel=0.005)
    assert summary.variance == pytest.approx(np.ravel(variance), rel=0.02)


def test_a_count_with_a_random_rate(each):
    answer = each("let n = sample (Poisson(sample (Gamma(3.0, 0.5))))\n[| 0; 1; 2 |].[min n 2]")
    distribution = stats.nbinom(3, 2 / 3)
    assert answer.summaries["value"].probs[0] == pytest.approx(
        [distribution.pmf(0), distribution.pmf(1), distribution.sf(1)], abs=0.002
    )
