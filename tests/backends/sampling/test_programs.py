"""General programs under both samplers, against closed forms."""

import math

import pytest

import funfer

FLIP = "let flip p = sample (Bernoulli(p))\n"


def test_the_number_of_choices_may_change(infer, engine, near):
    text = """let rec heads n = if n = 0 then 0 else heads (n - 1) + (if flip 0.5 then 1 else 0)
let n = sample (Poisson(4.0))
observe (heads n = 1)
n"""
    posterior = infer(FLIP + text, engine)
    near(posterior, "n", 3.0, math.sqrt(2))
    assert posterior.log_evidence in (None, pytest.approx(math.log(2) - 2, abs=0.03))


def test_a_chain_crosses_between_runs_that_differ_in_two_choices(infer, near):
    near(infer(FLIP + "let a, b = flip 0.3, flip 0.4\nobserve (a = b && (a || not a))\na", "mh"), "a", 0.12 / 0.54)


def test_a_chain_finds_a_start_that_no_forward_run_would(infer, near):
    text = "let xs = [| for i in 1 .. 40 -> let x = sample (Uniform(0.0, 1.0)) in observe (x > 0.7); x |]\nxs.[0]"
    near(infer(text, "mh"), "value", 0.85, 0.3 / math.sqrt(12))


def test_steps_adapt_to_a_narrow_posterior_far_from_the_start(infer, near):
    text = "let x = sample (Gaussian(0.0, sd = 1e6))\nobserve (12345.0 = sample (Gaussian(x, sd = 1e-3)))\nx"
    posterior = infer(text, "mh", samples=40_000)
    near(posterior, "x", 12345.0, 1e-3)
    assert posterior.effective_samples > 2000


def test_lazy_and_memoised_values_are_made_once_and_belong_to_their_maker(infer, engine, near):
    text = """let coin = lazy (flip 0.3)
let trait = mem (fun (name, ages) -> flip 0.2)
let unforced = lazy (observe false)
let told = sample (query (let lie = flip 0.5 in observe (lie || (force coin && trait (1, [2.0]))); lie))
let escaped = sample (query (lazy (flip 0.6)))
{ coin = force coin; trait = trait (1, [2.0]); same = (force escaped = force escaped); escaped = force escaped
  other = (trait (1, [2.0]) = trait (1, [2.5])); told = told }"""
    posterior = infer(FLIP + text, engine)
    for name, chance in {"coin": 0.3, "trait": 0.2, "same": 1, "escaped": 0.6, "other": 0.68, "told": 0.97}.items():
        near(posterior, name, chance)


@pytest.mark.slow
def test_each_argument_has_its_own_dirichlet_process(infer, engine, near):
    text = """let draw = dpmem 2.0 (fun k -> gensym ())
let first = draw 0
{ again = (first = draw 0); apart = (first = draw 1); inside = sample (query (draw 0 = draw 0)) }"""
    posterior = infer(text, engine)
    for name, chance in {"again": 1 / 3, "apart": 0, "inside": 1 / 3}.items():
        near(posterior, name, chance)


def test_an_expectation_is_the_same_at_every_call(infer, engine, near):
    text = """let square x = x * x
let spread = if flip 0.5 then 1.0 else 3.0
let moment () = expectation square (Gaussian(0.0, spread))
{ moment = moment (); same = (moment () = expectation (fun x -> x * x) (Gaussian(0.0, spread))) }"""
    posterior = infer(FLIP + text, engine, samples=20_000)
    assert posterior.same.mean == 1.0
    near(posterior, "moment", 2.0, 3.0)


@pytest.mark.slow
def test_an_expectation_follows_the_lazy_and_memoised_values_that_it_captures(infer, engine, near):
    text = """let coin, level = lazy (flip 0.3), mem (fun i -> sample (DiscreteUniform(3)))
let mean = expectation (fun b -> if b && force coin then 1.0 else real (level b)) (Bernoulli(0.5))
let truth = 0.5 * (real (level false) + (if force coin then 1.0 else real (level true)))
{ mean = mean; is_near = abs (mean - truth) < 0.03 }"""
    posterior = infer(FLIP + text, engine, samples=50_000)
    assert posterior.is_near.mean == 1.0
    near(posterior, "mean", 1.0, 1.0)


def test_a_function_is_no_argument_for_mem():
    with pytest.raises(funfer.CompileError, match=r":1:.*cannot be compared"):
        funfer.compile("let f = mem (fun (g: int -> int) -> g 1)\nf (fun x -> x)")


