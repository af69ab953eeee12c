"""What draws and quantiles need of a finished fit: the posterior and the results, without the rows."""

from __future__ import annotations

import numpy as np

from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.plan import Plan
from funfer.runtime.discrete.fitted import Fitted
from funfer.runtime.ep.bound_results import bound_results
from funfer.runtime.ep.copula import Copula
from funfer.runtime.ep.corrections import Corrections
from funfer.runtime.ep.rules import Rules
from funfer.runtime.ep.selection import select
from funfer.runtime.ep.state import State
from funfer.runtime.ep.stores.store import SiteEvidence
from funfer.runtime.library import Library
from funfer.runtime.locks import cached_property

_FOR_RESULTS = ("variables", "query", "event", "components", "conjugate_queries")


class Remains(Fitted):
    """It shares the fit's memory, so it lasts only until the fit's workspace is used again."""

    def __init__(self, kernels: Library, plan: Plan, state: State, sites: SiteEvidence) -> None:
        whole = state.binding
        super().__init__(kernels, Binding(**{name: getattr(whole, name) for name in _FOR_RESULTS}))
        self.results = {bound.result.name: bound for bound in bound_results(plan, whole)}
        if any(result.kind == "quantity" for result in plan.results):
            self.binding.auxiliary, self.rules = whole.auxiliary, Rules(kernels, plan.rules, whole)
        self.gaussian = state.store.gaussian()
        self.corrections: Corrections | None = None
        if selection := select(whole, state.store):
            self.corrections = Corrections(kernels, whole, state.store, sites, selection)
        if state.discrete:
            self.discrete, self.factor_tables = state.discrete, state.factor_tables
        self.gated_moments = state.gates.query_moments if state.gates else (np.empty(0), np.empty(0))

    @cached_property
    def copula(self) -> Copula | None:
        return Copula(self.gaussian, self.corrections, self.binding.variables) if self.corrections else None
