"""The exact engine on programs that are not first-order, against closed forms."""

import math

import numpy as np
import pytest
from scipy import special, stats

import funfer
from funfer.backends.enumeration.driver import GeneralDriver
from funfer.cli import main
from funfer.runtime.errors import Beyond

FLIP = "let flip p = sample (Bernoulli(p))\n"
FAILURES = "let rec failures p = if flip p then 0 else 1 + failures p\n"
# Its recursion keeps a program from having a factor graph.
SAME = "let rec after n x = if n = 0 then x else after (n - 1) x\n"
STEP = "(if flip 0.5 then n + 1 else n - 1)"
STREAM = """type Bits = Cons of bool * Bits lazy
let rec bits () = Cons (flip 0.5, lazy (bits ()))
let rec zeros s = match force s with | Cons (bit, rest) -> if bit then 0 else 1 + zeros rest
let rec less a b = match force a, force b with | Cons (x, r), Cons (y, t) -> if x = y then less r t else y
let s = lazy (bits ())
"""
NOTE = "under 1e-12 of the mass was left unexplored"


def infer(text, data=None, **options):
    return funfer.compile(FLIP + text, engine="exact").infer(**(data or {}), options=funfer.Options(**options))


def only_mean(text):
    posterior = infer(text)
    [name] = posterior
    return posterior[name].mean


def probabilities(marginal):
    return dict(zip(marginal.values, marginal.probs, strict=True))


