"""The exact engine against closed forms and quadrature."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, special, stats

import funfer
from funfer.cli import main

EXAMPLES = Path(__file__).parents[3] / "examples"
X = "let x = sample (Gaussian(0.5, 4.0))\n"
LAW = stats.norm(0.5, 2.0)


def infer(text, engine="exact", **options):
    return funfer.compile(text, engine=engine).infer(options=funfer.Options(**options))


def mass(*intervals):
    return sum(LAW.cdf(high) - LAW.cdf(low) for low, high in intervals)


@pytest.mark.parametrize(
    ("event", "chance"),
    [
        ("x * x * x - 4.0 * x > 0.0", mass((-2, 0), (2, np.inf))),
        ("1.0 / x < 0.5", mass((-np.inf, 0), (2, np.inf))),
        ("(x + 1.0) / (x - 1.0) > 3.0", mass((1, 2))),
        ("sqrt x < 2.0", mass((0, 4))),
        ("not (log x < 0.0)", mass((-np.inf, 0), (1, np.inf))),
        ("abs (abs x - 2.0) < 1.0", mass((-3, -1), (1, 3))),
        ("exp x * exp x - 3.0 * exp x + 2.0 < 0.0", mass((0, np.log(2)))),
        ("x ** 3.0 < -8.0 || 2.0 ** x > 8.0", mass((-np.inf, -2), (3, np.inf))),
        ("x ** -2.0 > 4.0", mass((-0.5, 0.5))),
        ("logistic (-x) > 0.75", mass((-np.inf, -np.log(3)))),
        ("max x 1.0 = 1.0 && min x 0.0 < 0.0", mass((-np.inf, 0))),
        ("(x - 1.0) * (x - 1.0) * (x - 1.0) > 0.0", mass((1, np.inf))),
        ("(3.0 * x - 1.0) ** 4.0 * (3.0 * x - 1.0) + 2.0 > 2.0", mass((1 / 3, np.inf))),
        ("(x - 1.0) * (x - 1.0) * (x + 2.0) > 0.0", mass((-2, np.inf))),
        ("(x - 1.0) * (x - 1.0009765625) * (x - 1.001953125) > 0.0", mass((1, 1 + 2**-10), (1 + 2**-9, np.inf))),
        ("x ** 40.0 - x ** 39.0 > 0.0", mass((-np.inf, 0), (1, np.inf))),
        ("x * x > x", mass((-np.inf, 0), (1, np.inf))),
    ],
)
def test_preimages(event, chance):
    assert infer(X + event)["value"].mean == pytest.approx(chance, rel=1e-12)


def test_tails_keep_their_digits_and_then_their_logarithms():
    posterior = infer(X + "x > 74.0, sample (Poisson(0.5)) > 130")
    assert (posterior["value1"].mean, posterior["value2"].mean) == pytest.approx(
        (LAW.sf(74), stats.poisson.sf(130, 0.5)), rel=1e-10, abs=0
    )
    posterior = infer(X + "observe (x > 200.0)\nx > 200.01")
    assert posterior.log_evidence == pytest.approx(LAW.logsf(200), rel=1e-12)
    assert posterior["value"].mean == pytest.approx(np.exp(LAW.logsf(200.01) - LAW.logsf(200)), rel=1e-9)


def test_a_point_observation_weighs_each_root_by_its_slope():
    posterior, roots = infer(X + "observe (x * x + x = 6.0)\nx"), np.array([-3.0, 2.0])
    weights = LAW.pdf(roots) / 5
    assert posterior.log_evidence == pytest.approx(np.log(weights.sum()), rel=1e-12)
    assert posterior["x"].mean == pytest.approx(weights @ roots / weights.sum(), rel=1e-12)
    twice = infer(X + "observe (x * x = 4.0)\nobserve (3.0 * x = 6.0)\nx")
    assert (twice.log_evidence, twice["x"].mean) == pytest.approx((np.log(LAW.pdf(2) / 4), 2.0))


@pytest.mark.parametrize(
    ("observed", "log_evidence"),
    [
        ("log x = -300.0", LAW.logpdf(0) - 300),
        ("1e-250 * x = 1e-250", LAW.logpdf(1) - np.log(1e-250)),
        ("1.0 / x = 1e120", LAW.logpdf(0) - np.log(1e240)),
        ("logistic x = 0.25", LAW.logpdf(-np.log(3)) - np.log(0.25 * 0.75)),
        ("2.0 ** x = 8.0", LAW.logpdf(3) - np.log(8 * np.log(2))),
        ("sqrt (-x) = 2.0", LAW.logpdf(-4) + np.log(4)),
        ("0.0 / x = 0.0", 0.0),
        ("1.0 ** x = 1.0", 0.0),
        ("x ** 0.0 = 1.0", 0.0),
    ],
)
def test_the_jacobian_of_each_operation(observed, log_evidence):
    assert infer(X + f"observe ({observed})\nx").log_evidence == pytest.approx(log_evidence, rel=1e-12, abs=1e-14)


@pytest.mark.parametrize("y", ["exp x", "x * x", "0.1 * x + 2.3"])
def test_an_observed_value_is_on_neither_side_of_itself(y):
    posterior = infer(X + f"observe ({y} = 3.0)\n[| {y} < 3.0; {y} <= 3.0; {y} = 3.0; {y} >= 3.0; {y} > 3.0 |]")
    assert posterior["value"].mean == pytest.approx([0, 1, 1, 1, 0], abs=1e-14)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("logistic (x - 300.0)", lambda x: special.expit(x - 300)),
        ("exp (-(x - 300.0) * (x - 300.0))", lambda x: np.exp(-((x - 300) ** 2))),
        ("exp (600.0 * x - x * x - 90001.0)", lambda x: np.exp(-1 - (x - 300) ** 2)),
        ("logistic (x - 299.0) - logistic (x - 301.0)", lambda x: special.expit(x - 299) - special.expit(x - 301)),
        ("1.0 / (90001.0 - 600.0 * x + x * x)", lambda x: 1 / (1 + (x - 300) ** 2)),
    ],
)
def test_moments_of_a_step_or_a_peak_under_a_vague_prior(text, function):
    marginal = infer(f"let x = sample (Gaussian(0.0, 1e6))\n{text}")["value"]
    marks = 300 + np.array([-1000, -100, -10, 0, 10, 100, 1000])
    first, second = (
        integrate.quad(
            lambda x, k=k: function(x) ** k * stats.norm.pdf(x, 0, 1000),
            -1e4,
            1e4,
            points=marks,
            epsabs=0,
            epsrel=1e-11,
        )[0]
        for k in (1, 2)
    )
    assert (marginal.mean, marginal.variance) == pytest.approx((first, second - first**2), rel=1e-9)


@pytest.mark.parametrize(
    ("text", "mean", "variance"),
    [
        ("log (1.0 - sample (Uniform(0.0, 1.0)))", -1.0, 1.0),
        ("log (abs (sample (Gaussian(0.0, 1.0))))", -(np.euler_gamma + np.log(2)) / 2, np.pi**2 / 8),
        ("log (sample (Gamma(0.1, 1.0)))", special.digamma(0.1), special.zeta(2, 0.1)),
        ("sample (Gamma(0.001, 1000.0))", 1.0, 1000.0),
        ("sample (Beta(0.01, 0.01))", 0.5, 0.25 / 1.02),
        ("sample (Uniform(0.0, 1.0)) ** -0.25", 4 / 3, 2 / 9),
        ("sample (Laplace(1e6, 1.0))", 1e6, 2.0),
    ],
)
def test_moments_that_lie_near_an_end(text, mean, variance):
    marginal = infer(text)["value"]
    assert (marginal.mean, marginal.variance) == pytest.approx((mean, variance), rel=1e-9)


def test_auto_gives_way_where_the_tail_is_too_far_out():
    posterior = infer("let x = sample (Gaussian(0.0, 1.0))\nobserve (x > 50.0 && sample (Bernoulli(0.5)))\nx", "auto")
    assert posterior["x"].mean == pytest.approx(stats.truncnorm(50, np.inf).mean(), rel=1e-9)


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        ("Gamma(0.5, 2.0)", stats.gamma(0.5, scale=2)),
        ("Beta(0.7, 3.0)", stats.beta(0.7, 3)),
        ("StudentT(4.0, 1.0, 2.0)", stats.t(4, 1, 2)),
        ("LogNormal(0.0, 1.0)", stats.lognorm(1)),
        ("InverseGamma(5.0, 2.0)", stats.invgamma(5, scale=2)),
        ("Laplace(1.0, 2.0)", stats.laplace(1, 2)),
    ],
)
def test_moments_and_quantiles_of_a_cut_variable(draw, law):
    marginal, kept = infer(f"let x = sample ({draw})\nobserve (x > 0.3)\nx")["x"], law.sf(0.3)
    first, second = (
        integrate.quad(lambda x, k=k: x**k * law.pdf(x), 0.3, law.support()[1], epsrel=1e-11)[0] / kept for k in (1, 2)
    )
    assert (marginal.mean, marginal.variance) == pytest.approx((first, second - first**2), rel=1e-8)
    assert marginal.interval(0.9) == pytest.approx(law.isf(kept * np.array([0.95, 0.05])), rel=1e-5)


CAPPED = "let x = sample (Exponential(1.0))\nlet paid = min x 2.0\nx, paid, paid = 2.0"


def test_atoms_in_quantiles_draws_and_questions():
    posterior = infer(CAPPED, "auto")
    assert (posterior.engine, posterior.exact) == ("exact", True)
    assert posterior["paid"].interval(0.8) == pytest.approx((-np.log(0.9), 2.0), rel=1e-5)
    drawn = posterior.sample(5000)
    assert np.array_equal(drawn["paid"], np.minimum(drawn["x"], 2.0))
    assert np.array_equal(drawn["value3"], drawn["x"] > 2.0)
    assert stats.kstest(drawn["x"], "expon").pvalue > 1e-3
    assert posterior.condition("paid = 2.0").prob("x > 3.0") == pytest.approx(np.exp(-1), rel=1e-12)


def test_a_chain_as_a_generated_module(tmp_path):
    (tmp_path / "chain.fun").write_text(
        "data heard : bool[]\nlet flip p = sample (Bernoulli(p))\n"
        "Array.fold (fun on y -> observe (y = flip (if on then 0.8 else 0.3)); on <> flip 0.1) (flip 0.5) heard"
    )
    assert main(["build", str(tmp_path / "chain.fun"), "-o", str(tmp_path / "chain.py")]) == 0
    heard, belief = np.random.default_rng(0).random(3000) < 0.5, np.log([0.5, 0.5])
    for y in heard:
        belief = special.logsumexp(
            np.log([[0.9, 0.1], [0.1, 0.9]]) + belief + np.log([0.3, 0.8] if y else [0.7, 0.2]), axis=1
        )
    posterior = runpy.run_path(str(tmp_path / "chain.py"))["infer"](heard=heard)
    assert (posterior.engine, posterior.log_evidence) == ("exact", pytest.approx(special.logsumexp(belief), rel=1e-12))


TANGLE = """let spins = Array.init 40 (fun _ -> sample (Bernoulli(0.6)))
for i in 0 .. 39 do
    for j in 0 .. i - 1 do observe (sample (Bernoulli(if spins.[i] = spins.[j] then 0.505 else 0.495)))