def test_data_of_every_shape_arrives_and_values_are_spelled(infer):
    text = """index Town
type Shape = Dot | Line of int | Box of Shape * real
data rows : { town: Town; sizes: int[]; note: real option }[]
data grid : (bool * real)[][]
{ towns = List.ofArray [| for r in rows -> r.town |]; sizes = [| for r in rows -> r.sizes |]
  notes = [| for r in rows -> r.note |]; corner = snd grid.[1].[0]; shape = Box (Line (-2), 0.5)
  symbols = (let a = gensym () in [a; gensym (); a]); named = (rows.[1].town = "Ayr") }"""
    rows = [{"town": 'O"Fallon', "sizes": [], "note": None}, {"town": "Ayr", "sizes": [3, 4], "note": -1.5}]
    posterior = infer(text, inputs={"rows": rows, "grid": [[], [(True, 2.5)]]}, samples=200)
    assert posterior.towns.values == ('["O\\"Fallon"; "Ayr"]',)
    assert [list(sizes) for sizes in posterior.sizes.mean] == [[], [3, 4]]
    assert list(posterior.sample(1)["notes"][0]) == ["None", "Some (-1.5)"]
    assert (posterior.corner.mean, posterior.named.mean) == (2.5, 1.0)
    assert posterior.shape.values == ("Box (Line (-2), 0.5)",)
    assert posterior.symbols.values == ("[symbol1; symbol2; symbol1]",)


DEEP = """data n : int
let rec depth n = if n = 0 then 0 else 1 + depth (n - 1)
let rec count n total = if n = 0 then total else count (n - 1) (total + 1)
let xs = List.init n (fun i -> i)
depth n, count (20 * n) 0, (xs = List.map (fun x -> x) xs)"""


@pytest.mark.filterwarnings("ignore::funfer.ConvergenceWarning")
def test_recursion_may_be_deep_and_a_tail_call_takes_no_depth(infer):
    posterior = infer(DEEP, inputs={"n": 100_000}, samples=2, max_depth=100_100)
    assert [posterior[name].mean for name in posterior] == [100_000, 2_000_000, 1]


@pytest.mark.parametrize("limit", ["max_depth", "max_steps"])
def test_a_limit_ends_a_run_and_names_its_flag(infer, engine, limit):
    with pytest.raises(funfer.InferenceError, match=f"(?s)limit of 500.*--{limit.replace('_', '-')}"):
        infer(DEEP, engine, {"n": 1000}, **{limit: 500})


FAULTS = """data arm : int
let k = sample (DiscreteUniform(3))
let promise, toss = lazy (observe (k > 0)), lazy (sample (Bernoulli(real k)))
match arm with
| 0 -> [| [| 1; 2 |].[k] |]
| 1 -> [| 6 / k |]
| 2 -> Array.create (k - 1) 0
| 3 -> Array.create k 0
| 4 -> [| sample (query (observe (k > 5); k)) |]
| 5 -> [| sample (query (force promise; k)) |]
| 6 -> [| sample (query (if force toss then 1 else 0)) |]
| _ -> (observe (k < 5); observe (k > 5); [| k |])"""


@pytest.mark.parametrize(
    ("arm", "words"),
    list(
        enumerate(
            [
                ":5:.*position 2 is outside an array of 2",
                ":6:.*by zero",
                ":7:.*cannot have -1 items",
                "length of the result `value` is random",
                ":9:.*observations of this query have probability zero",
                ":3:.*made outside it",
                ":3:5.:.*made outside it",
                ":12:26:.*probability zero",
            ]
        )
    ),
)
def test_faults_name_their_line(infer, engine, arm, words):
    with pytest.raises(funfer.FunferError, match=words):
        infer(FAULTS, engine, {"arm": arm}, samples=4000, max_steps=100_000)


PEAKS = """data sd : real
let x = sample (Gaussian(0.0, 25.0))
let y = sample (Gaussian(0.0, 25.0))
observe (4.0 = sample (Gaussian(x * y, sd = sd)))
x"""


def test_too_few_effective_samples_is_a_warning(infer, engine):
    with pytest.warns(funfer.ConvergenceWarning, match="worth only"):
        assert not infer(PEAKS, engine, {"sd": 1e-4}, samples=20_000).converged


def test_the_seed_decides_the_answer_and_the_threads_do_not(infer, engine):
    means = [infer(PEAKS, engine, {"sd": 3.0}, seed=s, threads=t).x.mean for s, t in ((1, 1), (1, 3), (2, 1))]
    assert means[0] == means[1] != means[2]


def test_auto_goes_on_to_mh_where_importance_is_poor(near):
    text = """let rec total n =
    if n = 0 then 0.0
    else
        let x = sample (Gaussian(0.0, 1.0))
        observe (3.0 = sample (Gaussian(x, 1.0)))
        x + total (n - 1)
total 8"""
    posterior = funfer.compile(text).infer(options=funfer.Options(samples=50_000))
    assert posterior.engine == "mh"
    near(posterior, "value", 12.0, 2.0)