@pytest.fixture
def counted(monkeypatch):
    """Gives a program's posterior, and the steps that it took."""
    made, original = [], GeneralDriver.evaluation
    monkeypatch.setattr(GeneralDriver, "evaluation", lambda *given: made.append(original(*given)) or made[-1])
    return lambda text, **data: (infer(text, data), made[-1].context.steps)


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        (FAILURES + "failures 0.01", 99),
        (STREAM + "zeros s * zeros s", 3),
        (STREAM + "zeros s * zeros (lazy (bits ()))", 1),
        (STREAM + "sample (query (zeros s)) * zeros s", 3),
        (STREAM + "less s (lazy (bits ()))", 0.5),
        (FAILURES + "let n = failures 0.4\nobserve (n >= 200)\nn", 201.5),
        (FAILURES + "failures 0.5 >= 300", 2.0**-300),
        ("let rec f n = if flip 0.02 then n else f (n + 1)\nf 0", 49),
        ("let rec f () = if flip 1e-11 then flip 0.3 else f ()\nf ()", 0.3),
        ("let rec f () = if flip 0.5 then 0 else (observe (flip 0.5); 1 + f ())\nf ()", 1 / 3),
        ("let rec f x = if flip 0.5 then x else (observe (flip 0.5); f (not x))\nf true", 0.8),
        ("let rec even () = flip 0.5 || odd ()\nand odd () = if flip 0.5 then false else even ()\neven ()", 2 / 3),
        (f"let rec ruin n = n = 300 || (n > 0 && ruin {STEP})\nruin 90", 0.3),
        (f"let rec turns n = if n = 0 || n = 8 then 0 else 1 + turns {STEP}\nturns 3", 15),
        (f"let rec turns n t = if n = 0 || n = 8 then t else turns {STEP} (t + 1)\nturns 3 0", 15),
        ("let rec fall n = if n = 0 then 0 else 1 + fall (if flip 0.2 then n + 1 else n - 1)\nfall 3", 5),
        ("let rec size () = if flip 0.3 then 1 + size () + size () else 1\nsize ()", 2.5),
        ("let rec high () = if flip 0.3 then 1 + max (high ()) (high ()) else 0\nhigh () <= 1", 0.7 + 0.3 * 0.49),
        ("let rec ages n = if n = 0 then 0 else 1 + ages (sample (Binomial(2 * n, 0.1)))\nages 1 = 1", 0.81),
        ("let rec f () = if flip 0.5 then 0 else 1 + sample (query (f ()))\nf ()", 1),
    ],
)
def test_recursions_that_end_with_probability_one(text, mean):
    assert only_mean(text) == pytest.approx(mean, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("let x = lazy (flip 0.3)\nlet both a b = force a && force b\nafter 1 both x x", 0.3),
        ("let both a b = force a && force b\nafter 1 both (lazy (flip 0.3)) (lazy (flip 0.3))", 0.09),
        (
            "let a = Array.init 30 (fun _ -> lazy (flip 0.5))\nforce a.[sample (DiscreteUniform(30))] = force a.[0]",
            31 / 60,
        ),
        ("let x = lazy (flip 0.3)\nlet r = after 2 { a = x; f = fun () -> force x }\nr.f () = force r.a", 1),
        ("let x = lazy (flip 0.3)\nlet y = lazy (not (force x))\nforce (after 1 y) <> force x", 1),
        ("let x = lazy (observe (flip 0.5))\nlet c = flip 0.5\nif c then force x\nc", 1 / 3),
        (
            "let m = mem (fun i -> flip 0.5)\n"
            "let rec f n = if n < 2 then 1 else f (n - 1) + (if m n then f (n - 2) else 0)\nf 5",
            3.75,
        ),
        ("let m = mem (fun s -> flip 0.5)\nlet a, b = gensym (), gensym ()\nm a = m (if flip 0.4 then a else b)", 0.7),
        ("let make () = mem (fun i -> flip 0.5)\nlet a, b = make (), make ()\na 1 = b 1 && a 2 = a 2", 0.5),
        ("let m = mem (fun i -> lazy (flip 0.5))\nforce (m 1) = force (m 1)", 1),
        ("let d = dpmem 2.0 (fun k -> sample (DiscreteUniform(k)))\nd 4 = d 4", 1 / 3 + 2 / 3 / 4),
        ("let d = dpmem 2.0 (fun k -> sample (DiscreteUniform(k)))\nd 2 = d 3", 1 / 3),
        ("let d = dpmem 1.0 gensym\nlet e = dpmem 3.0 (fun k -> d ())\ne 0 = e 0", 1 / 4 + 3 / 4 / 2),
        ("let x = lazy (flip 0.3)\nsample (query (let b = flip 0.5 in observe (b || force x); b))", 0.85),
        ("let x = lazy (flip 0.3)\nsample (query (sample (query (force x)))) = force x", 1),
        (
            "let m = mem (fun i -> flip 0.3)\n"
            "sample (query (let i = sample (DiscreteUniform(3)) in observe (i = 0 || m i); i)) = 0",
            0.73,
        ),
        ("let m = mem (fun s -> flip 0.3)\nlet s = gensym ()\nsample (query (m s)) = m s", 1),
        ("let q = query (lazy (flip 0.5))\nforce (sample q) = force (sample q)", 0.5),
        ("let q = query (observe false; 1)\nif flip 0.0 then sample q else 2", 2),
        (FAILURES + "expectation real (query (failures 0.1)) + expectation real (Poisson(3.0))", 12),
        (FAILURES + "let n = sample (query (failures 0.5))\nobserve (n >= 100)\nn", 101),
        ("expectation (fun n -> observe (n > 0); if flip 0.5 then real n else 0.0) (DiscreteUniform(4))", 1),
        (
            "let x = lazy (flip 0.3)\nexpectation (fun b -> if b && force x then 1.0 else 0.0) (Bernoulli(0.5)) = 0.5",
            0.3,
        ),
        ("let add a b c = a + b + c\nlet g = if flip 0.5 then add 1 else (fun a b -> a * b)\nafter 1 (g 2) 5", 9),
        ("Array.sum [| for i in 1 .. sample (Poisson(3.0)) -> sample (DiscreteUniform(3)) |]", 3),
        ("(Array.scan (fun s _ -> s + sample (DiscreteUniform(2))) 0 (after 1 [| 1; 2; 3 |])).[2]", 1),
        ("sample (after 1 (Binomial(5000, logit = 1.0)))", 5000 * special.expit(1)),
        ("sample (after 1 (Geometric(0.2)))", 4),
        ("let n = sample (DiscreteUniform(4))\nlet _ = flip (after 1 (real n / 2.0))\nn", 1),
        ("let b = flip 0.5\nif b then observe (after 1 0.0 = sample (InverseGamma(2.0, 1.0)))\nnot b", 1),
        ("let a = after 1 [| 0.1; 0.2; 0.3 |]\nArray.sum a = 0.1 + 0.2 + 0.3 && dot a [| 1; 1; 1 |] = Array.sum a", 1),
        ("after 1 9223372036854775807 + 1 < 0 && after 1 -7 / 2 = -3 && after 1 -7 % 2 = -1", 1),
    ],
)
def test_forms(text, mean):
    assert only_mean(SAME + text) == pytest.approx(mean, rel=1e-10)


