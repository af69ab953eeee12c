"""Message passing, compiled: a binder written for the model, and sweep kernels written from the rules."""

from dataclasses import replace

from funfer.backends.binder.program import plan
from funfer.backends.engines import schedule
from funfer.backends.engines.catalogue import LIBRARY, stored
from funfer.backends.ep.representation import represent
from funfer.backends.ep.suitability import better_engine, is_symmetric
from funfer.backends.refusal import NoRule
from funfer.backends.vmp.representation import represent as variational_hold
from funfer.compiler.pipeline import Stages
from funfer.runtime.abi.plan import Plan
from funfer.runtime.ep.driver import Driver
from funfer.runtime.stored import StoredDriver


def planned(stages: Stages) -> Plan:
    return replace(plan(*represent(stages.graph)), may_be_symmetric=is_symmetric(stages.graph))


def prepare(stages: Stages) -> Driver:
    return Driver(planned(stages), LIBRARY)


def defers_to(stages: Stages) -> tuple[str, str] | None:
    return better_engine(stages.graph)


def store(stages: Stages) -> StoredDriver:
    return stored(planned(stages))


def show(stages: Stages, stage: str) -> str:
    """`stage` is `schedule`, `llvm` or `asm`. They are EP's, unless only VMP can run the model."""
    try:
        held = represent(stages.graph)
    except NoRule as refusal:
        try:
            held = variational_hold(stages.graph)
        except NoRule:
            raise refusal from None
    return schedule.show(held[0].graph, held[1], plan(*held), stage)
