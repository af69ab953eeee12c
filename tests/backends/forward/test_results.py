"""Results that are computed from joint draws, against closed forms and NumPy's own simulations."""

import math
import pickle
import runpy
import sys

import numpy as np
import pytest
from scipy import stats

import funfer
from funfer.cli import main
from funfer.runtime.forward import summaries

RATES = """let a = sample (Beta(1.0, 1.0))
let b = sample (Beta(1.0, 1.0))
observe (30 = sample (Binomial(100, a)))
observe (35 = sample (Binomial(100, b)))
"""
RATE = "let rate = sample (Gamma(2.0, 1.0))\nobserve (3 = sample (Poisson(rate)))\n"  # a Gamma(5, 1/2)


def infer(text, engine="ep", **inputs):
    return funfer.compile(text, engine=engine).infer(**inputs)


def assert_near(marginal, mean, sd, sds=0.02):
    assert np.all(np.abs(marginal.mean - mean) <= sds * np.asarray(sd))
    assert marginal.sd == pytest.approx(sd, rel=2 * sds)


@pytest.mark.parametrize("engine", ["ep", "vmp"])
def test_a_loss_is_never_negative_and_agrees_with_its_draws(engine):
    rng = np.random.default_rng(0)
    loss = np.maximum(rng.beta(31, 71, 10**6) - rng.beta(36, 66, 10**6), 0)
    posterior = infer(RATES + "let loss = max (a - b) 0.0\na, b, loss", engine)
    assert_near(posterior.loss, loss.mean(), loss.std())
    assert posterior.loss.interval() == pytest.approx((0.0, np.quantile(loss, 0.975)), rel=0.02)
    assert posterior.a.mean == pytest.approx(31 / 102, rel=1e-9)
    draws = posterior.sample(100)
    assert list(draws) == ["a", "b", "loss"]
    assert np.array_equal(draws["loss"], np.maximum(draws["a"] - draws["b"], 0))


def test_draws_of_an_exact_fit_are_checked_and_seeded():
    model = funfer.compile(RATES + "a / b")
    first, again, other = (model.infer(options=funfer.Options(seed=seed)) for seed in (1, 1, 2))
    assert (first.accuracy, first.exact) == ("checked", False)
    assert first.value.mean == again.value.mean != other.value.mean
    assert first.log_evidence == pytest.approx(-2 * math.log(101))


@pytest.mark.parametrize("engine", ["ep", "vmp"])
def test_predictions_that_share_an_unknown_are_correlated(engine):
    text = RATE + "Array.sum (Array.init 7 (fun _ -> sample (Poisson(rate))))"
    week = infer(text, engine, options=funfer.Options(samples=2**17)).value
    truth = stats.nbinom(5, 2 / 9)
    assert_near(week, truth.mean(), truth.std())
    assert week.probs == pytest.approx(truth.pmf(week.values), abs=0.003)


def test_results_leave_the_fit_and_the_evidence():
    model = """let s = sample (HalfGaussian(1.0))
let x = [| for i in 1 .. 4 -> sample (Gaussian(0.0, sd = s)) |]
for v in x do observe (0.3 = sample (Gaussian(v, sd = 0.2)))
let best = Array.fold (fun m v -> max m v) -10.0 x
let fresh = Array.sum (Array.init 8 (fun _ -> sample (Gaussian(0.0, sd = s))))
"""
    plain, asked = infer(model + "x, s"), infer(model + "x, s, best, fresh")
    assert asked.log_evidence == pytest.approx(plain.log_evidence, abs=1e-9)
    assert asked.x.sd == pytest.approx(plain.x.sd, rel=1e-9)
    assert asked.fresh.variance == pytest.approx(8 * (plain.s.variance + plain.s.mean**2), rel=0.05)


def test_draws_that_nothing_observes_have_the_evidence_1():
    text = "let s = sample (HalfCauchy(5.0))\nlet _ = Array.init 8 (fun _ -> sample (Gaussian(0.0, sd = s)))\n1"
    assert infer(text).log_evidence == 0.0


def test_a_row_hands_over_its_own_unknowns():
    text = """data ys : real[]
[| for y in ys ->
    if y > 0.0 then
        let x = sample (Gaussian(0.0, 1.0))
        observe (y = sample (Gaussian(x, 1.0)))
        floor x - floor (x - 1.0) + sample (Uniform(x, x + 1.0))
    else y |]"""
    ys = np.array([1.0, -3.0, 4.0])
    assert_near(infer(text, ys=ys).value, np.where(ys > 0, ys / 2 + 1.5, ys), np.sqrt((ys > 0) * (0.5 + 1 / 12)))


def test_a_chain_of_predictions_continues_a_fitted_chain():
    text = """data ys : real[]
let observed last y =
    let level = sample (Gaussian(last, 1.0))
    observe (y = sample (Gaussian(level, 1.0)))
    level
let last = Array.fold observed 0.0 ys
Array.scan (fun size _ -> size * exp (sample (Gaussian(0.0, 0.01)))) (exp (0.1 * last)) [| 1 .. 3 |]"""
    # The filter gives N(1.4, 0.6) for the last level.
    variances = 0.006 + 0.01 * np.arange(4)
    truth = stats.lognorm(np.sqrt(variances), scale=math.exp(0.14))
    assert_near(infer(text, ys=[1.0, 2.0]).value, truth.mean(), truth.std())


def test_the_winner_among_many_is_a_member():
    text = """type Side = Left | Middle | Right
let a, b, c = sample (Exponential(1.0)), sample (Exponential(2.0)), sample (Exponential(3.0))
if a < b && a < c then Left elif b < c then Middle else Right"""
    winner = infer(text).value
    assert winner.values == ("Left", "Middle", "Right")
    assert winner.probs == pytest.approx(np.array([1, 2, 3]) / 6, abs=0.005)