def test_the_result_says_when_mass_was_left(tmp_path, capsys):
    for text, is_cut in [(FAILURES + "failures 0.5", True), (SAME + "after 3 (flip 0.5)", False)]:
        (tmp_path / "m.fun").write_text(FLIP + text)
        assert main(["run", str(tmp_path / "m.fun"), "--engine", "exact"]) == 0
        assert (NOTE in "".join(capsys.readouterr())) == is_cut


def test_results_that_are_spelled():
    posterior = infer("let d = dpmem 1.0 gensym\n[d (); d ()], (if flip 0.3 then Some [| -1 |] else None)")
    assert probabilities(posterior["value1"]) == pytest.approx({"[symbol1; symbol1]": 0.5, "[symbol1; symbol2]": 0.5})
    assert probabilities(posterior["value2"]) == pytest.approx({"None": 0.7, "Some [| -1 |]": 0.3})


def test_inputs_of_every_shape():
    text = """index Team
data rows : { team: Team; goals: int[]; bonus: real option; home: bool }[]
let worth r = real (Array.sum r.goals) + (match r.bonus with | Some b when r.home -> b | _ -> 0.0)
[| for t in Team -> List.sum (List.map (fun r -> if r.team = t then worth r else 0.0) (List.ofArray rows)) |]"""
    rows = [("a", [1, 2], 0.5, True), ("b", [], 0.25, False), ("a", [4], None, True)]
    data = {"rows": [dict(zip(("team", "goals", "bonus", "home"), row, strict=True)) for row in rows]}
    assert list(infer(text, data)["value"].mean) == [7.5, 0.0]


@pytest.mark.slow
def test_the_depth_of_an_infinite_tree_takes_linear_time(counted):
    text = """type Tree = Leaf | Node of Tree lazy * Tree lazy
data limit : int
let rec grow () = if flip 0.5 then Leaf else Node (lazy (grow ()), lazy (grow ()))
let rec within n t = match force t with | Leaf -> true | Node (l, r) -> n > 0 && within (n - 1) l && within (n - 1) r
within limit (lazy (grow ()))"""
    (_, few), (posterior, many), probability = counted(text, limit=100), counted(text, limit=1600), 0.5
    for _ in range(1600):
        probability = 0.5 + 0.5 * probability**2
    assert posterior["value"].mean == pytest.approx(probability, rel=1e-12)
    assert many < 24 * few


@pytest.mark.slow
def test_the_string_of_a_grammar_takes_polynomial_time(counted):
    text = """type Tree = Leaf of bool | Join of Tree lazy * Tree lazy
data word : bool[]
let rec phrase () = if flip 0.4 then Join (lazy (phrase ()), lazy (phrase ())) else Leaf (flip 0.5)
let rec read tree start limit =
    if start >= limit then None
    else
        match force tree with
        | Leaf letter -> if letter = word.[start] then Some (start + 1) else None
        | Join (left, right) -> match read left start (limit - 1) with | Some m -> read right m limit | None -> None
read (lazy (phrase ())) 0 (Array.length word) = Some (Array.length word)"""
    (_, few), (posterior, many) = (counted(text, word=[k % 3 == 0 for k in range(n)]) for n in (20, 40))
    catalan = math.comb(78, 39) / 40
    assert posterior["value"].mean == pytest.approx(catalan * 0.4**39 * 0.3**40, rel=1e-10, abs=0)
    assert many < 2**4 * few


CHAIN = """data readings : real[]
let rec follow wet days =
    match days with
    | [] -> wet
    | reading :: later ->
        observe (reading = (if wet then 1.0 else 0.0) - 2.0 * sample (Gaussian(0.0, sd = 0.25)))
        follow (flip (if wet then 0.8 else 0.1)) later
let first = flip 0.5
first, follow first (List.ofArray readings)"""