spins"""


def test_auto_gives_way_where_the_tree_is_too_large():
    with pytest.raises(funfer.InferenceError, match=r"(?s):3:.*too large"):
        infer(TANGLE)
    with pytest.warns(UserWarning, match="too many loops"):
        assert "auto chose ep because this data is beyond exact" in repr(
            funfer.compile(TANGLE).infer(options=funfer.Options(effort="none"))
        )


@pytest.mark.parametrize(
    ("line", "says"),
    [
        ("x + sample (Uniform(0.0, 1.0)) > 1.0", "two continuous draws"),
        ("sample (Gaussian(x, 1.0))", "continuous"),
        ("sin x > 0.0", "`sin`"),
        ("x + exp x > 0.0", "different functions"),
        ("sample (Cauchy(0.0, 1.0))", "no finite variance"),
        ("1.0 / (x - 1.0)", "no finite variance"),
        ("1.0 / sqrt (abs x)", "no finite variance"),
        ("log (sample (Gamma(0.001, 1.0)))", "that `exact` can find"),
        ("log (sample (LogNormal(800.0, 1.0)))", "finite"),
        ("log (1.0 - sample (Beta(0.3, 0.3)))", "too few of their digits"),
        ("observe (x > 100.0); x", "too far out"),
        ("log x", "not a finite number"),
        ("x * x + x * (1.0 / 0.0) > 0.0", "coefficient"),
        ("observe ((x - 1.0) * (x - 1.0) * (x + 2.0)); x", "not a finite number"),
        ("observe (x * x = 0.0); x", "not a finite number"),
        ("observe (x * x < -1.0); x", "probability zero"),
    ],
)
def test_refusals(line, says):
    with pytest.raises(funfer.InferenceError, match=rf"(?s):2:.*{says}"):
        infer(X + line)


def test_the_example_of_a_rare_event():
    posterior = funfer.load(EXAMPLES / "blackout.fun").infer()
    hot, mild = (stats.norm.sf(95, mean, 4) * stats.poisson.sf(5, rate) for mean, rate in ((70, 0.4), (55, 0.1)))
    assert posterior["blackout"].mean == pytest.approx(0.02 * hot + 0.98 * mild, rel=1e-10, abs=0)


def test_the_example_of_an_audit():
    posterior = funfer.load(EXAMPLES / "loans.fun").infer()
    for group, income, years in (("rural", 38, 9), ("not rural", 47, 5)):
        rich, middling = stats.lognorm.sf([55, 30], 0.4, scale=income)
        expected = rich + (middling - rich) * np.exp(-4 / years)
        assert posterior.condition(group)["approved"].mean == pytest.approx(expected, rel=1e-10)
