"""The functions of `Array` and `Matrix` in each engine, against NumPy."""

import itertools
import runpy

import numpy as np
import pytest
from scipy import special

import funfer
from funfer.cli import main

slow = pytest.mark.slow
ENGINES = ["ep", "reference", "importance", "enumeration", *(pytest.param(e, marks=slow) for e in ("nuts", "vmp"))]


def infer(text, engine, **inputs):
    """`enumeration` is `exact` on a program that has no factor graph."""
    if engine == "enumeration":
        text, engine = "let rec down n = if n = 0 then 0 else down (n - 1)\nlet _ = down 1\n" + text, "exact"
    options = funfer.Options(engine=engine, seed=1)
    return funfer.compile(text).infer(options=options, **inputs)


def means(text, engine, results, **inputs):
    """Of results that the data decides. They are scaled by a draw, so that the engine has to compute them."""
    one = "sample (Gaussian(1.0, 1.0))" if engine == "nuts" else "1.0"
    posterior = infer(
        f"{text}\nlet one = {one}\n{{ one = one; {'; '.join(f'r{n} = {r}' for n, r in enumerate(results))} }}",
        engine,
        **inputs,
    )
    return [posterior[f"r{n}"].mean for n in range(len(results))]


@pytest.mark.parametrize("engine", ENGINES)
def test_arrays_of_data(engine):
    xs = np.random.default_rng(1).normal(size=11).round(1)
    xs[7] = xs[2] = xs.max() + 1.0
    ks = np.array([3, 1, 3, 2, 1, -4, 3, 2, 2, 1, -4])
    groups = [xs[ks == k] for k in dict.fromkeys(ks)]
    expected = {
        "Array.average xs": xs.mean(),
        "Array.average ks": ks.mean(),
        "Array.sd xs": xs.std(ddof=1),
        "Array.max xs - Array.min xs": np.ptp(xs),
        "real (100 * Array.argmax xs + Array.argmin ks)": 100 * xs.argmax() + ks.argmin(),
        "Array.append (Array.rev xs) xs.[2 .. 4]": np.r_[xs[::-1], xs[2:5]],
        "Array.map2 (fun k x -> real k * x) ks xs": ks * xs,
        "[| for a, b in Array.pairwise xs -> b - a |]": np.diff(xs),
        "[| for i, x in Array.indexed xs -> real i + x |]": np.arange(11) + xs,
        "Array.filter (fun x -> x > 0.0) xs": xs[xs > 0],
        "Array.sortBy (fun x -> -x) xs": -np.sort(-xs),
        "Array.map snd (Array.sortBy fst (Array.zip ks xs))": xs[np.argsort(ks, kind="stable")],
        "Array.map snd (Array.sortBy (fun (k, x) -> k > 1, x) (Array.zip ks xs))": xs[np.lexsort((xs, ks > 1))],
        "[| for k, own in Array.groupBy fst (Array.zip ks xs) -> real k + snd (Array.last own) |]": [
            k + own[-1] for k, own in zip(dict.fromkeys(ks), groups, strict=True)
        ],
        "real (Array.length (Array.groupBy fst (Array.filter (fun _ -> false) (Array.zip ks xs))))": 0,
        "logSumExp (Array.map (fun x -> 1000.0 * x) xs)": special.logsumexp(1000.0 * xs),
        "softmax (Array.append xs [| log 0.0 |])": special.softmax(np.r_[xs, -np.inf]),
        "(if Array.forall (fun k -> k < 4) ks && not (Array.exists (fun k -> k = 0) ks) then 1.0 else 0.0)": 1,
    }
    found = means("data xs : real[]\ndata ks : int[]", engine, expected, xs=xs, ks=ks)
    for (text, wanted), mean in zip(expected.items(), found, strict=True):
        assert mean == pytest.approx(np.asarray(wanted), abs=1e-9), text


