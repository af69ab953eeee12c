import numpy as np
import pytest
from scipy import stats

import funfer
from funfer.runtime.ep import driver, unread

MODEL = """
index Site
index Step : int
data steps : Step[]
data readings : { site: Site; step: Step; y: real }[]
data kept : real
let trend = sample (Gaussian(0.0, 0.01))
let next last gap = sample (Gaussian(kept * last + trend * gap + 0.1, 0.2 * gap))
let level = [| for s in Site -> Array.chain Step (sample (Gaussian(1.0, 4.0))) next |]
for r in readings do observe (r.y = sample (Gaussian(level.[r.site].[r.step], 0.5)))
[| for s in Site -> level.[s].[700] |]
"""


@pytest.fixture(scope="module")
def model():
    return funfer.compile(MODEL, engine="ep")


@pytest.fixture
def sizes(monkeypatch):
    """The numbers of variables that were fitted."""
    found = []

    def recording(kernels, binding):
        unread.leave_out_unread(kernels, binding)
        found.append(binding.variables)

    monkeypatch.setattr(driver, "leave_out_unread", recording)
    return found


@pytest.mark.parametrize("kept", [1.0, -0.99, 0.01])
def test_merged_steps_give_the_dense_posterior(model, sizes, kept):
    rng = np.random.default_rng(0)
    steps = np.union1d(rng.choice(1000, 400), [700])
    site, at, y = np.arange(12) % 3, rng.choice(len(steps), 12), rng.normal(size=12)
    readings = {"site": site, "step": steps[at], "y": y}
    posterior = model.infer(steps=steps, readings=readings, kept=kept)

    # A state is its mean, plus `slope` times the trend, plus `loading` times its chain's own standard noises.
    mean, slope, loading = np.ones(len(steps)), np.zeros(len(steps)), np.zeros((len(steps), len(steps)))
    loading[0, 0] = 2.0
    for k, gap in enumerate(np.diff(steps), 1):
        mean[k], slope[k], loading[k] = kept * mean[k - 1] + 0.1, kept * slope[k - 1] + gap, kept * loading[k - 1]
        loading[k, k] = np.sqrt(0.2 * gap)
    site, at = np.append(site, range(3)), np.append(at, [np.searchsorted(steps, 700)] * 3)
    prior = (site[:, None] == site) * (loading[at] @ loading[at].T) + 0.01 * np.outer(slope[at], slope[at])
    observed, surprise = prior[:12, :12] + 0.5 * np.eye(12), y - mean[at[:12]]
    gain = np.linalg.solve(observed, prior[:12, 12:]).T

    assert sizes[0] < (25 if abs(kept) > 0.5 else 120)
    assert posterior.value.mean == pytest.approx(mean[at[12:]] + gain @ surprise, rel=1e-7)
    assert posterior.value.sd**2 == pytest.approx(np.diag(prior[12:, 12:] - gain @ prior[:12, 12:]), rel=1e-7)
    assert posterior.log_evidence == pytest.approx(stats.multivariate_normal.logpdf(surprise, cov=observed))


@pytest.mark.slow
def test_teams_that_seldom_play_do_not_hide_that_the_factor_is_sparse():
    rng, count = np.random.default_rng(0), 15_000
    activity = rng.pareto(1.0, 150).clip(0.02, 3.0)
    pairs = rng.choice(150, (count, 2), p=activity / activity.sum())
    source = """
index Team
index Day : int
data games : { day: Day; a: Team; b: Team; lead: real }[]
let skill = [| for t in Team -> Array.chain Day 0.0 (fun last gap -> sample (Gaussian(last, 0.001 * gap))) |]
for g in games do observe (g.lead > sample (Gaussian(skill.[g.a].[g.day] - skill.[g.b].[g.day], 1.0)))
[| for t in Team -> Array.last skill.[t] |]
"""
    games = {"day": rng.integers(3000, size=count), "a": pairs[:, 0], "b": pairs[:, 1], "lead": rng.normal(size=count)}
    assert "sparse Gaussians" in str(funfer.compile(source, engine="ep").infer(games=games))
