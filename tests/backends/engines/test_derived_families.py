"""`Truncated`, `factor`, `logDensity` and the families that the front end spells out, from source to answer."""

import math

import numpy as np
import pytest
from scipy import special, stats

import funfer

slow = pytest.mark.slow
SCALE, SCALE_TEXT = np.array([[2.0, 0.5], [0.5, 1.0]]), "[| [| 2.0; 0.5 |]; [| 0.5; 1.0 |] |]"
X, X_TEXT = np.array([[1.0, 0.3], [0.3, 1.0]]), "[| [| 1.0; 0.3 |]; [| 0.3; 1.0 |] |]"
GRADES = np.diff([0.0, *special.expit(np.array([-1.0, 0.5, 2.0]) - 0.3), 1.0])
ORDERED = "OrderedLogistic(0.3, [| -1.0; 0.5; 2.0 |])"


def infer(text, engine, **data):
    return funfer.compile(text, engine=engine).infer(data)


def assert_moments(marginal, mean, variance, within):
    """`within` is in sds."""
    np.testing.assert_allclose(marginal.mean, mean, rtol=0, atol=within * np.sqrt(np.max(variance)))
    np.testing.assert_allclose(np.sqrt(marginal.variance), np.sqrt(variance), rtol=2 * within, atol=1e-9)


DENSITIES = [
    ("Gaussian(1.0, sd = 2.0)", "0.3", stats.norm(1, 2).logpdf(0.3)),
    ("Gaussian(1.0, precision = 4.0)", "0.3", stats.norm(1, 0.5).logpdf(0.3)),
    ("Gamma(3.0, 2.0)", "0.3", stats.gamma(3, scale=2).logpdf(0.3)),
    ("Uniform(0.0, 4.0)", "0.3", -math.log(4)),
    ("Bernoulli(logit = 2.0)", "false", special.log_expit(-2)),
    ("BetaBinomial(7, 0.5, 0.8)", "2", stats.betabinom(7, 0.5, 0.8).logpmf(2)),
    ("Categorical([| 1.0; 3.0 |])", "1", math.log(0.75)),
    ("Categorical(logits = [| 900.0; 902.0 |])", "0", special.log_expit(-2)),
    *((ORDERED, str(k), math.log(p)) for k, p in enumerate(GRADES)),
    (f"Truncated({ORDERED}, lower = 2)", "2", math.log(GRADES[2] / GRADES[2:].sum())),
    ("Truncated(Poisson(2.0), lower = 1)", "3", stats.poisson(2).logpmf(3) - math.log(-math.expm1(-2))),
    ("Truncated(Truncated(Gaussian(0.0, 1.0), 0.0, 3.0), upper = 1.0)", "0.3", stats.truncnorm(0, 1).logpdf(0.3)),
    ("Truncated(Uniform(0.0, 4.0), lower = 2.0, upper = 9.0)", "3.0", -math.log(2)),
    ("Multinomial(5, [| 1.0; 0.0; 3.0 |])", "[| 2; 0; 3 |]", stats.binom(5, 0.25).logpmf(2)),
    ("Multinomial(5, logits = [| 1.0; 0.0 |])", "[| 2; 3 |]", stats.binom(5, special.expit(1)).logpmf(2)),
    ("Dirichlet([| 2.0; 3.0; 4.0 |])", "[| 0.1; 0.3; 0.6 |]", stats.dirichlet([2, 3, 4]).logpdf([0.1, 0.3, 0.6])),
    *(
        (f"MultivariateGaussian([| 1.0; 2.0 |], {name} = {SCALE_TEXT})", "[| 0.3; 1.1 |]", scipy.logpdf([0.3, 1.1]))
        for name, scipy in [
            ("covariance", stats.multivariate_normal([1, 2], SCALE)),
            ("precision", stats.multivariate_normal([1, 2], np.linalg.inv(SCALE))),
        ]
    ),
    (f"Wishart(4.0, {SCALE_TEXT})", X_TEXT, stats.wishart(4, SCALE).logpdf(X)),
    (f"InverseWishart(4.0, {SCALE_TEXT})", X_TEXT, stats.invwishart(4, SCALE).logpdf(X)),
    ("LKJ(2, 3.0)", X_TEXT, stats.beta(3, 3, -1, 2).logpdf(0.3)),
    ("LKJ(3, 1.0)", "(Matrix.identity 3)", -math.log(math.pi**2 / 2)),  # the volume of the correlation matrices
]


