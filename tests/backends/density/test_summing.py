"""Discrete draws summed out and drawn again, against `exact` on the same model with its one real held fixed."""

import numpy as np
import pytest
from scipy import stats

import funfer
from funfer.backends.refusal import NoRule

YS, M = [0.3, 1.9, 2.2, -0.4, 1.1], 0.7
HEAD = "data ys : real[]\nlet flip p = sample (Bernoulli(p))\nlet see y x = observe (y = sample (Gaussian(x, 1.0)))\n"
STEP = """let step on y =
    let now = flip (if on then 0.8 else logistic m)
    see y (if now then 2.0 * m else 0.0)
    now
"""
CHAIN = "let on = Array.scan (fun on _ -> flip (if on then 0.8 else logistic m)) (flip 0.3) ys"
MODELS = {
    "a row's own choice": "[| for y in ys ->\n    let z = flip (logistic m)\n    see y (if z then m else -m)\n    z |]",
    "labels in a loop of their own": """let z = [| for y in ys -> sample (Categorical([| 1.0; exp m; 2.0 |])) |]
for (y, k) in Array.zip ys z do see y (m * real k)
z""",
    "a change point": """let at = sample (DiscreteUniform(Array.length ys))
for t in 0 .. Array.length ys - 1 do see ys.[t] (if t < at then 0.0 else 2.0 * m)
at""",
    "a choice of model around rows' choices": """let is_mixed = flip 0.4
for y in ys do see y (if is_mixed then (if flip 0.5 then 0.0 else 3.0 * m) else m)
is_mixed""",
    "a few joint choices": """let on = [| flip 0.3; flip 0.6; flip 0.5 |]
for y in ys do see y (Array.sum [| for b in on -> if b then m else 0.0 |])
on""",
    "a position that an observation keeps in range": """let k = sample (Binomial(3, logistic m))
observe (k < 2)
see ys.[0] [| m; 2.0 |].[k]
k""",
    "a scan": f"{STEP}Array.scan step (flip 0.3) ys",
    "a fold": f"{STEP}Array.fold step false ys",
    "a last state that is observed": f"{STEP}let z = Array.fold step (flip 0.3) ys\nobserve (z || flip 0.2)\nz",
    "an observed first state": f"{STEP}let a = flip 0.3\nlet s = Array.scan step a ys\nobserve (a || flip 0.2)\ns",
    "a state that counts": """let step (on, count) y =
    let now = if on then true else flip (logistic m)
    see y (0.5 * m * real count)
    now, count + (if now then 1 else 0)
[| for state in Array.scan step (false, 0) ys -> snd state |]""",
    "a scan that a later loop observes": f"""{CHAIN}
for t in 0 .. Array.length ys - 1 do see ys.[t] (if on.[t] then m else 0.0)
on""",
    "a scan that several loops observe": f"""{CHAIN}
let means = Array.init (Array.length ys) (fun t -> if on.[t + 1] then m else 0.0)
for (y, mean) in Array.zip ys means do see y mean
for t in 0 .. Array.length on - 1 do if t % 2 = 1 then observe (on.[t] || flip 0.5)
on""",
    "neighbouring states": f"""{CHAIN}
for t in 0 .. Array.length ys do
    let changes = if t < Array.length ys then on.[t] <> on.[t + 1] else on.[t]
    see ys.[t % 5] (if changes then m else 0.0)
on""",
    "a function of the states that is a result": f"""{CHAIN}
let levels = Array.map (fun b -> [| 3; 1 |].[if b then 1 else 0]) on
for t in 0 .. Array.length ys - 1 do see ys.[t] (m * real levels.[t + 1])
levels""",
    "labels that rows share": """let z = Array.init (Array.length ys - 1) (fun _ -> flip (logistic m))
for y in ys do see y (if z.[int (abs y)] && flip 0.9 then m else -m)
z""",
    "labels of labels": """let z = [| for y in ys -> sample (Binomial(2, logistic m)) |]
let w = Array.map (fun k -> flip [| 0.1; 0.5; 0.8 |].[k]) z
for (y, b) in Array.zip ys w do see y (if b then m else 0.0)
z""",
    "a function of the labels": """let z = [| for y in ys -> flip (logistic m) |]
for (y, b) in Array.zip ys z do see y (if b then m else 0.0)
Array.sum [| for b in z -> if b then 1 else 0 |]""",
    "a count without a greatest value": "let k = sample (Poisson(2.0))\nfor y in ys do see y (m * real k)\nk",
}
QUICK = "a row's own choice", "a change point", "a scan that a later loop observes", "labels that rows share"


@pytest.mark.parametrize("name", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in MODELS])
def test_the_sum_and_the_draws(target_of, name):
    fixed = funfer.compile(f"{HEAD}data m : real\n{MODELS[name]}", engine="exact")
    target = target_of(f"{HEAD}let m = sample (Gaussian(0.0, 1.0))\n{MODELS[name]}", ys=YS)

    def log_density(m):
        return fixed.infer(ys=YS, m=m).log_evidence + stats.norm.logpdf(m)

    value, gradient = target(np.array([M]))
    assert value == pytest.approx(log_density(M), rel=1e-12)
    assert gradient[0] == pytest.approx((log_density(M + 1e-5) - log_density(M - 1e-5)) / 2e-5, rel=1e-6)

    [output], [truth], draws = target.layout.outputs.values(), fixed.infer(ys=YS, m=M)._results(), []
    for seed in range(4000):
        target.report(np.array([M]), seed)
        draws.append(target.values[output.slots])
    error = np.sqrt(truth.summary.variance / len(draws))
    assert np.all(np.abs(np.mean(draws, axis=0) - truth.summary.mean) <= 4 * error + 1e-3)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (
            "let z = [| for y in ys -> flip 0.5 |]\nsee 1.0 (if z.[0] = z.[1] then 0.0 else 1.0)\n1",
            "used together",
        ),
        (
            "see 1.0 (Array.fold (fun x y -> if flip 0.5 then x else 2.0 * x) (sample (Gaussian(0.0, 1.0))) ys)\n1",
            "state",
        ),
    ],
)
def test_what_cannot_be_summed_is_refused(target_of, text, says):
    with pytest.raises(NoRule, match=says):
        target_of(HEAD + text, ys=YS)
