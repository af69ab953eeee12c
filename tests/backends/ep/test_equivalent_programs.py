"""Equivalent ways of writing one model give one answer."""

import numpy as np
import pytest

import funfer

ROWS = [
    {"x": x, "y": y, "b": b} for x, y, b in [(-1.0, 0.3, True), (0.5, 1.9, False), (1.5, 2.2, True), (2.0, 4.0, True)]
]
HEAD = """data rows : { x: real; y: real; b: bool }[]
let a = sample (Gaussian(0.0, 4.0))
let s = sample (LogNormal(0.0, 0.25))
"""


def each(*bodies):
    return [f"for r in rows do {body}" for body in bodies]


EQUIVALENTS = {
    "spread": [
        *each(
            "observe (r.y = sample (Gaussian(a * r.x, sd = s)))",
            "observe (r.y = sample (Gaussian(a * r.x, s * s)))",
            "observe (r.y = sample (Gaussian(a * r.x, precision = 1.0 / (s * s))))",
            "observe (r.y = a * r.x + sample (Gaussian(0.0, sd = s)))",
            "observe (r.y = a * r.x - s * sample (Gaussian(0.0, 1.0)))",
        ),
        "let seen = [| for r in rows -> observe (r.y = sample (Gaussian(a * r.x, sd = s))) |]",
    ],
    "link": each(
        "observe (r.b = sample (Bernoulli(logit = a * r.x)))",
        "observe (r.b = sample (Bernoulli(logistic (a * r.x))))",
        "observe (r.b = sample (Bernoulli(1.0 / (1.0 + exp (-(a * r.x))))))",
    ),
    "noise": each(
        "observe (r.y = sample (StudentT(4.0, a * r.x, 2.0 * s)))",
        "observe (r.y = a * r.x + (-2.0) * sample (StudentT(4.0, 0.0, s)))",
        "observe (r.y - a * r.x = s * sample (StudentT(4.0, 0.0, 1.0)) / 0.5)",
    ),
    "bound": each(
        "(let v = sample (Laplace(a * r.x, s)) in if r.b then observe (v > r.y) else observe (v < r.y))",
        "observe ((a * r.x + sample (Laplace(0.0, s)) > r.y) = r.b)",
        "observe (r.b = not (sample (Laplace(r.y, s)) > a * r.x))",
    ),
    "hierarchy": [
        f"let u = [| for i in 0 .. 3 -> {effect} |]\n"
        f"for i in 0 .. 3 do observe (rows.[i].y = sample (Gaussian(a + {use}, 1.0)))"
        for effect, use in [
            ("sample (Gaussian(0.0, sd = s))", "u.[i]"),
            ("s * sample (Gaussian(0.0, 1.0))", "u.[i]"),
            ("sample (Gaussian(0.0, 1.0))", "s * u.[i]"),
        ]
    ],
}


def answer(body):
    posterior = funfer.compile(f"{HEAD}{body}\na, s", engine="ep").infer(rows=ROWS)
    return [posterior.log_evidence, *(x for name in "as" for x in (posterior[name].mean, posterior[name].sd))]


@pytest.mark.parametrize("name", EQUIVALENTS)
def test_one_answer(name):
    first, *others = map(answer, EQUIVALENTS[name])
    np.testing.assert_allclose(others, [first] * len(others), rtol=1e-4)


def test_a_standardised_effect_that_is_a_result_keeps_its_own_posterior():
    text = """let z = sample (Gaussian(0.0, 1.0))
let s = sample (LogNormal(0.0, 0.25))
observe (1.5 = sample (Gaussian(s * z, 1.0)))
s, z"""
    found, expected = (funfer.compile(text, engine=engine).infer()["z"] for engine in ("ep", "reference"))
    assert (found.mean, found.sd) == pytest.approx((expected.mean, expected.sd), abs=0.01)
