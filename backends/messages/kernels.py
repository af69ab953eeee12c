"""The kernels that are the same for every model, by the names that the driver calls them."""

from collections.abc import Callable
from functools import partial
from typing import Any

from funfer.backends.llvm.code import kernel
from funfer.backends.messages import chances, dense, elimination, factorised, joint, ordering, packing, unions, watching
from funfer.backends.messages.curves import sweeps
from funfer.backends.messages.gates import conjugates, sweep
from funfer.backends.messages.variational import expectations, gaussians, rows
from funfer.runtime.frames import Frame
from funfer.runtime.messages.layout import LANES, NARROW, Groups, Report, Track
from funfer.runtime.messages.layout.binding import CONJUGATE, PARAMETERS, TRUNCATED, Binding, Table
from funfer.runtime.messages.layout.conjugates import Counts
from funfer.runtime.messages.layout.curves import Sweep
from funfer.runtime.messages.layout.discrete import Network, Ordering
from funfer.runtime.messages.layout.gates import Gates
from funfer.runtime.messages.layout.stores import Dense, Marginals
from funfer.runtime.messages.layout.variational import Blend, Blocks
from funfer.runtime.messages.plan import Plan


def _catalogue() -> dict[str, tuple[Callable[..., Any], *tuple[type[Frame], ...]]]:
    kernels: dict[str, tuple[Callable[..., Any], *tuple[type[Frame], ...]]] = {
        "chances": (chances.chances, Table, Table, Report),
        "conjugates": (conjugates.weigh, Binding, Report),
        "discrete plan": (elimination.plan, Network),
        "discrete order": (ordering.min_fill, Network, Ordering),
        "discrete collect": (elimination.collect, Network),
        "discrete circulate": (elimination.circulate, Network),
        "discrete distribute": (elimination.distribute, Network),
        "discrete connect": (unions.connect, Groups),
        "gates": (partial(sweep.sweep, False), Gates, Network, Binding),
        "gates curves": (partial(sweep.sweep, True), Gates, Network, Binding),
        "priors": (watching.priors, Binding, Track),
        "watch components": (watching.components, Binding, Report),
        "watch": (watching.watch, Track),
        "curves joint": (sweeps.joint, Sweep, Binding, Report),
        "curves factorised": (sweeps.factorised, Sweep, Binding, Marginals, Report),
        "curves ask": (sweeps.ask, Sweep, Binding, Report, Report),
        "curves evaluate": (sweeps.evaluate, Sweep, Binding, Report),
        "vmp partition": (gaussians.partition, Blocks),
        "vmp gaussians": (gaussians.update, Blocks),
        "vmp moments": (gaussians.moments, Blocks),
        "vmp digammas": (expectations.digammas, Counts),
        "vmp log gammas": (expectations.log_gammas, Counts),
        "vmp dirichlets": (expectations.dirichlets, Counts),
        "vmp merge": (rows.merge, Blend),
        "vmp features": (rows.features, Blend),
        **{f"vmp positions {lanes}": (partial(rows.positions, lanes), Blend) for lanes in range(4, LANES + 1, 4)},
        "factorised forms": (factorised.forms, Table, Marginals, Report),
        "joint start": (dense.start, Dense, Table),
        "joint accumulate": (dense.accumulate, Dense, Table),
        "joint factorise": (dense.factorise, Dense),
        "joint rotate": (dense.rotate, Dense, Table, Report),
        "joint invert": (dense.invert, Dense),
        "joint forms": (dense.forms, Dense, Table, Report),
    }
    for lanes in (1, NARROW, LANES):
        kernels[f"factorised translate {lanes}"] = partial(factorised.translate, lanes), Table, Marginals
        for name in CONJUGATE + TRUNCATED:
            kernels[f"factorised sweep {name} {lanes}"] = partial(factorised.sweep, name, lanes), Table, Marginals
            weigh = partial(factorised.weigh, name, lanes)
            kernels[f"factorised weigh {name} {lanes}"] = weigh, Table, Marginals, Report
    for lanes in (NARROW, LANES):
        kernels[f"factorised arrange {lanes}"] = partial(packing.arrange, lanes), Table, Table
        kernels[f"factorised unpack {lanes}"] = partial(packing.unpack, lanes), Table, Report, Report
        for name in CONJUGATE + TRUNCATED:
            pack = partial(packing.pack, len(PARAMETERS[name]), lanes)
            kernels[f"factorised pack {name} {lanes}"] = pack, Table, Table, Marginals
    for name in CONJUGATE:
        kernels[f"joint fix {name}"] = partial(joint.fix, name), Table
        kernels[f"joint weigh {name}"] = partial(joint.weigh_fixed, name), Table, Report
    for name in TRUNCATED:
        kernels[f"joint update {name}"] = partial(joint.update, name), Dense, Table, Report
        kernels[f"joint weigh {name}"] = partial(joint.weigh, name), Table, Report
    return kernels


KERNELS = _catalogue()


def write(name: str) -> str:
    """The kernel's LLVM IR."""
    return kernel(*KERNELS[name])


def needed(plan: Plan) -> list[str]:
    """The kernels that some data may call for."""
    serves = {"conjugates": "components", "discrete": "listings", "gates": "listings", "curves": "sites"}
    serves |= {name: name for name in PARAMETERS}
    fitting = [name for name in KERNELS if all(serves[word] in plan.tables for word in name.split() if word in serves)]
    if plan.engine == "exact":
        return [name for name in fitting if name.startswith("discrete")]
    shared = ("discrete", "watch")
    return [name for name in fitting if name.startswith(shared) or name.startswith("vmp") == (plan.engine == "vmp")]
