"""General programs against closed forms."""

import math

import pytest
from scipy import stats

import funfer
from funfer.backends.reference import Impossible

PRELUDE = "let flip p = sample (Bernoulli(p))\nlet die () = 1 + sample (DiscreteUniform(6))\n"
GEOMETRIC = "let rec failures p = if flip p then 0 else 1 + failures p\n"
STREAM = "let rec first f n = if f n then n else first f (n + 1)\n"
NOISY = "observe (flip (if {} then 0.9 else 0.1))"

# Each program has the mean of its result, and its evidence.
CLOSED_FORMS = {
    "a recursion that ends with probability one": (GEOMETRIC + "let n = failures 0.4\nobserve (n >= 2)\nn", 3.5, 0.36),
    "a far part of a recursion": (GEOMETRIC + "let n = failures 0.5\nobserve (n >= 60)\nn", 61.0, 0.5**60),
    "a branching process": ("let rec size () = if flip 0.99 then 1 else size () + size ()\nsize ()", 0.99 / 0.98, 1),
    "mutual recursion": (
        "let rec even () = flip 0.5 || odd ()\nand odd () = flip 0.5 && even ()\neven ()",
        2 / 3,
        1,
    ),
    "a deep recursion": ("let rec f n = if n = 0 then die () else 1 + f (n - 1)\nf 2000", 2003.5, 1),
    "a chain of last calls": (
        "let rec go n b = if n = 0 then b else (observe (flip 0.5); go (n - 1) (b <> flip 0.1))\ngo 100 true",
        0.5 + 0.5 * 0.8**100,
        0.5**100,
    ),
    "a function as a value": ("let n = die ()\n(if flip 0.5 then (fun x -> x + n) else (fun x -> x * x)) 2", 4.75, 1),
    "an array of random length": ("Array.sum (Array.init (die ()) (fun i -> i))", 35 / 6, 1),
    "a lazy value forced twice": ("let c = lazy (flip 0.3)\nforce c && force c", 0.3, 1),
    "a lazy observation": ("let c = lazy (observe (flip 0.5))\nlet b = flip 0.5\nif b then force c\nb", 1 / 3, 0.75),
    "mem": ("let f = mem (fun _ -> flip 0.3)\nf 1 && f 2 && f 1", 0.09, 1),
    "mem of a count": ("let f = mem (fun _ -> die ())\nf (sample (Geometric(0.5))) = f 0", 0.5 + 0.5 / 6, 1),
    "gensym": ("let a, b = gensym (), gensym ()\n(if flip 0.3 then a else b) = a", 0.3, 1),
    "three customers": ("let f = dpmem 2.0 gensym\nlet a = f ()\na = f () && a = f ()", 1 / 3 * 2 / 4, 1),
    "a process per argument": ("let f = dpmem 1.0 (fun _ -> gensym ())\nlet a = f 1\nf 2 = a || f 1 = a", 0.5, 1),
    "an observation per table": (
        "let f = dpmem 1.0 (fun () -> observe (flip 0.5); gensym ())\nf () = f ()",
        2 / 3,
        3 / 8,
    ),
    "a query renormalises": ("let b = flip 0.5\nif b then sample (query (observe (flip 0.1)))\nb", 0.5, 1),
    "a query sampled twice": ("let d = query (let n = die () in observe (n > 4); n)\nsample d = sample d", 0.5, 1),
    "an impossible query that is not used": ("let d = query (observe false)\nflip 0.3", 0.3, 1),
    "a recursion through queries": ("let rec f () = if flip 0.5 then 0 else 1 + sample (query (f ()))\nf ()", 1, 1),
    "an outer lazy value": (f"let c = lazy (flip 0.3)\nsample (query ({NOISY.format('force c')}))\nforce c", 0.3, 1),
    "an inner lazy value": (
        f"force (sample (query (let c = lazy (flip 0.5) in {NOISY.format('force c')}; c)))",
        0.9,
        1,
    ),
    "an outer table, two queries deep": (
        f"let f = mem (fun _ -> flip 0.3)\nsample (query (sample (query ({NOISY.format('f (flip 0.5)')}; f true))))",
        0.3,
        1,
    ),
    "an outer stream": (STREAM + "let f = mem (fun _ -> flip 0.8)\nsample (query (first f 0)) + first f 0", 0.5, 1),
    "an atom inside a query": (
        "sample (query (let b = flip 0.5 in observe (if b then 0.0 else sample (Gaussian(0.0, 1.0))); b))",
        1,
        1,
    ),
    "a density inside a query": (
        "sample (query (let b = flip 0.5 in observe (0.0 = sample (Gaussian(0.0, if b then 1.0 else 4.0))); b))",
        2 / 3,
        1,
    ),
    "expectation": ("expectation real (query (let n = die () in observe (n > 3); n))", 5, 1),
    "expectation of a count": ("expectation (fun n -> real (n * n)) (Poisson(2.0))", 6, 1),
    "expectation with an observation": ("expectation (fun n -> observe (n > 0); real n) (Binomial(2, 0.5))", 4 / 3, 1),
    "expectation at every call": (
        GEOMETRIC + "let e () = expectation real (query (failures 0.7))\nlet a = e ()\nlet n = failures 0.9\na = e ()",
        1,
        1,
    ),
    "expectation of an outer lazy value": (
        "let c = lazy (die ())\nexpectation (fun b -> real (force c)) (Bernoulli(0.5)) > 4.5",
        1 / 3,
        1,
    ),
    "a random parameter out of range": ("let rec f p = if flip p then 1 else f 0.5\nf (real (die ()) / 3.0)", 1, 0.5),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow)
        if name in ("a far part of a recursion", "a deep recursion", "mem of a count")
        else name
        for name in CLOSED_FORMS
    ],
)
def test_closed_forms(run, name):
    text, mean, evidence = CLOSED_FORMS[name]
    answer = run(PRELUDE + text)
    [summary] = answer.summaries.values()
    assert answer.converged
    assert (summary.mean[0], answer.log_evidence) == pytest.approx((mean, math.log(evidence)), abs=1e-8)


