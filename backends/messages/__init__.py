"""Message passing, compiled: a binder written for the model, and sweep kernels written from the rules."""

from funfer.backends.messages import kernels, schedule
from funfer.backends.messages.binder.program import plan
from funfer.compiler.pipeline import Stages
from funfer.runtime.messages.driver import Driver
from funfer.runtime.messages.library import Library

_KERNELS = Library(kernels.write)


def prepare(stages: Stages) -> Driver:
    return Driver(plan(stages.graph), _KERNELS)


def show(stages: Stages, stage: str) -> str:
    """`stage` is `schedule`, `llvm` or `asm`."""
    return schedule.show(stages.graph, plan(stages.graph), stage)
