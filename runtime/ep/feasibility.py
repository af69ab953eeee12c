"""Telling whether observations without noise contradict each other, as x > y, y > z and z > x do.

EP cannot see that: it shrinks the posterior towards a point for ever. A linear programme settles it, and is worth its
time only once a run has gone badly. It maximises a margin t ≤ 1, subject to

    lower ≤ form ≤ upper    for each equation and each interval,
    lower ≤ form − t        for each one-sided bound,

with each variable in units of its prior sd and each form scaled to length 1. The observations can all hold if t > 0.
"""

from typing import NamedTuple

import numpy as np

from funfer.runtime.abi.binding import Binding, column
from funfer.runtime.ep.stores.store import Store
from funfer.runtime.native.structs import Reals

_COLLAPSED = 1e-10  # a constrained form with less than this fraction of the variance that it had room for
_LEAST_MARGIN = 1e-12
_MOST_SECONDS = 10
_SOLVED, _INFEASIBLE = 0, 2  # statuses of `scipy.optimize.milp`


class _Bounds(NamedTuple):
    """The parameters of a site table that bound its forms."""

    lower: str
    upper: str | None


_BOUNDS = {
    "link": _Bounds("target", "target"),
    "exact": _Bounds("target", "target"),
    "above": _Bounds("lower", None),
    "between": _Bounds("lower", "upper"),
}


class Feasibility:
    """It is made before the first sweep, while the store holds the prior."""

    def __init__(self, binding: Binding, store: Store) -> None:
        self._binding, self._store = binding, store
        self._may_contradict = binding.constraint.count >= 2
        if self._may_contradict:
            sd = np.sqrt(store.moments()[1])
            self._prior_sd = np.where(sd > 0.0, sd, 1.0)
            width = column(binding.constraint, "constraint", "width")
            self._room = np.minimum(store.forms(binding.constraint).variance, width * width)

    def contradiction(self, has_converged: bool) -> int | None:
        """The origin of an observation that cannot hold with the others."""
        if not self._may_contradict:
            return None
        if has_converged and (self._store.forms(self._binding.constraint).variance >= _COLLAPSED * self._room).all():
            return None
        return _solve_programme(self._binding, self._prior_sd)


def _solve_programme(binding: Binding, prior_sd: Reals) -> int | None:
    """The origin of the last observation without noise, if they cannot all hold."""
    from scipy import optimize, sparse

    variables = len(prior_sd)
    forms, lowers, uppers, is_one_sided, origins = [], [], [], [], []
    for name, bounds in _BOUNDS.items():
        table = getattr(binding, name)
        # A store may have written noise of its own into the rows of `exact`.
        rows = np.flatnonzero((column(table, name, "noise") == 0.0) | (name == "exact"))
        terms = table.start[table.count]
        entries = table.coefficient[:terms], table.variable[:terms] - 1, table.start[: table.count + 1]
        forms.append(sparse.csr_array(entries, shape=(table.count, variables))[rows] * prior_sd)
        lowers.append(column(table, name, bounds.lower)[rows])
        uppers.append(column(table, name, bounds.upper)[rows] if bounds.upper else np.full(len(rows), np.inf))
        is_one_sided.append(np.full(len(rows), bounds.upper is None))
        origins.append(table.origin[rows])

    matrix = sparse.vstack(forms)
    inverse_length = 1.0 / np.sqrt(matrix.power(2).sum(axis=1))
    margin_column = -np.concatenate(is_one_sided)[:, None].astype(float)  # the margin is the last unknown
    constraints = optimize.LinearConstraint(
        sparse.hstack([matrix * inverse_length[:, None], margin_column]),
        np.concatenate(lowers) * inverse_length,
        np.concatenate(uppers) * inverse_length,
    )
    minus_margin = np.append(np.zeros(variables), -1.0)
    limits = optimize.Bounds(-np.inf, np.append(np.full(variables, np.inf), 1.0))
    best = optimize.milp(minus_margin, constraints=constraints, bounds=limits, options={"time_limit": _MOST_SECONDS})
    if best.status == _INFEASIBLE or (best.status == _SOLVED and -best.fun < _LEAST_MARGIN):
        return int(np.concatenate(origins).max())
    return None
