"""Message passing, compiled: a binder written for the model, and sweep kernels written from the rules."""

from funfer import backends, compiler, runtime
from funfer.backends.messages import kernels, schedule
from funfer.backends.messages.binder.program import plan
from funfer.compiler.pipeline import Stages
from funfer.runtime import cache, fingerprint
from funfer.runtime.messages.driver import Driver
from funfer.runtime.messages.library import Library
from funfer.runtime.messages.stored import StoredDriver

# Taken at import, so that it is of the source that this process runs even if the files change later.
_WRITERS = fingerprint.of_source(*backends.__path__, *compiler.__path__, *runtime.__path__)


def _shared_kernel(name: str) -> str:
    if _WRITERS is None:
        return kernels.write(name)
    return cache.remembered(("ir", _WRITERS, name), lambda: kernels.write(name).encode()).decode()


_KERNELS = Library(_shared_kernel)


def prepare(stages: Stages) -> Driver:
    return Driver(plan(stages.graph), _KERNELS)


def store(stages: Stages) -> StoredDriver:
    planned = plan(stages.graph)
    return StoredDriver(planned, {name: _shared_kernel(name) for name in kernels.needed(planned.tables)})


def show(stages: Stages, stage: str) -> str:
    """`stage` is `schedule`, `llvm` or `asm`."""
    return schedule.show(stages.graph, plan(stages.graph), stage)
