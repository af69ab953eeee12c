"""The kernels that are the same for every model, and which of them a model needs."""

from funfer import backends, compiler, runtime
from funfer.backends.discrete import kernels as discrete
from funfer.backends.ep import kernels as ep
from funfer.backends.llvm.code import kernel
from funfer.backends.vmp import kernels as vmp
from funfer.runtime import fingerprint
from funfer.runtime.abi.plan import Plan
from funfer.runtime.library import Library
from funfer.runtime.native import cache
from funfer.runtime.stored import StoredDriver

_BY_ENGINE = {
    "exact": discrete.KERNELS,
    "ep": discrete.KERNELS | ep.MONITORING | ep.KERNELS,
    "vmp": discrete.KERNELS | ep.MONITORING | vmp.KERNELS,
}
KERNELS = {name: spec for own in _BY_ENGINE.values() for name, spec in own.items()}

# Taken at import, so that it is of the source that this process runs even if the files change later.
_WRITERS = fingerprint.of_source(*backends.__path__, *compiler.__path__, *runtime.__path__)


def write(name: str) -> str:
    """The kernel's LLVM IR."""
    return kernel(KERNELS[name].body, *KERNELS[name].structs)


def _cached(name: str) -> str:
    if _WRITERS is None:
        return write(name)
    return cache.remembered(("ir", _WRITERS, name), lambda: write(name).encode()).decode()


LIBRARY = Library(_cached)


def needed(plan: Plan) -> list[str]:
    """The kernels that some data may call for."""
    return [name for name, spec in _BY_ENGINE[plan.engine].items() if set(spec.needs) <= set(plan.tables)]


def stored(plan: Plan) -> StoredDriver:
    """The plan with its kernels, which is all that the runtime needs to run it."""
    return StoredDriver(plan, {name: _cached(name) for name in needed(plan)})
