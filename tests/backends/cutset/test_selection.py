"""Which draws are cut, which of those are gentle, and that cutting keeps the prior."""

import math

import pytest
from scipy import stats

import funfer
from funfer.backends.engines import cutset

ROWS = """data rows : { t: real; y: real }[]
let a = sample (Gaussian(0.0, 1.0))
let u = sample (Uniform(0.0, 2.0))
let noise = sample (HalfGaussian(sd = 1.0))
for r in rows do observe (r.y = sample (Gaussian(MEAN, sd = noise)))
a"""


@pytest.fixture
def coordinates(monkeypatch):
    """Whether each coordinate of a model is gentle, by its name."""
    plans, plan = [], cutset._plan
    monkeypatch.setattr(cutset, "_plan", lambda stages: plans.append(plan(stages)) or plans[-1])

    def of(source):
        funfer.compile(source, engine="cutset").infer(rows={"t": [0.5, 1.0], "y": [0.1, 0.4]})
        return {coordinate.name: coordinate.is_gentle for coordinate in plans[-1].coordinates}

    return of


@pytest.mark.parametrize(
    ("mean", "expected"),
    [
        ("a * r.t", {"noise": True}),
        ("a * u * r.t", {"u": True, "noise": True}),
        ("a * sin (u * r.t)", {"u": False, "noise": True}),
        pytest.param("a / (1.0 + (r.t - u) ** 2.0)", {"u": False, "noise": True}, marks=pytest.mark.slow),
        pytest.param("(if r.t < u then a else 0.0)", {"u": False, "noise": True}, marks=pytest.mark.slow),
    ],
)
def test_what_is_cut(coordinates, mean, expected):
    assert coordinates(ROWS.replace("MEAN", mean)) == expected


PRIORS = {
    "Gamma(shape = 3.0, rate = 2.0)": stats.gamma(3.0, scale=0.5),
    "LogNormal(0.5, 0.25)": stats.lognorm(0.5, scale=math.exp(0.5)),
    "Beta(2.0, 5.0)": stats.beta(2.0, 5.0),
    "Uniform(1.0, 4.0)": stats.uniform(1.0, 3.0),
    "HalfCauchy(2.0)": stats.halfcauchy(scale=2.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("prior", PRIORS)
def test_each_transform_keeps_the_evidence(prior):
    source = f"""let s = sample ({prior})
let x = sample (Gaussian(0.0, sd = s))
observe (1.5 = sample (Gaussian(x, 1.0)))
x"""
    evidence = PRIORS[prior].expect(lambda s: stats.norm.pdf(1.5, 0.0, (1.0 + s * s) ** 0.5))
    posterior = funfer.compile(source, engine="cutset").infer()
    assert math.exp(posterior.log_evidence) == pytest.approx(evidence, rel=0.02)


@pytest.mark.slow
def test_too_many_unknowns_are_refused_with_a_line():
    draws = "".join(f"let s{i} = sample (HalfGaussian(sd = 1.0))\n" for i in range(11))
    observations = "".join(f"observe (1.0 = sample (Gaussian(x, sd = s{i})))\n" for i in range(11))
    with pytest.raises(funfer.InferenceError, match="more than 10 global unknowns") as refusal:
        funfer.compile(f"{draws}let x = sample (Gaussian(0.0, 1.0))\n{observations}x", engine="cutset").infer()
    assert refusal.value.span.line == 11


def test_too_many_values_are_refused_with_a_line():
    source = """let a = sample (Gaussian(0.0, 1.0))
let k = sample (DiscreteUniform(1000000))
let b = sample (Gaussian(0.0, 1.0))
for i in 0 .. 9 do observe (1.0 = sample (Gaussian((if i < k then a else b), 1.0)))
a"""
    with pytest.raises(funfer.InferenceError, match="100,000 values") as refusal:
        funfer.compile(source, engine="cutset").infer()
    assert refusal.value.span.line == 2
