"""Message passing, compiled: a binder written for the model, and sweep kernels written from the rules."""

from dataclasses import replace

from funfer import backends, compiler, runtime
from funfer.backends.messages import kernels, schedule
from funfer.backends.messages.aptness import better_engine, is_symmetric
from funfer.backends.messages.binder.program import plan
from funfer.backends.messages.holding import hold
from funfer.backends.messages.refusal import NoRule
from funfer.backends.messages.variational.holding import hold as variational_hold
from funfer.compiler.pipeline import Stages
from funfer.runtime import cache, fingerprint
from funfer.runtime.library import Library
from funfer.runtime.messages.driver import Driver
from funfer.runtime.messages.plan import Plan
from funfer.runtime.messages.stored import StoredDriver

# Taken at import, so that it is of the source that this process runs even if the files change later.
_WRITERS = fingerprint.of_source(*backends.__path__, *compiler.__path__, *runtime.__path__)


def _shared_kernel(name: str) -> str:
    if _WRITERS is None:
        return kernels.write(name)
    return cache.remembered(("ir", _WRITERS, name), lambda: kernels.write(name).encode()).decode()


KERNELS = Library(_shared_kernel)


def planned(stages: Stages) -> Plan:
    return replace(plan(*hold(stages.graph)), may_be_symmetric=is_symmetric(stages.graph))


def prepare(stages: Stages) -> Driver:
    return Driver(planned(stages), KERNELS)


def defers_to(stages: Stages) -> tuple[str, str] | None:
    return better_engine(stages.graph)


def store(stages: Stages) -> StoredDriver:
    return stored(planned(stages))


def stored(plan: Plan) -> StoredDriver:
    return StoredDriver(plan, {name: _shared_kernel(name) for name in kernels.needed(plan)})


def show(stages: Stages, stage: str) -> str:
    """`stage` is `schedule`, `llvm` or `asm`. They are EP's, unless only VMP can run the model."""
    try:
        held = hold(stages.graph)
    except NoRule as refusal:
        try:
            held = variational_hold(stages.graph)
        except NoRule:
            raise refusal from None
    return schedule.show(held[0].graph, held[1], plan(*held), stage)
