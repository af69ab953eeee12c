"""Gaussian rows as sufficient statistics, which `cutset` uses where they give the evidence of the rows themselves."""

import numpy as np
import pytest

import funfer
from funfer.runtime.cutset.joint import Joint

MODEL = """
index Group
data rows : { group: Group; x: real; y: real }[]
let spread = sample (HalfGaussian(sd = 1.0))
let noise = sample (HalfGaussian(sd = 2.0))
let usual = sample (Gaussian(1.0, sd = 3.0))
let level = [| for _ in Group -> sample (Gaussian(usual, sd = spread)) |]
for r in rows do
    let own = level.[r.group]
    OBSERVATION
usual"""
CASES = {
    "known weights": ("observe (r.y = sample (Gaussian(own, sd = noise * r.x)))", True),
    "a known part of the noise": ("observe (r.y = sample (Gaussian(sample (Gaussian(own, r.x)), sd = noise)))", False),
    "two observations": (
        "if r.x > 1.5 then observe (r.y = sample (Gaussian(own, sd = noise))) "
        "else observe (r.y = sample (Gaussian(own, 1.0)))",
        True,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("observation", "collapses"), CASES.values(), ids=CASES)
def test_the_evidence_is_that_of_all_the_rows(observation, collapses, monkeypatch):
    joints, start = [], Joint.__init__
    monkeypatch.setattr(Joint, "__init__", lambda *arguments: joints.append(arguments[0]) or start(*arguments))
    rng = np.random.default_rng(0)
    group = rng.integers(20, size=1500)
    rows = {"group": group, "x": rng.uniform(1.0, 2.0, 1500), "y": rng.normal(rng.normal(size=20)[group], 2.0)}
    posterior = funfer.compile(MODEL.replace("OBSERVATION", observation), engine="cutset").infer(rows=rows)
    [joint] = joints
    assert posterior.accuracy == "checked"
    assert (joint._collapsed is not None) == collapses
    points = rng.normal(0.0, 1.5, (5, 2))
    assert joint.of_points(points) == pytest.approx([fit.log_evidence for fit in joint.answers(points)], rel=1e-9)
