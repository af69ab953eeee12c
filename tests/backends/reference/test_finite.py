"""Finite programs, whose answers are exact. The first ones pose the problems of Borgström et al."""

import math

import numpy as np
import pytest
from scipy import stats

import funfer

DIE = "let die () = 1 + sample (DiscreteUniform(6))\n"
FLIP = "let flip p = sample (Bernoulli(p))\n"


def means(answer):
    return [x for summary in answer.summaries.values() for x in summary.mean]


@pytest.mark.parametrize(
    ("text", "expected", "evidence"),
    [
        ("let a, b = flip 0.5, flip 0.5\nobserve (a || b)\na && b, a && not b, b && not a", [1 / 3] * 3, 0.75),
        ("let a, b = flip 0.5, flip 0.1\nif a then observe b else observe (not b)\nb", [0.1], 0.5),
        ("let a, b = flip 0.5, flip 0.1\nobserve (a = b)\nb", [0.1], 0.5),
        ("let ill = flip 0.01\nobserve (if ill then flip 0.8 else flip 0.096)\nill", [0.008 / 0.10304], 0.10304),
        ("let a = flip 0.9\nif a then observe (die () = 7)\na", [0.0], 0.1),
        ("let a, b = die (), die ()\nobserve (a + b - 10)\na, (a - 9) / 2, (a - 9) % 2", [5, -5 / 3, -2 / 3], 1 / 12),
        ("let a, b = die (), die ()\nobserve (a = b)\na + b", [7], 1 / 6),
        ("let xs = [| 1.0; 4.0 |]\nxs.[if flip 0.25 then 0 else 1]", [3.25], 1),
        ("Array.sum [| for i in 1 .. die () -> i |]", [56 / 6], 1),
        (
            "let v p = if flip p then Some (die ()) else None\nlet a = v 0.5\nobserve (a = v 0.5)\na = None",
            [6 / 7],
            7 / 24,
        ),
        ("let add n = fun x -> x + n\nlet twice f x = f (f x)\ntwice (twice (add (die ()))) 1", [15], 1),
        ("sample (if flip 0.5 then Binomial(4, 0.25) else DiscreteUniform(5))", [1.5], 1),
        ("observe ([| die (); die () |] = [| 1; 2 |])\n[| flip 0.5 |] = [| true; true |]", [0], 1 / 36),
        ("let p = if flip 0.5 then 0.25 else 1.5\nflip p", [0.25], 0.5),
        ("Array.scan (fun s x -> s + x * die ()) 0 [| 1; 2 |]", [0, 3.5, 10.5], 1),
    ],
)
def test_against_enumeration_by_hand(each, text, expected, evidence):
    answer = each(DIE + FLIP + text)
    assert answer.exact and answer.converged and answer.effective_samples is None
    assert means(answer) == pytest.approx(expected, abs=1e-12)
    assert answer.log_evidence == pytest.approx(math.log(evidence), abs=1e-12)


@pytest.mark.slow
def test_a_long_chain_is_the_forward_algorithm(each):
    seen = np.random.default_rng(0).normal(size=300)
    text = """data seen : real[]
let step high y =
    let next = sample (Bernoulli(if high then 0.9 else 0.2))
    observe (y = sample (Gaussian((if next then 1.0 else -1.0), 1.0)))
    next
Array.fold step false seen"""
    belief, log_evidence = np.array([1.0, 0.0]), 0.0
    for y in seen:
        belief = belief @ [[0.8, 0.2], [0.1, 0.9]] * stats.norm.pdf(y, [-1, 1])
        belief, log_evidence = belief / belief.sum(), log_evidence + math.log(belief.sum())
    answer = each(text, seen=seen)
    assert answer.exact
    assert (*means(answer), answer.log_evidence) == pytest.approx((belief[1], log_evidence), rel=1e-10)


def test_data_of_every_shape_reaches_the_program(each):
    text = """index K
data rows : { k: K; xs: int[]; y: real option }[]
let pick = rows.[sample (Categorical([| 1.0; 3.0 |]))]
let y = match pick.y with | Some y -> y | None -> 0.0
{ k = pick.k; y = y; xs = [| for r in rows -> r.xs |]; b = pick.k = "b" }"""
    found = each(text, rows=[{"k": "a", "xs": [1, 2], "y": 2.0}, {"k": "b", "xs": [], "y": None}]).summaries
    assert (found["k"].values, found["k"].probs[0]) == (("a", "b"), pytest.approx([0.25, 0.75]))
    assert (*found["y"].mean, *found["b"].mean) == pytest.approx((0.5, 0.75))
    assert [list(level) for level in found["xs"].offsets] == [[0, 2], [0, 2, 2]]


def test_an_infinite_sum_goes_as_far_as_the_observations_need(run):
    answer = run("let n = sample (Poisson(3.0))\nobserve (n > 70)\nn")
    assert answer.converged and not answer.exact
    assert answer.log_evidence == pytest.approx(stats.poisson.logsf(70, 3.0))


def test_an_observed_count_is_not_summed_over(each):
    answer = each("observe (900 = sample (Poisson(3.0)))\n1")
    assert answer.exact
    assert answer.log_evidence == pytest.approx(stats.poisson.logpmf(900, 3.0))


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("[| 1; 2 |].[die ()]", "outside an array of 2"),
        ("6 / (die () - 1)", "by zero"),
        ("if flip 0.5 then flip 1.5 else true", "from 0 to 1, but is 1.5"),
        ("sample (Uniform(2.0, 1.0))", "`lo` must be below `hi`"),
        ("[| 1; 2 |].[int (sample (Exponential(1.0)))]", "outside an array of 2"),
        ("Array.length (Array.create (die () - 2) 0)", "cannot have -1 items"),
    ],
)
def test_faults_in_the_model(each, text, says):
    with pytest.raises(funfer.CompileError, match=says):
        each(DIE + FLIP + text)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("let a = die ()\nobserve (a > 2)\nobserve (a < 2)\nobserve (a > 0)\na", "m.fun:4:.*probability zero"),
        ("let x = sample (Gaussian(0, 1))\nobserve (x > 2.0)\nobserve (x * x < 1.0)\nobserve (x < 9.0)\nx", "m.fun:4:"),
        ("[| for i in 1 .. 40 -> sample (DiscreteUniform(300)) + 1 |]", "m.fun:2:.*more than"),
        ("[| for i in 1 .. 40 -> sample (Bernoulli(0.5)) |]", "m.fun:2:.*states"),
        ("for i in 1 .. 1000000000 do observe (die () > 1)\n1", "m.fun:2:.*steps"),
        ("observe (sin (sample (Gaussian(0, 1))))\n1", "m.fun:2:.*cannot solve"),
        ("[| for i in 1 .. die () -> i |]", "length of the result"),
        ("log (sample (Gaussian(0, 1)))", "not a finite number"),
        ("let x = sample (Uniform(0, 1))\nlet y = [| 1; 2 |].[int x]\nobserve (x = 0.5)\ny", "already decided"),
    ],
)
def test_refusals(run, text, says):
    with pytest.raises(funfer.InferenceError, match=says):
        run(DIE + text)
