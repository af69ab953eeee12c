"""EP's kernels, by the names that its driver calls them."""

from collections.abc import Iterator
from functools import partial

from funfer.backends.ep import (
    convergence,
    dense_algebra,
    dense_sites,
    event_probabilities,
    factorised,
    nonlinear_sweeps,
    packing,
)
from funfer.backends.ep.gates import conjugates, sweep
from funfer.backends.llvm.code import KernelSpec
from funfer.runtime.abi import LANES, NARROW, MonitoredMarginals, RowMoments
from funfer.runtime.abi.binding import CONJUGATE, PARAMETERS, TRUNCATED, Binding, FormTable
from funfer.runtime.abi.discrete import FactorNetwork
from funfer.runtime.abi.gates import Gates
from funfer.runtime.abi.nonlinear import NonlinearSweep
from funfer.runtime.abi.stores import Dense, Marginals

_Named = Iterator[tuple[str, KernelSpec]]


def _for_every_store() -> _Named:
    yield "priors", KernelSpec(convergence.priors, (Binding, MonitoredMarginals))
    yield "event probabilities", KernelSpec(event_probabilities.chances, (FormTable, FormTable, RowMoments))
    yield "conjugates", KernelSpec(conjugates.weigh, (Binding, RowMoments), ("components",))
    gates = Gates, FactorNetwork, Binding
    yield "gates", KernelSpec(partial(sweep.sweep, False), gates, ("factor_tables",))
    yield "gates nonlinear", KernelSpec(partial(sweep.sweep, True), gates, ("factor_tables", "nonlinear_sites"))


def _for_nonlinear_sites() -> _Named:
    for name, body, outputs in (
        ("joint", nonlinear_sweeps.joint, (RowMoments,)),
        ("factorised", nonlinear_sweeps.factorised, (Marginals, RowMoments)),
        ("ask", nonlinear_sweeps.ask, (RowMoments, RowMoments)),
        ("evaluate", nonlinear_sweeps.evaluate, (RowMoments,)),
    ):
        yield f"nonlinear {name}", KernelSpec(body, (NonlinearSweep, Binding, *outputs), ("nonlinear_sites",))


def _for_the_dense_store() -> _Named:
    yield "joint start", KernelSpec(dense_algebra.start, (Dense, FormTable))
    yield "joint accumulate", KernelSpec(dense_algebra.accumulate, (Dense, FormTable))
    yield "joint factorise", KernelSpec(dense_algebra.factorise, (Dense,))
    yield "joint rotate", KernelSpec(dense_algebra.rotate, (Dense, FormTable, RowMoments))
    yield "joint invert", KernelSpec(dense_algebra.invert, (Dense,))
    yield "joint forms", KernelSpec(dense_algebra.forms, (Dense, FormTable, RowMoments))
    for table in CONJUGATE:
        fix, weigh = partial(dense_sites.fix, table), partial(dense_sites.weigh_fixed, table)
        yield f"joint fix {table}", KernelSpec(fix, (FormTable,), (table,))
        yield f"joint weigh {table}", KernelSpec(weigh, (FormTable, RowMoments), (table,))
    for table in TRUNCATED:
        update = partial(dense_sites.update, table)
        yield f"joint update {table}", KernelSpec(update, (Dense, FormTable, RowMoments), (table,))
        yield f"joint weigh {table}", KernelSpec(partial(dense_sites.weigh, table), (FormTable, RowMoments), (table,))


def _for_the_factorised_store() -> _Named:
    yield "factorised forms", KernelSpec(factorised.forms, (FormTable, Marginals, RowMoments))
    for lanes in (1, NARROW, LANES):
        yield f"factorised translate {lanes}", KernelSpec(partial(factorised.translate, lanes), (FormTable, Marginals))
        for table in CONJUGATE + TRUNCATED:
            update, weigh = partial(factorised.sweep, table, lanes), partial(factorised.weigh, table, lanes)
            yield f"factorised sweep {table} {lanes}", KernelSpec(update, (FormTable, Marginals), (table,))
            yield f"factorised weigh {table} {lanes}", KernelSpec(weigh, (FormTable, Marginals, RowMoments), (table,))


def _for_packing() -> _Named:
    for lanes in (NARROW, LANES):
        arrange, unpack = partial(packing.arrange, lanes), partial(packing.unpack, lanes)
        yield f"factorised arrange {lanes}", KernelSpec(arrange, (FormTable, FormTable))
        yield f"factorised unpack {lanes}", KernelSpec(unpack, (FormTable, RowMoments, RowMoments))
        for table in CONJUGATE + TRUNCATED:
            pack = partial(packing.pack, len(PARAMETERS[table]), lanes)
            yield f"factorised pack {table} {lanes}", KernelSpec(pack, (FormTable, FormTable, Marginals), (table,))


KERNELS = dict(
    [
        *_for_every_store(),
        *_for_nonlinear_sites(),
        *_for_the_dense_store(),
        *_for_the_factorised_store(),
        *_for_packing(),
    ]
)

# VMP's driver judges its convergence with these too.
MONITORING = {
    "monitor": KernelSpec(convergence.watch, (MonitoredMarginals,)),
    "monitor components": KernelSpec(convergence.components, (Binding, RowMoments)),
}
