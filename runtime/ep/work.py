"""The work of a fit of EP, counted in about the nanoseconds that it takes on one core."""

from typing import NamedTuple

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


def work_of_collapsed(variables: int, operations: float) -> float:
    """Of the evidence alone, from sufficient statistics."""
    return float(_PER_FIT + _PER_VARIABLE * variables + _PER_OPERATION * operations)


def work_of(state: State, sweeps: int) -> float:
    binding = state.binding
    terms = state.store.terms
    per_sweep = _PER_SWEEP + _PER_TERM_SWEPT * terms + _PER_OPERATION * state.store.operations
    per_sweep += _PER_NONLINEAR_ROW * (binding.nonlinear.count if binding.nonlinear else 0)
    per_sweep += _PER_ENTRY * binding.entries.count if state.discrete else 0.0
    of_binding = _PER_TERM_BOUND * terms + (_PER_ENTRY_BOUND * binding.entries.count if state.discrete else 0.0)
    return float(_PER_FIT + of_binding + (sweeps + (not state.is_direct)) * per_sweep)