def test_vectors_and_matrices_are_drawn_around_unknowns():
    text = f"""{RATE}let shares = sample (Dirichlet([| rate; 2.0 * rate |]))
let matrix = sample (Wishart(4.0, [| [| rate; 0.5 * rate |]; [| 0.5 * rate; rate |] |]))
let point = sample (MultivariateGaussian([| rate; 0.0 |], matrix))
let which = sample (Categorical(shares))
shares, matrix, point, which"""
    posterior = infer(text)
    assert posterior.shares.mean == pytest.approx([1 / 3, 2 / 3], abs=0.005)
    assert posterior.which.probs == pytest.approx([1 / 3, 2 / 3], abs=0.005)
    assert posterior.matrix.mean == pytest.approx(np.array([[10, 5], [5, 10]]), rel=0.02)
    assert_near(posterior.point, [2.5, 0.0], np.sqrt([11.25, 10.0]))


def test_a_count_with_too_many_values_comes_from_draws():
    text = "let rate = sample (Gamma(1e6, 100.0))\nsample (Poisson(rate))"
    assert_near(infer(text).value, 1e8, math.sqrt(1e8 + 1e10))


@pytest.mark.slow
def test_effects_less_their_average_cost_only_their_number():
    text = """data n : int
let effect = Array.init n (fun _ -> sample (Gaussian(0.0, 1.0)))
for e in effect do observe (1.0 = sample (Gaussian(e, 1.0)))
let average = Array.sum effect / real n
[| for e in effect -> e - average |]"""
    few, many = infer(text, n=5), infer(text, n=20_000)
    assert few.exact and few.value.variance == pytest.approx(0.4)
    assert_near(many.value, 0.0, np.full(20_000, math.sqrt(0.5)), sds=0.1)


def test_a_run_whose_parameter_is_out_of_range_has_no_weight():
    posterior = infer("let p = sample (Beta(1.0, 1.0))\nlet y = sample (Bernoulli(4.0 * p * p))\np, y")
    assert_near(posterior.p, 0.25, math.sqrt(1 / 48))
    assert posterior.y.mean == pytest.approx(1 / 3, abs=0.005)
    assert posterior.log_evidence == pytest.approx(math.log(0.5), abs=0.01)


def test_an_sd_that_may_be_infinite_is_rough():
    with pytest.warns(UserWarning, match="extreme draws decide the sd of `value`"):
        ratio = infer("sample (Gaussian(0.0, 1.0)) / sample (Gaussian(0.0, 1.0))")
    assert ratio.accuracy == "rough"
    assert ratio.value.interval(0.5) == pytest.approx((-1, 1), abs=0.01)


@pytest.mark.parametrize(
    ("result", "kind", "says"),
    [
        ("[| 1; 2 |].[int (floor rate)]", funfer.CompileError, "is outside an array of 2 items"),
        ("log (floor rate - 2.0)", funfer.InferenceError, "is not a finite number"),
        ("Array.init (int (floor rate)) (fun i -> i)", funfer.InferenceError, "whose length is random"),
        ("floor (sample (Exponential(floor rate - 99.0)))", funfer.InferenceError, "nearly every run"),
    ],
)
def test_a_fault_names_its_line(result, kind, says):
    with pytest.raises(kind, match=rf"(?s):3:.*{says}"):
        infer(RATE + result)


def test_a_large_result_is_drawn_again_for_its_intervals(monkeypatch):
    monkeypatch.setattr(summaries, "_MOST_KEPT", 0)
    posterior = infer(RATE + "[| for k in 1 .. 3 -> real k * rate + floor (0.0 * rate) |]")
    truth = np.outer(stats.gamma(5, scale=0.5).interval(0.95), [1, 2, 3])
    for copy in (posterior, pickle.loads(pickle.dumps(posterior))):
        assert np.array(copy.value.interval()) == pytest.approx(truth, rel=0.06)


def test_updates_and_batches_compute_the_same_results():
    text = """data counts : int[]
let rate = sample (Gamma(2.0, 1.0))
for n in counts do observe (n = sample (Poisson(rate)))
let root = sqrt rate
let again = [| for n in counts -> rate ** real n |]
root, again"""
    model, counts = funfer.compile(text), [1, 0, 2, 1, 1]
    truth = stats.nakagami(7, scale=math.sqrt(7 / 6))
    batched = model.infer(counts=counts, options=funfer.Options(batch_rows=2))
    for posterior in (model.infer(counts=counts[:2]).update(counts=counts[2:]), batched):
        assert_near(posterior.root, truth.mean(), truth.std())
    assert batched.again.mean == pytest.approx([stats.gamma(7, scale=1 / 6).moment(n) for n in counts], rel=0.02)


def test_a_result_that_sums_over_the_rows_keeps_them_together():
    text = """data counts : int[]
let rate = sample (Gamma(2.0, 1.0))
for n in counts do observe (n = sample (Poisson(rate)))
Array.sum [| for n in counts -> abs (real n - rate) |]"""
    with pytest.raises(funfer.InferenceError, match="other than one row at a time"):
        infer(text, counts=[1, 2]).update(counts=[3])


def test_a_generated_module_needs_no_compiler_for_them(tmp_path, monkeypatch):
    (tmp_path / "ratio.fun").write_text(RATES + "let lift = b / a\nlift")
    assert main(["build", str(tmp_path / "ratio.fun"), "-o", str(tmp_path / "ratio.py")]) == 0
    monkeypatch.setitem(sys.modules, "funfer.compiled", None)
    lift = runpy.run_path(str(tmp_path / "ratio.py"))["infer"]().lift
    assert lift.mean == pytest.approx(36 / 102 * 101 / 30, rel=0.003)
