"""What a posterior answers beyond its marginals, against closed forms."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import funfer

# Given a sum of 3, `a` and `b` have means 1, variances 2/3 and covariance -1/3.
SUM = """data sums : real[]
let a = sample (Gaussian(0.0, 1.0))
let b = sample (Gaussian(0.0, 1.0))
for s in sums do observe (s - sample (Gaussian(a + b, 1.0)))
a, b"""
A = stats.norm(1, (2 / 3) ** 0.5)


@pytest.fixture(scope="module", params=["ep", "reference"])
def posterior(request):
    sums = np.array([3.0])
    posterior = funfer.compile(SUM, engine=request.param).infer(sums=sums)
    sums[0] = -100  # Later questions must not see this.
    return posterior


def test_draws_are_joint(posterior):
    draws = posterior.sample(40_000)
    assert np.cov(draws["a"], draws["b"]) == pytest.approx(np.array([[2, -1], [-1, 2]]) / 3, abs=0.025)
    assert draws["a"].mean() == pytest.approx(1, abs=0.02)


def test_a_seed_repeats_draws_and_no_seed_continues_them(posterior):
    assert posterior.sample(3, seed=1)["a"].tolist() == posterior.sample(3, seed=1)["a"].tolist()
    assert posterior.sample(3)["a"].tolist() != posterior.sample(3)["a"].tolist()


def test_prob_and_condition_use_the_data_as_it_was(posterior):
    assert posterior.prob("a - b > 1.0") == pytest.approx(stats.norm(0, 2**0.5).sf(1), abs=0.005)
    positive = posterior.condition("a > 0.0")
    assert positive.a.mean == pytest.approx(A.expect(lb=0, conditional=True), abs=0.005)
    assert positive.log_evidence - posterior.log_evidence == pytest.approx(A.logsf(0), abs=0.005)
    assert posterior.a.interval(0.9) == pytest.approx(A.interval(0.9), abs=0.02)


def test_a_wrong_question_is_refused(posterior):
    with pytest.raises(funfer.CompileError, match="event"):
        posterior.prob("a")
    with pytest.raises(TypeError, match="as text"):
        posterior.condition(True)


def test_a_posterior_can_be_copied_and_sent(posterior):
    assert copy.deepcopy(posterior).sample(1).keys() == {"a", "b"}
    assert pickle.loads(pickle.dumps(posterior)).a.interval() == posterior.a.interval()


def test_the_reference_draws_runs_by_their_weight_and_keeps_atoms():
    model = """type Level = Low | High
let on = sample (Bernoulli(0.25))
let x = if on then sample (Uniform(1.0, 2.0)) else 0.0
let level = if on then High else Low
let n = if on then 7 else 2
on, x, level, n"""
    posterior = funfer.compile(model, engine="reference").infer()
    draws = posterior.sample(20_000)
    on = draws["on"]
    assert on.mean() == pytest.approx(0.25, abs=0.012)
    assert (on.dtype, draws["n"].dtype) == (bool, np.int64)
    assert np.array_equal([on] * 3, [draws["x"] >= 1, draws["level"] == "High", draws["n"] == 7])
    assert posterior.x.interval(0.9) == pytest.approx((0, 1.8), abs=1e-3)
    assert posterior.x.to_scipy().cdf([-0.1, 0, 1.5]) == pytest.approx([0, 0.75, 0.875], abs=1e-3)
    assert posterior.prob("on") == pytest.approx(0.25)
    assert posterior.condition("on").condition("x > 1.5").prob("x > 1.75") == pytest.approx(0.5, abs=1e-3)


def test_the_posterior_imports_no_heavy_library():
    code = "import sys, funfer.runtime.posterior; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"scipy", "pandas", "matplotlib", "arviz", "numpy.random"} & set(loaded)
