"""Exact inference on discrete variables: bind, and calibrate one junction tree, unless `trellis` has the answer.

An unbounded count has to be cut. At a *reach* of z, its values are listed until its prior's tail is like a Gaussian's
beyond z standard deviations, about exp(−z² / 2). The data may favour large values, so the binder also flags the *edge*,
which is the values beyond a reach of 0.7 z. If the posterior gives the edge the probability e, then about e² lies
beyond the cut, since 0.7² ≈ ½. To be safe the driver takes e^1.5, and binds again further out if that is too much.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import schema
from funfer.runtime.abi import Groups
from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.discrete import Role
from funfer.runtime.abi.plan import Plan, ResultSpec
from funfer.runtime.answer import Answer, Summary
from funfer.runtime.binder.bind import Binders, bind, complaint, result_words
from funfer.runtime.discrete import blame, cuts
from funfer.runtime.discrete.draws import draw_discrete, drawn_leaves, typed
from funfer.runtime.discrete.factor_tables import FactorTables
from funfer.runtime.discrete.fitted import Fitted
from funfer.runtime.discrete.junction_tree import DiscreteStore
from funfer.runtime.discrete.stopped import blame_first_fault
from funfer.runtime.discrete.summaries import checked, discrete_summary
from funfer.runtime.errors import Beyond, InferenceError, Span, impossible
from funfer.runtime.exact.trellis import HiddenChains
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints
from funfer.runtime.options import Options

# Where an unbounded count is cut, in successive attempts.
_REACHES = (9.0, 20.0, 40.0, 100.0, 300.0, 1000.0)
# Observations that are still impossible at this reach are taken to be impossible at any.
_REACH_OF_IMPOSSIBILITY = 40.0
_MOST_EDGE_PROBABILITY = 1e-6
_RELATIVE_ERROR = 1e-10
_LEAST_PROBABILITY = 1e-290  # a rarer event counts as this rare
_NONE = np.empty(0, np.int64)


class Tree(Fitted):
    """A calibrated junction tree over a binding's factor tables. A subclass gives the results that are continuous."""

    discrete: DiscreteStore

    def __init__(self, kernels: Library, plan: Plan, binding: Binding, factor_tables: FactorTables) -> None:
        super().__init__(kernels, binding)
        self.plan, self.factor_tables = plan, factor_tables
        self.first_sites = self.last_sites = _NONE
        no_gates = Groups(count=0, start=np.zeros(1, np.int64), member=_NONE)
        self.discrete = DiscreteStore(kernels, factor_tables, no_gates)
        if not self.discrete.is_exact:
            raise self._too_large()
        self.log_mass = self.discrete.propagate(1.0)
        self._prefer_atoms()

    def _prefer_atoms(self) -> None:
        """Where an observed real can be 0 outright, the cases in which it has only a density weigh nothing."""
        atoms, densities = self.factor_tables.having(Role.ATOM), self.factor_tables.having(Role.DENSITY)
        if not (len(atoms) and len(densities)):
            return
        observation = self.factor_tables.all["mark"]
        possible_atoms = atoms[self.discrete.probabilities(atoms) > 0.0]
        outweighed = densities[np.isin(observation[densities], observation[possible_atoms])]
        self.discrete.rule_out(outweighed)
        self.log_mass = self.discrete.propagate(1.0)
        if len(outweighed) and self.log_mass == -math.inf:
            message = "`exact` cannot weigh these observations: each has an atom only where another has a density"
            raise Beyond(message, self.span(outweighed[0]))

    def span(self, factor_table: int) -> Span:
        return self.plan.origins[int(self.factor_tables.all["origin"][factor_table])].span

    def _too_large(self) -> Beyond:
        """It blames the last table of weights that has a variable in the core."""
        core = np.flatnonzero(self.discrete.network.node >= 0)
        weights = self.factor_tables.having(Role.WEIGHT)
        variables, owner = self.factor_tables.variables(weights)
        message = f"the junction tree would be too large for `exact`: {len(core):,} variables are tangled in loops"
        in_core = weights[owner[np.isin(variables, core)]]
        return Beyond(message, self.span(in_core[-1]))

    def summary(self, blank: Summary, result: ResultSpec, words: Ints, data: schema.Data) -> Summary:
        return discrete_summary(blank, result, words, self, data)

    def draws(self, values: Ints, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        """Given draws of the discrete variables, a row for each item of each result."""
        return {
            result.name: typed(result, drawn_leaves(result, words, self, values))
            for result, _, words in result_words(self.plan, self.binding)
        }


class _Solution(NamedTuple):
    tree: Tree
    summaries: dict[str, Summary]
    warnings: tuple[str, ...]


class ExactDriver:
    def __init__(self, plan: Plan, kernels: Library) -> None:
        self._plan, self._kernels = plan, kernels
        self._binders = Binders(plan)
        self._chains = HiddenChains(plan, plan.trellis, kernels) if plan.trellis else None

    def _tree(self, binding: Binding, is_frugal: bool) -> Tree:
        return Tree(self._kernels, self._plan, binding, FactorTables(binding))

    @np.errstate(all="ignore")
    def run(self, data: schema.Data, options: Options, is_frugal: bool = False) -> Answer:
        """If it `is_frugal`, it refuses what it could do only slowly."""
        compiling = self._compile_seconds()
        answer = self._chains.answer(data) if self._chains else None
        answer = answer or self._answer_of_tree(data, is_frugal)
        answer.compile_seconds = self._compile_seconds() - compiling
        return answer

    def _compile_seconds(self) -> float:
        return self._binders.seconds + self._kernels.seconds + (self._chains.tabulators.seconds if self._chains else 0)

    def _answer_of_tree(self, data: schema.Data, is_frugal: bool) -> Answer:
        tree, summaries, warnings = self._solve(data, is_frugal)
        return Answer(
            engine="exact",
            exact=True,
            converged=True,
            sweeps=None,
            log_evidence=tree.binding.log_weight + tree.log_mass,
            summaries=summaries,
            warnings=warnings,
            sampler=partial(_sample, tree),
        )

    def _solve(self, data: schema.Data, is_frugal: bool) -> _Solution:
        """Cuts the counts ever further out, until what is lost is nothing beside the rarest event asked about."""
        usable = None  # the last solution that fell short only in its digits
        for reach in _REACHES:
            try:
                binder, blame_first = self._binders.for_data(data), partial(blame_first_fault, self._kernels)
                tree = self._tree(bind(binder, self._plan, data, reach, blame_first), is_frugal)
            except InferenceError:
                if usable is None:
                    raise
                return usable
            if (number := blame.possible_failure(tree)) is not None:
                raise complaint(tree.binding, self._plan, data, number)
            edges = tree.factor_tables.having(Role.EDGE)
            if tree.log_mass == -math.inf:
                if len(edges) and reach < _REACH_OF_IMPOSSIBILITY:
                    continue
                raise impossible(self._plan.origins[blame.impossible_observation(tree)].span)
            edge_probability = tree.discrete.probabilities(edges).max() if len(edges) else 0.0
            if edge_probability > _MOST_EDGE_PROBABILITY:
                continue

            try:
                summaries, lost = _summaries(tree, data), cuts.lost_probability(edge_probability)
            except InferenceError:
                if usable is None:
                    raise
                return usable  # a result overflows further out
            if unsettled := cuts.result_beyond_the_cut(self._plan, tree, edge_probability):
                usable = _Solution(tree, summaries, (cuts.cut_short(unsettled),))
                continue
            if not lost or lost < _RELATIVE_ERROR * max(_rarest_event(summaries), _LEAST_PROBABILITY):
                return _Solution(tree, summaries, ())
            warning = f"a count was cut short, so each probability may be off by up to {lost:.0g}"
            usable = _Solution(tree, summaries, (warning,))
        if usable is None:
            raise Beyond("`exact` cannot list the values of this count: its tail is too long", tree.span(edges[0]))
        return usable


def _summaries(tree: Tree, data: schema.Data) -> dict[str, Summary]:
    summaries = {}
    for result, offsets, words in result_words(tree.plan, tree.binding):
        blank = Summary(result.type, "Gaussian", result.axes, offsets, None, None)
        summaries[result.name] = checked(tree.summary(blank, result, words, data), result)
    return summaries


def _rarest_event(summaries: dict[str, Summary]) -> float:
    """The least probability of any Boolean result."""
    probabilities = [summary.mean for summary in summaries.values() if summary.family == "Bernoulli"]
    return min((float(p.min(initial=1.0)) for p in probabilities if p is not None), default=1.0)


@np.errstate(all="ignore")
def _sample(tree: Tree, count: int, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
    draws = tree.draws(draw_discrete(tree.discrete.network, count, rng), rng)
    return {name: np.ascontiguousarray(rows.T) for name, rows in draws.items()}
