"""The work of a fit of EP, counted in about the nanoseconds that it takes on one core."""

from typing import NamedTuple

from funfer.runtime.abi.binding import SITES, FormTable
from funfer.runtime.abi.sparse import SparsePattern
from funfer.runtime.ep.state import State

_PER_FIT, _PER_SWEEP = 150_000.0, 20_000.0  # of Python
_PER_TERM_BOUND, _PER_TERM_SWEPT = 15.0, 8.0
_PER_NONLINEAR_ROW, _PER_ENTRY = 600.0, 30.0  # in a sweep; the entries are those of the discrete variables' tables
_PER_ENTRY_BOUND = 60.0
_PER_VARIABLE = 80.0  # bound and eliminated
_PER_OPERATION = 0.1  # of a store's linear algebra


class Weighed(NamedTuple):
    log_evidence: float
    work: float


def work_of_collapsed(pattern: SparsePattern) -> float:
    """Of the evidence alone, from sufficient statistics."""
    return float(_PER_FIT + _PER_VARIABLE * pattern.size + _PER_OPERATION * pattern.operations)


def work_of(state: State, sweeps: int) -> float:
    binding = state.binding
    tables = [table for name in SITES if (table := getattr(binding, name))]
    terms = sum(_terms(table) + table.count for table in tables)
    per_sweep = _PER_SWEEP + _PER_TERM_SWEPT * terms + _PER_OPERATION * state.store.operations
    per_sweep += _PER_NONLINEAR_ROW * (binding.nonlinear.count if binding.nonlinear else 0)
    per_sweep += _PER_ENTRY * binding.entries.count if state.discrete else 0.0
    of_binding = _PER_TERM_BOUND * terms + (_PER_ENTRY_BOUND * binding.entries.count if state.discrete else 0.0)
    return float(_PER_FIT + of_binding + (sweeps + (not state.is_direct)) * per_sweep)


def _terms(table: FormTable) -> int:
    """A store that has released the rows keeps a message of two numbers for each term."""
    return int(table.start[table.count]) if len(table.start) > table.count else len(table.message) // 2
