"""Telling whether observations without noise contradict each other, as x > y, y > z and z > x do.

EP cannot see that: it shrinks the posterior towards a point for ever. A linear programme settles it, and is worth its
time only once a run has gone badly. It maximises a margin t ≤ 1, subject to

    lower ≤ form ≤ upper    for each equation and each interval,
    lower ≤ form − t        for each one-sided bound,

with each variable in units of its prior sd and each form scaled to length 1. The observations can all hold if t > 0.
"""

from typing import NamedTuple

import numpy as np

from funfer.runtime.abi.binding import TRUNCATED, Binding, column
from funfer.runtime.ep.state import Evidence, State
from funfer.runtime.ep.stores.store import Store
from funfer.runtime.native.structs import Ints, Reals

_COLLAPSED = 1e-10  # a constrained form with less than this fraction of the variance that it had room for
_LEAST_MARGIN = 1e-12
_MOST_WIDENING = 1e40  # of a variance, over its prior's
_LOG_OF_NOTHING = -1e18  # what a miss weighs, at most, when only rounding gives its form a variance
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


def misses_a_fixed_form(state: State, evidence: Evidence) -> bool:
    """Whether exact observations fix a form where another observation without noise rules it out.

    A store leaves such a form a trace of variance, so the miss weighs next to nothing rather than nothing. A far
    outlier can make the evidence as low, but that cost falls on the priors and the noisy rows.
    """
    binding = state.binding
    if evidence.log_evidence > _LOG_OF_NOTHING or not binding.exact.count:
        return False
    if state.gates and state.log_mass < _LOG_OF_NOTHING:
        return True
    return any(
        (report.log_weight[_without_noise(binding, name)] < _LOG_OF_NOTHING).any()
        for name, report in evidence.sites.by_row().items()
        if name in ("exact", *TRUNCATED)
    )


def has_lost_a_prior(state: State, evidence: Evidence) -> bool:
    """Whether a bound very far out sent so sharp a message that taking it out again left nothing of the prior.

    The variable then drifts off, and ends far wider than any posterior could be.
    """
    if evidence.log_evidence > _LOG_OF_NOTHING:
        return False
    prior_variance = state.binding.prior[1 : state.binding.variables]
    return bool((state.store.moments()[1] > _MOST_WIDENING * prior_variance).any())


def _without_noise(binding: Binding, name: str) -> Ints:
    """Those rows of the table. A store may have written noise of its own into the rows of `exact`."""
    return np.flatnonzero((column(getattr(binding, name), name, "noise") == 0.0) | (name == "exact"))


def _solve_programme(binding: Binding, prior_sd: Reals) -> int | None:
    """The origin of the last observation without noise, if they cannot all hold."""
    from scipy import optimize, sparse

    variables = len(prior_sd)
    forms, lowers, uppers, is_one_sided, origins = [], [], [], [], []
    for name, bounds in _BOUNDS.items():
        table = getattr(binding, name)
        rows = _without_noise(binding, name)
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
    bounds_in_sds = np.array([np.concatenate(lowers), np.concatenate(uppers)]) * inverse_length
    # Scaling all the bounds alike keeps the answer. A vague prior would put them within rounding of 0.
    largest = np.abs(bounds_in_sds[np.isfinite(bounds_in_sds)]).max(initial=0.0) or 1.0
    lower, upper = bounds_in_sds / min(largest, 1.0)
    constraints = optimize.LinearConstraint(
        sparse.hstack([matrix * inverse_length[:, None], margin_column]), lower, upper
    )
    minus_margin = np.append(np.zeros(variables), -1.0)
    limits = optimize.Bounds(-np.inf, np.append(np.full(variables, np.inf), 1.0))
    best = optimize.milp(minus_margin, constraints=constraints, bounds=limits, options={"time_limit": _MOST_SECONDS})
    if best.status == _INFEASIBLE or (best.status == _SOLVED and -best.fun < _LEAST_MARGIN):
        return int(np.concatenate(origins).max())
    return None
