"""Which store holds a fit's Gaussian variables.

`auto` keeps the covariance wherever that is affordable: in the dense store for a few variables, and otherwise in the
sparse one, whose cost follows from the pattern of its factor. Only if that fills in does it take the factorised store.
A large fit also takes that after earlier rows which did, since their covariance is lost already.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from funfer.runtime.abi import Groups
from funfer.runtime.abi.binding import CONJUGATE, SITES, Binding
from funfer.runtime.abi.sparse import SparsePattern
from funfer.runtime.ep.stores.dense import DenseStore
from funfer.runtime.ep.stores.factorised import FactorisedStore
from funfer.runtime.ep.stores.incoming import IncomingRows
from funfer.runtime.ep.stores.sparse import store as sparse
from funfer.runtime.ep.stores.sparse.pattern import Budget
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
_MANY_ROWS = 4  # for each variable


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
                return partial(sparse.SparseStore, pattern=pattern)
            return DenseStore if variables <= DENSE_BY_DEFAULT else FactorisedStore
        case "joint" if variables <= DENSE_AT_MOST:
            return DenseStore
        case "joint":
            message = f"the joint store holds at most {DENSE_AT_MOST:,} variables, and this data gives {variables:,}"
            raise InferenceError(message, hint="use `--gaussians sparse`")
        case "sparse":
            pattern = sparse.required_pattern(kernels, binding, groups, IncomingRows(shared) if shared else None)
            return partial(sparse.SparseStore, pattern=pattern)
        case "factorised":
            return FactorisedStore
    raise ValueError(f"no such store: {options.gaussians}")


def _affordable(
    kernels: Library, binding: Binding, groups: Groups | None, shared: SharedVariables | None
) -> SparsePattern | None:
    """The forecast reads only some rows, so with many it comes before anything that reads them all."""
    of = sparse.analysis(kernels, binding, groups, IncomingRows(shared) if shared else None)
    if of.size <= DENSE_BY_DEFAULT:
        return sparse.in_reverse(of, binding) if of.rows <= of.size**2 // 100 else None
    iterated = (getattr(binding, name) for name in SITES if name not in CONJUGATE)
    base = (
        _EVERY_SWEEP if (groups and len(groups.member)) or any(table and table.count for table in iterated) else _ONCE
    )
    budget = Budget(*(own + each * of.terms for own, each in zip(base, _PER_TERM, strict=True)))
    has_many_rows = of.rows > _MANY_ROWS * of.size
    if has_many_rows and of.seems_to_fill(budget.operations):
        return None
    if pattern := sparse.in_reverse(of, binding):
        return pattern
    if not has_many_rows and of.seems_to_fill(budget.operations):
        return None
    return of.by_minimum_degree(budget, is_patient=False)
