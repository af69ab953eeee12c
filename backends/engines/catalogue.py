"""The kernels that are the same for every model, and which of them a model needs.

A kernel's IR is written when it is first called for, and kept in the disk cache. The code that writes kernels is
imported only then, so a model that comes from the cache never loads it.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

from funfer.runtime import fingerprint
from funfer.runtime.abi.cutset import CutsetPlan
from funfer.runtime.abi.plan import Plan
from funfer.runtime.library import Library
from funfer.runtime.native import cache

if TYPE_CHECKING:
    from funfer.backends.llvm.code import KernelSpec
    from funfer.runtime.abi.stored import StoredPlan

# Taken at import, so that it is of the source that this process runs even if the files change later.
_VERSION = fingerprint.whole()


@functools.cache
def _by_engine() -> dict[str, dict[str, KernelSpec]]:
    from funfer.backends.discrete import kernels as discrete
    from funfer.backends.ep import kernels as ep
    from funfer.backends.nuts import kernels as nuts
    from funfer.backends.trellis import kernels as trellis
    from funfer.backends.vmp import kernels as vmp

    return {
        "exact": discrete.KERNELS | trellis.KERNELS,
        "ep": discrete.KERNELS | ep.MONITORING | ep.KERNELS,
        "vmp": discrete.KERNELS | ep.MONITORING | vmp.KERNELS,
        "nuts": nuts.KERNELS,
    }


def kernels() -> dict[str, KernelSpec]:
    """Those of all engines, by name."""
    return {name: spec for own in _by_engine().values() for name, spec in own.items()}


def write(name: str) -> str:
    """The kernel's LLVM IR."""
    from funfer.backends.llvm.code import kernel

    spec = kernels()[name]
    return kernel(spec.body, *spec.structs)


def _cached(name: str) -> str:
    if _VERSION is None:
        return write(name)
    return cache.remembered(("ir", _VERSION, name), lambda: write(name).encode()).decode()


LIBRARY = Library(_cached)


def needed(plan: StoredPlan) -> list[str]:
    """The kernels that some data may call for."""
    if isinstance(plan, CutsetPlan):
        return needed(plan.inner)
    filled = {*plan.tables, *(["trellis"] if plan.trellis else [])} if isinstance(plan, Plan) else set()
    return [name for name, spec in _by_engine()[plan.engine].items() if set(spec.needs) <= filled]


def needed_ir(plan: StoredPlan) -> dict[str, str]:
    """With these, the runtime can run the plan where there is no cache."""
    return {name: _cached(name) for name in needed(plan)}
