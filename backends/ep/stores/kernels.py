"""The stores' kernels, by the names that the stores call them."""

from collections.abc import Iterator
from functools import partial

from funfer.backends.ep.stores import dense_algebra, factorised, factorised_nonlinear, packing, row_sites
from funfer.backends.llvm.code import KernelSpec
from funfer.runtime.abi import LANES, NARROW, RowMoments
from funfer.runtime.abi.binding import CONJUGATE, PARAMETERS, TRUNCATED, Binding, FormTable
from funfer.runtime.abi.nonlinear import NonlinearSweep
from funfer.runtime.abi.stores import DenseGaussian, FactorisedShard, RowSweep

_Named = Iterator[tuple[str, KernelSpec]]


def _for_row_sites() -> _Named:
    for table in CONJUGATE:
        fix, weigh = partial(row_sites.fix_conjugate, table), partial(row_sites.weigh_conjugate, table)
        yield f"rows fix {table}", KernelSpec(fix, (FormTable,), (table,))
        yield f"rows weigh {table}", KernelSpec(weigh, (FormTable, RowMoments), (table,))
    for table in TRUNCATED:
        update, weigh_truncated = partial(row_sites.update_truncated, table), partial(row_sites.weigh_truncated, table)
        yield f"rows update {table}", KernelSpec(update, (RowSweep, FormTable, RowMoments), (table,))
        yield f"rows weigh {table}", KernelSpec(weigh_truncated, (FormTable, RowMoments), (table,))
    structs = NonlinearSweep, Binding, RowMoments
    yield "rows nonlinear", KernelSpec(row_sites.sweep_nonlinear, structs, ("nonlinear_sites",))
    yield "rows rebalance", KernelSpec(row_sites.rebalance_nonlinear, (Binding, RowMoments), ("nonlinear_sites",))


def _for_the_dense_store() -> _Named:
    yield "dense prior", KernelSpec(dense_algebra.set_prior, (DenseGaussian, FormTable))
    yield "dense accumulate", KernelSpec(dense_algebra.accumulate, (DenseGaussian, FormTable))
    yield "dense factorise", KernelSpec(dense_algebra.factorise, (DenseGaussian,))
    yield "dense rotate", KernelSpec(dense_algebra.rotate, (DenseGaussian, FormTable, RowMoments))
    yield "dense invert", KernelSpec(dense_algebra.invert, (DenseGaussian,))
    yield "dense forms", KernelSpec(dense_algebra.forms, (DenseGaussian, FormTable, RowMoments))


def _for_the_factorised_store() -> _Named:
    shard = FormTable, FactorisedShard
    yield "factorised forms", KernelSpec(factorised.forms, (*shard, RowMoments))
    for lanes in (1, NARROW, LANES):
        yield f"factorised translate {lanes}", KernelSpec(partial(factorised.translate, lanes), shard)
        for table in CONJUGATE + TRUNCATED:
            sweep, weigh = partial(factorised.sweep, table, lanes), partial(factorised.weigh, table, lanes)
            yield f"factorised sweep {table} {lanes}", KernelSpec(sweep, shard, (table,))
            yield f"factorised weigh {table} {lanes}", KernelSpec(weigh, (*shard, RowMoments), (table,))
    structs = NonlinearSweep, Binding, FactorisedShard, RowMoments
    yield "factorised nonlinear", KernelSpec(factorised_nonlinear.sweep_nonlinear, structs, ("nonlinear_sites",))


def _for_packing() -> _Named:
    for lanes in (NARROW, LANES):
        arrange, unpack = partial(packing.arrange, lanes), partial(packing.unpack, lanes)
        yield f"factorised arrange {lanes}", KernelSpec(arrange, (FormTable, FormTable))
        yield f"factorised unpack {lanes}", KernelSpec(unpack, (FormTable, RowMoments, RowMoments))
        for table in CONJUGATE + TRUNCATED:
            pack = partial(packing.pack, len(PARAMETERS[table]), lanes)
            structs = FormTable, FormTable, FactorisedShard
            yield f"factorised pack {table} {lanes}", KernelSpec(pack, structs, (table,))


KERNELS = dict([*_for_row_sites(), *_for_the_dense_store(), *_for_the_factorised_store(), *_for_packing()])
