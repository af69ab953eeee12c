"""Which store holds a fit's Gaussian variables.

`auto` keeps the covariance wherever that is affordable: in the dense store for a few variables, and otherwise in the
sparse one, whose cost follows from the pattern of its factor. Only if that fills in does it take the factorised store.
A large fit also takes that after earlier rows which did, since their covariance is lost already.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi import Groups
from funfer.runtime.abi.binding import CONJUGATE, SITES, Binding
from funfer.runtime.abi.sparse import SparsePattern
from funfer.runtime.ep.stores.dense import DenseStore
from funfer.runtime.ep.stores.factorised import FactorisedStore
from funfer.runtime.ep.stores.incoming import IncomingRows
from funfer.runtime.ep.stores.sparse import store as sparse
from funfer.runtime.ep.stores.sparse.pattern import Budget, record_distances
from funfer.runtime.ep.stores.sparse.statistics import GaussianIntegral
from funfer.runtime.ep.stores.store import Store
from funfer.runtime.errors import InferenceError
from funfer.runtime.library import Library
from funfer.runtime.messages.shared_variables import SharedVariables
from funfer.runtime.options import Options

NewStore: TypeAlias = Callable[[Library, Binding, Options], Store]

# Numbers of variables. Between the first two, the sparse store is taken only for a chain, a hierarchy or the like.
ALWAYS_DENSE, DENSE_BY_DEFAULT, DENSE_AT_MOST = 500, 2000, 20_000

# What `auto` lets a factor cost, besides an amount for each term of the data. 1e10 operations take about a second.
_EVERY_SWEEP, _ONCE = Budget(entries=3e7, operations=1e10), Budget(entries=1e8, operations=2e11)
_PER_TERM = Budget(entries=4, operations=500)
_WORTH_RECORDING = 1e9  # operations of a factor that each sweep makes anew
_MANY_ROWS = 4  # for each variable


@dataclass(frozen=True)
class _Sparse:
    pattern: SparsePattern
    wants_variances: bool = True

    def __call__(self, kernels: Library, binding: Binding, options: Options) -> Store:
        return sparse.SparseStore(kernels, binding, options, self.pattern, self.wants_variances)


def choose_store(
    kernels: Library, binding: Binding, options: Options, groups: Groups | None, shared: SharedVariables | None
) -> NewStore:
    """`groups` are the gates' variables."""
    variables = binding.variables - 1
    match options.gaussians:
        case "auto":
            if variables > DENSE_BY_DEFAULT and shared and shared.incoming.is_factorised:
                return FactorisedStore
            if variables > ALWAYS_DENSE and (pattern := _affordable(kernels, binding, groups, shared)):
                if pattern.operations > _WORTH_RECORDING and _is_iterated(binding, groups):
                    record_distances(kernels, pattern)
                return _Sparse(pattern)
            return DenseStore if variables <= DENSE_BY_DEFAULT else FactorisedStore
        case "joint" if variables <= DENSE_AT_MOST:
            return DenseStore
        case "joint":
            message = f"the joint store holds at most {DENSE_AT_MOST:,} variables, and this data gives {variables:,}"
            raise InferenceError(message, hint="use `--gaussians sparse`")
        case "sparse":
            pattern = sparse.required_pattern(kernels, binding, groups, IncomingRows(shared) if shared else None)
            return _Sparse(pattern)
        case "factorised":
            return FactorisedStore
    raise ValueError(f"no such store: {options.gaussians}")


class Precedent:
    """The choice of a store for a series of fits, whose rows mostly differ only in their numbers. Threads may share it.

    Finding the sparse store's pattern may take far longer than a fit.
    """

    def __init__(self) -> None:
        self._last: tuple[list[NDArray[Any]], NewStore] | None = None

    def choose(
        self, kernels: Library, binding: Binding, options: Options, groups: Groups | None, wants_variances: bool
    ) -> NewStore:
        """Unless it `wants_variances`, the store may give only the means and the evidence."""
        if binding.variables <= ALWAYS_DENSE:
            return choose_store(kernels, binding, options, groups, None)
        chosen = self._remembered(kernels, binding, options, groups)
        if isinstance(chosen, _Sparse) and not (
            wants_variances or binding.constraint.count or _is_iterated(binding, groups)
        ):
            return replace(chosen, wants_variances=False)
        return chosen

    def integral(self, kernels: Library, binding: Binding, options: Options) -> GaussianIntegral | None:
        """For rows that join these variables, unless their covariance is not to be kept."""
        chosen = self._remembered(kernels, binding, options, None)
        if isinstance(chosen, _Sparse):
            return GaussianIntegral(kernels, chosen.pattern)
        if chosen is DenseStore:
            return GaussianIntegral(kernels, sparse.required_pattern(kernels, binding, None, None))
        return None

    def _remembered(self, kernels: Library, binding: Binding, options: Options, groups: Groups | None) -> NewStore:
        structure = [np.array([binding.variables]), *([groups.start, groups.member] if groups else [])]
        for table in filter(None, (getattr(binding, name) for name in (*SITES, "query", "event"))):
            structure += [table.start[: table.count + 1], table.variable[: table.start[table.count]]]
        last = self._last
        if last is None or len(structure) != len(last[0]) or not all(map(np.array_equal, structure, last[0])):
            chosen = choose_store(kernels, binding, options, groups, None)
            if isinstance(chosen, _Sparse):
                record_distances(kernels, chosen.pattern)
            last = self._last = [array.copy() for array in structure], chosen
        return last[1]


def _is_iterated(binding: Binding, groups: Groups | None) -> bool:
    tables = (getattr(binding, name) for name in SITES if name not in CONJUGATE)
    return bool(groups and len(groups.member)) or any(table and table.count for table in tables)


def _affordable(
    kernels: Library, binding: Binding, groups: Groups | None, shared: SharedVariables | None
) -> SparsePattern | None:
    """The forecast reads only some rows, so with many it comes before anything that reads them all."""
    of = sparse.analysis(kernels, binding, groups, IncomingRows(shared) if shared else None)
    if of.size <= DENSE_BY_DEFAULT:
        return sparse.in_reverse(of, binding) if of.rows <= of.size**2 // 100 else None
    base = _EVERY_SWEEP if _is_iterated(binding, groups) else _ONCE
    budget = Budget(*(own + each * of.terms for own, each in zip(base, _PER_TERM, strict=True)))
    has_many_rows = of.rows > _MANY_ROWS * of.size
    if has_many_rows and of.seems_to_fill(budget.operations):
        return None
    if pattern := sparse.in_reverse(of, binding):
        return pattern
    if not has_many_rows and of.seems_to_fill(budget.operations):
        return None
    return of.by_minimum_degree(budget, is_patient=False)
