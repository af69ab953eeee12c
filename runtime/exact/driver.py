"""Exact inference on discrete variables: bind, and calibrate one junction tree."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import schema
from funfer.runtime.abi import Groups
from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.discrete import Role
from funfer.runtime.abi.plan import Plan, ResultSpec
from funfer.runtime.answer import Answer, Summary
from funfer.runtime.binder.bind import Binders, bind, complaint, result_words
from funfer.runtime.discrete import blame
from funfer.runtime.discrete.draws import draw_discrete, drawn_leaves, typed
from funfer.runtime.discrete.factor_tables import FactorTables
from funfer.runtime.discrete.fitted import Fitted
from funfer.runtime.discrete.junction_tree import DiscreteStore
from funfer.runtime.discrete.summaries import checked, discrete_summary
from funfer.runtime.errors import Beyond, InferenceError, Span, impossible
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints
from funfer.runtime.options import Options

_REACHES = (9.0, 20.0, 40.0, 100.0, 300.0, 1000.0)
_NEAR_THE_EDGE, _DIGITS = 1e-6, 1e-10
_NONE = np.empty(0, np.int64)


class Tree(Fitted):
    """A calibrated junction tree over a binding's listings. Results that are not listed are for a subclass to give."""

    discrete: DiscreteStore

    def __init__(self, kernels: Library, plan: Plan, binding: Binding, factor_tables: FactorTables) -> None:
        super().__init__(kernels, binding)
        self.plan, self.factor_tables, self.last_sites = plan, factor_tables, _NONE
        self.discrete = DiscreteStore(
            kernels, factor_tables, Groups(count=0, start=np.zeros(1, np.int64), member=_NONE)
        )
        if not self.discrete.is_exact:
            raise self._too_large()
        self.log_mass = self.discrete.propagate(1.0)
        atoms, densities, marks = (
            factor_tables.having(Role.ATOM),
            factor_tables.having(Role.DENSITY),
            factor_tables.all["mark"],
        )
        if len(atoms) and len(densities):
            outweighed = densities[np.isin(marks[densities], marks[atoms[self.discrete.chances(atoms) > 0.0]])]
            self.discrete.rule_out(outweighed)
            self.log_mass = self.discrete.propagate(1.0)
            if len(outweighed) and self.log_mass == -math.inf:
                message = "`exact` cannot weigh these observations: each has an atom only where another has a density"
                raise Beyond(message, self.span(outweighed[0]))

    def span(self, factor_table: int) -> Span:
        return self.plan.origins[int(self.factor_tables.all["origin"][factor_table])].span

    def _too_large(self) -> Beyond:
        left = np.flatnonzero(self.discrete.network.node >= 0)
        weights = self.factor_tables.having(Role.WEIGHT)
        variables, owner = self.factor_tables.variables(weights)
        message = f"the junction tree would be too large for `exact`: {len(left):,} variables are tangled in loops"
        return Beyond(message, self.span(weights[owner[np.isin(variables, left)][-1]]))

    def summary(self, blank: Summary, result: ResultSpec, words: Ints, data: schema.Data) -> Summary:
        return discrete_summary(blank, result, words, self, data)

    def draws(self, values: Ints, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        """Given draws of the discrete variables, a row for each item of each result."""
        listed = result_words(self.plan, self.binding)
        return {r.name: typed(r, drawn_leaves(r, words, self, values)) for r, _, words in listed}


class ExactDriver:
    def __init__(self, plan: Plan, kernels: Library) -> None:
        self._plan, self._kernels = plan, kernels
        self._binders = Binders(plan)

    def _tree(self, binding: Binding, is_frugal: bool) -> Tree:
        return Tree(self._kernels, self._plan, binding, FactorTables(binding))

    @np.errstate(all="ignore")
    def run(self, data: schema.Data, options: Options, is_frugal: bool = False) -> Answer:
        """If it `is_frugal`, it refuses what it could do only slowly."""
        compiling = self._binders.seconds + self._kernels.seconds
        tree, summaries, warnings = self._solve(data, is_frugal)
        return Answer(
            engine="exact",
            exact=True,
            converged=True,
            sweeps=None,
            log_evidence=tree.binding.log_weight + tree.log_mass,
            summaries=summaries,
            warnings=warnings,
            compile_seconds=self._binders.seconds + self._kernels.seconds - compiling,
            sampler=partial(_sample, tree),
        )

    def _solve(self, data: schema.Data, is_frugal: bool) -> tuple[Tree, dict[str, Summary], tuple[str, ...]]:
        """A count is cut ever further out, until what is lost is nothing beside the rarest event asked about."""
        enough = None
        for reach in _REACHES:
            try:
                tree = self._tree(bind(self._binders.for_data(data), self._plan, data, reach), is_frugal)
            except InferenceError:
                if enough is None:
                    raise
                break
            if (number := blame.possible_failure(tree)) is not None:
                raise complaint(tree.binding, self._plan, data, number)
            edges = tree.factor_tables.having(Role.EDGE)
            if tree.log_mass == -math.inf:
                if len(edges) and reach < _REACHES[2]:
                    continue
                raise impossible(self._plan.origins[blame.impossible_observation(tree)].span)
            if (edge := tree.discrete.chances(edges).max() if len(edges) else 0.0) > _NEAR_THE_EDGE:
                continue
            # The edge lies at 0.7 of the reach, so the tail beyond the cut is about the square of the edge's.
            summaries, lost = _summaries(tree, data), edge**1.5
            if not lost or lost < _DIGITS * max(_rarest(summaries), 1e-290):
                return tree, summaries, ()
            enough = tree, summaries, (f"a count was cut short, so each probability may be off by up to {lost:.0g}",)
        if enough is None:
            raise Beyond("`exact` cannot list the values of this count: its tail is too long", tree.span(edges[0]))
        return enough


def _summaries(tree: Tree, data: schema.Data) -> dict[str, Summary]:
    summaries = {}
    for result, offsets, words in result_words(tree.plan, tree.binding):
        blank = Summary(result.type, "Gaussian", result.axes, offsets, None, None)
        summaries[result.name] = checked(tree.summary(blank, result, words, data), result)
    return summaries


def _rarest(summaries: dict[str, Summary]) -> float:
    chances = (summary.mean for summary in summaries.values() if summary.family == "Bernoulli")
    return min((float(chance.min(initial=1.0)) for chance in chances if chance is not None), default=1.0)


@np.errstate(all="ignore")
def _sample(tree: Tree, count: int, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
    draws = tree.draws(draw_discrete(tree.discrete.network, count, rng), rng)
    return {name: np.ascontiguousarray(rows.T) for name, rows in draws.items()}
