"""Evaluating the density at many points, for importance sampling."""

import math

from funfer.backends.llvm.code import Code
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import View
from funfer.backends.nuts.space import Space
from funfer.backends.sampling import variates


def evaluate_batch(code: Code, batch: View) -> None:
    space, density = Space(code, batch), batch.density
    has_discrete_draws = (batch.slot_count > 0) & (density.reporting_steps > density.step_count)
    for point in code.range(batch.count):
        code.leave_if(is_interrupted(code, every=64))
        for i in code.range(space.size):
            density.position[i] = batch.points[i * batch.count + point]
        batch.heights[point] = height = space.log_density()
        with code.when(has_discrete_draws & (height > -math.inf)):
            density.is_reporting, density.context.random = 1, variates.random_word(batch)
            space.log_density()
            density.is_reporting = 0
        for k in code.range(batch.slot_count):
            batch.values[point * batch.slot_count + k] = density.values[batch.slots[k]]
