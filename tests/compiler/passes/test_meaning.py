"""Rewrites that hold only for most programs."""

import math

import pytest
from scipy import stats

import funfer
from funfer.cli import main

LOG = "let g = sample (Gaussian(0.0, 1.0))\nlet x = log g\n"
OUTSIDE = stats.norm.cdf(1 / math.e) - 0.5 + stats.norm.sf(math.e)


@pytest.mark.parametrize(
    ("event", "probability"),
    [
        ("x < -1.0 || x > 1.0", OUTSIDE),
        ("abs x > 1.0", OUTSIDE),
        ("max x 0.0 > -1.0", 0.5),
        ("max 0.0 x > -1.0", 0.5),
        ("min 0.0 x < 1.0", 0.5),
    ],
)
def test_a_comparison_with_what_is_no_number_is_false(event, probability):
    assert funfer.compile(LOG + event, engine="exact").infer()["value"].mean == pytest.approx(probability, abs=1e-9)


@pytest.mark.parametrize(
    "rest",
    ["observe (not (sample (Laplace(0.0, 1.0)) > x))\ng", "min g x < 9.0, max x g < 9.0, max x (log (1.0 - g)) < 9.0"],
)
def test_the_graph_agrees_where_a_value_is_no_number(tmp_path, rest):
    (tmp_path / "m.fun").write_text(LOG + rest)
    assert main(["verify", str(tmp_path / "m.fun"), "--engine", "reference"]) == 0


@pytest.mark.parametrize("engine", ["exact", "ep"])
def test_an_observation_in_a_nested_gate_still_guards_a_position(engine):
    text = """
let i = sample (DiscreteUniform(3))
let x =
    if sample (Bernoulli(0.5)) then
        let y = if sample (Bernoulli(0.5)) then (observe (i < 2); sample (Bernoulli(0.3))) else (observe (i < 1); true)
        observe ([| 1; 2 |].[i] > 0)
        y
    else sample (Bernoulli(0.1))
observe x
i
"""
    evidence = 0.25 * 0.3 * 2 / 3 + 0.25 / 3 + 0.05
    assert funfer.compile(text, engine=engine).infer().log_evidence == pytest.approx(math.log(evidence))
