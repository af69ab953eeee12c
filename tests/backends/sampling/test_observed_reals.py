"""An observed real becomes a density wherever its draw was made, or is refused."""

import math

import pytest
from scipy import integrate, special, stats

import funfer

phi, Phi = stats.norm.pdf, stats.norm.cdf

# Each arm transforms a standard Gaussian, and is picked by the data, so that one compilation serves all.
TRANSFORMS = [
    ("3.0 - 2.0 * x", 1.0, phi(1) / 2),
    ("(x + 1.0) / 4.0", 0.5, 4 * phi(1)),
    ("2.0 / x", 4.0, phi(0.5) / 8),
    ("exp (-x)", 2.0, phi(math.log(2)) / 2),
    ("exp x", -1.0, 0.0),
    ("log (x + 3.0)", 1.0, phi(math.e - 3) * math.e),
    ("sqrt (x + 3.0)", 2.0, 4 * phi(1)),
    ("logistic x", 0.8, phi(special.logit(0.8)) / 0.16),
    ("abs (x - 1.0)", 0.5, phi(1.5) + phi(0.5)),
    ("abs (x - 1.0)", 0.0, phi(1)),
    ("abs (max x 0.0)", 0.0, 0.5),
    ("max x 0.5", 0.5, Phi(0.5)),
    ("2.0 * min 0.5 x", 1.0, Phi(-0.5)),
    ("max x 0.5", 1.0, phi(1)),
    ("max x 0.5", 0.0, 0.0),
    ("max x (noise ())", 1.0, 2 * phi(1) * Phi(1)),
    ("Array.sum [| x; noise (); noise () |]", 1.0, stats.norm(0, 3**0.5).pdf(1)),
    ("floor x", 0.0, Phi(1) - 0.5),
    ("0.0 * x", 0.0, 1.0),
    ("x + x", 1.0, None),
    ("sin x", 0.5, None),
    ("(if x > 0.0 then x else 0.0)", 1.0, None),
    ("noise () + max (noise ()) 0.0", 1.0, None),
    ("sample (query (noise ()))", 1.0, None),
]
ARMS = "\n".join(f"    | {i} -> {text}" for i, (text, _, _) in enumerate(TRANSFORMS))
TRANSFORMED = f"""data arm : int
data y : real
let noise () = sample (Gaussian(0.0, 1.0))
let x = noise ()
let value =
    match arm with
{ARMS}
    | _ -> x
observe (y = value)
value"""


@pytest.mark.parametrize("arm", range(len(TRANSFORMS)), ids=[text for text, _, _ in TRANSFORMS])
def test_the_evidence_holds_the_jacobian(infer, arm):
    _, y, evidence = TRANSFORMS[arm]
    if not evidence:
        with pytest.raises(funfer.InferenceError, match="into a density" if evidence is None else "zero") as raised:
            infer(TRANSFORMED, inputs={"arm": arm, "y": y}, samples=1000)
        assert raised.value.span.text.startswith("observe")
        return
    posterior = infer(TRANSFORMED, inputs={"arm": arm, "y": y}, samples=40_000)
    assert posterior.log_evidence == pytest.approx(math.log(evidence), abs=5 / math.sqrt(posterior.effective_samples))
    assert posterior.value.mean == pytest.approx(y)


def test_draws_are_observed_after_a_recursion_has_made_them(infer, engine, near):
    text = """let pull = sample (Gaussian(0.0, 1.0))
let rec walk n at =
    if n = 0 then [] else let next = pull * at + sample (Gaussian(0.0, 1.0)) in next :: walk (n - 1) next
observe (walk 3 1.0 = [0.5; 1.0; -0.5])
pull"""
    precision = 1 + 1 + 0.25 + 1
    near(infer(text, engine), "pull", 0.5 / precision, precision**-0.5)


def test_a_parent_is_observed_after_its_child_is_drawn(infer, engine, near):
    text = "let x = sample (Exponential(1.0))\nlet y = sample (Gaussian(x, 1.0))\nobserve (x = 2.0)\ny"
    near(infer(text, engine), "y", 2.0, 1.0)


def test_an_atom_outweighs_a_density(infer, engine):
    text = """let stuck = sample (Bernoulli(0.01))
observe (4.0 = if stuck then 4.0 else sample (Gaussian(4.0, sd = 0.001)))
stuck"""
    posterior = infer(text, engine, samples=40_000)
    assert posterior.stuck.mean == 1.0
    assert posterior.log_evidence in (None, pytest.approx(math.log(0.01), abs=0.25))


@pytest.mark.parametrize(
    ("draw", "y", "reals"),
    [
        ("Dirichlet([| 1.0; 1.0 |])", "[| 0.25; 0.75 |]", 2),
        ("Wishart(3.0, y)", "[| [| 2.0; 0.5 |]; [| 0.5; 1.0 |] |]", 4),
    ],
)
def test_the_items_that_a_draw_s_others_decide_are_atoms(infer, draw, y, reals):
    text = f"""let y = {y}
let is_tied = sample (Bernoulli(0.5))
if is_tied then observe (y = sample ({draw}))
else for i in 1 .. {reals} do observe (0.5 = sample (Uniform(0.0, 1.0)))
is_tied"""
    assert infer(text, samples=1000).is_tied.mean == 1.0


def test_a_distribution_that_is_passed_around_still_has_its_density(infer, engine, near):
    text = """let laws = [| Gaussian(0.0, 1.0); Laplace(0.0, 1.0) |]
let k = sample (DiscreteUniform(2))
observe (3.0 = sample laws.[k])
k"""
    chance = stats.laplace.pdf(3) / (stats.laplace.pdf(3) + phi(3))
    near(infer(text, engine), "k", chance)


def test_a_query_may_observe_a_real(infer, engine, near):
    text = """let belief seen =
    query (let x = sample (Gaussian(0.0, 1.0)) in observe (seen = x + sample (Gaussian(0.0, 1.0))); x)
let x = sample (belief (if sample (Bernoulli(0.5)) then 2.0 else 4.0))
x"""
    posterior = infer(text, engine, samples=40_000)
    near(posterior, "x", 1.5, 0.75**0.5)
    assert posterior.log_evidence in (None, 0.0)


@pytest.mark.slow
def test_a_scale_and_a_location_are_learned(infer, engine, near):
    text = """let scale = sample (Gamma(2.0, 1.0))
for y in [| 0.5; -2.0; 1.0 |] do observe (y = scale * sample (Gaussian(0.0, 1.0)))
scale"""
    moments = [
        integrate.quad(lambda s, k=k: s ** (k + 1) * math.exp(-s) * stats.norm(0, s).pdf([0.5, -2, 1]).prod(), 0, 40)[0]
        for k in range(3)
    ]
    mean = moments[1] / moments[0]
    near(infer(text, engine), "scale", mean, math.sqrt(moments[2] / moments[0] - mean**2))
