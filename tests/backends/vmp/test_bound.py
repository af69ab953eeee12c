"""VMP's bound: it never falls, never exceeds the evidence, and is what quadrature gives for the reported posterior."""

import numpy as np
import pytest
from numpy.polynomial import hermite_e
from scipy import special, stats

import funfer
from funfer.backends.engines import vmp
from funfer.compiled import Compiled
from funfer.compiler import frontend

pytestmark = pytest.mark.filterwarnings("ignore::funfer.ConvergenceWarning")

RNG = np.random.default_rng(0)
COMMON = """let normal m v = sample (Gaussian(m, v))
let gamma () = sample (Gamma(2.0, rate = 1.5))
let simplex n = sample (Dirichlet(Array.create n 0.8))
let eye = [| [| 1.0; 0.3 |]; [| 0.3; 2.0 |] |]
"""
POINTS = RNG.normal(size=70) + RNG.choice([-2.0, 2.5], 70)
PAIRS = RNG.normal(size=(50, 2)) + RNG.choice([-2.0, 2.0], (50, 1))
COUNTS = RNG.poisson(RNG.choice([1.0, 6.0], 45))
RATINGS = {"who": RNG.integers(6, size=60), "what": RNG.integers(5, size=60), "score": RNG.normal(size=60)}
RATINGS["score"] += 2.0 * np.sin(RATINGS["who"]) * np.cos(RATINGS["what"])

# Each is the declarations, the density of a row `y` given its choice `k`, and the data.
MIXTURES = {
    "gaussian": (
        "data ys : real[]\nlet m, t = Array.init 2 (fun _ -> normal 0.5 9.0), Array.init 2 (fun _ -> gamma ())",
        "Gaussian(m.[k], precision = t.[k])",
        POINTS,
    ),
    "shared precision": (
        "data ys : real[]\nlet m, t = Array.init 2 (fun _ -> normal 0.5 9.0), gamma ()",
        "Gaussian(m.[k] - 1.0, precision = 2.0 * t)",
        POINTS,
    ),
    "wishart": (
        "data ys : real[][]\nlet m = Array.init 2 (fun _ -> sample (MultivariateGaussian([| 0.0; 1.0 |], eye)))\n"
        "let t = Array.init 2 (fun _ -> sample (Wishart(3.5, eye)))",
        "MultivariateGaussian(m.[k], precision = t.[k])",
        PAIRS,
    ),
    "known covariance": (
        "data ys : real[][]\nlet m = Array.init 2 (fun _ -> Array.init 2 (fun _ -> normal 0.0 9.0))",
        "MultivariateGaussian(m.[k], eye)",
        PAIRS,
    ),
    "poisson": ("data ys : int[]\nlet m = Array.init 2 (fun _ -> 2.0 * gamma ())", "Poisson(m.[k])", COUNTS),
    "exponential": ("data ys : real[]\nlet m = [| gamma (); 0.1 * gamma () |]", "Exponential(m.[k])", COUNTS + 0.1),
    "binomial": ("data ys : int[]\nlet m = [| sample (Beta(1.0, 2.0)); 0.1 |]", "Binomial(15, m.[k])", COUNTS),
    "categorical": (
        "data ys : int[]\nlet m = [| for a in [| 0.3; 3.0 |] -> sample (Dirichlet([| a; 1.0; 2.0 |])) |]",
        "Categorical(m.[k])",
        COUNTS % 3,
    ),
}


def mixture(name, result="w"):
    declarations, density, ys = MIXTURES[name]
    rows = f"let ks = [| for y in ys -> let k = sample (Categorical(w)) in (observe (y = sample ({density})); k) |]"
    return f"{declarations}\nlet w = simplex 2\n{rows}\n{result}", {"ys": ys}


CHAIN = """data ys : real[]
let level = Array.init 2 (fun _ -> normal 0.0 9.0)
let moves, t = Array.init 2 (fun _ -> simplex 2), gamma ()
let see state y = observe (y = sample (Gaussian(level.[state], precision = t)))
let next state = sample (Categorical(moves.[state]))
"""
MODELS = {name: mixture(name) for name in MIXTURES} | {
    "chain": (CHAIN + "Array.scan (fun s y -> see s y; next s) (sample (DiscreteUniform(2))) ys", {"ys": POINTS}),
    "factorisation": (
        """data ratings : { who: int; what: int; score: real }[]
let centre, t = normal 0.0 1.0, gamma ()
let vectors n = Array.init n (fun _ -> Array.init 2 (fun _ -> normal centre 1.0))
let u, v, bias = vectors 6, vectors 5, Array.init 6 (fun _ -> sample (Gaussian(0.0, precision = t)))
for r in ratings do
    observe (r.score = sample (Gaussian(dot u.[r.who] v.[r.what] + bias.[r.who] + v.[r.what].[0], precision = t)))
t""",
        {"ratings": RATINGS},
    ),
    "topics": (
        """data documents : int[][]
let words = Array.init 3 (fun _ -> simplex 7)
for document in documents do
    let mix = simplex 3
    for word in document do observe (word = sample (Categorical(words.[sample (Categorical(mix))])))
words""",
        {
            "documents": [
                RNG.integers(low, low + 3, size=size).tolist() for low, size in [(0, 40), (4, 9), (2, 0), (2, 33)]
            ]
        },
    ),
    "gate": (
        """data ys : real[]
let p, a, b = sample (Beta(2.0, 2.0)), normal 0.0 9.0, normal 0.0 9.0
for y in ys do if sample (Bernoulli(p)) then observe (y = normal a 1.0) else observe (y - normal b 2.0)
p""",
        {"ys": POINTS},
    ),
}