@pytest.mark.parametrize(("distribution", "value", "expected"), DENSITIES)
@pytest.mark.parametrize("engine", ["reference", pytest.param("importance", marks=slow)])
def test_log_density(engine, distribution, value, expected):
    assert infer(f"logDensity ({distribution}) {value}", engine)["value"].mean == pytest.approx(expected, abs=1e-9)


def test_the_density_of_a_distribution_that_chance_picks():
    text = "let d = if sample (Bernoulli(0.5)) then Poisson(2.0) else Geometric(0.25)\nfactor (logDensity d 0)\n1"
    assert infer(text, "exact").log_evidence == pytest.approx(math.log(0.5 * math.exp(-2) + 0.125))


@slow
@pytest.mark.parametrize("engine", ["importance", "nuts"])
@pytest.mark.parametrize(
    ("distribution", "mean", "variance"),
    [
        ("Truncated(Gaussian(0.0, 1.0), lower = 40.0)", *stats.truncnorm(40, math.inf).stats()),
        ("Truncated(Exponential(2.0), lower = 500.0)", 500.5, 0.25),
        ("Truncated(Geometric(0.5), lower = 2000)", 2001.0, 2.0),
        ("Truncated(DiscreteUniform(100), 3, 4)", 3.5, 0.25),
        (ORDERED, *stats.rv_discrete(values=(range(4), GRADES)).stats()),
        ("Multinomial(8, [| 1.0; 0.0; 3.0 |])", [2.0, 0.0, 6.0], [1.5, 0.0, 1.5]),
        ("LKJ(4, 2.0)", np.eye(4), (1 - np.eye(4)) / 7),
        (f"InverseWishart(30.0, {SCALE_TEXT})", stats.invwishart(30, SCALE).mean(), stats.invwishart(30, SCALE).var()),
    ],
)
def test_draws(engine, distribution, mean, variance):
    assert_moments(infer(f"sample ({distribution})", engine)["value"], mean, variance, within=0.07)


GRID = np.linspace(-8.0, 8.0, 16001)
norm, poisson = stats.norm, stats.poisson

# Each is a likelihood of `x`, whose prior is the standard Gaussian.
LIKELIHOODS = {
    "factor (2.0 * tanh x)": lambda x: np.exp(2 * np.tanh(x)),
    "observe (0.5 = sample (Truncated(Gaussian(x, 1.0), lower = 0.0)))": lambda x: norm.pdf(0.5, x) / norm.cdf(x),
    "observe (sample (Truncated(Gaussian(x, 1.0), lower = 0.0)) > 1.0)": lambda x: norm.cdf(x - 1) / norm.cdf(x),
    "observe (2 = sample (Truncated(Poisson(exp x), lower = 1)))": (
        lambda x: poisson.pmf(2, np.exp(x)) / -np.expm1(-np.exp(x))
    ),
    "observe (1 = sample (OrderedLogistic(x, [| 0.0; 2.0 |])))": lambda x: special.expit(2 - x) - special.expit(-x),
    "observe (3 = sample (BetaBinomial(4, exp x, 2.0)))": lambda x: stats.betabinom.pmf(3, 4, np.exp(x), 2),
    "factor (logSumExp [| -2.0; logDensity (Gaussian(x, 1.0)) 1.5 |])": lambda x: math.exp(-2) + norm.pdf(1.5, x),
}


@slow
@pytest.mark.parametrize(("engine", "within"), [("ep", 1e-3), ("nuts", 0.1), ("importance", 0.03)])
@pytest.mark.parametrize("line", LIKELIHOODS)
def test_a_likelihood(engine, within, line):
    posterior = infer(f"let x = sample (Gaussian(0.0, 1.0))\n{line}\nx", engine)
    weights = norm.pdf(GRID) * LIKELIHOODS[line](GRID) * (GRID[1] - GRID[0])
    mean = np.average(GRID, weights=weights)
    assert_moments(posterior["x"], mean, np.average((GRID - mean) ** 2, weights=weights), within)
    if engine != "nuts":
        assert posterior.log_evidence == pytest.approx(math.log(weights.sum()), abs=within)


@slow
@pytest.mark.parametrize("engine", ["ep", "nuts", "importance"])
def test_a_prior_with_an_unknown_bound(engine):
    text = """let a = sample (Gaussian(0.0, 1.0))
let x = sample (Truncated(Gaussian(0.0, 1.0), lower = a))
observe (1.0 = sample (Gaussian(x, 1.0)))
x"""
    # ∫ φ(a) / (1 − Φ(a)) da, up to x, is −log(1 − Φ(x)).
    weights = -norm.logsf(GRID) * norm.pdf(GRID) * norm.pdf(1.0, GRID)
    mean = np.average(GRID, weights=weights)
    assert_moments(infer(text, engine)["x"], mean, np.average((GRID - mean) ** 2, weights=weights), within=0.1)


