"""Finding what went wrong first, when the binder has stopped at a fault that holds in every case.

The binder cannot tell whether any run gets that far. An earlier observation of discrete variables may have left none,
or an earlier check may have failed in a possible case. The tables that it had made by then settle both.
"""

import math

import numpy as np

from funfer.runtime.abi import Groups, records
from funfer.runtime.abi.binding import BindFault, Binding, FailedCheck
from funfer.runtime.abi.discrete import NEVER, Role
from funfer.runtime.abi.ragged import spans
from funfer.runtime.discrete import blame
from funfer.runtime.discrete.factor_tables import FactorTables
from funfer.runtime.discrete.fitted import Fitted
from funfer.runtime.discrete.junction_tree import DiscreteStore
from funfer.runtime.library import Library

# Observations that are still impossible with unbounded counts cut at this reach are taken to be impossible at any.
_REACH_OF_IMPOSSIBILITY = 40.0

_NONE = np.empty(0, np.int64)


class _SoFar(Fitted):
    """The network of the tables so far. Of a table of sites it keeps only which cases are impossible outright."""

    def __init__(self, kernels: Library, binding: Binding, factor_tables: FactorTables) -> None:
        super().__init__(kernels, binding)
        self.factor_tables = factor_tables
        self.first_sites = self.last_sites = _NONE
        self.discrete = DiscreteStore(
            kernels, factor_tables, Groups(count=0, start=np.zeros(1, np.int64), member=_NONE)
        )


def blame_first_fault(kernels: Library, binding: Binding) -> bool:
    """Replaces the binding's fault by an earlier one, if there is one. It spoils the binding's tables.

    Returns `False` if that depends on values beyond the cut of a count. The binding's reach is then longer, and the
    binder must run again.
    """
    if not binding.factor_tables.count:
        return True
    tables = FactorTables(binding)
    # Only the sweeps could tell which outcomes of a comparison are possible.
    are_cases_known = not len(tables.having(Role.GAUSSIAN, Role.NONLINEAR))
    _sites_to_weights(binding, tables)
    log_weights, _ = tables.leaves(tables.having(Role.WEIGHT))
    if not binding.failed_checks.count and not (log_weights.view(np.float64) == -math.inf).any():
        return True

    so_far = _SoFar(kernels, binding, tables)
    assert so_far.discrete
    if are_cases_known and (number := blame.possible_failure(so_far)) is not None:
        failed = records(binding.failed_checks, FailedCheck)[number]
        binding.fault = BindFault.CHECK_FAILED
        for name in FailedCheck.fields:
            setattr(binding, name, int(failed[name]))
    elif so_far.discrete.propagate(1.0) == -math.inf:
        if len(tables.having(Role.EDGE)) and binding.reach < _REACH_OF_IMPOSSIBILITY:
            binding.reach = _REACH_OF_IMPOSSIBILITY
            return False
        binding.fault, binding.origin, binding.row = BindFault.IMPOSSIBLE, blame.impossible_observation(so_far), -1
    return True


def _sites_to_weights(binding: Binding, tables: FactorTables) -> None:
    sites = tables.having(Role.GAUSSIAN, Role.STATISTIC, Role.NONLINEAR)
    at, _ = spans(tables.all["first"][sites], tables.all["size"][sites])
    leaves = binding.entries.items
    leaves[at] = np.where(leaves[at] == NEVER, -math.inf, 0.0).view(np.int64)
    tables.all["role"][sites] = Role.WEIGHT
