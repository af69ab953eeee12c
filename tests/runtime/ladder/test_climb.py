"""`auto` checks its first answer, betters it where it must, and keeps to its effort."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate, stats

import funfer
from funfer.cli import main
from funfer.runtime.ladder import rungs

NO_EFFORT = funfer.Options(effort="none")

# `ep` counts each repeat of the bound as news, and so is too sure. The posterior is a half-Gaussian.
REPEATED = """data ys : real[]
let x = sample (Gaussian(0.0, 1.0))
for i in 1 .. 20 do observe (sample (Gaussian(x, 1e-4)) > 0.0)
for z in ys do observe (z = sample (Gaussian(x, 1.0)))
x"""
SPREAD = """data ys : real[]
let spread = sample (HalfGaussian(1.0))
let effects = [| for y in ys -> sample (Gaussian(0.0, sd = spread)) |]
for y, effect in Array.zip ys effects do observe (y = sample (Gaussian(effect, 1.0)))
spread"""
YS = np.array([0.3, -0.8, 0.1, 1.1, -0.4])
ROBUST = """data ys : real[]
let mean = sample (Gaussian(0.0, 100.0))
for y in ys do observe (y = sample (StudentT(4.0, mean, 1.0)))
mean"""
MIXTURE = """data points : real[]
let weights = sample (Dirichlet([| 1.0; 1.0 |]))
let means = Array.init 2 (fun _ -> sample (Gaussian(0.0, 100.0)))
let precision = sample (Gamma(1.0, 1.0))
for x in points do observe (x = sample (Gaussian(means.[sample (Categorical(weights))], precision = precision)))
means, weights, precision"""


def moments_by_quadrature(density, low, high):
    mass, first, second = (integrate.quad(lambda x, k=k: x**k * density(x), low, high)[0] for k in range(3))
    return first / mass, np.sqrt(second / mass - (first / mass) ** 2), np.log(mass)


def spread_density(spread):
    return stats.halfnorm.pdf(spread) * stats.norm.pdf(YS, 0.0, np.hypot(spread, 1.0)).prod()


def assert_near(marginal, mean, sd):
    assert marginal.mean == pytest.approx(mean, abs=0.1 * sd)
    assert marginal.sd == pytest.approx(sd, rel=0.1)


def test_a_spread_near_zero_is_integrated_over():
    mean, sd, log_evidence = moments_by_quadrature(spread_density, 0.0, 10.0)
    posterior = funfer.compile(SPREAD).infer(ys=YS)
    assert posterior.accuracy == "checked"
    assert_near(posterior.spread, mean, sd)
    assert posterior.log_evidence == pytest.approx(log_evidence, abs=0.05)


@pytest.mark.parametrize(
    "options",
    [NO_EFFORT, funfer.Options(engine="ep"), funfer.Options(gaussians="factorised")],
    ids=["no effort", "named", "factorised"],
)
def test_the_first_answer_is_left_as_it_is_when_asked_for(options):
    posterior = funfer.compile(SPREAD).infer(ys=YS, options=options)
    assert (posterior.engine, posterior.accuracy) == ("ep", "unchecked")


def test_a_confirmed_answer_stands():
    ys = np.random.default_rng(0).normal(size=30)
    model = funfer.compile(ROBUST)
    first, checked = model.infer(ys=ys, options=NO_EFFORT), model.infer(ys=ys)
    assert (first.accuracy, checked.accuracy, checked.engine) == ("unchecked", "checked", "ep")
    assert (checked.mean.mean, checked.mean.sd) == (first.mean.mean, first.mean.sd)
    assert "agrees" in checked.accuracy_note


def test_a_wrong_answer_is_replaced_and_its_updates_say_so():
    posterior = funfer.compile(REPEATED).infer(ys=[])
    assert posterior.accuracy == "checked"
    assert_near(posterior.x, stats.halfnorm.mean(), stats.halfnorm.std())
    assert "found ep to be off about `x`" in posterior.accuracy_note
    with pytest.warns(UserWarning, match="kept as `ep` fitted them"):
        assert posterior.update(ys=[0.5]).accuracy == "rough"


def test_saving_does_not_change_the_answer(tmp_path):
    model, ys = funfer.compile(ROBUST), [0.0, 0.4, 5.0]
    plain, saved = model.infer(ys=ys), model.infer(ys=ys, options=funfer.Options(save=tmp_path / "p.npz"))
    assert (saved.accuracy, saved.mean.mean, saved.mean.sd) == ("checked", plain.mean.mean, plain.mean.sd)
    assert model.resume(tmp_path / "p.npz", ys=[0.2]).engine == "ep"


def test_data_that_no_check_can_afford_says_what_would(monkeypatch):
    monkeypatch.setitem(rungs.WORK_OF_EFFORT, "normal", 1000.0)
    model = funfer.compile(SPREAD)
    posterior = model.infer(ys=YS)
    assert (posterior.engine, posterior.accuracy) == ("ep", "unchecked")
    assert "try `--effort high`" in posterior.accuracy_note
    assert model.infer(ys=YS, options=funfer.Options(effort="high")).accuracy == "checked"


def test_a_sampler_keeps_the_families_and_the_evidence_of_the_first_answer():
    rng = np.random.default_rng(0)
    model, points = funfer.compile(MIXTURE), rng.normal(rng.choice([-1.5, 1.5], 150))
    with pytest.warns(UserWarning, match="too small"):
        first = model.infer(points=points, options=NO_EFFORT)
    posterior = model.infer(points=points)
    assert (first.engine, posterior.accuracy) == ("vmp", "checked")
    assert [posterior[name].family for name in posterior] == ["Gaussian", "Dirichlet", "Gamma"]
    gamma = stats.gamma(posterior.precision.parameters["shape"], scale=posterior.precision.parameters["scale"])
    assert (gamma.mean(), gamma.std()) == pytest.approx((posterior.precision.mean, posterior.precision.sd))
    dirichlet = stats.dirichlet(posterior.weights.parameters["counts"])
    assert dirichlet.var() == pytest.approx(posterior.weights.variance)
    assert posterior.log_evidence >= first.log_evidence


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_another_labelling_is_no_fault_of_the_first_answer(seed):
    rng = np.random.default_rng(0)
    points = rng.normal(rng.choice([-5.0, 5.0], 150))
    posterior = funfer.compile(MIXTURE).infer(points=points, options=funfer.Options(seed=seed))
    assert posterior.accuracy == "checked"
    assert posterior.update(points=[5.0]).accuracy == "unchecked"


@pytest.mark.slow
def test_a_sampler_that_misses_the_peak_does_not_replace_the_first_answer():
    """The priors are so vague that every start of the sampler leaves a component without rows."""
    rng = np.random.default_rng(0)
    points = rng.normal(1e9 + rng.choice([-10.0, 10.0], 200))
    posterior = funfer.compile(MIXTURE.replace("100.0", "1e20")).infer(points=points)
    assert np.sort(posterior.means.mean) - 1e9 == pytest.approx([-10.0, 10.0], abs=0.5)


def test_data_that_is_beyond_message_passing_goes_to_a_sampler():
    posterior = funfer.compile("data n : int\nsample (Binomial(n, 0.5)) > n / 2").infer(n=2_000_000_001)
    assert posterior.value.mean == pytest.approx(0.5, abs=0.02)


def test_impossible_observations_end_the_climb():
    with pytest.raises(funfer.InferenceError, match=r"(?s):3:.*probability zero"):
        funfer.compile("let x = sample (Bernoulli(0.5))\nobserve x\nobserve (not x)\nx").infer()


def test_check_shows_the_ladder(tmp_path, capsys):
    (tmp_path / "m.fun").write_text(SPREAD)
    assert main(["check", str(tmp_path / "m.fun")]) == 0
    first, later = capsys.readouterr().out.splitlines()[-2:]
    assert "auto chooses ep" in first
    assert "cutset, then nuts" in later


@pytest.mark.slow
def test_a_generated_module_climbs_without_the_compiler(tmp_path):
    (tmp_path / "m.fun").write_text(SPREAD)
    assert main(["build", str(tmp_path / "m.fun"), "-o", str(tmp_path / "m.py")]) == 0
    script = f"import m, sys; p = m.infer(ys={YS.tolist()}); print(p.accuracy, 'funfer.compiler' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["checked", "False"]


def test_an_unknown_effort_is_refused():
    with pytest.raises(ValueError, match="effort must be one of none, normal, high"):
        funfer.Options(effort="most")
