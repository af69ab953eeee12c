"""What draws and quantiles need of a finished fit: the posterior and the results, without the rows."""

from __future__ import annotations

import numpy as np

from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.plan import Plan
from funfer.runtime.discrete.fitted import Fitted
from funfer.runtime.ep.bound_results import bound_results
from funfer.runtime.ep.state import State
from funfer.runtime.library import Library

_FOR_RESULTS = ("variables", "query", "event", "components", "conjugate_queries")
_FOR_QUANTITIES = ("auxiliary", "nonlinear_sites", "givens", "rules")


class Remains(Fitted):
    """It shares the fit's memory, so the fit's workspace must not be used again."""

    def __init__(self, kernels: Library, plan: Plan, state: State) -> None:
        whole = state.binding
        names = list(_FOR_RESULTS)
        if any(result.kind == "quantity" for result in plan.results):
            names += _FOR_QUANTITIES
        super().__init__(kernels, Binding(**{name: getattr(whole, name) for name in names}))
        self.kernels, self.plan = kernels, plan
        self.results = {bound.result.name: bound for bound in bound_results(plan, whole)}
        self.gaussian = state.store.gaussian()
        if state.discrete:
            self.discrete, self.factor_tables = state.discrete, state.factor_tables
        self.gated_moments = state.gates.query_moments if state.gates else (np.empty(0), np.empty(0))
