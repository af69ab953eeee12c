import math
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import funfer

MEAN = """
data ys : real[]
data noise : real = 1.0
let mu = sample (Gaussian(0.0, 4.0))
for y in ys do
    observe (y = sample (Gaussian(mu, noise)))
mu
"""

DUEL = """
index Player
data games : { winner: Player; loser: Player }[]
let skill = [| for p in Player -> sample (Gaussian(0.0, 1.0)) |]
for g in games do
    observe (sample (Gaussian(skill.[g.winner], 1.0)) > sample (Gaussian(skill.[g.loser], 1.0)))
skill
"""


@pytest.fixture(scope="module")
def model():
    return funfer.compile(MEAN)


def conjugate(ys, noise=1.0):
    variance = 1 / (1 / 4 + len(ys) / noise)
    return variance * sum(ys) / noise, variance


def test_a_gaussian_mean_matches_its_closed_form(model):
    ys = [1.0, 2.5, -0.5]
    posterior = model.infer(ys=ys, noise=0.5)
    assert (posterior.mu.mean, posterior.mu.variance) == pytest.approx(conjugate(ys, 0.5))
    assert posterior.log_evidence == pytest.approx(stats.multivariate_normal(cov=4 + 0.5 * np.eye(3)).logpdf(ys))
    assert (posterior.engine, posterior.converged) == ("ep", True)
    assert model.infer({"ys": ys}, noise=0.5).mu.mean == posterior.mu.mean


def test_results_carry_the_data_s_labels(tmp_path):
    (tmp_path / "duel.fun").write_text(DUEL)
    posterior = funfer.load(tmp_path / "duel.fun", engine="ep").infer(games=[{"winner": "Bo", "loser": "Ada"}])
    assert posterior.skill.labels == (("Bo", "Ada"),)
    assert posterior.skill["Ada"].mean == pytest.approx(-1 / math.sqrt(2 * math.pi))
    assert posterior.skill["Ada"].variance == pytest.approx(1 - 1 / (2 * math.pi))
    assert posterior.log_evidence == pytest.approx(math.log(0.5))


def test_given_is_one_more_observation_for_that_call_alone(model):
    positive = model.infer(ys=[], options=funfer.Options(given="mu > 0.0"))
    assert positive.mu.mean == pytest.approx(stats.halfnorm(scale=2).mean())
    assert model.infer(ys=[]).mu.mean == pytest.approx(0)


def test_threads_share_a_model_from_its_first_call():
    fresh = funfer.compile(MEAN)
    batches = [np.arange(float(count)) for count in range(40)]
    with ThreadPoolExecutor(4) as pool:
        posteriors = list(pool.map(lambda ys: fresh.infer(ys=ys), batches))
    assert [each.mu.mean for each in posteriors] == pytest.approx([conjugate(ys)[0] for ys in batches])


def test_a_model_can_be_sent_to_another_process(model):
    model.infer(ys=[1.0])
    assert pickle.loads(pickle.dumps(model)).infer(ys=[2.0]).mu.mean == pytest.approx(conjugate([2.0])[0])


def test_stopping_early_warns_at_the_caller_s_line():
    games = {"winner": list("abcabca"), "loser": list("bcacabb")}
    with pytest.warns(funfer.ConvergenceWarning, match="did not converge") as caught:
        posterior = funfer.compile(DUEL).infer(games=games, options=funfer.Options(max_sweeps=1))
    assert not posterior.converged
    assert caught[0].filename == __file__


def test_each_kind_of_fault_has_its_error(model):
    with pytest.raises(funfer.CompileError, match="<model>:1:1: error"):
        funfer.compile("nonesuch")
    with pytest.raises(funfer.DataError, match=r"(?s)<model>:2:.*data ys"):
        model.infer()
    with pytest.raises(funfer.InferenceError, match="can run this model: ep, vmp, cutset, nuts, importance"):
        model.infer(ys=[1.0], options=funfer.Options(engine="exact"))
    with pytest.raises(ValueError, match="engine must be one of"):
        funfer.compile(MEAN, engine="gibbs")
    with pytest.raises(TypeError, match=r"infer\(ys=\.\.\.\)"):
        model.infer([1.0])
    with pytest.raises(TypeError, match="must be a funfer"):
        model.infer(ys=[1.0], options={"seed": 1})


def test_the_runtime_loads_without_the_compiler():
    script = "import sys, funfer; funfer.Posterior; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "funfer.runtime.posterior" in loaded
    assert not {"funfer.compiler", "funfer.backends", "lark", "networkx", "scipy"} & set(loaded)
