"""Finding the line at fault among the discrete variables, by running the model only as far as that line."""

import bisect

import numpy as np

from funfer.runtime.abi.discrete import Role
from funfer.runtime.discrete.fitted import Fitted
from funfer.runtime.native.structs import Ints

_MOST_TRIALS = 100


def _places(state: Fitted) -> tuple[Ints, Ints]:
    """Each table's listing, a gate's being its last; and its place in the run, or −1 if it takes no weight away."""
    assert state.discrete
    numbers = np.concatenate((state.discrete.numbers, state.last_sites))
    places = np.where(state.factor_tables.all["mark"][numbers] < 0, -1, numbers)
    return numbers, places


def impossible_observation(state: Fitted) -> int:
    """The origin of the first observation that leaves no run."""
    assert state.discrete
    numbers, places = _places(state)
    order = np.argsort(places)
    with state.discrete.hypothetically() as is_possible:
        first = bisect.bisect(order[:-1], False, key=lambda table: not is_possible(places <= places[table]))
    return int(state.factor_tables.all["origin"][numbers[order[first]]])


def possible_failure(state: Fitted) -> int | None:
    """A check that failed in some case is an error, unless the observations before it rule that case out."""
    if not state.discrete or not len(faults := state.factor_tables.having(Role.FAULT)):
        return None
    places = _places(state)[1]
    places[len(state.discrete.numbers) :] = -1  # a gate also says which outcomes of its comparisons are possible
    with state.discrete.hypothetically() as is_possible:
        for trial in range(_MOST_TRIALS + 1):
            # The last trial decides all that is left, by all the observations.
            stop = faults[0] if trial < _MOST_TRIALS else len(state.factor_tables.all)
            if not is_possible(places <= stop):
                return None
            leaves, owner = state.factor_tables.leaves(faults)
            is_live = (leaves != 0) & (state.discrete.beliefs(faults) > 0.0)
            if (is_live & (faults[owner] <= stop)).any():
                return int(leaves[is_live][0]) - 1
            if not len(faults := faults[np.unique(owner[is_live])]):
                break
    return None
