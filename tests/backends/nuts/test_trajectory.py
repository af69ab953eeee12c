"""The kernel must keep its target whatever the metric and the step size, so these are poor on purpose."""

import math

import numpy as np
import pytest
from scipy import stats

import funfer
from funfer.runtime.density.target import Target
from funfer.runtime.diagnostics.mixing import effective_size
from funfer.runtime.nuts.chains import Chains
from funfer.runtime.nuts.metric import Whitening
from funfer.runtime.nuts.work import Budget

HEAD = "let x = sample (Gamma(2.0, 1.0))\nlet y = sample (Gaussian(0.0, 1.0))\n"


def chains_of(observation, whitening, step_size):
    program = funfer.compile(f"{HEAD}observe (1.0 = sample (Gaussian(y, 1.0)))\n{observation}\nx, y")._plain
    driver = program.runner("nuts")
    layout = driver.density.laid_out(program.read({}))
    targets = [Target(driver.density["gradient"], layout) for _ in range(2)]
    chains = Chains(driver.kernels["nuts chain"], targets, [1, 2], 1, Budget(math.inf, 1.0), lambda: None)
    chains.use(whitening)
    chains.step_sizes[:] = step_size
    slots = {draw.spec.name: draw.values.start for draw in layout.draws}
    return chains, np.array([slots["x"], slots["y"]], np.int32)


def assert_follows(draws, distribution):
    for level in (0.02, 0.25, 0.5, 0.75, 0.98):
        below = (draws < distribution.ppf(level)).astype(float)
        assert abs(below.mean() - level) < 4 * math.sqrt(level * (1 - level) / effective_size(below))


@pytest.mark.parametrize(
    ("whitening", "step_size"),
    [
        (Whitening.diagonal(np.ones(2)), 0.9),
        (Whitening.diagonal(np.array([0.3, 1.5])), 0.1),
        (Whitening(np.ones(2), np.array([[0.6, 0.8]]), np.array([2.5])), 0.3),
        (Whitening(np.ones(2), np.empty((0, 2)), np.empty(0), least_time=4.0), 0.5),
    ],
    ids=["long steps", "deep trees", "a stretch", "a least time"],
)
def test_the_draws_follow_the_target(whitening, step_size):
    chains, slots = chains_of("observe (0 = sample (Poisson x))", whitening, step_size)
    draws = chains.advance(30_000, slots).values
    assert_follows(draws[..., 0], stats.gamma(2.0, scale=0.5))
    assert_follows(draws[..., 1], stats.norm(0.5, math.sqrt(0.5)))


def test_a_divergence_is_blamed_on_the_coordinate_whose_steps_are_too_long():
    chains, slots = chains_of("observe (0 = sample (Poisson x))", Whitening.diagonal(np.ones(2)), 0.3)
    [y] = [draw.coordinates.start for draw in chains.targets[0].layout.draws if draw.spec.name == "y"]
    chains.use(Whitening.diagonal(np.where(np.arange(2) == y, 1000.0, 1.0)))
    stretch = chains.advance(100, slots)
    assert stretch.blames[y] == stretch.records["is_divergent"].sum() > 190


def test_the_step_size_is_tuned_to_the_acceptance():
    chains, slots = chains_of("observe (0 = sample (Poisson x))", Whitening.diagonal(np.ones(2)), 1e-3)
    chains.advance(1000, slots, acceptance=0.9)
    assert chains.advance(2000, slots).records["acceptance"].mean() == pytest.approx(0.9, abs=0.03)
