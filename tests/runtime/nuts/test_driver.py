"""Whole runs, against closed forms and quadrature. All data is simulated."""

import math
import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import funfer
from funfer.building.module import generate
from funfer.runtime.nuts import trace

NORMAL = "sample (Gaussian(0.0, 1.0))"
LINE = """
data xs : real[]
data ys : real[]
data unit : real
let a = sample (Gaussian(0.0, sd = 1e6 * unit))
let b = sample (Gaussian(0.0, sd = 1e6 * unit))
for (x, y) in Array.zip xs ys do observe (y = sample (Gaussian(a + b * x, sd = unit)))
a, b
"""
GROUPS = """
data ys : real[][]
let spread = sample (HalfGaussian(sd = 3.0))
let effects = [| for _ in ys -> sample (Gaussian(0.0, sd = spread)) |]
for (effect, own) in Array.zip effects ys do
    for y in own do observe (y = sample (Gaussian(effect, 1.0)))
spread, effects
"""
CURVE = f"let x = {NORMAL}\nobserve (1.0 = sample (Gaussian(x + sin x, 1.0)))\nx"


def infer(text, inputs=None, **options):
    return funfer.compile(text, engine="nuts").infer(**inputs or {}, options=funfer.Options(**options))


def assert_near(posterior, name, mean, sd):
    assert posterior.accuracy == "checked", posterior.accuracy_note
    assert posterior[name].mean == pytest.approx(mean, abs=4 * sd / math.sqrt(posterior.effective_samples))
    assert posterior[name].sd == pytest.approx(sd, rel=0.1)


def moments(grid, log_density):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    return mean, math.sqrt(np.average((grid - mean) ** 2, weights=weights))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_vague_priors_and_an_uncentred_column_in_any_units(unit):
    xs = 2000.0 + np.arange(20)
    ys = unit * (3.0 * xs + np.random.default_rng(0).standard_normal(20))
    design = np.column_stack([np.ones(20), xs])
    covariance = np.linalg.inv(design.T @ design + 1e-12 * np.eye(2))
    posterior = infer(LINE, {"xs": xs, "ys": ys, "unit": unit})
    for name, mean, variance in zip("ab", covariance @ design.T @ ys, np.diag(covariance), strict=True):
        assert_near(posterior, name, mean, unit * math.sqrt(variance))


@pytest.mark.parametrize(("rows", "spread"), [(1, 0.2), (200, 2.0)], ids=["weak data", "strong data"])
@pytest.mark.slow
def test_a_hierarchy_takes_few_steps_whatever_the_data(rows, spread):
    rng = np.random.default_rng(1)
    ys = spread * rng.standard_normal((20, 1)) + rng.standard_normal((20, rows))
    grid = np.linspace(1e-4, 8.0, 4000)
    likelihood = stats.norm.logpdf(ys.mean(axis=1)[:, None], 0.0, np.sqrt(grid**2 + 1 / rows)).sum(axis=0)
    posterior = infer(GROUPS, {"ys": ys})
    assert_near(posterior, "spread", *moments(grid, likelihood + stats.norm.logpdf(grid, 0.0, 3.0)))
    assert posterior._report.answer.chains.statistics["n_steps"].sum() < 100 * posterior.effective_samples


def test_the_seed_decides_the_answer_and_the_threads_do_not():
    one, three, other = (infer(CURVE, threads=n, seed=seed, chains=5).x.mean for n, seed in ((1, 1), (3, 1), (3, 2)))
    assert one == three != other


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::funfer.ConvergenceWarning")
def test_the_warm_up_does_not_gather_the_chains_on_one_side_of_a_gap():
    text = f"let x = {NORMAL}\nlet y = {NORMAL}\nobserve (abs (x + y - 0.3) > 1.5)\nx + y"
    model = funfer.compile(text, engine="nuts")
    for seed in range(12):
        [draws] = model.infer(options=funfer.Options(seed=seed, samples=800))._report.answer.chains.draws.values()
        assert draws.min() < 0.0 < draws.max()


def test_a_wall_is_no_divergence():
    posterior = infer(
        "let x = sample (Uniform(-2.0, 2.0))\nlet y = sample (Uniform(-2.0, 2.0))\nobserve (x * x + y * y < 1.0)\nx"
    )
    assert_near(posterior, "x", 0.0, 0.5)
    assert posterior._report.answer.divergences == 0