@slow
@pytest.mark.parametrize("engine", ["ep", "nuts"])
def test_grades_between_unknown_cuts(engine):
    text = """data grades : int[]
let low = sample (Gaussian(-1.0, 1.0))
let high = sample (Gaussian(1.0, 1.0))
for grade in grades do observe (grade = sample (OrderedLogistic(0.0, [| low; high |])))
low, high"""
    counts, (low, high) = [9, 14, 7], np.meshgrid(GRID[::40], GRID[::40])
    shares = special.expit(low), np.maximum(special.expit(high) - special.expit(low), 0.0), special.expit(-high)
    weights = norm.pdf(low, -1) * norm.pdf(high, 1) * math.prod(p**k for p, k in zip(shares, counts, strict=True))
    posterior = infer(text, engine, grades=np.repeat([0, 1, 2], counts))
    for name, cut in {"low": low, "high": high}.items():
        mean = np.average(cut, weights=weights)
        assert_moments(posterior[name], mean, np.average((cut - mean) ** 2, weights=weights), within=0.07)
    if engine == "ep":
        assert posterior.log_evidence == pytest.approx(math.log(weights.sum() * 0.04**2), abs=0.1)


@slow
def test_a_result_that_outgrows_the_gaussian_only_where_it_has_no_mass():
    text = "let shape = sample (LogNormal(0.6, sd = 0.2))\nexp (lgamma (1.0 + 1.0 / shape))"
    values, weights = special.gamma(1 + np.exp(-0.6 + 0.2 * GRID)), norm.pdf(GRID)
    mean = np.average(values, weights=weights)
    assert_moments(infer(text, "ep")["value"], mean, np.average((values - mean) ** 2, weights=weights), within=1e-4)


@pytest.mark.parametrize("engine", ["reference", "exact", "ep"])
def test_a_factor_under_an_if(engine):
    posterior = infer("let b = sample (Bernoulli(0.5))\nif b then factor 1.0\nb", engine)
    assert posterior["b"].mean == pytest.approx(special.expit(1))
    assert posterior.log_evidence == pytest.approx(math.log(0.5 + 0.5 * math.e))


@pytest.mark.parametrize(
    ("line", "says"),
    [
        ("sample (Truncated(Gaussian(0.0, 1.0), lowr = 2.0))", "did you mean `lower`"),
        ("sample (Truncated(Dirichlet([| 1.0 |]), lower = 0.1))", "`Truncated` takes"),
        ("sample (Truncated(Poisson(1.0), lower = 0.5))", "a bound of this distribution is `int`"),
        ("sample (Truncated(Gaussian(0.0, 1.0), 2.0, 1.0))", "`upper` less `lower`"),
        ("sample (Truncated(Binomial(4, 0.5), lower = 5))", "`lower` must be below"),
        ("observe (1.0 = sample (Truncated(Gaussian(x, 1.0), 2.0, 1.0)))", "`upper` less `lower`"),
        ("sample (OrderedLogistic(0.0, [| 1.0; 0.0 |]))", "each rise of the `cuts`"),
        ("sample (Categorical(logit = [| 1.0 |]))", "did you mean `logits`"),
        ("sample (LKJ(2, 0.0))", "`shape` of `LKJ`"),
        ("factor true", "`factor` takes `real`"),
        ("logdensity (Poisson(1.0)) 1", "did you mean `logDensity`"),
    ],
)
def test_a_wrong_use(line, says):
    first = "let x = sample (Gaussian(0.0, 1.0))" if "(x," in line else "let x = 0.0"
    with pytest.raises(funfer.CompileError, match=rf"(?s):2:.*{says}"):
        infer(f"{first}\nlet y = {line}\nx" if line.startswith(("observe", "factor")) else f"{first}\n{line}", "auto")


@pytest.mark.parametrize(
    "text",
    [
        "let factor = 2.0\nlet round x = x + 1.0\nlet Truncated (a, b) = a + b\nround factor + Truncated (1.0, 1.0)",
        "type T = LKJ | Truncated of int\nmatch Truncated 5 with\n| Truncated n -> n\n| LKJ -> 0",
    ],
)
def test_a_model_may_use_the_names_for_its_own_ends(text):
    assert infer(text, "reference")["value"].mean == 5
