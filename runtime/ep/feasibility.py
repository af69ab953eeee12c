"""Telling whether observations without noise contradict each other, as x > y, y > z and z > x do.

EP cannot see that: it shrinks the posterior towards a point for ever. A linear programme settles it, and is worth its
time only once a run has gone badly.
"""

import numpy as np

from funfer.runtime.abi.binding import PARAMETERS, Binding, column
from funfer.runtime.ep.stores.store import Store
from funfer.runtime.native.structs import Reals

_COLLAPSED = 1e-10
_NO_ROOM = 1e-12


class Feasibility:
    """Made before the first sweep, while the store holds the prior."""

    def __init__(self, binding: Binding, store: Store) -> None:
        self._binding, self._store = binding, store
        if binding.constraint.count >= 2:
            sd = np.sqrt(store.moments()[1])
            self._scale = np.where(sd > 0.0, sd, 1.0)
            width = column(binding.constraint, "constraint", "width")
            self._room = np.minimum(store.forms(binding.constraint).variance, width * width)

    def contradiction(self, has_settled: bool) -> int | None:
        """The origin of an observation that cannot hold with the others."""
        constraints = self._binding.constraint
        if constraints.count < 2:
            return None
        if has_settled and (self._store.forms(constraints).variance >= _COLLAPSED * self._room).all():
            return None
        return _contradiction(self._binding, self._scale)


def _contradiction(binding: Binding, scale: Reals) -> int | None:
    """`scale` is each variable's prior sd."""
    from scipy import optimize, sparse

    forms, lowers, uppers, is_open, origins = [], [], [], [], []
    for name in ("link", "exact", "above", "between"):
        table = getattr(binding, name)
        terms = table.start[table.count]
        parameters = table.parameter[: table.count * len(PARAMETERS[name])].reshape(-1, len(PARAMETERS[name]))
        rows = np.flatnonzero((parameters[:, 0] == 0.0) | (name == "exact"))
        entries = table.coefficient[:terms], table.variable[:terms] - 1, table.start[: table.count + 1]
        forms.append(sparse.csr_array(entries, shape=(table.count, len(scale)))[rows] * scale)
        lowers.append(parameters[rows, 1])
        uppers.append(np.full(len(rows), np.inf) if name == "above" else parameters[rows, 1 + (name == "between")])
        is_open.append(np.full(len(rows), name == "above"))
        origins.append(table.origin[rows])
    matrix = sparse.vstack(forms)
    unit = 1.0 / np.sqrt(matrix.power(2).sum(axis=1))
    # The last unknown is how far inside every one-sided bound a point can lie.
    matrix = sparse.hstack([matrix * unit[:, None], -np.concatenate(is_open)[:, None].astype(float)])
    constraints = optimize.LinearConstraint(matrix, np.concatenate(lowers) * unit, np.concatenate(uppers) * unit)
    bounds = optimize.Bounds(-np.inf, np.append(np.full(len(scale), np.inf), 1.0))
    best = optimize.milp(
        np.append(np.zeros(len(scale)), -1.0), constraints=constraints, bounds=bounds, options={"time_limit": 10}
    )
    if best.status == 2 or (best.status == 0 and -best.fun < _NO_ROOM):
        return int(np.concatenate(origins).max())
    return None