def test_a_cut_recursion_is_not_exact(run):
    assert not run(PRELUDE + GEOMETRIC + "failures 0.5").exact
    assert run(PRELUDE + "List.sum (List.init 3 (fun _ -> die ()))").exact


def test_a_cut_that_may_matter_is_reported(run):
    answer = run(PRELUDE + GEOMETRIC + "let n = failures 0.999999\nobserve (n > 500 || flip 1e-300)\nn")
    assert not answer.converged and "deepest calls" in answer.warnings[0]


@pytest.mark.parametrize(
    ("text", "chances"),
    [
        ("if flip 0.25 then [] else [1; -2]", {"[]": 0.25, "[1; -2]": 0.75}),
        ("type T = L | N of T * bool\nN (L, flip 0.25)", {"N (L, false)": 0.75, "N (L, true)": 0.25}),
        (
            "let a = gensym ()\n[a; (if flip 0.25 then a else gensym ())]",
            {"[symbol1; symbol1]": 0.25, "[symbol1; symbol2]": 0.75},
        ),
        ("Some (sample (Binomial(1, 0.25)))", {"Some 0": 0.75, "Some 1": 0.25}),
        ("[sample (Uniform(0.0, 1.0)) < 0.25]", {"[false]": 0.75, "[true]": 0.25}),
    ],
)
def test_results_as_text(run, text, chances):
    [summary] = run(PRELUDE + text).summaries.values()
    assert dict(zip(summary.values, summary.probs[0], strict=True)) == pytest.approx(chances)


@pytest.mark.parametrize(
    ("text", "mean", "evidence"),
    [
        ("let rec f () = let x = sample (Uniform(0.0, 1.0)) in if x < 0.5 then x else f ()\nf ()", 0.25, 1),
        (
            "let f = mem (fun _ -> sample (Gaussian(0.0, 1.0)))\nobserve (1.0 = sample (Gaussian(f 1, 1.0)))\nf 1",
            0.5,
            stats.norm.pdf(1, scale=math.sqrt(2)),
        ),
        (
            "let p = sample (Uniform(0.0, 1.0))\nsample (query (let b = flip p in observe (b || flip 0.5); b))",
            2 - 2 * math.log(2),
            1,
        ),
    ],
)
def test_continuous_draws(run, text, mean, evidence):
    answer = run(PRELUDE + text)
    [summary] = answer.summaries.values()
    assert (summary.mean[0], answer.log_evidence) == pytest.approx((mean, math.log(evidence)), abs=2e-3)


@pytest.mark.parametrize(
    ("text", "error", "says"),
    [
        ("let n = die ()\nlet d = query (observe (n < 6))\nsample d\nn", Impossible, "m.fun:4:.*query"),
        ("let c = lazy (observe (flip 0.5))\nsample (query (force c))\n1", funfer.InferenceError, "m.fun:3:.*outside"),
        ("let f = dpmem 1.0 die\nsample (query (f ()))", funfer.InferenceError, "m.fun:4:.*dpmem"),
        ("let f = mem (fun _ -> die ())\nsample (query (f (gensym ())))", funfer.InferenceError, "m.fun:4:.*inside"),
        ("expectation abs (Gaussian(0.0, 1.0))", funfer.InferenceError, "m.fun:3:.*integrate"),
        (
            "let x = sample (Gaussian(0.0, 1.0))\nsample (query (observe x; 1))",
            funfer.InferenceError,
            "m.fun:4:.*outside",
        ),
        ("[sample (Gaussian(0.0, 1.0))]", funfer.InferenceError, "m.fun:3:.*no list of values"),
        pytest.param(
            "let rec f n = 1 + f n\nf 1", funfer.InferenceError, "m.fun:3:.*nested calls", marks=pytest.mark.slow
        ),
        (
            "let rec f x = if x < 0.0 then 0 else 1 + f (x - 1.0)\n"
            "let x = sample (Exponential(1.0))\nlet n = f x\nobserve (x = 40.0)\nn",
            funfer.InferenceError,
            "m.fun:6:.*already decided",
        ),
        ("force (lazy (flip 1.5))", funfer.CompileError, "m.fun:1:.*from 0 to 1"),
        ("dpmem 0.0 die ()", funfer.CompileError, "m.fun:3:.*concentration"),
    ],
)
def test_errors(run, text, error, says):
    with pytest.raises(error, match=says):
        run(PRELUDE + text)