def test_a_chain_takes_linear_time_and_does_not_underflow(counted):
    readings = np.random.default_rng(0).normal(0.5, 1.0, 2000)
    (_, few), (posterior, many) = counted(CHAIN, readings=readings[:500]), counted(CHAIN, readings=readings)
    joint, log_evidence = np.eye(2) / 2, 0.0
    for densities in stats.norm.pdf(readings[:, None], [0.0, 1.0], 0.5):
        joint = (joint * densities) @ [[0.9, 0.1], [0.2, 0.8]]
        joint, log_evidence = joint / joint.sum(), log_evidence + math.log(joint.sum())
    assert posterior.log_evidence == pytest.approx(log_evidence, rel=1e-12) and log_evidence < -1000
    assert posterior["first"].mean == pytest.approx(joint[1].sum(), rel=1e-9)
    assert posterior["value2"].mean == pytest.approx(joint[:, 1].sum(), rel=1e-9)
    assert many < 6 * few


@pytest.mark.slow
def test_deep_recursion_and_deep_values():
    assert (
        infer("let rec down n = if n = 0 then [] else n :: down (n - 1)\ndown 100000 = down 100000")["value"].mean == 1
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("let rec f () = if flip 0.5 then 1 + f () + f () else 1\nf ()", "limit of 200,000 steps"),
        ("let rec f () = flip 0.4 || (f () && f ())\nf ()", "limit of 200,000 steps"),
        ("let rec f n = n < 0 || f (n + 1)\nf 0", "limit of 200,000 steps"),
        ("let rec f n = 1 + f (n + 1)\nf 0", "beyond the limit of 2,000"),
        ("let rec f n = 1 + f n\nif flip 0.5 then 0 else f 0", "for ever"),
        ("let rec f n = n < 0 || f n\nflip 0.5 || f 0", "for ever"),
        (FAILURES + "observe (failures 0.5 < 0)", "no run that was followed"),
        (SAME + "observe (after 1 false)", r":3:1: error: the observations have probability zero"),
        ("let q = query (observe false; 1)\nsample q", r":2:9: error: the observations of this query"),
        ("let x = lazy (observe (flip 0.3))\nsample (query (force x))", r":2:15: error: a query reaches"),
        ("let d = dpmem 1.0 gensym\nsample (query (d () = d ()))", "Dirichlet process"),
        (SAME + "sample (after 1 (Gaussian(0.0, 1.0))) > 0.0", r":3:1: error: `exact` cannot list"),
        (SAME + "sample (after 1 (Poisson(1e20))) > 0", "cannot list"),
        (SAME + "observe (after 1 0.0 = sample (Gamma(0.5, 1.0)))", "not a finite number"),
        (SAME + "let g () = sample (Gaussian(0.0, 1.0))\nobserve (g () + g () = after 1 0.0)", "cannot list"),
        (SAME + "observe (after 1 0.0 = if flip 0.5 then 0.0 else sample (Gaussian(0.0, 1.0)))", "atoms"),
        (SAME + "[| for i in 0 .. after 1 (sample (DiscreteUniform(2))) -> i |]", "is random"),
    ],
)
def test_refusals(text, words):
    with pytest.raises(funfer.InferenceError, match=words):
        infer(text, max_steps=200_000, max_depth=2_000)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("after 1 (flip 1.5)", "must be from 0 to 1"),
        ("[| 1 |].[after 1 (sample (DiscreteUniform(2)))]", "position 1 is outside"),
        ("1 / after 1 0", "by zero"),
        ("int (after 1 1e30)", "cannot be made an integer"),
        ("Array.length (Array.create (after 1 -1) 0)", "cannot have -1 items"),
        ("dot [| 1.0 |] (after 1 [| 1.0; 2.0 |])", "of one length"),
        ("dpmem 0.0 gensym () = gensym ()", "concentration"),
    ],
)
def test_faults(text, words):
    with pytest.raises(funfer.CompileError, match=words):
        infer(SAME + text)


def test_a_frugal_run_leaves_the_model_to_another_engine(monkeypatch):
    run = GeneralDriver.run
    monkeypatch.setattr(GeneralDriver, "run", lambda self, data, options: run(self, data, options, is_frugal=True))
    with pytest.raises(Beyond):
        infer("let rec f n = 1 + f (n + 1)\nf 0", max_steps=1000)


def test_a_heavy_tail_is_followed_further_or_else_warned_of():
    text = "let rec prize () = if flip 0.85 then 1.0 else 2.0 * prize ()\nprize ()"
    posterior = infer(text)
    assert posterior["value"].variance == pytest.approx(0.85 / 0.4 - (0.85 / 0.7) ** 2, rel=1e-7)
    assert not posterior.warnings
    with pytest.warns(UserWarning, match="depend on the runs that were left out"):
        infer(text, max_steps=1500)