@pytest.mark.slow
def test_a_narrow_peak_is_found_among_many_lower_ones():
    times = np.random.default_rng(2).uniform(0.0, 60.0, 40)
    text = """
data ts : real[]
let f = sample (Uniform(0.1, 5.0))
for t in ts do observe (sin (3.7 * t) = sample (Gaussian(sin (f * t), sd = 0.3)))
f"""
    grid = np.linspace(0.1, 5.0, 50_000)
    truth = moments(grid, stats.norm.logpdf(np.sin(3.7 * times), np.sin(np.outer(grid, times)), 0.3).sum(axis=1))
    assert_near(infer(text, {"ts": times}), "f", *truth)


@pytest.mark.parametrize(
    "observation",
    ["4.0 = sample (Gaussian(x * x, sd = 0.01))", "0.0 = sample (Gaussian((x - 1.0) * (x + 2.0), sd = 0.01))"],
    ids=["equal", "unequal"],
)
@pytest.mark.slow
def test_separate_peaks_are_a_warning(observation):
    with pytest.warns(funfer.ConvergenceWarning) as caught:
        posterior = infer(f"let x = {NORMAL}\nobserve ({observation})\nx")
    assert posterior.accuracy == "rough"
    assert any("several peaks" in str(one.message) and "`x`" in str(one.message) for one in caught)


@pytest.mark.slow
def test_a_light_peak_that_would_widen_the_sd_is_a_doubt():
    posterior = infer(f"let x = {NORMAL}\nobserve (0.0 = sample (Gaussian((x - 1.0) * (x + 4.5), sd = 0.01)))\nx")
    assert posterior.x.mean == pytest.approx(1.0, abs=0.001)
    assert posterior.accuracy == "unchecked" and "far peak" in posterior.accuracy_note


@pytest.mark.parametrize("samples", [1, 10, 30])
@pytest.mark.slow
def test_very_few_samples_are_a_warning(samples):
    with pytest.warns(funfer.ConvergenceWarning):
        assert infer(GROUPS, {"ys": np.ones((20, 1))}, samples=samples).accuracy == "rough"


@pytest.mark.slow
def test_interchangeable_components_count_in_one_labelling():
    text = """
data ys : real[]
let a = sample (Gaussian(0.0, sd = 100.0))
let b = sample (Gaussian(0.0, sd = 100.0))
for y in ys do observe (y = sample (Gaussian((if sample (Bernoulli 0.5) then a else b), 1.0)))
a, b"""
    posterior = infer(text, {"ys": np.repeat([-5.0, 5.0], 25)})
    side = math.copysign(5.0, posterior.a.mean)
    assert_near(posterior, "a", side, 0.2)
    assert_near(posterior, "b", -side, 0.2)


def test_a_run_that_the_forward_program_loses_has_no_weight():
    text = "let p = sample (Uniform(0.0, 2.0))\nobserve (1 = sample (Poisson p))\np, sample (Bernoulli p)"
    grid = np.linspace(1e-6, 1.0, 10_000)
    assert_near(infer(text), "p", *moments(grid, np.log(grid) - grid))


def test_results_of_every_type_without_any_unknown():
    text = "type Side = Heads | Tails\nlet n = sample (Poisson 3.0)\nlet side = if n > 2 then Heads else Tails\nn, side"
    posterior = infer(text)
    assert_near(posterior, "n", 3.0, math.sqrt(3.0))
    assert np.mean(posterior.sample(5000)["side"] == "Heads") == pytest.approx(stats.poisson.sf(2, 3.0), abs=0.03)


@pytest.mark.slow
def test_a_truth_value_that_the_observations_use_is_a_result():
    text = f"let x = {NORMAL}\nlet up = x > 0.0\nobserve (true = sample (Bernoulli(if up then 0.9 else 0.3)))\nup"
    assert infer(text).up.mean == pytest.approx(0.75, abs=0.03)


@pytest.mark.parametrize(
    "observation", ["observe (x * x < -1.0)", "observe (1 = 2)", "observe (-1.0 = sample (Exponential(exp x)))"]
)
@pytest.mark.slow
def test_impossible_observations_are_an_error_at_their_line(observation):
    with pytest.raises(funfer.InferenceError, match=r"possible|probability zero") as caught:
        infer(f"let x = {NORMAL}\n{observation}\nx")
    assert caught.value.span.line == 2


