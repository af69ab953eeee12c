"""The densities of generated programs: each gradient against differences, and each integral against the evidence."""

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, note, seed, settings
from scipy import special, stats

from funfer.backends import reference
from funfer.backends.density.program import density_program
from funfer.backends.refusal import NoRule
from funfer.compiler import frontend, pipeline
from funfer.runtime import data
from funfer.runtime.density.target import CompiledDensity, Target
from funfer.runtime.options import Options

from .agreement import Failure, is_fault, is_refusal, outcome
from .families import FAMILIES
from .trial import LONG, SEED

NAMES = [name for name, family in FAMILIES.items() if "ep" in (*family.engines, *family.optional)]
POINTS = 6000


def target_of(stages, inputs):
    try:
        compiled = CompiledDensity(density_program(stages.graph_for("nuts")))
    except NoRule as refusal:
        raise refusal.of("nuts") from None
    return Target(compiled["gradient"], compiled.laid_out(inputs))


def integrated(target, random):
    """By importance sampling from a Student's t that is fitted in rounds. Also the effective samples, and a point."""
    mean, covariance = np.zeros(target.size), 2.0 * np.eye(target.size)
    for _ in range(3):
        proposal = stats.multivariate_t(mean, covariance, df=3)
        points = proposal.rvs(POINTS, random_state=random).reshape(POINTS, -1)
        log_weights = np.array([target(point)[0] for point in points]) - proposal.logpdf(points)
        if log_weights.max() == -np.inf:
            return -np.inf, 0.0, None
        weights = special.softmax(log_weights)
        mean = weights @ points
        covariance = 0.1 * covariance + (points - mean).T * weights @ (points - mean)
    return special.logsumexp(log_weights) - np.log(POINTS), 1 / (weights @ weights), random.choice(points, p=weights)


def is_compared(program):
    stages = pipeline.Stages(frontend.to_anf(frontend.source_from_text(program.text, "generated.fun")))
    inputs = data.read([given.declaration for given in stages.anf.inputs], stages.anf.indexes, program.inputs)
    meaning = outcome(reference.run_fun, stages.anf, inputs, Options(samples=2**14))
    if is_refusal(meaning) or is_refusal(target := outcome(target_of, stages, inputs)):
        return False
    if isinstance(meaning, Failure) or isinstance(target, Failure):
        # The setup cannot know that a run has no weight, so it may find an error where there is no posterior anyway.
        assert isinstance(meaning, Failure), target.error
        assert is_fault(target) or (not is_fault(meaning) and target(np.zeros(target.size))[0] == -np.inf)
        return True
    error = 1 / meaning.effective_samples if meaning.effective_samples else 0.0
    if target.size:
        log_evidence, samples, point = integrated(target, np.random.default_rng(0))
        if samples < 100 or not meaning.converged:
            return False
        error += 1 / samples
        steps = 1e-6 * np.eye(target.size)
        differences = [(target(point + step)[0] - target(point - step)[0]) / 2e-6 for step in steps]
        np.testing.assert_allclose(target(point)[1], differences, rtol=1e-5, atol=1e-6)
    else:
        log_evidence, _ = target(np.empty(0))
    assert log_evidence == pytest.approx(meaning.log_evidence, abs=1e-7 + 5 * error**0.5)
    return True


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in NAMES if name != "linear"])  # which observes without noise
def test_a_family(name):
    compared = []

    @seed(SEED)
    @settings(
        max_examples=LONG // 56,
        phases=[Phase.generate],
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(FAMILIES[name].programs)
    def holds(program):
        note(str(program))
        compared.append(is_compared(program))

    holds()
    assert any(compared)