@pytest.mark.parametrize("engine", ENGINES)
def test_matrices_of_data(engine):
    random = np.random.default_rng(2)
    a, b, v = random.normal(size=(10, 10)), random.normal(size=(10, 3)), random.normal(size=10)
    a[0, 0] = 0.0
    expected = {
        "Matrix.multiply a b": a @ b,
        "Matrix.transpose b": b.T,
        "Matrix.apply a v": a @ v,
        "Matrix.add (Matrix.diagonal v) (Matrix.scale 2.0 (Matrix.identity 10))": np.diag(v + 2.0),
        "Matrix.cholesky (Matrix.multiply a (Matrix.transpose a))": np.linalg.cholesky(a @ a.T),
        "Matrix.solve a v": np.linalg.solve(a, v),
        "Matrix.solve (Matrix.diagonal [| 1e-20; 1e20 |]) [| 1e-20; 2e20 |]": [1.0, 2.0],
    }
    found = means("data a : real[][]\ndata b : real[][]\ndata v : real[]", engine, expected, a=a, b=b, v=v)
    for (text, wanted), mean in zip(expected.items(), found, strict=True):
        assert mean == pytest.approx(np.asarray(wanted), abs=1e-9), text


@pytest.mark.parametrize(
    "engine", ["reference", *(pytest.param(e, marks=slow) for e in ("ep", "importance", "enumeration"))]
)
@pytest.mark.parametrize(
    ("call", "argument", "words"),
    [
        ("Matrix.cholesky", "[| [| 1.0; 2.0 |]; [| 2.0; 1.0 |] |]", "positive definite"),
        ("Matrix.cholesky", "[| [| 1.0; 0.5 |]; [| 0.0; 1.0 |] |]", "symmetric"),
        ("Matrix.cholesky", "[| [| 1.0; 0.0 |]; [| 0.0 |] |]", "square"),
        (
            "Matrix.solve",
            "[| [| 1.0; 2.0; 3.0 |]; [| 4.0; 5.0; 6.0 |]; [| 7.0; 8.0; 9.0 |] |] [| 1.0; 0.0; 0.0 |]",
            "singular",
        ),
        ("Matrix.solve", "[| [| 1.0 |] |] [| 1.0; 2.0 |]", "the vector has 2 items"),
        ("Matrix.transpose", "[| [| 1.0 |]; [| 1.0; 2.0 |] |]", "of one length"),
        ("Array.max", "[| 1.0 |].[1 ..]", "0 items"),
        ("Array.average", "[| 1.0 |].[1 ..]", "0 items"),
    ],
)
def test_a_fault_points_at_the_call(engine, call, argument, words):
    with pytest.raises(funfer.FunferError, match=words) as caught:
        infer(f"{call} {argument}", engine)
    assert caught.value.span.text == call


@pytest.mark.parametrize("engine", ["exact", "reference", "enumeration"])
def test_discrete_unknowns(engine):
    posterior = infer(
        """let xs = Array.init 3 (fun _ -> real (sample (DiscreteUniform(3))))
let scale = if sample (Bernoulli(0.25)) then 4.0 else 1.0
let a = if scale > 2.0 then [| [| 4.0 |] |] else [| [| 1.0 |] |]
{ median = (Array.sortBy (fun x -> -x * x) xs).[1]; total = logSumExp xs; root = (Matrix.cholesky a).[0].[0]
  solved = (Matrix.solve [| [| 2.0 |] |] [| scale |]).[0] }""",
        engine,
    )
    cases = np.array(list(itertools.product(range(3), repeat=3)))
    assert posterior.median.variance == pytest.approx(np.median(cases, axis=1).var())
    assert posterior.total.mean == pytest.approx(special.logsumexp(cases, axis=1).mean())
    assert (posterior.root.mean, posterior.solved.mean) == pytest.approx((1.25, 0.875))


@pytest.mark.parametrize("engine", ["ep", "reference"])
def test_solving_a_known_matrix_is_linear(engine):
    posterior = infer(
        """let v = Array.init 2 (fun _ -> sample (Gaussian(0.0, 1.0)))
observe (3.0 = sample (Gaussian((Matrix.solve [| [| 0.0; 2.0 |]; [| 1.0; 3.0 |] |] v).[0], 1.0)))
v""",
        engine,
    )
    row = np.linalg.inv([[0.0, 2.0], [1.0, 3.0]])[0]
    assert posterior.v.mean == pytest.approx(3.0 * row / (row @ row + 1.0), abs=1e-3)


