"""Message passing, compiled: a binder written for the model, and sweep kernels written from the rules."""

from dataclasses import replace

from funfer.backends.binder.program import plan
from funfer.backends.engines import schedule
from funfer.backends.engines.catalogue import LIBRARY
from funfer.backends.engines.once import once_per_program
from funfer.backends.ep.representation import represent
from funfer.backends.ep.suitability import better_engine, is_symmetric
from funfer.backends.refusal import NoRule
from funfer.backends.vmp.representation import represent as represent_for_vmp
from funfer.compiler.pipeline import Stages
from funfer.runtime.abi.plan import Plan
from funfer.runtime.ep.driver import Driver


@once_per_program
def stored_plan(stages: Stages) -> Plan:
    graph = stages.graph_for("ep")
    return replace(plan(*represent(graph)), may_be_symmetric=is_symmetric(graph))


def prepare(stages: Stages) -> Driver:
    return Driver(stored_plan(stages), LIBRARY)


def defers_to(stages: Stages) -> tuple[str, str] | None:
    return better_engine(stages.graph_for("ep"))


def show(stages: Stages, stage: str) -> str:
    """`stage` is `schedule`, `llvm` or `asm`. They are EP's, unless only VMP can run the model."""
    try:
        extracted, representations = represent(stages.graph_for("ep"))
    except NoRule as refusal:
        try:
            extracted, representations = represent_for_vmp(stages.graph_for("vmp"))
        except NoRule:
            raise refusal from None
    return schedule.show(extracted.graph, representations, plan(extracted, representations), stage)
