"""An answer is called exact only if it is."""

import json
import math

import pytest
from scipy import stats

import funfer


@pytest.mark.parametrize("engine", ["exact", "ep"])
def test_a_growing_result_of_a_count_is_followed_into_the_tail(engine):
    """E cⁿ = 1 / (2 − c)."""
    posterior = funfer.compile("let n = sample (Geometric(0.5))\n1.35 ** real n", engine=engine).infer()
    mean = 1 / (2 - 1.35)
    assert posterior.accuracy == "exact"
    assert [posterior.value.mean, posterior.value.variance] == pytest.approx([mean, 1 / (2 - 1.35**2) - mean**2])


def test_an_infinite_mean_is_not_exact():
    with pytest.warns(UserWarning, match="too rare to list"):
        posterior = funfer.compile("let n = sample (Geometric(0.5))\n2.0 ** real n", engine="exact").infer()
    assert (posterior.exact, json.loads(posterior.to_json())["exact"], posterior.accuracy) == (False, False, "rough")


@pytest.mark.parametrize(
    ("prior", "draw", "mean"),
    [
        ("Gaussian(0.0, 1.0)", "Uniform(0.0, x)", stats.halfnorm.mean()),
        ("DiscreteUniform(3)", "Uniform(0.0, real x)", 1.5),
        ("Gamma(2.0, 1.0)", "Bernoulli(x)", (2 - 5 / math.e) / (1 - 2 / math.e)),
    ],
)
@pytest.mark.parametrize("results", ["x", "x, y"])
def test_ep_heeds_the_range_of_a_draw_that_nothing_observes(prior, draw, mean, results):
    posterior = funfer.compile(f"let x = sample ({prior})\nlet y = sample ({draw})\n{results}", engine="ep").infer()
    assert posterior.x.mean == pytest.approx(mean, abs=0.05)
