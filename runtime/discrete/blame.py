"""Finding the line at fault among the discrete variables, by running the model only as far as that line.

Factor tables are numbered in the order in which the program made them. So the program up to some point is the network
with only the tables up to some number.
"""

import bisect

import numpy as np

from funfer.runtime.abi.discrete import Role
from funfer.runtime.discrete.fitted import Fitted
from funfer.runtime.native.structs import Ints

_MOST_TRIALS = 100
_ALWAYS = -1  # the time of a table that is included in every trial


def _times(state: Fitted) -> Ints:
    """When the program makes each table of the network. One that only defines a variable rules nothing out."""
    numbers = state.network_tables()
    return np.where(state.factor_tables.all["mark"][numbers] < 0, _ALWAYS, numbers)


def impossible_observation(state: Fitted) -> int:
    """The origin of the first observation that leaves no run, found by bisection."""
    assert state.discrete
    times = _times(state)
    in_order = np.argsort(times)
    with state.discrete.hypothetically() as is_possible:
        # All the tables together are known to leave none, so the last need not be tried.
        first = bisect.bisect_left(in_order[:-1], True, key=lambda table: not is_possible(times <= times[table]))
    return int(state.factor_tables.all["origin"][state.network_tables()[in_order[first]]])


def possible_failure(state: Fitted) -> int | None:
    """The number of the first check that fails in a case which the observations before it allow, if there is one.

    Each trial runs the program as far as the first check that is still in doubt. That settles this check, and clears
    every later one whose failing cases are ruled out already.
    """
    if not state.discrete:
        return None
    in_doubt = state.factor_tables.having(Role.FAULT)
    if not len(in_doubt):
        return None
    times = _times(state)
    # A gate also says which outcomes of its comparisons are possible, so it counts from its first site on.
    times[len(state.discrete.numbers) :] = state.first_sites
    with state.discrete.hypothetically() as is_possible:
        for trial in range(_MOST_TRIALS + 1):
            # The last trial decides all that is left, by all the observations.
            now = in_doubt[0] if trial < _MOST_TRIALS else len(state.factor_tables.all)
            if not is_possible(times <= now):
                return None
            leaves, owner = state.factor_tables.leaves(in_doubt)
            may_fail = (leaves != 0) & (state.discrete.beliefs(in_doubt) > 0.0)
            if (may_fail & (in_doubt[owner] <= now)).any():
                return int(leaves[may_fail][0]) - 1
            in_doubt = in_doubt[np.unique(owner[may_fail])]
            if not len(in_doubt):
                break
    return None
