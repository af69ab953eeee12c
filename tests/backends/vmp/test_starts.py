"""Breaking symmetry, the choice of engine, and what VMP refuses."""

import numpy as np
import pytest

import funfer

MIXTURE = """data points : real[]
let weights = sample (Dirichlet(Array.create 5 1.0))
let means = Array.init 5 (fun _ -> sample (Gaussian(0.0, 1e20)))
let precisions = Array.init 5 (fun _ -> sample (Gamma(1.0, 1.0)))
let parts = [| for x in points ->
    let k = sample (Categorical(weights))
    observe (x = sample (Gaussian(means.[k], precision = precisions.[k])))
    k |]
"""
CENTRES = 1e9 + np.array([-20.0, -9.0, 0.0, 7.0, 30.0])


def points(count):
    rng = np.random.default_rng(0)
    return rng.choice(CENTRES, count, p=[0.5, 0.05, 0.2, 0.2, 0.05]) + rng.normal(size=count)


@pytest.mark.parametrize("result", ["means, weights", "means, parts"])
def test_one_start_finds_separate_components(result):
    model = funfer.compile(MIXTURE + result)
    for seed in range(8):
        posterior = model.infer(points=points(600), options=funfer.Options(seed=seed, restarts=1, effort="none"))
        np.testing.assert_allclose(np.sort(posterior["means"].mean), CENTRES, atol=0.6, rtol=0)
    assert posterior.engine == "vmp"
    assert "lower bound" in repr(posterior)


def test_draws_follow_the_reported_marginals():
    posterior = funfer.compile(MIXTURE + "weights, parts, means.[parts.[0]] - 1e9", engine="vmp").infer(
        points=points(100)
    )
    drawn = posterior.sample(4000)
    for name in posterior:
        error = np.abs(drawn[name].mean(axis=0) - posterior[name].mean)
        assert np.all(error <= 0.1 * posterior[name].sd + 1e-3)
    assert drawn["value3"].std() == pytest.approx(posterior["value3"].sd, rel=0.1)


def test_ep_says_when_it_has_averaged_over_labellings():
    text = """data points : real[]
let means = Array.init 2 (fun _ -> sample (Gaussian(0.0, 100.0)))
for x in points do observe (x = sample (Gaussian(means.[sample (DiscreteUniform(2))], 1.0)))
means"""
    with pytest.warns(UserWarning, match="interchangeable"):
        funfer.compile(text, engine="ep").infer(points=[-1.1, -0.9, 1.0, 1.2])


@pytest.mark.parametrize(
    ("line", "says"),
    [
        ("observe (a > 0.0)", "a comparison"),
        ("observe (1.0 = sample (Gaussian(a * b * a, 1.0)))", "more than two"),
        ("observe (1.0 = sample (Gaussian((a + b) * (a - b), 1.0)))", "both sides"),
        ("observe (a = b)", "without noise"),
        ("observe (1.0 = sample (Gaussian(a, sd = sample (HalfCauchy(1.0)))))", "HalfCauchy"),
    ],
)
def test_refusals(line, says):
    text = f"let a, b = sample (Gaussian(0.0, 1.0)), sample (Gaussian(0.0, 1.0))\n{line}\na, b"
    with pytest.raises(funfer.InferenceError, match=rf"(?s):2:.*`vmp` has no rule for .*{says}"):
        funfer.compile(text, engine="vmp").infer()


@pytest.mark.parametrize(
    ("word", "parts", "says"), [(3, 2, "probability zero"), (-1, 2, "probability zero"), (0, 1, "outside")]
)
def test_positions_in_a_topic_model_are_checked(word, parts, says):
    text = """data words : int[]
data parts : int
let mix = sample (Dirichlet([| 1.0; 1.0 |]))
let topics = Array.init parts (fun _ -> sample (Dirichlet([| 1.0; 1.0; 1.0 |])))
for w in words do observe (w = sample (Categorical(topics.[sample (Categorical(mix))])))
mix"""
    with pytest.raises(funfer.FunferError, match=rf"(?s):5:.*{says}"):
        funfer.compile(text, engine="vmp").infer(words=[0, word], parts=parts)