@slow
@pytest.mark.parametrize("engine", ["auto", "nuts", "importance", "mh", "reference"])
def test_sorting_continuous_draws(engine):
    text = "let xs = Array.init 3 (fun _ -> sample (Gaussian(0.0, 1.0)))\nArray.sortBy (fun x -> x) xs"
    expected = 1.5 / np.sqrt(np.pi) * np.array([-1.0, 0.0, 1.0])
    assert infer(text, engine).value.mean == pytest.approx(expected, abs=0.06)


def test_arrays_of_distributions_keep_a_factor_graph():
    posterior = infer(
        """data ys : real[]
let m = sample (Gaussian(0.0, 1.0))
let noises = Array.append [| Gaussian(m, 1.0) |] [| for s in [| 2.0; 0.5; 9.0 |] -> Gaussian(m, sd = s) |]
let ranked = Array.sortBy fst (Array.filter (fun (i, _) -> i < 3) (Array.rev (Array.indexed noises)))
for y, (_, noise) in Array.zip ys ranked do observe (y = sample noise)
m""",
        "ep",
        ys=[1.0, 2.0, 3.0],
    )
    assert posterior.m.mean == pytest.approx((1.0 + 2.0 / 4.0 + 3.0 * 4.0) / (2.0 + 0.25 + 4.0))


@pytest.mark.parametrize(
    ("mean", "words"),
    [
        ("logSumExp xs", "`logSumExp` or `softmax` of continuous values"),
        ("(Array.sortBy (fun x -> x) xs)[1]", "an order or a selection"),
        ("(Matrix.cholesky (Matrix.diagonal xs))[1][1]", "`Matrix.cholesky` of a continuous matrix"),
    ],
)
def test_ep_names_what_it_cannot_do_in_the_models_words(mean, words):
    text = f"""let xs = Array.init 3 (fun _ -> sample (Gaussian(5.0, 1.0)))
observe (2.0 = sample (Gaussian({mean}, 1.0)))
xs"""
    with pytest.raises(funfer.InferenceError, match=words):
        infer(text, "ep")


@slow
def test_many_rows_are_selected_sorted_and_grouped():
    """Within a group, the differences of neighbours are independent observations of `drift`."""
    random = np.random.default_rng(3)
    site, time, y = random.integers(0, 200, 10_000), random.normal(size=10_000), random.normal(size=10_000)
    posterior = infer(
        """index Site
data rows : { site: Site; time: real; y: real }[]
let drift = sample (Gaussian(0.0, 1.0))
for _, own in rows |> Array.filter (fun r -> r.time > -1.0) |> Array.groupBy (fun r -> r.site) do
    for a, b in Array.pairwise (Array.sortBy (fun r -> r.time) own) do
        observe (b.y - a.y = sample (Gaussian(drift, 1.0)))
drift""",
        "ep",
        rows={"site": [f"s{k}" for k in site], "time": time, "y": y},
    )
    order = np.argsort(time)
    steps = np.concatenate([np.diff(y[order][(site[order] == k) & (time[order] > -1.0)]) for k in range(200)])
    assert posterior.drift.mean == pytest.approx(steps.sum() / (1 + len(steps)))
    assert posterior.drift.variance == pytest.approx(1 / (1 + len(steps)))


@slow
def test_a_generated_module_sorts_and_solves(tmp_path):
    model = tmp_path / "sorted_solve.fun"
    model.write_text(
        """data xs : real[]
let v = Matrix.solve (Matrix.diagonal (Array.sortBy (fun x -> x) xs)) [| for x in xs -> sample (Gaussian(1.0, 1.0)) |]
v"""
    )
    assert main(["build", str(model), "-o", str(tmp_path / "sorted_solve.py")]) == 0
    module = runpy.run_path(str(tmp_path / "sorted_solve.py"))
    assert module["infer"](xs=[4.0, 1.0, 2.0]).v.mean == pytest.approx([1.0, 0.5, 0.25])
