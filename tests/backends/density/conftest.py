import numpy as np
import pytest

import funfer
from funfer.backends.density.program import density_program
from funfer.runtime.density.target import CompiledDensity, Target


@pytest.fixture
def target_of():
    def made(text, **inputs):
        program = funfer.compile(text)._plain
        compiled = CompiledDensity(density_program(program.stages.graph_for("nuts")))
        return Target(compiled["gradient"], compiled.laid_out(program.read(inputs)))

    return made


@pytest.fixture
def check_gradient():
    """Against central differences, at a position where the density is positive."""

    def check(target, position):
        value, gradient = target(position)
        assert np.isfinite(value)
        steps = 1e-6 * np.eye(target.size)
        differences = [(target(position + step)[0] - target(position - step)[0]) / 2e-6 for step in steps]
        np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-7 * (1 + abs(value)))

    return check
