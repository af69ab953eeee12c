"""The stores' kernels, by the names that the stores call them."""

from collections.abc import Iterator
from functools import partial

from funfer.backends.ep.stores import dense_algebra, factorised, factorised_nonlinear, packing, precision, row_sites
from funfer.backends.ep.stores.sparse import cholesky, entries, rotations, solves, symbolic
from funfer.backends.llvm.code import KernelSpec
from funfer.runtime.abi import LANES, NARROW, MonitoredMarginals, RowMoments, Total
from funfer.runtime.abi.binding import CONJUGATE, PARAMETERS, TRUNCATED, Binding, FormTable
from funfer.runtime.abi.nonlinear import NonlinearSweep
from funfer.runtime.abi.precision import COLUMNS, PAIR, Descent, RowProduct
from funfer.runtime.abi.sparse import Adjacency, Columns, Pairs, SortedRows, SparseGaussian, SparsePattern
from funfer.runtime.abi.stores import DenseGaussian, FactorisedShard, RowSweep

_Named = Iterator[tuple[str, KernelSpec]]


def _for_row_sites() -> _Named:
    for table in CONJUGATE:
        fix, weigh = partial(row_sites.fix_conjugate, table), partial(row_sites.weigh_conjugate, table)
        yield f"rows fix {table}", KernelSpec(fix, (FormTable,), (table,))
        total, at_means = partial(row_sites.total_conjugate, table), (FormTable, MonitoredMarginals, RowMoments)
        yield f"rows total {table}", KernelSpec(total, (*at_means, Total), (table,))
        yield f"rows weigh {table}", KernelSpec(weigh, at_means, (table,))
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


def _for_the_sparse_store() -> _Named:
    yield "sparse reach", KernelSpec(symbolic.extend_band, (SparsePattern, FormTable))
    yield "sparse count band", KernelSpec(symbolic.count_band, (SparsePattern,))
    yield "sparse list band", KernelSpec(symbolic.list_band, (SparsePattern,))
    yield "sparse degrees", KernelSpec(symbolic.count_degrees, (Adjacency, FormTable))
    yield "sparse join", KernelSpec(partial(symbolic.join, False), (Adjacency, FormTable))
    yield "sparse join both ways", KernelSpec(partial(symbolic.join, True), (Adjacency, FormTable))
    yield "sparse separator", KernelSpec(symbolic.widest_separator, (SparsePattern, Adjacency))
    yield "sparse count", KernelSpec(symbolic.count_entries, (SparsePattern, Adjacency))
    yield "sparse list", KernelSpec(symbolic.list_entries, (SparsePattern, Adjacency))
    yield "sparse distances", KernelSpec(entries.record_distances, (SparsePattern,))
    yield "sparse prior", KernelSpec(cholesky.set_prior, (SparseGaussian,))
    yield "sparse accumulate", KernelSpec(cholesky.accumulate, (SparseGaussian, FormTable))
    yield "sparse factorise", KernelSpec(cholesky.factorise, (SparseGaussian,))
    yield "sparse volume", KernelSpec(cholesky.measure_volume, (SparseGaussian,))
    yield "sparse rotate", KernelSpec(rotations.rotate, (SparseGaussian, SortedRows))
    yield "sparse invert", KernelSpec(cholesky.invert, (SparseGaussian,))
    yield "sparse forms", KernelSpec(solves.forms, (SparseGaussian, FormTable, RowMoments))
    yield "sparse covariances", KernelSpec(solves.covariances, (SparseGaussian, Pairs))
    yield "sparse solve", KernelSpec(partial(solves.solve, False), (SparseGaussian, Columns))
    yield "sparse solve transposed", KernelSpec(partial(solves.solve, True), (SparseGaussian, Columns))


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


def _for_the_precision_matrix() -> _Named:
    structs = FormTable, RowProduct
    for lanes in (1, NARROW, LANES):
        yield f"precision multiply {COLUMNS} {lanes}", KernelSpec(partial(precision.multiply, lanes), structs)
        yield f"precision multiply {PAIR} {lanes}", KernelSpec(partial(precision.multiply_pair, lanes), structs)
        yield f"precision perturb {lanes}", KernelSpec(partial(precision.perturb, lanes), structs)
        yield f"precision combine {lanes}", KernelSpec(partial(precision.combine, lanes), structs)
        yield f"precision diagonal {lanes}", KernelSpec(partial(precision.diagonal, lanes), structs)
    for columns in (PAIR, COLUMNS):
        yield f"precision curvature {columns}", KernelSpec(partial(precision.curvature, columns), (Descent,))
        yield f"precision advance {columns}", KernelSpec(partial(precision.advance, columns), (Descent,))
        yield f"precision turn {columns}", KernelSpec(partial(precision.turn, columns), (Descent,))


KERNELS = dict(
    [
        *_for_row_sites(),
        *_for_the_dense_store(),
        *_for_the_sparse_store(),
        *_for_the_factorised_store(),
        *_for_packing(),
        *_for_the_precision_matrix(),
    ]
)
