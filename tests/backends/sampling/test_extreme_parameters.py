"""A legal parameter whose square or reciprocal is out of range still gives the right weight."""

import math

import pytest
from scipy import stats

from funfer.backends.distributions.spreads import AS_GIVEN
from funfer.compiler.ir.families import FAMILIES

ENGINES = pytest.mark.parametrize("engine", ["importance", "mh", "reference", "exact"])
# Its recursion keeps a program from having a factor graph.
SAME = "let rec after n x = if n = 0 then x else after (n - 1) x\n"


@pytest.mark.parametrize(
    "observation",
    ["[| 0.3; 0.7 |] = sample (Dirichlet([| s; s |]))", "[| [| 1.0 |] |] = sample (Wishart(s, [| [| 1e200 |] |]))"],
)
def test_the_density_of_an_array_that_overflows_weighs_nothing(infer, engine, observation):
    text = f"let huge = sample (Bernoulli(0.5))\nlet s = if huge then 1.7e308 else 1.0\nobserve ({observation})\nhuge"
    assert infer(text, engine, samples=1000).huge.mean == 0.0


def test_every_conversion_has_formulas():
    assert set(AS_GIVEN) == {(name, one.given) for name, family in FAMILIES.items() for one in family.conversions}


@ENGINES
@pytest.mark.parametrize(
    ("spelled", "y", "spread", "log_density"),
    [
        ("Gaussian(0.0, sd = s)", 1e-200, 1e-200, lambda y, s: stats.norm.logpdf(y, scale=s)),
        ("Gaussian(0.0, sd = s)", 1e200, 1e200, lambda y, s: stats.norm.logpdf(y, scale=s)),
        ("Gaussian(0.0, precision = s)", 1e155, 1e-310, lambda y, s: stats.norm.logpdf(y, scale=s**-0.5)),
        ("HalfGaussian(sd = s)", 1e-200, 1e-200, lambda y, s: stats.halfnorm.logpdf(y, scale=s)),
        ("LogNormal(0.0, sd = s)", 2.0, 1e200, lambda y, s: stats.norm.logpdf(math.log(y), scale=s) - math.log(y)),
        ("Gamma(2.0, s)", 1e-310, 1e-310, lambda y, s: stats.gamma.logpdf(y, 2.0, scale=s)),
    ],
)
@pytest.mark.slow
def test_a_spread_at_the_edge_of_the_reals(infer, engine, spelled, y, spread, log_density):
    text = f"""{SAME}data y : real
data spread : real
let wide = after 1 (sample (Bernoulli(0.5)))
let s = if wide then 3.0 * spread else spread
observe (y = sample ({spelled}))
wide"""
    posterior = infer(text, engine, {"y": y, "spread": spread})
    wanted = 1.0 / (1.0 + math.exp(log_density(y, spread) - log_density(y, 3.0 * spread)))
    assert posterior.wide.mean == pytest.approx(wanted, abs=0.02 if engine in ("importance", "mh") else 1e-9)


@ENGINES
@pytest.mark.parametrize(
    "spelled", ["Gaussian(0.0, sd = 1.0 / s)", "Gamma(s, rate = 100.0)", "Beta(s, s)", "Weibull(s, 1.0 / s)"]
)
def test_a_density_that_overflows_weighs_nothing(infer, engine, spelled):
    text = f"""{SAME}let huge = after 1 (sample (Bernoulli(0.5)))
let s = if huge then 1e308 else 1.0
observe (0.3 = sample ({spelled}))
huge"""
    assert infer(text, engine, samples=1000).huge.mean == 0.0