def infer(text, data, engine="vmp", **options):
    return funfer.compile(COMMON + text, engine=engine).infer(data, options=funfer.Options(**options))


@pytest.mark.parametrize("name", MODELS)
def test_the_bound_never_falls(name):
    text, data = MODELS[name]
    compiled = Compiled(frontend.source_from_text(COMMON + text, "model.fun"))
    state, bounds = vmp.prepare(compiled.stages).new_state(compiled.read(data), funfer.Options()), []
    with np.errstate(all="ignore"):
        state.begin(np.random.default_rng(1), must_break_symmetry=True)
        for _ in range(30):
            state.sweep()
            bounds.append(state.bound())
    assert np.diff(bounds).min() > -1e-9
    assert bounds[-1] > bounds[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*may be much too small")
@pytest.mark.parametrize("name", MIXTURES)
def test_summing_a_choice_out_changes_nothing(name):
    summed, kept = (infer(*mixture(name, result), tolerance=1e-8) for result in ("w, 0", "w, ks"))
    assert summed.log_evidence == pytest.approx(kept.log_evidence, abs=1e-8)
    np.testing.assert_allclose(np.sort(summed["w"].mean), np.sort(kept["w"].mean), atol=1e-6)


def test_a_chain_may_be_observed_after_its_scan():
    after = """let states = Array.scan (fun s _ -> next s) (sample (DiscreteUniform(2))) ys
for i in 0 .. Array.length ys - 1 do see states.[i] ys.[i]
states"""
    assert infer(CHAIN + after, {"ys": POINTS}).log_evidence == pytest.approx(
        infer(*MODELS["chain"]).log_evidence, abs=1e-6
    )


@pytest.mark.parametrize("name", ["gaussian", "poisson", "categorical", "gate", "chain"])
@pytest.mark.filterwarnings("ignore:.*may be much too small")
def test_the_bound_is_below_the_evidence(name):
    text, data = MODELS[name]
    few = {"ys": data["ys"][:4]}
    assert 0.05 < infer(text, few, "reference").log_evidence - infer(text, few).log_evidence < 4.0


def test_the_bound_is_the_evidence_for_a_wishart_with_known_mean():
    text = """data ys : real[][]
let t = sample (Wishart(3.5, eye))
for y in ys do observe (y = sample (MultivariateGaussian([| 0.0; 0.0 |], precision = t)))
t"""
    posterior, prior = infer(text, {"ys": PAIRS}), stats.wishart(3.5, [[1, 0.3], [0.3, 2]])
    truth = stats.wishart(53.5, np.linalg.inv(np.linalg.inv(prior.scale) + PAIRS.T @ PAIRS))
    likelihood = stats.multivariate_normal(cov=np.eye(2)).logpdf(PAIRS).sum()
    assert posterior.log_evidence == pytest.approx(likelihood + prior.logpdf(np.eye(2)) - truth.logpdf(np.eye(2)))
    np.testing.assert_allclose([posterior["t"].mean, posterior["t"].variance], [truth.mean(), truth.var()], rtol=1e-10)
    np.testing.assert_allclose(posterior.sample(20_000)["t"].var(axis=0), truth.var(), rtol=0.06)


@pytest.mark.parametrize(
    "text",
    [
        "let t = gamma ()\nfor y in [| 0.3; -2.0 |] do observe (y = sample (Gaussian(1.0, precision = t)))\nt",
        "let t = simplex 3\nfor y in [| 0; 2; 2 |] do observe (y = sample (Categorical(t)))\nt",
        "let t = sample (MultivariateGaussian([| 1.0; 2.0 |], precision = eye))\n"
        "observe ([| 0.0; 3.0 |] = sample (MultivariateGaussian(t, eye)))\n"
        "observe (1.0 = normal (t.[0] - t.[1]) 0.5)\nt",
    ],
)
def test_the_bound_is_the_evidence_for_conjugate_pairs(text):
    found = infer(text, {})
    exact = infer(text, {}, "ep")
    assert found.log_evidence == pytest.approx(exact.log_evidence, abs=1e-10)
    np.testing.assert_allclose([found["t"].mean, found["t"].sd], [exact["t"].mean, exact["t"].sd], rtol=1e-10)


def law(marginal):
    return stats.norm(marginal.mean, marginal.sd) if marginal.family == "Gaussian" else marginal.to_scipy()


def nodes(distribution):
    """Points and weights that integrate smooth functions, from Gauss–Hermite through the quantile function."""
    z, weights = hermite_e.hermegauss(24)
    points = np.where(z < 0, distribution.ppf(stats.norm.cdf(z)), distribution.isf(stats.norm.sf(z)))
    return points, weights / weights.sum()


def bound_by_quadrature(log_joint, laws):
    points, weights = zip(*map(nodes, laws), strict=True)
    total = log_joint(*np.meshgrid(*points, indexing="ij", sparse=True))
    for own in weights:
        total = np.tensordot(own, total, 1)
    return total + sum(distribution.entropy() for distribution in laws)


@pytest.mark.filterwarnings("ignore:.*may be much too small")
def test_a_product_with_unknown_precision_against_quadrature():
    text = """let a, b, t = normal 1.0 1.0, normal -0.5 2.0, gamma ()
for y in [| 1.5; 0.2 |] do observe (y = sample (Gaussian((a + 0.5) * (2.0 * b) + b, precision = t)))
a, b, t"""
    posterior = infer(text, {}, tolerance=1e-9)

    def log_joint(a, b, t):
        priors = stats.norm.logpdf(a, 1) + stats.norm.logpdf(b, -0.5, 2**0.5) + stats.gamma.logpdf(t, 2, scale=1 / 1.5)
        return priors + sum(stats.norm.logpdf(y, (a + 0.5) * 2 * b + b, t**-0.5) for y in (1.5, 0.2))

    laws = [law(posterior[name]) for name in "abt"]
    best = bound_by_quadrature(log_joint, laws)
    assert posterior.log_evidence == pytest.approx(best, abs=1e-7)
    for k, (mean, sd) in ((k, change) for k in range(2) for change in [(0.02, 1), (-0.02, 1), (0, 1.02), (0, 0.98)]):
        moved = stats.norm(laws[k].mean() + mean * laws[k].std(), sd * laws[k].std())
        assert bound_by_quadrature(log_joint, [*laws[:k], moved, *laws[k + 1 :]]) < best


@pytest.mark.parametrize(
    ("prior", "density", "log_density"),
    [
        ("gamma ()", "Poisson(3.0 * x)", lambda y, x: stats.poisson.logpmf(y, 3 * x)),
        ("sample (Beta(2.0, 3.0))", "Binomial(5, x)", lambda y, x: stats.binom.logpmf(y, 5, x)),
        ("sample (Beta(2.0, 3.0))", "Geometric(x)", lambda y, x: stats.geom.logpmf(y + 1, x)),
    ],
)
def test_a_gate_s_probabilities_against_quadrature(prior, density, log_density):
    text = f"""let x, p = {prior}, sample (Beta(3.0, 2.0))
let z = sample (Bernoulli(p))
observe (2 = (if z then sample ({density}) else sample (DiscreteUniform(4))))
x, p, z"""
    with pytest.warns(UserWarning, match="too sure"):
        posterior = infer(text, {}, tolerance=1e-10)
    (x, on_x), (p, on_p) = nodes(law(posterior["x"])), nodes(law(posterior["p"]))
    logs = np.array([on_p @ np.log(p) + on_x @ log_density(2, x), on_p @ np.log1p(-p) - np.log(4)])
    assert posterior["z"].mean == pytest.approx(special.softmax(logs)[0], abs=1e-5)


def test_a_wishart_with_an_uncertain_mean_against_its_expectation():
    text = """let m, t = sample (MultivariateGaussian([| 0.0; 0.0 |], eye)), sample (Wishart(3.5, eye))
observe ([| 1.0; -2.0 |] = sample (MultivariateGaussian(m, precision = t)))
m, t"""
    posterior, eye, y = infer(text, {}, tolerance=1e-10), np.array([[1, 0.3], [0.3, 2]]), np.array([1.0, -2.0])
    covariance = np.linalg.inv(np.linalg.inv(eye) + posterior["t"].mean)
    miss = y - covariance @ posterior["t"].mean @ y
    np.testing.assert_allclose(
        [posterior["m"].mean, posterior["m"].variance], [y - miss, covariance.diagonal()], rtol=1e-7
    )
    scale = np.linalg.inv(np.linalg.inv(eye) + covariance + np.outer(miss, miss))
    np.testing.assert_allclose(posterior["t"].mean, 4.5 * scale, rtol=1e-7)