@pytest.mark.slow
def test_samples_counts_the_draws_of_all_chains_and_arviz_gets_those():
    pytest.importorskip("arviz")
    posterior = infer(CURVE, samples=900, chains=3)
    converted = posterior.to_arviz()
    assert converted.posterior["x"].shape == converted.sample_stats["diverging"].shape == (3, 300)
    assert float(converted.posterior["x"].mean()) == pytest.approx(posterior.x.mean)
    x = converted.posterior["x"].values
    log_density = stats.norm.logpdf(x) + stats.norm.logpdf(1.0, x + np.sin(x))
    assert converted.sample_stats["lp"].values == pytest.approx(log_density)
    assert posterior.accuracy == "unchecked" and "`x`" in posterior.accuracy_note
    assert posterior.to_arviz(50).posterior["x"].shape == (1, 50)


def test_a_limit_of_work_ends_the_run():
    program = funfer.compile(CURVE)._plain
    driver, data, options = program.runner("nuts"), program.read({}), funfer.Options(samples=10**6)
    short, long = (driver.run(data, options, most_work).chains.statistics["lp"].size for most_work in (1e7, 2e7))
    assert 1000 < short < 0.6 * long < 500_000
    with pytest.raises(funfer.InferenceError, match="take too long"):
        driver.run(data, options, most_work=1e3)


@pytest.mark.slow
def test_large_results_are_thinned_to_fit(monkeypatch):
    monkeypatch.setattr(trace, "MOST_NUMBERS", 28 * 1000)
    ys = 0.3 * np.random.default_rng(0).standard_normal((20, 1))
    posterior = infer(GROUPS, {"ys": ys})
    assert posterior._report.answer.chains.draws["effects"].shape == (4, 250, 20)
    assert posterior.accuracy == "unchecked" and posterior.effective_samples > 500
    with pytest.raises(funfer.InferenceError, match="--result"):
        infer(GROUPS, {"ys": ys}, samples=5000)


@pytest.mark.slow
def test_auto_gives_way_where_the_chains_disagree():
    text = f"""
let x = {NORMAL}
let y = {NORMAL}
let z = {NORMAL}
observe (PEAK = sample (Gaussian(x * x + 0.01 * exp y * sin z, sd = 0.1)))
x"""
    assert funfer.compile(text.replace("PEAK", "0.0")).infer().accuracy == "checked"
    apart = funfer.compile(text.replace("PEAK", "4.0")).infer()
    assert apart.engine != "nuts" and apart.x.mean == pytest.approx(0.0, abs=0.25)


@pytest.mark.slow
def test_a_chain_of_states_is_not_lost_in_the_neck_of_its_funnel():
    text = """
data ys : real[]
let noise = sample (HalfGaussian(sd = 2.0))
let advance before y =
    let now = sample (Gaussian(0.8 * before, 1.0))
    observe (y = sample (Gaussian(now, sd = noise)))
    now
let _ = Array.fold advance 0.0 ys
noise"""
    rng, steps = np.random.default_rng(3), np.arange(250)
    root = np.tril(0.8 ** np.abs(steps[:, None] - steps))
    ys = root @ rng.standard_normal(250) + rng.standard_normal(250)
    (variances, vectors), grid = np.linalg.eigh(root @ root.T), np.linspace(1e-3, 3.0, 2000)
    likelihood = stats.norm.logpdf((vectors.T @ ys)[:, None], 0.0, np.sqrt(variances[:, None] + grid**2)).sum(axis=0)
    assert_near(infer(text, {"ys": ys}), "noise", *moments(grid, likelihood + stats.norm.logpdf(grid, 0.0, 2.0)))


@pytest.mark.slow
def test_a_generated_module_samples_without_the_compiler(tmp_path):
    (tmp_path / "curve.fun").write_text(CURVE)
    (tmp_path / "curve.py").write_text(generate(tmp_path / "curve.fun", "nuts"))
    script = "import curve, sys; print(curve.infer().x.mean, *sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    mean, *loaded = done.stdout.split()
    assert float(mean) == infer(CURVE).x.mean
    assert not {"funfer.compiler", "funfer.backends"} & set(loaded)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it needs an alarm")
def test_an_interrupt_stops_every_chain(monkeypatch):
    model, ys = funfer.compile(GROUPS.replace("spread, effects", "spread"), engine="nuts"), np.ones((3000, 2))
    monkeypatch.setattr(trace, "_NUMBERS_AT_ONCE", 2**26)
    monkeypatch.setattr(trace, "_FIRST_DRAWS", 10**6)  # so that the chains would run for an hour in one call
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.alarm(4)
    try:
        with pytest.raises(KeyboardInterrupt):
            model.infer(ys=ys, options=funfer.Options(samples=10**6, threads=2))
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, before)
